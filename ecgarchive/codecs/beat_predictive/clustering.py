"""Sorting a section's beats into classes of like shape, and placing each to a quarter of a sample."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.beat_predictive import layout as at
from ecgarchive.codecs.beat_predictive.reading import Integers
from ecgarchive.codecs.beat_predictive.section import Beats
from ecgarchive.jit import kernel

Floats = NDArray[np.float32]
NO_BEATS = Beats(np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64), 0, 0, 0, 0)
_TEMPLATE_SECONDS = (0.26, 0.48)
_COMPLEX_SECONDS = (0.06, 0.07)
_REACH_SECONDS = 0.014
_LEADS = 3
_SEEDS = 6
_PROBES = 48
_FEWEST_MEMBERS = 3
_SEED_DISCOUNT = 0.6
"""A single beat is a noisier template than the mean of its class will be."""
_LEAST_GAIN = 12.0
"""What a further class must save: the sum over its beats of the logarithm of old error over new."""


def classify_beats(samples: NDArray[np.int32], peaks: Integers, rate: float) -> tuple[Beats, Floats]:
    """The beats worth a template, and how much each should count towards its class's."""
    rate = min(rate, at.LONGEST_TEMPLATE / sum(_TEMPLATE_SECONDS) * 0.9)
    before, after = (max(2, round(rate * seconds)) for seconds in _COMPLEX_SECONDS)
    reach = max(2, round(rate * _REACH_SECONDS))
    peaks = peaks[(peaks > before + reach) & (peaks < samples.shape[1] - after - reach - 1)][: at.MOST_BEATS]
    if peaks.size < _FEWEST_MEMBERS:
        return NO_BEATS, np.zeros(0, dtype=np.float32)
    shifts, classes, errors = _cluster(_complexes(samples, peaks, before + reach, after + reach, rate), reach)
    splits = max(0, min(round(np.log2(max(rate, 1) / 22)), at.MOST_SPLITS))
    peak = round(rate * _TEMPLATE_SECONDS[0])
    length = max(1, round(rate * sum(_TEMPLATE_SECONDS) / (1 << splits))) << splits
    quarters = 4 * (peaks - peak) + shifts
    kept = np.bincount(classes + 1)[classes + 1] >= _FEWEST_MEMBERS
    kept &= classes >= 0
    kept[1:] &= quarters[1:] >= np.maximum.accumulate(quarters)[:-1] + 4
    if not kept.any():
        return NO_BEATS, np.zeros(0, dtype=np.float32)
    # The commonest class gets the cheapest number.
    counts = np.bincount(classes[kept])
    classes = np.argsort(np.argsort(-counts, kind="stable"))[classes[kept]]
    trust = 1 / (errors[kept] + np.median(errors[kept]))
    return Beats(quarters[kept], classes, int(np.count_nonzero(counts)), length, peak, splits), trust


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
    count, leads, width = complexes.shape
    everyone = np.arange(count)
    shifts, classes = np.zeros(count, dtype=np.int64), np.full(count, -1)
    errors, _ = _match(complexes, everyone, np.zeros((leads, width - 2 * reach), dtype=np.float32))
    for new in range(at.MOST_CLASSES):
        poor = np.argsort(-errors, kind="stable")[: max(count // 2, 8)] if new else everyone
        probes = poor[:: 1 + poor.size // _PROBES].copy()
        seeds = poor[np.unique((np.linspace(0.15, 0.9, _SEEDS) ** 2 * poor.size).astype(np.int64))]
        centres = np.ascontiguousarray(complexes[seeds, :, reach:-reach])
        trials = np.array([_match(complexes, probes, centre)[0] for centre in centres])
        gains = np.log(np.maximum(errors[probes] / (trials * _SEED_DISCOUNT), 1)) * (probes != seeds[:, None])
        centre, discount = centres[np.argmax(gains.sum(axis=1))], _SEED_DISCOUNT
        for attempt in range(3):
            fresh, moved = _match(complexes, everyone, centre)
            members = np.flatnonzero(fresh * discount < errors)
            if members.size < _FEWEST_MEMBERS:
                return shifts, classes, errors
            # A beat is nearer to a mean that it is part of than a stranger would be.
            discount = (members.size / (members.size - 1)) ** 2
            if attempt < 2:
                centre = _mean_complex(complexes, members, moved, reach)
        if new and np.log(errors[members] / (fresh[members] * discount)).sum() < _LEAST_GAIN:
            break
        shifts[members], classes[members], errors[members] = moved[members], new, fresh[members]
    return shifts, classes, errors


@kernel(fastmath=True)
def _match(complexes: Floats, beats: Integers, centre: Floats) -> tuple[Floats, Integers]:
    """Each beat's least squared distance from the centre, and the shift in quarters at which it is reached."""
    leads, width = centre.shape
    errors, shifts = np.zeros(beats.size, dtype=np.float32), np.zeros(beats.size, dtype=np.int64)
    distances = np.zeros(complexes.shape[2] - width + 1, dtype=np.float32)
    for index in range(beats.size):
        best = 0
        for shift in range(distances.size):
            total = np.float32(0)
            for lead in range(leads):
                for time in range(width):
                    miss = (
                        complexes[np.uint64(beats[index]), lead, np.uint64(shift + time)] - centre[lead, time]
                    )
                    total += miss * miss
            distances[shift] = total
            if total < distances[best]:
                best = shift
        least, offset = distances[best], 0.0
        if 0 < best < distances.size - 1:
            left, right = distances[best - 1] - least, distances[best + 1] - least
            offset = (left - right) / (2 * (left + right) + 1e-9)
            least = max(least - (left - right) * offset / 4, least / 3)
        errors[index] = least + 0.01 * width
        shifts[index] = round(4 * (best + offset)) - 2 * (distances.size - 1)
    return errors, shifts


@kernel(fastmath=True)
def _mean_complex(complexes: Floats, members: Integers, shifts: Integers, reach: int) -> Floats:
    centre = np.zeros((complexes.shape[1], complexes.shape[2] - 2 * reach), dtype=np.float32)
    share = np.float32(1 / members.size)
    for beat in members:
        start = reach + ((shifts[beat] + 2) >> 2)
        for lead in range(centre.shape[0]):
            for time in range(centre.shape[1]):
                centre[lead, time] += share * complexes[beat, lead, np.uint64(start + time)]
    return centre
