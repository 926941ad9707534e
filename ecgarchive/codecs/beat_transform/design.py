"""Designing a section: which classes and shapes pay for themselves at given quantiser steps."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d, median_filter

from ecgarchive.codecs.beat_transform.beats import BEAT_COLUMNS, CLASS, FINE_BITS, WEIGHTS, Window, draw_beats
from ecgarchive.codecs.beat_transform.classes import Singles, beat_masks, classify, cut_beats
from ecgarchive.codecs.beat_transform.context import Integers
from ecgarchive.codecs.beat_transform.factors import WEIGHT_STEP, mean_shape
from ecgarchive.codecs.beat_transform.model import Section, pack_section, shape_steps
from ecgarchive.codecs.beat_transform.series import Series, describe
from ecgarchive.codecs.beat_transform.shapes import BeatClass, Shape, design_class
from ecgarchive.codecs.lifting import Values
from ecgarchive.jit import kernel

_GRAIN = 0.8
"""Positions are rounded a little more finely than weights."""
# In seconds.
_MEDIAN, _WANDER, _QUICK_WANDER = 0.6, 0.25, 0.2
_SHAPES = 24
_MERITS = (0.0, 0.9, 1.05, 1.25, 1.6, 2.4, 5.0, math.inf)
"""The thresholds of merit that are tried, starting from `_USUAL_MERIT`."""
_USUAL_MERIT = 3


class Design(NamedTuple):
    section: Section
    packed: bytes
    positions: Values
    """Of the beats that have a class, in samples from the start of the part."""
    beats: Integers
    """Their table, without the positions."""


def _wander(row: NDArray[np.int32] | Values, rate: int, median: float, blur: float) -> Values:
    """A running median, then a Gaussian blur; their widths are in seconds."""
    stride = max(1, min(rate // 30, row.size))
    count = row.size // stride
    level = row[: count * stride].reshape(count, stride) @ np.full(stride, 1 / stride)
    level = median_filter(level, min(int(median * rate / stride), count - 1) | 1, mode="nearest")
    level = gaussian_filter1d(level, blur * rate / stride, mode="nearest")
    # Straight lines between the strides' centres; np.interp is several times slower.
    level = np.pad(level, (1, 3), mode="edge")
    lines = level[:-1, None] + np.diff(level)[:, None] * (np.arange(stride) / stride)
    return lines.ravel()[stride // 2 :][: row.size]


def _remove_more_wander(
    signal: Singles, positions: Values, labels: Integers, masks: Singles, rate: int
) -> None:
    """With the mean beats out of the way, quicker wander can be told from the waves."""
    window, (present, places) = Window.at(rate), np.unique(labels, return_inverse=True)
    beats = np.stack([np.rint(positions * (1 << FINE_BITS)).astype(np.int64), places], axis=1)
    classes = np.array([(1, place, 0) for place in range(present.size)])
    groups = [np.flatnonzero(labels == label) for label in present]
    groups = [group[:: group.size // 200 + 1] for group in groups]
    means = [
        mean_shape(cut_beats(signal, positions[own], window.before, window.length), masks[own])
        for own in groups
    ]
    prediction = np.zeros(signal.shape)
    draw_beats(beats, classes, np.array(means, dtype=np.float64), 1, window.before, window.ramp, prediction)
    for row, predicted in zip(signal, prediction, strict=True):
        row -= _wander(row - predicted, rate, 0, _QUICK_WANDER)


@kernel
def _spaced(positions: Values, gap: float) -> NDArray[np.bool_]:
    keep, last = np.zeros(positions.size, dtype=np.bool_), -np.inf
    for beat in range(positions.size):
        if positions[beat] - last >= gap:
            keep[beat], last = True, positions[beat]
    return keep


def _find_classes(
    samples: NDArray[np.int32], peaks: Integers, rate: int, centres: Integers
) -> tuple[Values, list[BeatClass]]:
    """The beats' positions, and every class and factor that may be worth having, commonest class first."""
    window = Window.at(rate)
    peaks = peaks[_spaced(peaks.astype(np.float64), 0.2 * rate)]
    if peaks.size < 2:
        return np.zeros(0), []
    # Levelled between the waves, so that shapes are near 0 where they fade.
    signal = np.empty(samples.shape, dtype=np.float32)
    for lead, step in enumerate(shape_steps(centres, 0)):
        signal[lead] = (samples[lead] - _wander(samples[lead], rate, _MEDIAN, _WANDER)) / step
    positions, labels = classify(signal, peaks, rate)
    spaced = _spaced(positions, 0.125 * rate)
    positions, labels = positions[spaced], labels[spaced]
    masks, sizes, kinds = beat_masks(positions, window, samples.shape[1]), np.bincount(labels), []
    _remove_more_wander(signal, positions, labels, masks, rate)
    room = _SHAPES - sizes.size
    for label in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > 1)]:
        members = np.flatnonzero(labels == label)
        rows = cut_beats(signal, positions[members], window.before, window.length)
        kind = design_class(members, rows, masks[members], centres, window, room, positions.size)
        if kind is not None:
            kinds.append(kind)
            room -= len(kind.factors)
    return positions, kinds


