import pickle
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.paper_sets import SET_2, decoded_at_ratio, first_lead_signal, prd
from ecgarchive.blocks import Blocks, Stream
from ecgarchive.channels import INT32_MAX, INT32_MIN
from ecgarchive.codecs.beat_transform import METHOD
from ecgarchive.codecs.beat_transform.beats import FACTORS, Window
from ecgarchive.codecs.beat_transform.model import unpack_model, unpack_section
from ecgarchive.codecs.interface import Signal
from ecgarchive.errors import DamageError
from ecgarchive.synthetic import TWELVE_LEADS, synthetic_ecg
from tests.codecs.contract import NO_BEATS, hard_signals, make_group, round_trip
from tests.support import CHECKED, run_python


def signal_of(samples, beats=NO_BEATS, rate=360, span=60):
    samples = np.ascontiguousarray(samples).astype(np.int32)
    samples.flags.writeable = False
    length = samples.shape[1]
    return Signal(samples, rate, beats, np.append(np.arange(0, length, int(span * rate)), length))


def ecg(seconds, rate=360, leads=("II", "V1"), span=60):
    recording = synthetic_ecg(seconds, rate, leads)
    beats = np.asarray(recording.info.annotations[0].tick, dtype=np.int64)
    return signal_of([channel.digital for channel in recording.channels], beats, rate, span)


def breathing(seconds):
    """Beats whose size swings, which calls for factors."""
    signal = ecg(seconds)
    swing = 1 + 0.3 * np.sin(np.arange(signal.samples.shape[1]) / 230)
    return signal_of(np.rint(signal.samples * swing), signal.beats)


def everywhere(signal, coarseness):
    return np.full((len(signal.samples), signal.spans.size - 1), float(coarseness))


def coded(signal, coarseness):
    """The encoding and its errors, once the decoder has agreed with the trial."""
    encoder, steps = METHOD.encoder(signal), everywhere(signal, 1) * coarseness
    expected, encoded = encoder.trial(steps), encoder.encode(steps)
    decoded = METHOD.decoder(encoded.model, *signal.samples.shape).decode(encoded.blocks)
    assert decoded.dtype == np.int32
    assert np.array_equal(decoded, expected)
    return encoded, decoded.astype(float) - signal.samples


def sections(encoded, leads):
    rate, _, packed = unpack_model(encoded.model)
    return [unpack_section(data, leads, Window.at(rate)) for data in packed]


