"""What context2d and both zerotree methods promise, on signals and bytes of every kind."""

import os
import pickle
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ecgarchive.blocks import Blocks, Stream, pack_varints
from ecgarchive.codecs import context2d, ezw
from ecgarchive.codecs.interface import Signal
from ecgarchive.errors import DamageError
from ecgarchive.synthetic import synthetic_ecg

METHODS = {
    "context2d": context2d.METHOD,
    "ezw": ezw.METHOD,
    "ezw-three-whole": replace(ezw.METHOD, whole_levels=3, moments=(8, 6)),
    "ezw-classic": ezw.CLASSIC,
}
LOWEST, HIGHEST = -(2**31), 2**31 - 1


@pytest.fixture(params=METHODS, scope="module")
def method(request):
    return METHODS[request.param]


def signal_of(samples, rate=360, beats=(), span=None):
    samples = np.array(samples, dtype=np.int32, ndmin=2)
    spans = np.append(np.arange(0, samples.shape[1], span or max(1, int(60 * rate))), samples.shape[1])
    return Signal(samples, float(rate), np.array(beats, dtype=np.int64), spans)


def ecg(seconds, rate=360, leads=("II", "V1")):
    recording = synthetic_ecg(seconds, rate, leads)
    return signal_of([lead.digital for lead in recording.channels], rate, recording.info.annotations[0].tick)


def everywhere(signal, step):
    return np.full((len(signal.samples), signal.spans.size - 1), float(step))


def round_trip(method, signal, coarseness):
    """The encoding and its samples, once they are shown to be those of the trial."""
    encoder = method.encoder(signal)
    encoded = encoder.encode(coarseness)
    decoded = method.decoder(encoded.model, *signal.samples.shape).decode(encoded.blocks)
    assert tuple(encoded.blocks.streams) == method.streams
    np.testing.assert_array_equal(decoded, encoder.trial(coarseness))
    return encoded, decoded


@pytest.mark.parametrize("rate", [100, 360, 2000])
def test_error_is_about_a_third_of_a_fine_step(method, rate):
    signal = ecg(12, rate)
    signal = replace(signal, samples=signal.samples * 100)
    _, decoded = round_trip(method, signal, everywhere(signal, 30))
    assert 7 < (decoded - signal.samples).std() < 14


def test_each_channel_and_span_has_its_own_step(method):
    signal = signal_of(np.random.default_rng(0).integers(-9000, 9000, (2, 3000)), span=1000)
    steps = np.array([[1 / 16, 300, 1 / 16], [300, 1 / 16, 300]])
    _, decoded = round_trip(method, signal, steps)
    changed = (decoded != signal.samples).reshape(2, 3, -1).any(axis=2)
    np.testing.assert_array_equal(changed, steps > 1)


def test_any_run_of_blocks_decodes_alone(method):
    signal = ecg(200)
    encoded, decoded = round_trip(method, signal, everywhere(signal, 5))
    decoder, edges = method.decoder(encoded.model, *signal.samples.shape), encoded.blocks.edges
    np.testing.assert_array_equal(edges, signal.spans)
    for first, stop in [(0, 1), (1, 3), (3, 4)]:
        run = decoder.decode(encoded.blocks.run(first, stop))
        np.testing.assert_array_equal(run, decoded[:, edges[first] : edges[stop]])


def test_a_huge_step_leaves_only_the_means(method):
    signal = ecg(180)
    encoded, decoded = round_trip(method, signal, everywhere(signal, 1e30))
    assert encoded.size < 30
    assert np.abs(decoded - signal.samples.mean(axis=1, keepdims=True)).max() < 1


@given(
    length=st.integers(1, 3000),
    channels=st.sampled_from([1, 2, 16]),
    rate=st.sampled_from([0.02, 1, 128, 360, 44100, 1e7]),
    kind=st.sampled_from(["noise", "rails", "flat"]),
    beat_share=st.sampled_from([0, 0.003, 0.05, 1]),
    step=st.sampled_from([1 / 16, 1, 1e5, 1e9, 1e11]),
)
def test_any_integers_and_beats(method, length, channels, rate, kind, beat_share, step):
    random, length = np.random.default_rng(length), -(-length // channels)
    samples = {
        "noise": random.integers(LOWEST, HIGHEST, (channels, length)),
        "rails": random.choice([LOWEST, HIGHEST], (channels, length)),
        "flat": np.full((channels, length), LOWEST),
    }[kind]
    signal = signal_of(samples, rate, np.flatnonzero(random.random(length) < beat_share))
    _, decoded = round_trip(method, signal, everywhere(signal, step))
    # A value that wrapped round would be 2**32 away.
    assert np.abs(decoded - samples).max() <= int(3.5 * step + 0.5)


def test_bytes_do_not_depend_on_threads(method, monkeypatch):
    signal, results = ecg(130), []
    for threads in "14":
        monkeypatch.setenv("ECGARCHIVE_THREADS", threads)
        encoded = method.encoder(signal).encode(everywhere(signal, 4))
        results.append([stream.data.tobytes() for stream in encoded.blocks.streams.values()])
    assert results[0] == results[1]


def test_damaged_blocks_decode_or_are_refused(method):
    signal, random = ecg(4), np.random.default_rng(0)
    encoded, decoded = round_trip(method, signal, everywhere(signal, 3))
    decoder, refused = method.decoder(encoded.model, *decoded.shape), 0
    for turn in range(400):
        pieces = {name: stream.data.copy() for name, stream in encoded.blocks.streams.items()}
        name = method.streams[turn % len(pieces)]
        place = random.integers(pieces[name].size)
        match random.integers(4):
            case 0:
                pieces[name] = pieces[name][:place]
            case 1:
                pieces[name][place % 12] ^= 1 << random.integers(8)
            case 2:
                pieces[name][place:] = random.integers(256, size=pieces[name].size - place)
            case 3:
                pieces[name][place:] = 255
        blocks = Blocks(encoded.blocks.edges, {name: Stream.join([data]) for name, data in pieces.items()})
        try:
            assert decoder.decode(blocks).shape == decoded.shape
        except DamageError:
            refused += 1
    assert refused


def test_damaged_models_decode_or_are_refused(method):
    signal = ecg(2)
    encoded, decoded = round_trip(method, signal, everywhere(signal, 3))
    for model in [b"", encoded.model[:-1], encoded.model + b"\0", pack_varints([99]) + encoded.model[1:]]:
        with pytest.raises(DamageError):
            method.decoder(model, *decoded.shape)
    for bit in range(8 * len(encoded.model)):
        model = bytearray(encoded.model)
        model[bit // 8] ^= 1 << bit % 8
        with suppress(DamageError):
            assert method.decoder(bytes(model), *decoded.shape).decode(encoded.blocks).shape == decoded.shape


INTERPRETED = """
import pickle, sys
for method, encoded, wanted in pickle.load(sys.stdin.buffer):
    assert (method.decoder(encoded.model, *wanted.shape).decode(encoded.blocks) == wanted).all(), method
assert "pywt" not in sys.modules
"""


def test_the_interpreter_decodes_the_same_integers():
    rails = signal_of(np.random.default_rng(0).choice([LOWEST, HIGHEST], 300))
    cases = [
        (method, *round_trip(method, signal, everywhere(signal, step)))
        for method in METHODS.values()
        for signal, step in [(ecg(5), 3.3), (rails, 1 / 16), (rails, 1e8)]
    ]
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", INTERPRETED]
    subprocess.run(
        command, input=pickle.dumps(cases), env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, check=True
    )
