"""Hard signals, and an independent check of everything that a codec promises."""

import numpy as np

from ecgarchive.channels import INT32_MAX, INT32_MIN
from ecgarchive.codecs.decoding import GroupDecoder
from ecgarchive.codecs.guarantees import encode_groups
from ecgarchive.codecs.interface import Signal
from ecgarchive.codecs.request import Group
from ecgarchive.synthetic import synthetic_ecg

RATE = 360
NO_BEATS = np.zeros(0, dtype=np.int64)


def ecg(seconds, seed=0, leads=("II", "V1")):
    """Samples and true beats."""
    recording = synthetic_ecg(seconds, RATE, leads, seed)
    samples = np.array([channel.digital for channel in recording.channels], dtype=np.int32)
    return samples, np.asarray(recording.info.annotations[0].tick, dtype=np.int64)


def hard_signals():
    random = np.random.default_rng(1)
    samples, beats = ecg(8)
    time = np.arange(samples.shape[1]) / RATE
    noise = random.normal(0, 1.5, samples.shape)
    paused = np.where((time > 1.6) & (time < 6.5), noise, samples)
    return {
        "sinus": (samples, beats),
        "wrong beats": (samples, np.array([0, 1, 2, 700, 701, samples.shape[1] - 1])),
        "asystole": (noise + 1024, NO_BEATS),
        "fibrillation": (120 * np.sin(33 * time + 4 * np.sin(3 * time)) + noise, NO_BEATS),
        "pause": (paused, beats[(beats < 1.6 * RATE) | (beats > 6.5 * RATE)]),
        "flat": (np.full((2, 1500), [[0], [INT32_MAX]]), NO_BEATS),
        "one flat lead": (samples * [[1], [0]], beats),
        "saturated": (np.clip(samples * 40, -2047, 2047), beats),
        "full-scale noise": (random.integers(INT32_MIN, INT32_MAX, (2, 700), endpoint=True), NO_BEATS),
        "full-scale square": (np.where(np.arange(600) // [[1], [7]] % 2, INT32_MIN, INT32_MAX), NO_BEATS),
        "one sample": (np.array([[-5], [INT32_MIN]]), NO_BEATS),
        "two samples": (np.array([[3, 900]]), np.array([1])),
        "shorter than a beat": (samples[:, 120:210], beats[:1] - 120),
        "respiration and marks": (np.array([20_000 * np.sin(1.7 * time), time % 2 < 0.01]), NO_BEATS),
        "sixteen channels": (np.tile(samples[:, :400], (8, 1)) + np.arange(16)[:, None], beats[:1]),
    }


def make_group(
    samples, beats=NO_BEATS, *, span=1000, valid=None, marker=None, max_error=None, prd=None, exact=()
):
    samples = np.ascontiguousarray(samples).astype(np.int32)
    # A method that wrote into its source would now fail loudly.
    samples.flags.writeable = False
    channels, length = samples.shape
    spans = np.append(np.arange(0, length, span), length)
    allowance = None
    if prd is not None:
        mask = np.ones(samples.shape, dtype=bool) if valid is None else valid
        counts = np.add.reduceat(mask.astype(int), spans[:-1], axis=1)
        means = np.add.reduceat(samples * mask.astype(float), spans[:-1], axis=1) / np.maximum(counts, 1)
        centred = (samples - np.repeat(means, np.diff(spans), axis=1)) * mask
        allowance = (prd / 100) ** 2 * np.add.reduceat(centred**2, spans[:-1], axis=1)
    peak = None if max_error is None else np.broadcast_to(max_error, channels).astype(np.int64)
    return Group(Signal(samples, RATE, beats, spans), valid, (marker,) * channels, peak, allowance, exact)


def decoder_of(codec, group, encoded):
    return GroupDecoder(codec, encoded.model, *group.signal.samples.shape)


def squared_errors(group, decoded):
    errors = decoded.astype(float) - group.signal.samples
    return np.add.reduceat(errors**2, group.signal.spans[:-1], axis=1)


def check(codec, group, encoded, sized=False):
    """Decodes, asserts every promise, and returns the samples."""
    source = group.signal.samples
    decoded, valid = decoder_of(codec, group, encoded).decode(encoded.blocks)
    assert decoded.dtype == np.int32 and decoded.shape == source.shape
    if group.valid is None or group.valid.all():
        assert valid is None
        valid = np.ones(source.shape, dtype=bool)
    else:
        assert np.array_equal(valid, group.valid)
    errors = np.abs(decoded.astype(np.int64) - source)
    assert not errors[~valid].any()
    for start, stop in group.exact:
        assert not errors[:, start:stop].any()
    if group.max_error is not None:
        assert (errors.max(axis=1) <= group.max_error).all()
    if group.max_squared_error is not None:
        assert (squared_errors(group, decoded) <= group.max_squared_error).all()
    if group.max_error is None and group.max_squared_error is None and not sized:
        assert not errors.any()
    for before, after, mask, marker in zip(source, decoded, valid, group.markers, strict=True):
        if mask.any():
            assert before[mask].min() <= after[mask].min() and after[mask].max() <= before[mask].max()
        assert not ((after == marker) & (before != marker)).any()
    return decoded


def round_trip(codec, group, max_bytes=None):
    (encoded,) = encode_groups(codec, [group], max_bytes)
    assert max_bytes is None or encoded.size <= max_bytes
    return encoded, check(codec, group, encoded, sized=max_bytes is not None)


def everything_at_once(seconds):
    """A group that needs every part of the envelope, and the residual layer."""
    samples, beats = ecg(seconds, leads=("II", "V1", "V5"))
    length = samples.shape[1]
    valid = np.ones(samples.shape, dtype=bool)
    valid[1] = valid[:, length // 4 : length * 3 // 4] = valid[0, 100:130] = False
    samples = np.where(valid, samples, -2048)
    return make_group(samples, beats, span=7200, valid=valid, marker=3, max_error=4, exact=((200, 400),))
