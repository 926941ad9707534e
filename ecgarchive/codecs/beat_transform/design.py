"""Designing a section: which classes and shapes pay for themselves at given quantiser steps."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d, median_filter

from ecgarchive.codecs.beat_transform.bands import Bands, analyse, synthesise
from ecgarchive.codecs.beat_transform.beats import (
    BEAT_COLUMNS,
    CLASS,
    FINE_BITS,
    INTERVAL_SERIES,
    MAX_SHAPES,
    WEIGHTS,
    Window,
)
from ecgarchive.codecs.beat_transform.classes import Singles, beat_masks, classify, cut_beats
from ecgarchive.codecs.beat_transform.context import Grid, Integers
from ecgarchive.codecs.beat_transform.factors import (
    WEIGHT_STEP,
    Factors,
    find_factors,
    fit_weights,
    mean_shape,
    rough_bits,
    shape_bits,
    transformed,
)
from ecgarchive.codecs.beat_transform.model import MAX_FINENESS, Section, shape_steps
from ecgarchive.codecs.beat_transform.trellis import quantise
from ecgarchive.codecs.lifting import Values
from ecgarchive.jit import kernel

_BEAT_BITS = 6.0
"""About what a beat's position and class cost."""
_DROP = 0.0
_SHAPE_FINENESS = 0.0
_GRAIN = 1.0
_DEAD_ZONE = 0.1
_WANDER = 0.25
_MEDIAN = 0.6
_MAX_WEIGHT = 1 << 20
_SHAPES = 40


class Design(NamedTuple):
    section: Section
    positions: Values
    """Of the beats that have a class, in samples from the start of the part."""
    beats: Integers
    """Their table, without the positions."""


@dataclass
class _Class:
    members: Integers
    shapes: list[Grid]
    coded: list[tuple[int, Bands]]
    weights: Integers
    sharpness: float
    """What a shift by one sample does to a beat: its squared size, in variances."""


