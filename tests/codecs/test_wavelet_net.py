import contextlib
import hashlib
import math
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

from ecgarchive.blocks import Blocks, Stream
from ecgarchive.codecs.interface import Signal
from ecgarchive.codecs.wavelet_net import METHOD, frames, growth, morlet, streams, training
from ecgarchive.codecs.wavelet_net.encoder import NetworkEncoder
from ecgarchive.errors import DamageError
from tests.codecs.contract import NO_BEATS, RATE, ecg, hard_signals
from tests.support import CHECKED

ATOMS = np.array([[300, 60.3, 4.2], [-80, 75.8, 9.5], [40, 190.1, 31], [55, 2.4, 1.3]])


def encoder_of(samples, beats=NO_BEATS, span=60 * RATE, rate=RATE):
    samples = np.ascontiguousarray(samples).astype(np.int32)
    samples.flags.writeable = False
    spans = np.append(np.arange(0, samples.shape[1], span), samples.shape[1])
    return NetworkEncoder(Signal(samples, rate, beats, spans)), np.ones((len(samples), spans.size - 1))


def decode(encoded, channels, blocks=None):
    return METHOD.decoder(encoded.model, channels, encoded.blocks.edges[-1]).decode(blocks or encoded.blocks)


def rms(decoded, samples):
    return np.sqrt(np.mean((decoded - samples.astype(float)) ** 2, axis=-1))


def formula(atoms, size):
    """Equation 3."""
    place = (np.arange(size)[:, None] - atoms[:, 1]) / atoms[:, 2]
    return (atoms[:, 0] * np.cos(1.75 * place) * np.exp(-(place**2) / 2)).sum(axis=1)


@pytest.fixture(scope="module")
def mixed():
    """Blocks with every kind of frame, and their samples."""
    encoder, ones = encoder_of(*ecg(6), span=720)
    coarseness = ones * [[1, 8, 70], [5000, 25, 12]]
    kinds = {frame.kind for channel in encoder.fit(coarseness) for frame, _ in channel}
    assert kinds == {frames.PLAIN, frames.SHORT_BLEND, frames.LONG_BLEND, frames.SAMPLES}
    return encoder.encode(coarseness), encoder.trial(coarseness)


def test_table_is_the_rounded_morlet_wavelet_and_far_from_any_tie():
    place = np.arange(-511, 512) / 128
    exact = np.cos(1.75 * place) * np.exp(-(place**2) / 2) * 2**24
    assert np.array_equal(morlet.TABLE[:, 0] * 2**24, np.pad(np.rint(exact), 2))
    assert np.abs(exact % 1 - 0.5).min() > 1e-5


@pytest.mark.parametrize(("kind", "gamma"), [(frames.SHORT_BLEND, 5), (frames.LONG_BLEND, 20)])
def test_blending_weights_follow_equations_9_and_10(kind, gamma):
    gamma = math.log(gamma)
    count = math.ceil(math.sqrt(-gamma / math.log(1 - math.exp(-gamma))))
    weights = np.exp(-gamma * (np.arange(1, count + 1) / count) ** 2)
    assert np.array_equal(frames.BLENDS[kind] * 256, np.rint(256 * weights))


@pytest.mark.parametrize("price", [1e-9, 5000.0])
def test_gradients_match_finite_differences(price):
    target = np.random.default_rng(0).normal(0, 20, 256) + formula(ATOMS * [0.5, 1.02, 1.2], 256)

    def objective(atoms):
        prices = price * np.log1p(atoms[:, 0] ** 2 * atoms[:, 2] / price)
        return (np.sum((target - formula(atoms, 256)) ** 2) + prices.sum()) / 2

    residual, slopes = np.zeros(256 + training.PADDING, np.float32), np.zeros((4, 3))
    assert training.objective(target, ATOMS, price, residual) == pytest.approx(objective(ATOMS), rel=1e-3)
    training.gradient(residual, ATOMS, price, slopes)
    nudges = 1e-5 * np.eye(12).reshape(12, 4, 3)
    differences = [(objective(ATOMS + nudge) - objective(ATOMS - nudge)) / 2e-5 for nudge in nudges]
    np.testing.assert_allclose(slopes.ravel(), differences, rtol=5e-3)


def test_training_recovers_the_atoms_of_a_signal():
    atoms = ATOMS * [0.7, 1, 1.15] + [0, 0.5, 0]
    training.train(formula(ATOMS, 256), atoms, 1e-6, 100)
    np.testing.assert_allclose(atoms, ATOMS, rtol=0.01)


@pytest.mark.parametrize("with_beats", [True, False])
def test_warm_start_fits_the_next_frame_before_any_training(with_beats):
    pattern = np.array([[300.0, 0, 4], [-200.0, 12, 4], [20.0, 90, 20]])
    beats = [np.arange(first, 1700, 300) for first in (70, 190)]
    atoms = [np.concatenate([pattern + np.array([0, beat, 0]) for beat in own]) for own in beats]
    earlier, target = (formula(own, 1800) for own in atoms)
    known = beats if with_beats else [NO_BEATS, NO_BEATS]
    start = growth.warm_start(target, known[1], earlier, known[0], atoms[0])
    assert growth.energy(target - formula(start, 1800)) < 0.05 * growth.energy(target)


def test_neurons_and_size_follow_the_precision():
    samples, beats = ecg(20, leads=("II",))
    encoder, ones = encoder_of(samples, beats)
    counts, sizes = [], []
    for coarseness in (7.5, 15, 45):
        assert 0.93 < 3 * rms(encoder.trial(coarseness * ones), samples)[0] / coarseness < 1.01
        counts.append(sum(len(frame.points) for frame, _ in encoder.fit(coarseness * ones)[0]))
        sizes.append(encoder.encode(coarseness * ones).size)
    assert samples.size / 24 > counts[0] > counts[1] > counts[2] > 0
    assert samples.size / 8 > sizes[0] > sizes[1] > sizes[2]