def _interval_series(positions: Values, labels: Integers, grain: int) -> list[Series]:
    intervals = np.rint(np.diff(positions) * (1 << FINE_BITS) / grain)
    groups = [intervals[np.sign(np.diff(labels)) == sign] for sign in (0, 1, -1)]
    return [describe(group, min(int(np.median(group)), 32767) if group.size else 32767) for group in groups]


def _assemble(
    kinds: list[BeatClass], positions: Values, offsets: Integers, centres: Integers, rate: int
) -> Design:
    window, section = Window.at(rate), Section.without_beats(offsets, centres)
    beats = np.full((positions.size, BEAT_COLUMNS), -1, dtype=np.int64)
    classes = []
    shapes: list[Shape] = []
    for label, kind in enumerate(kinds):
        beats[kind.members, CLASS] = label
        for column, factor in enumerate(kind.factors, WEIGHTS):
            beats[kind.members, column] = factor.weights
        classes.append((math.ceil(64 * kind.members.size / positions.size), len(shapes), len(kind.factors)))
        shapes += [kind.mean, *kind.factors]
    positions, beats = positions[beats[:, CLASS] >= 0], beats[beats[:, CLASS] >= 0]
    if kinds:
        sharpness = sum(kind.sharpness * kind.members.size for kind in kinds) / positions.size
        grain = round(_GRAIN * WEIGHT_STEP * (1 << FINE_BITS) / math.sqrt(sharpness + 1e-9))
        grain = min(max(grain, rate // 256 + 1), (rate << FINE_BITS) // 20)
        series = _interval_series(positions, beats[:, CLASS], grain) + [shape.series for shape in shapes]
        samples, coded = np.array([shape.samples for shape in shapes]), [shape.coded for shape in shapes]
        section = Section(offsets, centres, grain, np.array(classes), np.array(series), samples, coded)
    return Design(section, pack_section(section, window), positions, beats)


def design_section(
    samples: NDArray[np.int32],
    start: int,
    peaks: Integers,
    rate: int,
    centres: Integers,
    price: Callable[[Design], float],
) -> Design:
    """The design of the lowest `price` found. Estimated merits only say in which order shapes are dropped."""
    middles = np.rint(np.median(samples[:, :: samples.shape[1] // 2000 + 1], axis=1))
    offsets = np.maximum(middles.astype(np.int64), 1 - 2**31)
    positions, found = _find_classes(samples, peaks - start, rate, centres)
    choices: dict[int, list[BeatClass]] = {}
    counts = []
    for least in _MERITS:
        kinds = [
            kind._replace(factors=[factor for factor in kind.factors if factor.merit >= least])
            for kind in found
            if kind.mean.merit >= least
        ]
        counts.append(sum(1 + len(kind.factors) for kind in kinds))
        choices[counts[-1]] = kinds
    ladder, rung = list(choices.values()), list(choices).index(counts[_USUAL_MERIT])
    best = _assemble(ladder[rung], positions + start, offsets, centres, rate)
    lowest, moved = price(best) if found else 0.0, False
    for onward in (ladder[:rung][::-1], ladder[rung + 1 :]):
        for kinds in [] if moved else onward:
            design = _assemble(kinds, positions + start, offsets, centres, rate)
            cost = price(design)
            if cost >= lowest:
                break
            best, lowest, moved = design, cost, True
    return best
