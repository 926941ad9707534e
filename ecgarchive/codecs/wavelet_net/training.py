"""Training a network's weights, translations and scales by conjugate gradients with a line search."""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from ecgarchive.codecs.wavelet_net.morlet import (
    DENSITY,
    REACH,
    SMALLEST_SCALE,
    TABLE,
    Atoms,
    Reals,
    add_atom,
    support,
)
from ecgarchive.jit import kernel

ATOM_ENERGY = 0.93
"""Of an atom of weight 1 and scale 1."""
# The same for its derivatives by translation and by scale.
_TRANSLATION_ENERGY, _SCALE_ENERGY = 3.1, 2.1
_SEARCH_STEPS = 6
_DEGREE = 12
PADDING = 8

Singles = NDArray[np.float32]


def _morlet_polynomial() -> Singles:
    """The atom as a polynomial in T², scaled to run from -1 to 1. Unlike a table, it can be vectorised."""
    nodes = chebyshev.chebpts1(_DEGREE + 1)
    place = REACH * np.sqrt((nodes + 1) / 2)
    series = chebyshev.chebfit(nodes, np.cos(1.75 * place) * np.exp(-(place**2) / 2), _DEGREE)
    return chebyshev.cheb2poly(series).astype(np.float32)


_POLYNOMIAL = _morlet_polynomial()


@kernel(_nrt=False)
def projection(signal: Reals, translation: float, scale: float) -> tuple[float, float]:
    """The product of the signal with an atom of weight 1, and that atom's energy."""
    first, stop, start = support(translation, scale, signal.size)
    covered, stride, product, energy = signal[first:stop], DENSITY / scale, 0.0, 1e-9
    for index in range(covered.size):
        position = start + index * stride
        row = np.uint32(position)
        value = TABLE[row, 0] + (position - row) * TABLE[row, 1]
        product, energy = product + value * covered[index], energy + value * value
    return product, energy


@kernel
def leftover(target: Reals, atoms: Atoms) -> Reals:
    """What the atoms, as the decoder's table has them, leave of the target."""
    residual = target.copy()
    for atom in range(atoms.shape[0]):
        add_atom(residual, -atoms[atom, 0], atoms[atom, 1], atoms[atom, 2])
    return residual


@kernel(_nrt=False, fastmath=True, forceinline=True)
def _morlet(place: np.float32) -> tuple[np.float32, np.float32]:
    """The atom and its slope at T."""
    square = place * place * np.float32(2 / REACH**2) - np.float32(1)
    value = slope = np.float32(0)
    for power in range(_DEGREE, -1, -1):
        slope, value = slope * square + value, value * square + _POLYNOMIAL[power]
    if square < 1:
        return value, slope * place * np.float32(4 / REACH**2)
    return np.float32(0), np.float32(0)


