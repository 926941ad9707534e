"""Sorting a section's beats into classes of like shape, and placing each to a quarter of a sample."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.beat_predictive import layout as at
from ecgarchive.codecs.beat_predictive.machine import estimator, unsigned
from ecgarchive.codecs.beat_predictive.reading import Integers
from ecgarchive.codecs.beat_predictive.regression import Floats


class Beats(NamedTuple):
    """The beats of a section that are worth a template, and how far their templates reach."""

    quarters: Integers
    """Where each beat's template starts, in quarters of a sample from the start of the section."""
    classes: Integers
    trust: Floats
    """How much each should count towards the mean of its class."""
    class_count: int = 0
    length: int = 0
    peak: int = 0
    """Samples from the start of a template to its R peak."""
    splits: int = 0
    """Levels of the wavelet transform in which templates are stored."""


_NO_BEATS = Beats(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.float32))
_TEMPLATE_SECONDS = (0.26, 0.48)
_COMPLEX_SECONDS = (0.06, 0.07)
_REACH_SECONDS = 0.014
_LEADS = 3
_MOST_CLASSES = 6
_SEEDS = np.array([0.03, 0.12, 0.35, 0.7])
"""Where among the beats that fit poorly to look for the first member of a new class."""
_PROBES = 32
_ERROR_FLOOR = np.float32(0.5)
_FEWEST_MEMBERS = 3
_SEED_DISCOUNT = 0.6
"""A single beat is a noisier template than the mean of its class will be."""
_LEAST_GAIN = 35.0
"""What a further class must save: the sum over its beats of the logarithm of old error over new."""


def classify_beats(samples: NDArray[np.int32], peaks: Integers, rate: float) -> Beats:
    rate = min(rate, at.LONGEST_TEMPLATE / sum(_TEMPLATE_SECONDS) * 0.9)
    before, after = (max(2, round(rate * seconds)) for seconds in _COMPLEX_SECONDS)
    # A whole number of vectors is quicker to compare.
    after += -(before + after) % 16
    reach = max(2, round(rate * _REACH_SECONDS))
    peaks = peaks[(peaks > before + reach) & (peaks < samples.shape[1] - after - reach - 1)][: at.MOST_BEATS]
    if peaks.size < _FEWEST_MEMBERS:
        return _NO_BEATS
    shifts, classes, errors = _cluster(_complexes(samples, peaks, before + reach, after + reach, rate), reach)
    splits = max(0, min(round(np.log2(max(rate, 1) / 22)), at.MOST_SPLITS))
    peak = round(rate * _TEMPLATE_SECONDS[0])
    length = max(1, round(rate * sum(_TEMPLATE_SECONDS) / (1 << splits))) << splits
    quarters = 4 * (peaks - peak) + shifts
    kept = np.bincount(classes + 1)[classes + 1] >= _FEWEST_MEMBERS
    kept &= classes >= 0
    kept[1:] &= quarters[1:] >= np.maximum.accumulate(quarters)[:-1] + 4
    if not kept.any():
        return _NO_BEATS
    # The commonest class gets the cheapest number.
    counts = np.bincount(classes[kept])
    classes = np.argsort(np.argsort(-counts, kind="stable"))[classes[kept]]
    trust = 1 / (errors[kept] + np.median(errors[kept]))
    return Beats(quarters[kept], classes, trust, int(np.count_nonzero(counts)), length, peak, splits)