def _without_wander(samples: NDArray[np.int32], steps: Values, rate: int) -> Singles:
    """In steps, about the level between the waves, so that shapes are near 0 where they fade."""
    stride = max(1, min(rate // 30, samples.shape[1]))
    count = samples.shape[1] // stride
    signal = np.empty(samples.shape, dtype=np.float32)
    for lead, row in enumerate(samples):
        coarse = row[: count * stride].reshape(count, stride) @ np.full(stride, 1 / stride)
        level = median_filter(coarse, min(int(_MEDIAN * rate / stride), count - 1) | 1, mode="nearest")
        level = gaussian_filter1d(level, _WANDER * rate / stride, mode="nearest")
        wander = np.interp(np.arange(row.size), (np.arange(count) + 0.5) * stride, level)
        signal[lead] = (row - wander) / steps[lead]
    return signal


@kernel
def _spaced(positions: Values, gap: float) -> NDArray[np.bool_]:
    keep, last = np.zeros(positions.size, dtype=np.bool_), -np.inf
    for beat in range(positions.size):
        if positions[beat] - last >= gap:
            keep[beat], last = True, positions[beat]
    return keep


def _add_shape(kind: _Class, shape: Singles, uses: float, octaves: Integers, window: Window) -> Singles:
    """Quantise a shape the more finely the more it is used. Returns it as it will decode, in steps."""
    fineness = min(max(round(math.log2(max(uses, 1)) + _SHAPE_FINENESS), 0), MAX_FINENESS)
    units, steps = shape_steps(octaves, 0)[:, None], shape_steps(octaves, fineness)
    guide = analyse(kind.shapes[0] if kind.shapes else np.zeros(shape.shape), steps, window.levels)
    bands, phases = (
        Bands.zeros(len(shape), window.length, window.levels),
        np.zeros(window.length, dtype=np.int64),
    )
    quantise(analyse(shape * units, steps, window.levels), steps, guide, phases, *bands)
    kind.shapes.append(synthesise(*bands, steps))
    kind.coded.append((fineness, bands))
    return (kind.shapes[-1] / units).astype(np.float32)


def _design_class(
    members: Integers, rows: Singles, masks: Singles, octaves: Integers, window: Window, most: int
) -> _Class | None:
    levels, mean = window.levels, mean_shape(rows, masks)
    savings = rough_bits(transformed(rows * masks, levels, True))
    residuals = transformed((rows - mean) * masks, levels, True)
    savings -= rough_bits(residuals)
    useful = savings > _DROP
    count = int(useful.sum())
    cost = shape_bits(transformed(mean[None], levels, True), count) + count * _BEAT_BITS
    if savings[useful].sum() <= cost:
        return None
    kind = _Class(members[useful], [], [], np.zeros((count, 0), dtype=np.int64), 0.0)
    _add_shape(kind, mean, count, octaves, window)
    residuals = residuals[useful].reshape(count, -1)
    factors = find_factors(residuals, most)
    if len(factors.shapes):
        uses = np.square(fit_weights(residuals, factors)).sum(axis=0)
        shapes = transformed(factors.shapes.reshape(-1, *mean.shape), levels, False)
        shapes = np.array(
            [_add_shape(kind, *pair, octaves, window) for pair in zip(shapes, uses, strict=True)]
        )
        factors = Factors(transformed(shapes, levels, True).reshape(len(shapes), -1), factors.precision)
        weights = np.clip(fit_weights(residuals, factors), -_MAX_WEIGHT, _MAX_WEIGHT)
        kind.weights = np.trunc(weights + np.copysign(0.5 - _DEAD_ZONE, weights)).astype(np.int64)
    slope = transformed(np.gradient(mean, axis=1)[None], levels, True).ravel()
    kind.sharpness = float(np.square(slope) @ factors.precision)
    return kind


@kernel
def _describe(numbers: Values, mean: int) -> tuple[int, int, int]:
    """A row of the table of series: the persistence that predicts best, and the spread that it leaves."""
    best, least = 1, np.inf
    for persistence in range(1, 9):
        guess, total = float(mean), 0.0
        for number in numbers:
            total += np.sqrt(abs(number - np.rint(guess)) + 0.25)
            guess += (number - guess) * persistence / 8
        if total < least:
            best, least = persistence, total
    spread = 2.5 * ((least / max(numbers.size, 1)) ** 2 - 0.25)
    return mean, best, min(int(2 * np.log2(4 * max(spread, 0.25)) + 0.5), 31)


def _interval_series(positions: Values, labels: Integers, grain: int) -> list[tuple[int, int, int]]:
    intervals = np.rint(np.diff(positions) * (1 << FINE_BITS) / grain)
    groups = [intervals[np.sign(np.diff(labels)) == sign] for sign in (0, 1, -1)]
    return [_describe(group, min(int(np.median(group)), 32767) if group.size else 32767) for group in groups]


def design_section(
    samples: NDArray[np.int32], peaks: Integers, rate: int, octaves: Integers, start: int
) -> Design:
    window, length = Window.at(rate), samples.shape[1]
    offsets = np.rint(np.median(samples[:, :: length // 2000 + 1], axis=1)).astype(np.int64)
    section = Section.without_beats(np.maximum(offsets, 1 - 2**31), octaves)
    plain = Design(section, np.zeros(0), np.zeros((0, BEAT_COLUMNS), dtype=np.int64))
    peaks = peaks[_spaced(peaks.astype(np.float64), 4.0 * window.ramp)]
    if peaks.size < 2:
        return plain
    signal = _without_wander(samples, shape_steps(octaves, 0), rate)
    positions, labels = classify(signal, peaks, rate)
    spaced = _spaced(positions, 2.0 * window.ramp)
    positions, labels = positions[spaced], labels[spaced]
    masks, kinds, room = beat_masks(positions, window, length), [], _SHAPES
    sizes = np.bincount(labels)
    for rank, label in enumerate(np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes > 1)]):
        members = np.flatnonzero(labels == label)
        rows = cut_beats(signal, positions[members], window.before, window.length)
        kind = _design_class(members, rows, masks[members], octaves, window, room - sizes.size + rank)
        if kind is not None:
            kinds.append(kind)
            room -= len(kind.shapes)
    if not kinds:
        return plain
    beats = np.full((positions.size, BEAT_COLUMNS), -1, dtype=np.int64)
    classes, series = [], []
    for label, kind in enumerate(kinds):
        factors = kind.weights.shape[1]
        beats[kind.members, CLASS] = label
        beats[kind.members, WEIGHTS : WEIGHTS + factors] = kind.weights
        classes.append((min(math.ceil(64 * kind.members.size / positions.size), 64), len(series), factors))
        series += [(0, 0, 0), *(_describe(column.astype(np.float64), 0) for column in kind.weights.T)]
        section.coded += kind.coded
    positions, beats = positions[beats[:, CLASS] >= 0], beats[beats[:, CLASS] >= 0]
    sharpness = sum(kind.sharpness * kind.members.size for kind in kinds) / positions.size
    grain = _GRAIN * WEIGHT_STEP * (1 << FINE_BITS) / math.sqrt(sharpness + 1e-9)
    section.grain = min(max(round(grain), rate // 256 + 1), window.ramp << FINE_BITS)
    section.classes = np.array(classes, dtype=np.int64)
    section.series = np.array(_interval_series(positions, beats[:, CLASS], section.grain) + series)
    section.shapes = np.array([shape for kind in kinds for shape in kind.shapes])
    return Design(section, positions + start, beats)