def rms(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize("name", hard_signals())
@pytest.mark.parametrize("coarseness", [1 / 16, 8, 1e6, 1e15])
def test_hard_signals_decode_as_tried(name, coarseness):
    _, errors = coded(signal_of(*hard_signals()[name]), coarseness)
    assert rms(errors) <= coarseness


@pytest.mark.parametrize("rate", [1, 50, 125, 257, 1000, 2000, 8000])
def test_any_rate(rate):
    assert rms(coded(ecg(12, rate), 3)[1]) < 1.5


@pytest.mark.parametrize("gap", [1, 40, 80])
def test_beats_closer_than_a_heart_can_make_them(gap):
    time = np.arange(15_000)
    assert rms(coded(signal_of([900 * (time % gap == 0)], time[::gap]), 4)[1]) < 2


def test_full_scale_beats_saturate():
    signal = ecg(20)
    loud = signal_of(np.clip(signal.samples * 2.0**25, INT32_MIN, INT32_MAX), signal.beats)
    assert np.abs(coded(loud, 2**24)[1]).max() < 2**28
    assert np.abs(coded(loud, 1)[1]).max() < 4


def test_the_error_is_about_a_third_of_the_coarseness():
    noise = np.random.default_rng(0).normal(0, 100, (1, 5000))
    assert 0.27 < rms(coded(signal_of(noise), 30)[1]) / 30 < 0.39


def test_gaussian_noise_takes_fewer_bits_than_any_scalar_quantiser_needs():
    noise = np.random.default_rng(0).normal(0, 100, (1, 20_000))
    encoded, errors = coded(signal_of(noise), 40)
    # An entropy-coded uniform quantiser is 0.25 bits above the bound.
    assert 8 * encoded.size / noise.size < np.log2(100 / rms(errors)) + 0.23


def test_a_huge_coarseness_leaves_a_few_bytes():
    assert coded(ecg(120), 1e6)[0].size < 50


def test_beats_save_bytes():
    signal = ecg(120)
    assert coded(signal, 15)[0].size < 0.5 * coded(replace(signal, beats=NO_BEATS), 15)[0].size


def test_classes_and_factors_are_found():
    (section,) = sections(coded(breathing(300), 12)[0], 2)
    assert len(section.classes) >= 2
    assert section.classes[0, FACTORS] >= 1


def test_derived_leads_cost_little():
    signal = ecg(10, 500, TWELVE_LEADS[:2])
    first, second = signal.samples * 8
    limbs = [first, second, second - first, -(first + second) // 2, first - second // 2, second - first // 2]
    sizes = [coded(signal_of(leads, signal.beats, 500), 12)[0].size for leads in (limbs[:2], limbs)]
    assert sizes[1] < 1.2 * sizes[0]


def test_a_span_depends_on_its_own_coarseness_alone():
    signal = ecg(100, span=20)
    steps = everywhere(signal, 14)
    _, before = coded(signal, steps)
    steps[:, 2] = 2
    _, after = coded(signal, steps)
    changed = slice(*signal.spans[2:4])
    assert rms(after[:, changed]) < 0.6 * rms(before[:, changed])
    after[:, changed] = before[:, changed]
    assert np.array_equal(before, after)


def test_threads_do_not_change_the_bytes(monkeypatch):
    signal, results = breathing(100), []
    for threads in "13":
        monkeypatch.setenv("ECGARCHIVE_THREADS", threads)
        encoded, _ = coded(signal, 10)
        results.append((encoded.model, encoded.blocks.streams["coefficients"].data.tobytes()))
    assert results[0] == results[1]


def test_a_trial_stays_true_whatever_is_tried_after_it():
    signal = breathing(60)
    encoder = METHOD.encoder(signal)
    trials = {step: encoder.trial(everywhere(signal, step)) for step in (10, 13, 17, 13.5, 40, 3)}
    for step, expected in trials.items():
        encoded = encoder.encode(everywhere(signal, step))
        assert np.array_equal(METHOD.decoder(encoded.model, *expected.shape).decode(encoded.blocks), expected)


def test_nearby_steps_share_a_model():
    signal = breathing(60)
    encoder = METHOD.encoder(signal)
    assert len({encoder.encode(everywhere(signal, step)).model for step in (12, 10, 15, 11, 14)}) == 1


def test_sections_follow_a_change_of_morphology_and_any_run_decodes():
    signal = ecg(3000, 125, ("II",))
    samples = signal.samples.copy()
    samples[:, samples.shape[1] // 2 :] *= -1
    encoded, errors = coded(signal_of(samples, signal.beats, 125), 20)
    first, second = (section.shapes[0, 0] for section in sections(encoded, 1))
    assert np.corrcoef(first, second)[0, 1] < -0.9
    decoder, middle = METHOD.decoder(encoded.model, *samples.shape), len(encoded.blocks) // 2
    for start, stop in ((middle + 5, middle + 6), (0, 1), (middle - 2, middle + 2)):
        run = encoded.blocks.run(start, stop)
        assert np.array_equal(decoder.decode(run), (samples + errors)[:, run.edges[0] : run.edges[-1]])


@pytest.mark.parametrize(
    "model",
    [b"", b"\x68\x01", b"\x00\x00\x00", b"\x68\x01\x01\x05", b"\x68\x01\x01" + bytes([9, 0, 0, 0]) * 2],
)
def test_a_malformed_model_is_damage(model):
    with pytest.raises(DamageError):
        METHOD.decoder(model, 1, 1000)


def test_an_overlong_block_is_damage():
    model = coded(ecg(5), 10)[0].model
    with pytest.raises(DamageError, match="too long"):
        METHOD.decoder(model, 2, 2**40).decode(
            Blocks(np.array([0, 2**40]), {"coefficients": Stream.join([b""])})
        )


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """A file with an encoding that has classes and factors, and its samples."""
    signal = breathing(40)
    encoded, decoded = round_trip("beat", make_group(signal.samples, signal.beats, span=2400, prd=6))
    assert "coefficients" in encoded.blocks.streams
    path = tmp_path_factory.mktemp("cases") / "case.pickle"
    path.write_bytes(pickle.dumps([("beat", encoded, decoded)]))
    return path


def test_the_interpreter_agrees_and_survives_damage(case):
    run_python("-W", "error::RuntimeWarning", "-m", "tests.codecs.fuzzing", case, 9, NUMBA_DISABLE_JIT="1")


def test_a_generic_processor_agrees_and_damage_stays_in_bounds(case):
    run_python("-m", "tests.codecs.fuzzing", case, 1500, **CHECKED)


def test_set_2_is_8_percent_better_than_the_paper_at_ratio_20(data):
    signals = [first_lead_signal(record, SET_2.seconds) for record in SET_2.records]
    reached = [prd(signal.samples, decoded_at_ratio(METHOD, signal, 20)) for signal in signals]
    assert np.mean(reached) < 0.92 * 4.31