def test_a_frame_that_misses_its_precision_is_stored_as_samples():
    samples, beats = ecg(20, leads=("II",))
    samples[0, 3600:] = np.random.default_rng(0).integers(-500, 500, 3600)
    encoder, ones = encoder_of(samples, beats)
    assert [frame.kind == frames.SAMPLES for frame, _ in encoder.fit(12 * ones)[0]] == [False, True]
    assert rms(encoder.trial(12 * ones)[0, 3600:], samples[0, 3600:]) <= 4


def test_blending_brings_the_edges_nearer_to_the_source():
    encoder, ones = encoder_of(*ecg(20), span=400)
    blended = plain = 0
    for frame, source in encoder.fit(60 * ones)[0]:
        blended += growth.energy(frames.render(frame, 400)[[0, -1]] - source[[0, -1]])
        plain += growth.energy(
            frames.render(frame._replace(kind=frames.PLAIN), 400)[[0, -1]] - source[[0, -1]]
        )
    assert blended < 0.8 * plain


@pytest.mark.parametrize("name", hard_signals())
def test_decoding_gives_the_trial_within_the_precision(name):
    samples, beats = hard_signals()[name]
    encoder, ones = encoder_of(samples, beats, span=1000)
    for coarseness in (1 / 16, 3, 20, 1e9, 1e12):
        trial = encoder.trial(coarseness * ones)
        assert np.array_equal(decode(encoder.encode(coarseness * ones), len(samples)), trial)
        assert (rms(trial, samples.astype(np.int32)) <= 1.03 * coarseness / 3).all()


@pytest.mark.parametrize("rate", [0.5, 5000])
def test_any_rate(rate):
    encoder, ones = encoder_of(*ecg(50, leads=("II",)), rate=rate)
    assert np.array_equal(decode(encoder.encode(40 * ones), 1), encoder.trial(40 * ones))


def test_result_depends_neither_on_earlier_calls_nor_on_threads(monkeypatch):
    (used, ones), (new, _) = (encoder_of(*ecg(22)) for _ in range(2))
    monkeypatch.setenv("ECGARCHIVE_THREADS", "2")
    for coarseness in (30, 200, 90, 17, 26):
        used.trial(coarseness * ones)
    first = used.encode(31 * ones)
    monkeypatch.setenv("ECGARCHIVE_THREADS", "1")
    assert pickle.dumps(new.encode(31 * ones)) == pickle.dumps(first)


def test_blocks_decode_alone_under_a_learnt_model():
    encoder, ones = encoder_of(*ecg(90, leads=("II",)), span=1000)
    encoded, trial = encoder.encode(20 * ones), encoder.trial(20 * ones)
    assert encoded.model
    assert np.array_equal(decode(encoded, 1, encoded.blocks.run(7, 9)), trial[:, 7000:9000])


def test_the_format_is_frozen():
    points = np.array([[3, 0, 2], [-700, 2000, 900], [1, 9, 4], [12, 40, 80]], dtype=np.int32)
    block = [
        frames.Frame(frames.SHORT_BLEND, -1000, 400, points, np.array([1, 0, -2, 5, 5, 0])),
        frames.Frame(frames.SAMPLES, 7, 300, values=np.arange(200) ** 2 % 37 - 9),
    ]
    contexts = streams.first_contexts(bytes(range(150)))
    pieces = streams.write_block(block, 200, contexts.copy())
    read = streams.read_block([np.frombuffer(piece, np.uint8) for piece in pieces], 2, 200, contexts)
    samples = np.array([frames.render(frame, 200) for frame in read], dtype="<i4")
    assert hashlib.sha256(b"".join(pieces) + samples.tobytes()).hexdigest()[:16] == "68e8ea0c9d05f170"


def test_output_saturates():
    points = np.array([[2**30, 0, 0], [-(2**30), 10240, 0]], dtype=np.int32)
    samples = frames.render(frames.Frame(frames.PLAIN, 0, morlet.STEP_CODES - 1, points), 16)
    assert (samples.max(), samples.min()) == (2**31 - 1, -(2**31))


def test_damaged_bytes_decode_or_raise(mixed):
    encoded, samples = mixed
    random, refused = np.random.default_rng(0), 0
    for attempt in range(600):
        name = METHOD.streams[attempt % 4]
        data, offsets = encoded.blocks.streams[name]
        data = data.copy()
        data[random.integers(data.size, size=1 + attempt % 7)] = random.choice([0, 255, attempt % 256])
        if attempt % 5 == 0:
            offsets = np.minimum(offsets, random.integers(data.size))
        blocks = Blocks(encoded.blocks.edges, {**encoded.blocks.streams, name: Stream(data, offsets)})
        model = random.bytes(attempt) if attempt % 11 == 0 else encoded.model
        refused += 1
        with contextlib.suppress(DamageError):
            assert METHOD.decoder(model, *samples.shape).decode(blocks).shape == samples.shape
            refused -= 1
    assert 0 < refused < 600


@pytest.mark.parametrize("setting", [{"NUMBA_DISABLE_JIT": "1"}, CHECKED])
def test_decodes_the_same_however_it_is_compiled(mixed, setting):
    script = (
        "import pickle, sys; from ecgarchive.codecs.wavelet_net import METHOD\n"
        "encoded, samples = pickle.load(sys.stdin.buffer)\n"
        "assert (METHOD.decoder(encoded.model, *samples.shape).decode(encoded.blocks) == samples).all()"
    )
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", script]
    subprocess.run(command, input=pickle.dumps(mixed), env=os.environ | setting, check=True)
