"""What is particular to the predictive mode of beat; test_guarantees.py has what all codecs share."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecgarchive.channels import INT32_MAX, INT32_MIN
from ecgarchive.codecs.beat_predictive import METHOD, fitting
from ecgarchive.codecs.beat_predictive.lattice import find_lattices
from ecgarchive.codecs.interface import Signal
from ecgarchive.synthetic import TWELVE_LEADS, synthetic_ecg
from tests.codecs.contract import NO_BEATS, ecg, hard_signals

HARD = hard_signals()


def signal_of(samples, beats=NO_BEATS, rate=360, span=21_600):
    samples = np.ascontiguousarray(samples).astype(np.int32)
    return Signal(samples, rate, beats, np.append(np.arange(0, samples.shape[1], span), samples.shape[1]))


def coded(signal, peak_error=0):
    """Encodes, checks the bound on what decodes, and returns both."""
    bounds = np.broadcast_to(peak_error, (len(signal.samples), signal.spans.size - 1)).astype(float)
    encoded = METHOD.encoder(signal).encode(bounds)
    decoded = METHOD.decoder(encoded.model, *signal.samples.shape).decode(encoded.blocks)
    errors = np.abs(decoded.astype(np.int64) - signal.samples)
    assert (np.maximum.reduceat(errors, signal.spans[:-1], axis=1) <= bounds).all()
    return encoded, decoded


def size(samples, beats=NO_BEATS, peak_error=0, rate=360):
    return coded(signal_of(samples, beats, rate), peak_error)[0].size


@pytest.mark.parametrize("peak_error", [0, 1, 9, 2**31])
@pytest.mark.parametrize("name", HARD)
def test_hard_signals_keep_their_bound(name, peak_error):
    coded(signal_of(*HARD[name]), peak_error)


@pytest.mark.parametrize("rate", [250, 500, 1000])
def test_fitting_a_resting_ecg_once_costs_little(rate, monkeypatch):
    recording = synthetic_ecg(10, rate, TWELVE_LEADS)
    samples = np.array([channel.digital for channel in recording.channels])
    beats = recording.info.annotations[0].tick.astype(np.int64)
    once = size(samples, beats, rate=rate)
    monkeypatch.setattr(fitting, "_SHORT", 0)
    assert once < 1.04 * size(samples, beats, rate=rate)


@pytest.mark.parametrize("name", HARD)
def test_hard_signals_are_exact_when_fitted_once(name, monkeypatch):
    monkeypatch.setattr(fitting, "_MANY_CHANNELS", 1)
    coded(signal_of(*HARD[name]))


@st.composite
def stretches(draw):
    """A channel of flat, noisy, rescaled and smooth pieces at any level."""
    random, pieces = np.random.default_rng(draw(st.integers(0, 999))), []
    for _ in range(draw(st.integers(1, 4))):
        noise = random.normal(0, draw(st.sampled_from([0, 0.3, 3, 1e3, 1e9])), draw(st.integers(1, 900)))
        piece = np.rint(noise.cumsum() if draw(st.booleans()) else noise) * draw(
            st.sampled_from([1, 2.44, 256])
        )
        pieces.append(piece + draw(st.sampled_from([0, 0, 0, -700, INT32_MIN, INT32_MAX])))
    return np.concatenate(pieces).clip(INT32_MIN, INT32_MAX)


@given(st.lists(stretches(), min_size=1, max_size=3), st.sampled_from([0.01, 1, 125, 2000, 1e6]), st.data())
def test_any_signal_keeps_any_bounds(rows, rate, data):
    samples = np.array([np.resize(row, rows[0].size) for row in [*rows, rows[0]]])
    beats = sorted(data.draw(st.sets(st.integers(0, rows[0].size - 1), max_size=30)))
    signal = signal_of(samples, np.array(beats, dtype=np.int64), rate, span=700)
    random = np.random.default_rng(len(beats))
    coded(signal)
    coded(signal, random.choice([0, 1, 4, 300, 10**9], (len(samples), signal.spans.size - 1)))


def test_each_span_has_its_own_peak_error_and_a_trial_foretells_the_samples():
    signal = signal_of(*ecg(30), span=2700)
    wanted = np.array([[0.0, 1, 5, 5], [3, 0, 0, 2]])
    encoder = METHOD.encoder(signal)
    encoder.trial(wanted + 1)
    _, decoded = coded(signal, wanted)
    assert np.array_equal(decoded, encoder.trial(wanted))
    assert np.array_equal(np.abs(decoded - signal.samples).reshape(2, 4, -1).max(axis=2), wanted)


@pytest.mark.parametrize("peak_error", [0, 3])
def test_any_run_of_blocks_decodes_alike_and_threads_change_nothing(peak_error, monkeypatch):
    signal = signal_of(*ecg(700))
    monkeypatch.setenv("ECGARCHIVE_THREADS", "1")
    encoded, whole = coded(signal, peak_error)
    monkeypatch.setenv("ECGARCHIVE_THREADS", "3")
    again, threaded = coded(signal, peak_error)
    assert again.model == encoded.model and np.array_equal(threaded, whole)
    assert np.array_equal(again.blocks.streams["predictive"].data, encoded.blocks.streams["predictive"].data)
    decoder = METHOD.decoder(encoded.model, *whole.shape)
    for first in range(len(encoded.blocks) - 1):
        run = encoded.blocks.run(first, first + 2)
        assert np.array_equal(decoder.decode(run), whole[:, run.edges[0] : run.edges[-1]])


@pytest.mark.parametrize("rate", [125, 360, 1000, 2000])
def test_an_ecg_costs_little_more_than_its_noise(rate):
    recording = synthetic_ecg(60, rate)
    samples = np.array([channel.digital for channel in recording.channels])
    noise_entropy = np.log2(np.sqrt(2 * np.pi * np.e * (1.6**2 + 1 / 12)))
    beats = recording.info.annotations[0].tick.astype(np.int64)
    assert (
        0 < 8 * size(samples, beats, rate=rate) / samples.size - noise_entropy < (0.6 if rate < 200 else 0.35)
    )


def test_beats_help_and_the_model_follows_a_change_of_shape():
    (first, beats), (second, later) = ecg(300), ecg(300, seed=1, leads=("V3", "aVR"))
    apart = size(first, beats) + size(second, later)
    assert size(np.hstack([first, second]), np.append(beats, later + first.shape[1])) < 1.005 * apart
    assert apart < 0.97 * (size(first) + size(second))


@pytest.mark.parametrize("rounding", [np.rint, np.trunc, np.floor])
@pytest.mark.parametrize("step", [1.25, 2, 4.88, 77.3, 65536])
def test_rescaling_costs_next_to_nothing(step, rounding):
    samples, beats = ecg(30)
    assert size(rounding(samples * step), beats) < 1.02 * size(samples, beats)


def test_a_twice_rescaled_channel_is_coded_by_the_rank_of_its_values():
    samples, beats = ecg(120)
    assert size(np.rint(np.rint(samples * 2.5) * 30.9), beats) < 1.02 * size(samples, beats)


def test_a_lattice_is_used_under_a_peak_error_and_bins_may_be_even():
    samples, beats = ecg(60)
    rescaled = np.rint(samples * 4.88)
    exact, pairs, triples = (size(rescaled, beats, error) for error in (0, 3, 5))
    assert size(rescaled, beats, 1) == exact
    assert pairs < exact - 0.8 * samples.size / 8
    assert triples < 1.02 * size(samples, beats, 1)


def test_plain_integers_get_no_sparse_lattice():
    assert [lattice.spacing for lattice in find_lattices(ecg(60)[0][0])] == [1]


def test_derived_limb_leads_cost_next_to_nothing():
    (one, two), beats = ecg(10, leads=("I", "II"))
    limbs = [one, two, two - one, np.trunc(-(one + two) / 2), one - two // 2, np.floor(two - one / 2)]
    assert size(limbs, beats) < size([one, two], beats) + 300


def test_noise_that_leads_share_is_paid_for_once():
    samples, beats = ecg(10, leads=TWELVE_LEADS)
    shared = np.rint(np.random.default_rng(0).normal(0, 30, samples.shape[1]))
    alone = sum(size(row[None] + shared, beats) for row in samples)
    assert size(samples + shared, beats) < 0.6 * alone


@pytest.mark.parametrize(("rate", "mains"), [(128, 50), (360, 60), (500, 50), (1000, 60), (2000, 50)])
def test_mains_hum_costs_little(rate, mains):
    samples = np.random.default_rng(0).normal(0, 2, (1, 40_000)).cumsum(axis=1)
    hum = 60 * np.sin(2 * np.pi * mains / rate * np.arange(samples.size))
    assert size(np.rint(samples + hum), rate=rate) < 1.06 * size(np.rint(samples), rate=rate)


@pytest.mark.parametrize("peak_error", [0, 2])
def test_flat_stretches_and_leads_cost_next_to_nothing(peak_error):
    samples, beats = ecg(120)
    whole = size(samples, beats, peak_error)
    assert size(np.vstack([samples, np.full_like(samples[:1], 9)]), beats, peak_error) < whole + 80
    samples[:, 5000:26_600] = samples[:, [5000]]
    assert size(samples, beats[(beats < 5000) | (beats > 26_600)], peak_error) < 0.54 * whole


def test_wide_samples_cost_only_their_further_bits():
    samples, beats = ecg(60)
    low = np.random.default_rng(0).integers(0, 2**20, samples.shape)
    assert 8 * (size(samples * 2**20 + low, beats) - size(samples, beats)) / samples.size < 20.1
