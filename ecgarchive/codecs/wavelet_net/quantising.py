"""Moving a trained network onto the lattice without losing its precision."""

from __future__ import annotations

import math

import numpy as np

from ecgarchive.codecs.wavelet_net.growth import atom_energies, new_atoms
from ecgarchive.codecs.wavelet_net.morlet import (
    LARGEST_AMPLITUDE,
    OCTAVES,
    SMALLEST_SCALE,
    Atoms,
    Points,
    Reals,
    add_atom,
    fineness,
    lattice_atom,
    lattice_scale,
    stored_atom,
)
from ecgarchive.codecs.wavelet_net.training import leftover, projection, train
from ecgarchive.jit import kernel
from ecgarchive.measures import energy

_BIT_PRICE = 0.115
"""The squared error that one more bit removes from a uniform quantiser of step 1: ln 2 / 6."""
_MOST_REPAIRS = 12


@kernel
def _snap(residual: Reals, atoms: Atoms, step: float, bit_price: float) -> Points:
    """Replace each atom by the best of the eight lattice points around it, or by none (amplitude 0)."""
    points = np.zeros((atoms.shape[0], 3), dtype=np.int32)
    for atom in range(atoms.shape[0]):
        weight, translation, scale = atoms[atom, 0], atoms[atom, 1], atoms[atom, 2]
        add_atom(residual, weight, translation, scale)
        lower = int(min(abs(weight) * math.sqrt(scale) / step, LARGEST_AMPLITUDE - 1))
        octave, best = max(math.log2(scale / SMALLEST_SCALE), 0.0), 0.0
        for corner in range(0 if lower else 4, 8):
            size = lower + (corner >> 2)
            amplitude = size if weight > 0 else -size
            scale_index = min(int(octave * fineness(size)) + (corner & 1), OCTAVES * fineness(size) - 1)
            spacing = lattice_scale(amplitude, scale_index)[1]
            place = min(int(translation / spacing) + ((corner >> 1) & 1), int(residual.size / spacing))
            new_weight, new_translation, new_scale = lattice_atom(amplitude, place, scale_index, step)
            product, norm = projection(residual, new_translation, new_scale)
            gain = new_weight * (2 * product - new_weight * norm) - bit_price * (6 + 3 * math.log2(size))
            if gain > best:
                best, points[atom, 0], points[atom, 1], points[atom, 2] = gain, amplitude, place, scale_index
        if points[atom, 0]:
            weight, translation, scale = stored_atom(points, atom, step)
            add_atom(residual, -weight, translation, scale)
    return points


@kernel
def _trim(residual: Reals, points: Points, step: float, spare: float) -> Reals:
    """Zero the amplitude of weak atoms while the error grows by less than `spare`. Returns translations."""
    translations = np.zeros(points.shape[0])
    for row in range(points.shape[0]):
        weight, translation, scale = stored_atom(points, row, step)
        translations[row] = translation
        if (points[row, 0] * step) ** 2 < 2 * spare:
            product, norm = projection(residual, translation, scale)
            cost = weight * (2 * product + weight * norm)
            if cost < spare:
                add_atom(residual, weight, translation, scale)
                points[row, 0], spare = 0, spare - cost
    return translations


def lattice_step(atoms: Atoms, allowed: float) -> float:
    """A step whose rounding takes a fair share of the error allowed, and that leaves the weak atoms alive."""
    weak = np.sort(atom_energies(atoms))[len(atoms) // 8] if len(atoms) else np.inf
    return math.sqrt(min(1.5 * allowed / (len(atoms) + 2), 1.2 * weak))


def quantise(target: Reals, atoms: Atoms, step: float, allowed: float, most: int) -> Points | None:
    """Lattice points in order of translation with a squared error just within `allowed`, if there are any."""
    price = step * step / 4
    # The weakest first: the finer lattices of the others can make up for some of their rounding.
    atoms = atoms[np.argsort(atom_energies(atoms), kind="stable")]
    residual = leftover(target, atoms)
    pieces = [_snap(residual, atoms, step, _BIT_PRICE * step * step)]
    for attempt in range(_MOST_REPAIRS):
        room = most - sum(map(len, pieces))
        if energy(residual) <= allowed or room <= 0:
            break
        extra = new_atoms(residual, 1.2 * (energy(residual) - allowed) * 1.5**attempt, room)
        residual = train(residual, extra, price, 3)
        pieces.append(_snap(residual, extra, step, 0.0))
    if energy(residual) > allowed:
        return None
    points = np.concatenate(pieces)
    points = points[points[:, 0] != 0]
    points = points[np.argsort(np.abs(points[:, 0]), kind="stable")]
    order = np.argsort(_trim(residual, points, step, allowed - energy(residual)), kind="stable")
    return points[order[points[order, 0] != 0]]
