"""The shapes of one class of beats: its mean, and the factors along which its beats differ from that.

The wavelet coder already copes with coefficients of unequal variance. What it cannot use is correlation
between them, so factors are sought after dividing each coefficient by its own spread.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ecgarchive.codecs.beat_transform.beats import MAX_FACTORS
from ecgarchive.codecs.beat_transform.classes import Singles
from ecgarchive.codecs.beat_transform.context import Grid
from ecgarchive.codecs.beat_transform.series import weight_bits
from ecgarchive.codecs.lifting import forward_97, inverse_97
from ecgarchive.jit import kernel

WEIGHT_STEP = 3.0
"""The step of weights and positions, in standard deviations of what the wavelet coder is left with."""
LEAST_MERIT = 0.8
_NOISE = 0.13
"""The variance, in squared steps, below which a coefficient costs next to nothing."""
_FACTOR_BITS = 1.3
"""What a beat loses by each factor: its weight is rounded, and it was fitted partly to noise."""
_LEAST_COVER = 0.15
_LEAST_LEFT = 0.1
"""No coefficient is trusted to lose more of its variance than this leaves."""
_PASSES = 2


@kernel
def transformed(rows: Singles, levels: int, forward: bool) -> Singles:
    result, values, scratch = np.empty_like(rows), np.empty(rows.shape[2]), np.empty(rows.shape[2])
    for row in range(rows.shape[0]):
        for lead in range(rows.shape[1]):
            for place in range(values.size):
                values[place] = rows[row, lead, place]
            if forward:
                forward_97(values, levels, scratch)
            else:
                inverse_97(values, levels, scratch)
            for place in range(values.size):
                result[row, lead, place] = values[place]
    return result


def rough_bits(coefficients: Singles) -> Singles:
    """About what each row would cost to code; the coefficients are in steps."""
    work = np.square(coefficients.reshape(len(coefficients), -1))
    work += 1
    return 0.5 * np.log2(work, out=work).sum(axis=1)


def shape_bits(coefficients: Singles, uses: float) -> float:
    """About what it costs to store a shape finely enough for so many uses."""
    return 1.5 * float(rough_bits(coefficients[None] * np.float32(uses**0.5))[0]) + 40


def mean_shape(rows: Singles, masks: Singles) -> Singles:
    """It fades where few beats reach."""
    cover = np.maximum(masks.sum(axis=0), _LEAST_COVER * len(rows))
    return np.einsum("blt,bt->lt", rows, masks[:, 0]) / cover


class Factors(NamedTuple):
    shapes: Singles
    """Factors by coefficients, each scaled to one step of its weight."""
    precision: Singles
    """For each coefficient, the reciprocal of the variance that the factors leave."""
    merits: list[float]


def _leading(rows: Singles, scale: Singles, start: Singles) -> Singles:
    """The main directions of `rows * scale`, by subspace iteration."""
    basis = start
    for _ in range(2):
        scores = np.linalg.qr(rows @ (basis * scale).T)[0]
        projected = (scores.T @ rows) * scale
        turn = np.linalg.eigh((projected @ projected.T).astype(np.float64))[1][:, ::-1]
        basis = turn.T.astype(np.float32) @ projected
        basis /= np.maximum(np.linalg.norm(basis, axis=1, keepdims=True), 1e-20)
    return basis


def find_factors(residuals: Singles, most: int, toll: float) -> Factors:
    """The factors that save bits, from beats by wavelet coefficients with the mean shape taken away."""
    count, size = residuals.shape
    squares = np.square(residuals)
    # A beat in a burst of noise is coded with its own scale, and must not steer the factors.
    calm = 1 / np.maximum(squares @ (1 / (squares.mean(axis=0) + _NOISE)) / size, 1) ** 2
    calm = np.minimum(calm, 1 / np.maximum(squares @ (1 / (calm @ squares / calm.sum() + _NOISE)) / size, 1))
    variance = calm @ squares / count
    del squares
    most = min(most, MAX_FACTORS, count // 4, size // 4)
    shapes, left = np.zeros((0, size), dtype=np.float32), variance
    if most <= 0:
        return Factors(shapes, 1 / (left + _NOISE), [])
    rows = residuals * np.sqrt(calm)[:, None]
    basis = np.random.default_rng(0).standard_normal((most, size), dtype=np.float32)
    for _ in range(_PASSES):
        scale = 1 / np.sqrt(np.maximum(left, _LEAST_LEFT * variance) + _NOISE)
        basis = _leading(rows, scale, basis)
        weights = rows @ (basis * scale).T / WEIGHT_STEP
        kept, merits, left = [], [], variance
        for factor, shape in enumerate(basis * (WEIGHT_STEP / scale)):
            power = float(np.mean(np.square(weights[:, factor])))
            after = np.maximum(left - power * np.square(shape), 0)
            saving = 0.5 * float(np.log2((left + _NOISE) / (after + _NOISE)).sum())
            cost = weight_bits(weights[:, factor].astype(np.float64)) + _FACTOR_BITS
            merit = saving / (cost + (shape_bits(shape, count * power) + toll) / count)
            if merit > LEAST_MERIT:
                kept.append(shape)
                merits.append(merit)
                left = after
        shapes = np.array(kept, dtype=np.float32).reshape(-1, size)
        if not kept:
            break
    return Factors(shapes, 1 / (np.maximum(left, _LEAST_LEFT * variance) + _NOISE), merits)


def fit_weights(residuals: Singles, shapes: Singles, precision: Singles) -> Grid:
    """Beats by factors, not yet rounded."""
    weighted = shapes * precision
    gram = (weighted @ shapes.T).astype(np.float64) + 0.1 * np.eye(len(weighted))
    return np.linalg.solve(gram, weighted @ residuals.T).T.astype(np.float64)
