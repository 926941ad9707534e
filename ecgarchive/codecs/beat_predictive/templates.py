"""A channel's mean beat for each class, kept only as precisely as the beats agree on it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.beat_predictive import layout as at
from ecgarchive.codecs.beat_predictive.reading import Integers
from ecgarchive.codecs.beat_predictive.section import Beats
from ecgarchive.codecs.beat_predictive.shapes import (
    COARSEST_GRADE,
    DELAYS,
    TEMPLATE_MARGIN,
    rebuild_template,
    territory,
)
from ecgarchive.codecs.beat_predictive.tables import SIZES
from ecgarchive.codecs.beat_predictive.writing import Writer
from ecgarchive.jit import kernel

Reals = NDArray[np.float64]
_STEP = 3.0
"""The quantiser's step, in standard errors of a mean coefficient."""
_ROUNDING = 0.3
_BIN_NOISE = 0.25
"""Detail that is small against this share of a bin's width changes few residuals."""
_SAMPLED_BEATS = 12


@dataclass(frozen=True)
class Templates:
    grades: Integers
    """The step of each band."""
    coarser: Integers
    """Added to those grades, for each class."""
    counts: Integers
    """Classes by coefficients."""

    def rebuild(self) -> NDArray[np.int32]:
        rebuilt = np.zeros((len(self.counts), self.counts.shape[1] + 2 * TEMPLATE_MARGIN), dtype=np.int32)
        for counts, coarser, template in zip(self.counts, self.coarser.tolist(), rebuilt, strict=True):
            rebuild_template(counts, self.grades, coarser, template)
        return rebuilt

    def write(self, writer: Writer) -> None:
        if len(self.counts):
            writer.numbers(int(self.grades[0]))
            writer.list(np.diff(self.grades))
        for counts, coarser in zip(self.counts, self.coarser.tolist(), strict=True):
            writer.numbers(coarser)
            writer.list(counts)


def write_beats(writer: Writer, beats: Beats) -> None:
    writer.numbers(beats.class_count)
    if beats.class_count:
        writer.numbers(beats.splits, beats.length >> beats.splits, beats.peak, beats.quarters.size)
        writer.numbers(int(beats.quarters[0]))
        writer.list(np.diff(np.diff(beats.quarters), prepend=0))
        writer.list((beats.classes >> 1) ^ -(beats.classes & 1))


def fit_templates(
    points: Integers, beats: Beats, trust: NDArray[np.float32], shift: int, width: int
) -> Templates:
    if not beats.class_count:
        return Templates(
            np.zeros(1, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros((0, 0), dtype=np.int64)
        )
    unit = 16 * 2.0 ** (at.FRACTION_BITS - shift)
    means, misses = _average(points, beats, trust, at.HISTORY_LIMIT * 16 / unit)
    bands = _split(np.concatenate([means, misses]) * unit, beats.splits)
    noise = [1.5 * np.partition(np.abs(band[len(means) :]).ravel(), middle)[middle]
             for band in bands for middle in [band[len(means) :].size // 2]]  # fmt: skip
    noise = np.hypot(noise, _BIN_NOISE * width * unit * _white_noise(beats.splits))
    members = np.bincount(beats.classes)
    grades = np.searchsorted(SIZES[:COARSEST_GRADE], _STEP * noise / np.sqrt(members[0]) * 0.92)
    coarser = np.rint(2 * np.log2(members[0] / members)).astype(np.int64)
    steps = SIZES[np.minimum(grades + coarser[:, None], COARSEST_GRADE)]
    ratios = np.hstack([band[: len(means)] / steps[:, [index]] for index, band in enumerate(bands)])
    return Templates(grades, coarser, np.trunc(ratios + np.copysign(_ROUNDING, ratios)).astype(np.int64))


def _split(rows: Reals, splits: int) -> list[Reals]:
    """The transform that `rebuild_template` undoes: the bands of each row, from coarse to fine."""

    def between(values: Reals, before: int) -> Reals:
        padded = np.zeros((len(values), values.shape[1] + 3))
        padded[:, before : before + values.shape[1]] = values
        return (9 * (padded[:, 1:-2] + padded[:, 2:-1]) - padded[:, :-3] - padded[:, 3:]) / 16

    bands = []
    for _ in range(splits):
        bands.append(rows[:, 1::2] - between(rows[:, ::2], 1))
        rows = rows[:, ::2] + between(bands[-1], 2) / 2
    return [rows, *reversed(bands)]


@cache
def _white_noise(splits: int) -> Reals:
    """The deviation in each band of the changes of white noise whose own is 1."""
    noise = np.eye(8 << splits)
    bands = _split(np.diff(noise, prepend=0), splits)
    return np.array([np.linalg.norm(band[:, band.shape[1] // 2]) for band in bands])


@kernel(fastmath=True)
def _average(points: Integers, beats: Beats, trust: NDArray[np.float32], limit: float) -> tuple[Reals, Reals]:
    """The mean change along each class's beats, and how some of the beats differ from it."""
    sums = np.zeros((beats.class_count, beats.length))
    shares, totals = np.zeros((beats.class_count, beats.length)), np.zeros(beats.class_count)
    stride = 1 + beats.quarters.size // (_SAMPLED_BEATS + 1)
    misses = np.zeros(((beats.quarters.size - 1) // stride + 1, beats.length))
    changes, aligned = np.zeros(beats.length + 6), np.zeros(beats.length)
    for beat in range(beats.quarters.size):
        start, delay, own = beats.quarters[beat] >> 2, DELAYS[beats.quarters[beat] & 3], beats.classes[beat]
        for time in range(changes.size):
            place = np.uint64(max(1, min(start + time - 2, points.size - 1)))
            changes[time] = max(-limit, min(points[place] - points[place - np.uint64(1)], limit))
        for time in range(beats.length):
            total = 0.0
            for tap in range(6):
                total += delay[5 - tap] / 64 * changes[np.uint64(time + tap)]
            aligned[time] = total
        first, stop = territory(beats.quarters, beat, beats.length, beats.peak)
        weight = trust[beat]
        totals[own] += weight
        for time in range(max(first, 0) - start, min(stop, points.size) - start):
            sums[own, np.uint64(time)] += weight * aligned[np.uint64(time)]
            shares[own, np.uint64(time)] += weight
        for time in range(0 if beat % stride else beats.length):
            misses[beat // stride, time] = aligned[time]
    for own in range(beats.class_count):
        for time in range(beats.length):
            # Where few beats reach, their mean is mostly noise.
            sums[own, time] /= max(shares[own, time], 0.25 * totals[own])
    for row in range(len(misses)):
        for time in range(beats.length):
            misses[row, time] -= sums[beats.classes[row * stride], time]
    return sums, misses
