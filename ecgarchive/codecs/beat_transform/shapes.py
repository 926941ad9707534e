"""The shapes of a class of beats, quantised, each with an estimate of how well it pays for itself."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ecgarchive.codecs.beat_transform.bands import Bands, analyse, synthesise
from ecgarchive.codecs.beat_transform.beats import Window
from ecgarchive.codecs.beat_transform.classes import Singles
from ecgarchive.codecs.beat_transform.context import Grid, Integers
from ecgarchive.codecs.beat_transform.factors import (
    LEAST_MERIT,
    find_factors,
    fit_weights,
    mean_shape,
    rough_bits,
    shape_bits,
    transformed,
)
from ecgarchive.codecs.beat_transform.model import MAX_FINENESS, shape_steps
from ecgarchive.codecs.beat_transform.series import Series, weight_series
from ecgarchive.codecs.beat_transform.trellis import quantise
from ecgarchive.codecs.lifting import Values

_BEAT_BITS = 6.0
"""About what a beat's position and class cost."""
SHAPE_TOLL = 0.003
"""The share of the section that a shape must save, since every read of a window decodes it."""
_MAX_WEIGHT = 1 << 20


class Shape(NamedTuple):
    samples: Grid
    """As they will decode."""
    coded: tuple[int, Bands]
    merit: float
    """The bits that it is thought to save, over those that it and its use cost."""
    weights: Values = np.zeros(0)
    series: Series = (0, 0, 0)


class BeatClass(NamedTuple):
    members: Integers
    mean: Shape
    factors: list[Shape]
    sharpness: float
    """What a shift by one sample does to a beat: its squared size, in variances."""


def _quantised(
    shape: Singles, uses: float, mean: Grid, centres: Integers, levels: int
) -> tuple[Grid, tuple[int, Bands]]:
    """A shape given in steps, quantised the more finely the more it is used."""
    fineness = min(max(round(math.log2(max(uses, 1)) - 0.7), 0), MAX_FINENESS)
    steps, bands = shape_steps(centres, fineness), Bands.zeros(len(shape), shape.shape[1], levels)
    coefficients = analyse(shape * shape_steps(centres, 0)[:, None], steps, levels)
    quantise(coefficients, steps, analyse(mean, steps, levels), np.zeros(shape.shape[1], np.int64), *bands)
    return synthesise(*bands, steps), (fineness, bands)


def _lead_axes(residuals: Singles) -> Singles:
    """A rotation that decorrelates the leads, as the wavelet coder's prediction from lead to lead will."""
    sample = residuals[:: len(residuals) // 64 + 1]
    sample = sample / np.sqrt(np.square(sample).mean(axis=(0, 1)) + 1)
    columns = sample.transpose(1, 0, 2).reshape(sample.shape[1], -1).astype(np.float64)
    return np.linalg.eigh(columns @ columns.T)[1].T.astype(np.float32)


def design_class(
    members: Integers, rows: Singles, masks: Singles, centres: Integers, window: Window, most: int, beats: int
) -> BeatClass | None:
    """With at most `most` factors, in a section of so many `beats`. None if it would clearly not pay."""
    count, levels, mean = members.size, window.levels, mean_shape(rows, masks)
    residuals = transformed((rows - mean) * masks, levels, True)
    axes = _lead_axes(residuals)
    residuals = (axes @ residuals).reshape(count, -1)

    def spectra(shapes: Singles) -> Singles:
        return (axes @ transformed(shapes, levels, True)).reshape(len(shapes), -1)

    some = slice(None, None, count // 64 + 1)
    left = float(rough_bits(residuals[some]).mean())
    saving, toll = (
        float(rough_bits(spectra(rows[some] * masks[some])).mean()) - left,
        SHAPE_TOLL * left * beats,
    )
    merit = saving / (_BEAT_BITS + (shape_bits(spectra(mean[None]), count) + toll) / count)
    if merit < LEAST_MERIT:
        return None
    centre = Shape(*_quantised(mean, count, np.zeros(mean.shape), centres, levels), merit)
    found, factors = find_factors(residuals, most, toll), []
    if found.merits:
        uses = np.square(fit_weights(residuals, found.shapes, found.precision)).sum(axis=0)
        shapes = transformed(axes.T @ found.shapes.reshape(-1, *mean.shape), levels, False)
        stored = [
            _quantised(*pair, centre.samples, centres, levels) for pair in zip(shapes, uses, strict=True)
        ]
        decoded = np.array([samples for samples, _ in stored]) / shape_steps(centres, 0)[:, None]
        weights = fit_weights(residuals, spectra(decoded.astype(np.float32)), found.precision)
        for shape, own, column in zip(stored, found.merits, weights.T, strict=True):
            factors.append(Shape(*shape, own, *weight_series(np.clip(column, -_MAX_WEIGHT, _MAX_WEIGHT))))
    sharpness = np.square(spectra(np.gradient(mean, axis=1)[None])[0]) @ found.precision
    return BeatClass(members, centre, factors, float(sharpness))
