"""Adapting the number of neurons to the wanted precision, starting from the frame before."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ecgarchive.codecs.wavelet_net.morlet import (
    CENTRE,
    DENSITY,
    REACH,
    TABLE,
    Atoms,
    Integers,
    Reals,
    add_atom,
)
from ecgarchive.codecs.wavelet_net.training import ATOM_ENERGY, leftover, projection, train
from ecgarchive.jit import kernel
from ecgarchive.measures import energy

NO_ATOMS = np.zeros((0, 3))
_MOST_ROUNDS = 30
_ITERATIONS_A_ROUND = 12
_LEAST_SHARE_OF_BEST = 0.4


def atom_energies(atoms: Atoms) -> Reals:
    return ATOM_ENERGY * atoms[:, 0] ** 2 * atoms[:, 2]


def size_price(error: float, count: int) -> float:
    """Near the best K, the weakest atom removes about error / K."""
    return error / (2 * count + 16) + 1e-9


@kernel(fastmath=True)
def _candidates(residual: Reals) -> tuple[Reals, Reals]:
    """Rows of translation and scale at which an atom fits best locally, and the error that it removes."""
    size, scale, count = residual.size, 0.7, 0
    places, gains = np.empty((6 * size + 64, 2)), np.empty(6 * size + 64)
    padded, shape = np.zeros(5 * size + 16, dtype=np.float32), np.zeros(4 * size + 16, dtype=np.float32)
    middle = 2 * size + 8
    for index in range(size):
        padded[middle + index] = residual[index]
    while scale < size / 2 + 0.5:
        # The outermost scale of the atom holds next to no energy.
        reach, hop, norm = int((REACH - 1) * scale), max(int(scale / 2), 1), 0.0
        for index in range(2 * reach + 1):
            shape[index] = TABLE[int((index - reach) * DENSITY / scale + CENTRE + 0.5), 0]
            norm += shape[index] ** 2
        before = here = 0.0
        for centre in range(0, size + hop, hop):
            product, window = np.float32(0), padded[middle + centre - reach :]
            for index in range(2 * reach + 1 if centre < size else 0):
                product += window[index] * shape[index]
            after = float(product) ** 2 / norm
            if here > before and here >= after and count < gains.size:
                places[count, 0], places[count, 1], gains[count] = centre - hop, scale, here
                count += 1
            before, here = here, after
        scale *= 1.5
    return places[:count], gains[:count]


@kernel
def _take(residual: Reals, places: Reals, least: float, wanted: float, room: int) -> Atoms:
    atoms, count = np.zeros((room, 3)), 0
    for place in range(places.shape[0]):
        if wanted <= 0 or count == room:
            break
        translation, scale = places[place, 0], places[place, 1]
        product, norm = projection(residual, translation, scale)
        if product * product / norm >= least or count == 0:
            add_atom(residual, -product / norm, translation, scale)
            atoms[count, 0], atoms[count, 1], atoms[count, 2] = product / norm, translation, scale
            count, wanted = count + 1, wanted - product * product / norm
    return atoms[:count]


def new_atoms(residual: Reals, wanted: float, room: int) -> Atoms:
    """The best few atoms for the residual, until they remove `wanted` of its energy."""
    places, gains = _candidates(residual)
    least = _LEAST_SHARE_OF_BEST * gains.max(initial=0)
    strong = np.flatnonzero(gains >= least)
    order = strong[np.argsort(-gains[strong], kind="stable")]
    return _take(residual.copy(), places[order], least, wanted, min(room, order.size))


def _without_weakest(atoms: Atoms, spare: float) -> Atoms:
    energies = atom_energies(atoms)
    order = np.argsort(energies, kind="stable")
    return atoms[order[np.cumsum(energies[order]) > spare]]


def adapt(target: Reals, atoms: Atoms, goal: float, most: int, polish: int) -> tuple[Atoms, float]:
    """A network of at most `most` atoms with a squared error near `goal` if it can be had, and that error.

    Each round adds or removes atoms and trains them all. `polish` more rounds are spent at the goal.
    """
    atoms = atoms.copy()
    residual, obtainable = leftover(target, atoms), np.inf
    for _ in range(_MOST_ROUNDS):
        error = energy(residual)
        if error > 1.02 * goal and len(atoms) < most:
            # Training about doubles what a new atom removes.
            extra = new_atoms(residual, (error - goal) / 2, most - len(atoms))
            obtainable = float(atom_energies(extra).mean()) if len(extra) else 0.0
            if 1.5 * obtainable * (most - len(atoms)) < error - goal:
                break
            atoms = np.concatenate((atoms, extra))
        elif error < 0.97 * goal and len(fewer := _without_weakest(atoms, goal - error)) < len(atoms):
            atoms = fewer
        elif polish <= 0 or len(atoms) >= most:
            break
        else:
            polish -= 1
        # In noise the best new atom is weak, and must not be priced out as soon as it is added.
        price = min(size_price(goal, len(atoms)), 0.4 * obtainable)
        residual = train(target, atoms, price, _ITERATIONS_A_ROUND)
        starved = atom_energies(atoms) < price
        if starved.any():
            atoms = atoms[~starved]
            residual = leftover(target, atoms)
    return atoms, energy(residual)


def warm_start(
    target: Reals, beats: Integers, earlier: Reals, earlier_beats: Integers, atoms: Atoms
) -> Atoms:
    """The atoms of the frame before, moved beat by beat to where they fit this frame.

    Left in place they would fit only if the frame were a whole number of beats long, so without beats
    they are moved all together, by the lag at which the frames agree best.
    """
    if beats.size < 2 or earlier_beats.size < 2:
        return _shifted(target, earlier, atoms)
    period = int(np.median(np.diff(beats)))
    window = np.arange(-(period // 3), period // 2 + 1)
    ours, theirs = _excerpts(target, beats, window), _excerpts(earlier, earlier_beats, window)
    # Beats that a frame's end cuts off would hand on too few atoms.
    cut = (earlier_beats + window[0] < 0) | (earlier_beats + window[-1] >= earlier.size)
    # Wide atoms follow the baseline and weak ones the noise, and neither repeats with the beat.
    energies = atom_energies(atoms)
    narrow = atoms[(atoms[:, 2] < period / 4) & (energies >= np.median(energies))]
    pieces = [NO_ATOMS]
    for beat, excerpt, (first, stop) in zip(beats, ours, _territories(beats, target.size), strict=True):
        distances = np.where(cut, np.inf, np.square(theirs - excerpt).sum(axis=1))
        model = int(distances.argmin())
        if distances[model] < energy(excerpt) / 4:
            moved = narrow + np.array([0, beat - earlier_beats[model], 0])
            first, stop = max(first, beat - period // 2), min(stop, beat + 2 * period // 3)
            pieces.append(moved[(moved[:, 1] >= first) & (moved[:, 1] <= stop - 1)])
    return np.concatenate(pieces)


def _excerpts(signal: Reals, beats: Integers, window: Integers) -> Reals:
    rows = signal.take(beats[:, None] + window, mode="clip")
    return rows - rows.mean(axis=1, keepdims=True)


def _territories(beats: Integers, size: int) -> Iterator[tuple[int, int]]:
    """A beat owns the samples from a little before its P wave on."""
    return pairwise([0, *((beats[:-1] + 2 * beats[1:]) // 3).tolist(), size])


def _shifted(target: Reals, earlier: Reals, atoms: Atoms) -> Atoms:
    size = target.size
    agreement = np.fft.irfft(np.fft.rfft(target) * np.fft.rfft(earlier, size).conj(), size)
    moved = atoms.copy()
    moved[:, 1] = np.minimum((moved[:, 1] + agreement.argmax()) % size, size - 1)
    return moved if energy(leftover(target, moved)) < energy(target) / 4 else NO_ATOMS
