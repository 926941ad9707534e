"""The Morlet atom, and the lattice on which atoms are stored. All of it is safe for a decoder."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ecgarchive.jit import kernel

Reals = NDArray[np.float64]
Integers = NDArray[np.int64]
Atoms = NDArray[np.float64]
"""One row a neuron: weight, translation and scale, the paper's w, b and a."""
Points = NDArray[np.int32]
"""One row a neuron: amplitude, translation and scale as indices of the lattice."""

REACH = 4
"""An atom is 0 from this many scales off its centre."""
DENSITY = 128
"""Table entries a scale."""
CENTRE = REACH * DENSITY + 1
OCTAVES = 15
FINEST = 256
"""Most scales in one octave of the lattice."""
LARGEST_AMPLITUDE = 1 << 30
STEP_CODES = 64 * 44


def _morlet_table() -> Reals:
    """Rows of cos(1.75 T) exp(-T²/2) in 2**24ths, and the rise to the next row. Series stand in for libm."""
    place = np.arange(-CENTRE, CENTRE + 2) / DENSITY
    square = place * place
    cosine = growth = np.ones(place.size)
    for term in range(60, 0, -1):
        cosine = 1 - cosine * (1.75 * 1.75 * square) / (2 * term * (2 * term - 1))
        growth = 1 + growth * square / (2 * term)
    values = np.where(np.abs(place) < REACH, np.rint(cosine / growth * 2**24) / 2**24, 0)
    return np.column_stack((values[:-1], np.diff(values)))


TABLE = _morlet_table()
# Square roots of the scales: each is 2**(1/512) times the one before.
_ROOTS = np.multiply.accumulate(np.append(0.75, np.full(OCTAVES * FINEST - 1, 1.0013547198921082)))
SMALLEST_SCALE = 0.75 * 0.75


def step_of(code: int) -> float:
    """A quantiser step from 1/16 up, 64 to the octave."""
    return ((64 + code % 64) << (code // 64)) / 1024


@kernel(_nrt=False)
def support(translation: float, scale: float, size: int) -> tuple[int, int, float]:
    """The samples that an atom covers, and the table position of the first."""
    first = max(int(translation - REACH * scale + 1), 0)
    stop = min(int(translation + REACH * scale) + 1, size)
    return first, max(stop, first), (first - translation) * (DENSITY / scale) + CENTRE


@kernel(_nrt=False)
def add_atom(signal: Reals, weight: float, translation: float, scale: float) -> None:
    first, stop, start = support(translation, scale, signal.size)
    covered, stride = signal[first:stop], DENSITY / scale
    for index in range(covered.size):
        position = start + index * stride
        row = np.uint32(position)
        covered[index] += weight * (TABLE[row, 0] + (position - row) * TABLE[row, 1])


@kernel(_nrt=False)
def fineness(amplitude: int) -> int:
    """Scales an octave. The stronger an atom, the more an error in its scale or translation costs."""
    return min(abs(amplitude), FINEST)


@kernel(_nrt=False)
def lattice_scale(amplitude: int, scale_index: int) -> tuple[float, float]:
    """The square root of an atom's scale, and the distance between its translations."""
    root = _ROOTS[scale_index * FINEST // fineness(amplitude)]
    return root, root * root / (2 * fineness(amplitude))


@kernel(_nrt=False)
def lattice_atom(amplitude: int, place: int, scale_index: int, step: float) -> tuple[float, float, float]:
    """Weight, translation and scale. A unit of any of the three indices changes the signal about equally."""
    root, spacing = lattice_scale(amplitude, scale_index)
    return amplitude * step / root, place * spacing, root * root


@kernel(_nrt=False)
def stored_atom(points: Points, row: int, step: float) -> tuple[float, float, float]:
    return lattice_atom(np.int64(points[row, 0]), np.int64(points[row, 1]), np.int64(points[row, 2]), step)


@kernel
def network_output(points: Points, step: float, size: int) -> Reals:
    output = np.zeros(size)
    for atom in range(points.shape[0]):
        weight, translation, scale = stored_atom(points, atom, step)
        add_atom(output, weight, translation, scale)
    return output