def _complexes(samples: NDArray[np.int32], peaks: Integers, before: int, after: int, rate: float) -> Floats:
    """Beats by leads by time: the slope around each peak, in the leads where it stands out most."""
    lag = max(1, round(rate / 300))
    around = np.take(samples, peaks[:, None] + np.arange(-before - lag, after), axis=1, mode="clip")
    slopes = np.subtract(around[..., lag:], around[..., :-lag], dtype=np.int64).astype(np.float32)
    some = np.abs(slopes[:, :: 1 + peaks.size // 16]).reshape(len(samples), -1)
    noise = (
        np.partition(some, some.shape[1] // 3, axis=1)[:, some.shape[1] // 3] + 0.1 * some.mean(axis=1) + 0.5
    )
    leads = np.argsort(-some.mean(axis=1) / noise, kind="stable")[:_LEADS]
    return np.ascontiguousarray((slopes[leads] / noise[leads, None, None]).transpose(1, 0, 2))


def _cluster(complexes: Floats, reach: int) -> tuple[Integers, Integers, Floats]:
    """Adds classes for as long as they pay. Gives each beat's shift in quarters, class or -1, and error."""
    count = len(complexes)
    shifts, classes = np.zeros(count, dtype=np.int64), np.full(count, -1)
    errors = np.square(complexes[:, :, reach:-reach]).sum(axis=(1, 2)) + _ERROR_FLOOR
    for new in range(_MOST_CLASSES):
        # Only the beats that fit worst so far are looked at again.
        poor = np.argsort(-errors, kind="stable")[: max(count // 3, 16)] if new else np.arange(count)
        probes = poor[:: 1 + poor.size // _PROBES].copy()
        seeds = poor[(_SEEDS * poor.size).astype(np.int64)]
        centres = complexes[seeds, :, reach:-reach]
        trials, _ = _match(complexes, probes, centres)
        gains = np.log(np.maximum(errors[probes] / (trials * _SEED_DISCOUNT), 1)) * (probes != seeds[:, None])
        centre, discount = centres[gains.sum(axis=1).argmax()], _SEED_DISCOUNT
        for tried in (poor[:: 1 + poor.size // (3 * _PROBES)].copy(), poor):
            (fresh,), (moved,) = _match(complexes, tried, centre[None])
            better = fresh * discount < errors[tried]
            members = tried[better]
            if members.size < _FEWEST_MEMBERS:
                return shifts, classes, errors
            if tried is not poor:
                times = reach + ((moved[better, None] + 2) >> 2) + np.arange(centre.shape[1])
                centre = complexes[members[:, None], :, times].mean(axis=0).T
                # A beat is nearer to a mean that it is part of than a stranger would be.
                discount = (members.size / (members.size - 1)) ** 2
        if new and np.log(errors[members] / (fresh[better] * discount)).sum() < _LEAST_GAIN:
            break
        shifts[members], classes[members], errors[members] = moved[better], new, fresh[better]
    return shifts, classes, errors


def _match(complexes: Floats, beats: Integers, centres: Floats) -> tuple[Floats, Integers]:
    """For each centre and beat, the least squared distance, and the shift in quarters that gives it."""
    shape = (len(centres), beats.size)
    errors, shifts = np.empty(shape, dtype=np.float32), np.empty(shape, dtype=np.int64)
    distances = np.empty(complexes.shape[2] - centres.shape[2] + 1, dtype=np.float32)
    _measure(complexes, beats, np.ascontiguousarray(centres), distances, errors, shifts)
    return errors, shifts


@estimator
def _measure(
    complexes: Floats, beats: Integers, centres: Floats, distances: Floats, errors: Floats, shifts: Integers
) -> None:
    for pair in range(errors.size):
        which, index = pair // beats.size, pair % beats.size
        beat, centre, best = complexes[beats[index]], centres[which], 0
        for shift in range(distances.size):
            total = np.float32(0)
            for lead in range(len(centre)):
                for time in range(centre.shape[1]):
                    miss = beat[lead, unsigned(shift + time)] - centre[lead, time]
                    total += miss * miss
            distances[shift] = total
            if total < distances[unsigned(best)]:
                best = shift
        least, offset = np.float64(distances[best]), 0.0
        if 0 < best < distances.size - 1:
            # The lowest point of the parabola through the three nearest distances.
            left, right = distances[best - 1] - least, distances[best + 1] - least
            offset = (left - right) / (2 * (left + right) + 1e-9)
            least = max(least - (left - right) * offset / 4, least / 3)
        errors[which, index] = least + _ERROR_FLOOR
        shifts[which, index] = int(4 * (best + offset) + 0.5) - 2 * (distances.size - 1)