@kernel(_nrt=False, fastmath=True, forceinline=True)
def _window(residual: Singles, translation: float, scale: float) -> tuple[Singles, np.float32, np.float32]:
    """A whole number of vectors that hold an atom, with T at their start and its rise a sample."""
    first = max(int(translation - REACH * scale + 1), 0)
    count = min(int(translation + REACH * scale) + 1, residual.size - PADDING) - first
    window = residual[first : first + (count + PADDING - 1) // PADDING * PADDING]
    return window, np.float32((first - translation) / scale), np.float32(1 / scale)


@kernel(_nrt=False, fastmath=True)
def objective(target: Reals, atoms: Atoms, price: float, residual: Singles) -> float:
    """Half the squared error (equation 4), plus a price on each atom's logarithmic size.

    The price stands for the atom's bits. It also starves atoms that only cancel each other.
    Fills `residual`, which is PADDING longer than the target.
    """
    for index in range(target.size):
        residual[index] = target[index]
    total = 0.0
    for atom in range(atoms.shape[0]):
        weight, scale = np.float32(atoms[atom, 0]), atoms[atom, 2]
        window, start, rise = _window(residual, atoms[atom, 1], scale)
        for index in range(window.size):
            window[index] -= weight * _morlet(start + np.float32(np.int32(index)) * rise)[0]
        total += price * math.log1p(atoms[atom, 0] ** 2 * scale / price)
    for index in range(PADDING):
        residual[target.size + index] = 0
    for index in range(target.size):
        total += np.float64(residual[index]) ** 2
    return total / 2


@kernel(_nrt=False, fastmath=True)
def gradient(residual: Singles, atoms: Atoms, price: float, result: Atoms) -> None:
    """Of `objective`: equations 6a to 6c, and the price's part."""
    for atom in range(atoms.shape[0]):
        weight, scale = atoms[atom, 0], atoms[atom, 2]
        window, start, rise = _window(residual, atoms[atom, 1], scale)
        by_value = by_slope = by_moment = np.float32(0)
        for index in range(window.size):
            place = start + np.float32(np.int32(index)) * rise
            value, slope = _morlet(place)
            by_value += window[index] * value
            by_slope += window[index] * slope
            by_moment += window[index] * slope * place
        pull = weight / (1 + weight * weight * scale / price)
        result[atom, 0] = pull * scale - by_value
        result[atom, 1] = weight * by_slope / scale
        result[atom, 2] = weight * by_moment / scale + pull * weight / 2


@kernel(_nrt=False)
def _move(atoms: Atoms, direction: Atoms, length: float, size: int, moved: Atoms) -> None:
    for atom in range(atoms.shape[0]):
        scale = atoms[atom, 2]
        moved[atom, 0] = atoms[atom, 0] + length * direction[atom, 0]
        moved[atom, 1] = min(max(atoms[atom, 1] + length * direction[atom, 1], 0.0), size - 1.0)
        scale = min(max(scale + length * direction[atom, 2], scale / 2), scale * 2)
        moved[atom, 2] = min(max(scale, SMALLEST_SCALE), float(size))


@kernel(_nrt=False)
def _next_direction(
    atoms: Atoms, slopes: Atoms, price: float, size: int, before: float, scaled: Atoms, direction: Atoms
) -> tuple[float, float]:
    """Update `scaled` (the gradient over each parameter's curvature) and `direction` (equation 7).

    Returns the gradient's squared norm, and the objective's slope along the direction.
    """
    norm = overlap = carried = 0.0
    for atom in range(atoms.shape[0]):
        translation, scale = atoms[atom, 1], atoms[atom, 2]
        ease = scale / (atoms[atom, 0] ** 2 + price / scale)
        for column in range(3):
            overlap += slopes[atom, column] * scaled[atom, column]
            carried += slopes[atom, column] * direction[atom, column]
        # A parameter that is pressed against its limit stays out of the search.
        shifts = translation > 0 if slopes[atom, 1] > 0 else translation < size - 1
        widens = scale > SMALLEST_SCALE if slopes[atom, 2] > 0 else scale < size
        scaled[atom, 0] = slopes[atom, 0] / (ATOM_ENERGY * max(scale, 1.0))
        scaled[atom, 1] = slopes[atom, 1] * ease / _TRANSLATION_ENERGY if shifts else 0.0
        scaled[atom, 2] = slopes[atom, 2] * ease / _SCALE_ENERGY if widens else 0.0
        for column in range(3):
            norm += slopes[atom, column] * scaled[atom, column]
    share = max(norm - overlap, 0.0) / before
    if share * carried > norm / 2:
        share = 0.0
    for atom in range(atoms.shape[0]):
        for column in range(3):
            direction[atom, column] = share * direction[atom, column] - scaled[atom, column]
    return norm, share * carried - norm


@kernel
def train(target: Reals, atoms: Atoms, price: float, iterations: int) -> Reals:
    """Improve the atoms in place. Returns what they leave of the target."""
    count, size = atoms.shape[0], target.size
    slopes, scaled = np.zeros((count, 3)), np.zeros((count, 3))
    direction, moved = np.zeros((count, 3)), np.zeros((count, 3))
    residual = np.zeros(size + PADDING, dtype=np.float32)
    value, norm, length = objective(target, atoms, price, residual), np.inf, 0.5
    for _ in range(iterations):
        gradient(residual, atoms, price, slopes)
        norm, slope = _next_direction(atoms, slopes, price, size, norm, scaled, direction)
        if not slope < -1e-9 * value:
            break
        # Each try fits a parabola, and the first that is downhill and near its vertex is taken.
        tried = best = value
        for attempt in range(_SEARCH_STEPS):
            _move(atoms, direction, length, size, moved)
            tried = objective(target, moved, price, residual)
            bend = max(tried - value - slope * length, 1e-30)
            best = length * min(max(-slope * length / (2 * bend), 0.1), 3.0)
            if tried < value and (attempt > 0 or 0.75 * best < length < 1.3 * best):
                break
            length = best
        if not tried < value:
            break
        _move(moved, direction, 0.0, size, atoms)
        value, length = tried, best
    return leftover(target, atoms)
