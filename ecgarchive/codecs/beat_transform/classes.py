"""Sorting a section's beats into classes, and aligning each with the mean of its class."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.beat_transform.beats import (
    FINE_BITS,
    MAX_CLASSES,
    TAPS,
    Window,
    extent,
    fade,
    interpolator,
)
from ecgarchive.codecs.beat_transform.context import Integers
from ecgarchive.codecs.lifting import Values
from ecgarchive.jit import kernel

Singles = NDArray[np.float32]

_CANDIDATES = 160
_DIMENSIONS = 16.0
"""About how many numbers describe a beat in one lead, for estimates of bits from distances."""
_FLOOR = 60.0
"""The squared distance in one lead, in steps, below which beats count as alike."""
_CHOICE_BITS = 6.0
_CLASS_COST = 12.0
"""The price of a class, in beats coded without one. It is high because factors model small differences."""
_ROUNDS = 2
# In seconds from the R peak.
_CORE_BEFORE, _CORE_AFTER = 0.12, 0.3
_ALIGN_REACH, _ALIGN_SHIFT = 0.08, 0.025


@kernel
def cut_beats(signal: Singles, positions: Values, before: int, length: int) -> Singles:
    """Beats by leads by samples, resampled so that each position falls on sample `before`."""
    leads, count = signal.shape
    rows, taps = np.empty((positions.size, leads, length), dtype=np.float32), np.empty(TAPS)
    piece = np.empty(length + TAPS)
    for beat in range(positions.size):
        whole = int(np.floor(positions[beat]))
        interpolator(positions[beat] - whole, taps)
        for lead in range(leads):
            for place in range(piece.size):
                piece[place] = signal[lead, max(0, min(whole - before - 2 + place, count - 1))]
            for place in range(length):
                value = 0.0
                for tap in range(TAPS):
                    value += taps[tap] * piece[place + tap]
                rows[beat, lead, place] = value
    return rows


@kernel
def _masks(positions: Integers, before: int, length: int, ramp: int, count: int) -> Singles:
    masks = np.zeros((positions.size, 1, length), dtype=np.float32)
    for beat in range(positions.size):
        start, stop = extent(positions, beat, before, length, ramp)
        for time in range(max(start, 0), min(stop, count)):
            masks[beat, 0, time - (positions[beat] >> FINE_BITS) + before] = fade(time, start, stop, ramp)
    return masks


def beat_masks(positions: Values, window: Window, count: int) -> Singles:
    """How much of each sample of `cut_beats` belongs to that beat."""
    fine = np.rint(positions * (1 << FINE_BITS)).astype(np.int64)
    return _masks(fine, window.before, window.length, window.ramp, count)


def _cores(signal: Singles, positions: Values, rate: int) -> Singles:
    """The QRS complex and the start of the T wave, at about 120 Hz and without their mean."""
    stride = max(1, rate // 120)
    count = int((_CORE_BEFORE + _CORE_AFTER) * rate) // stride
    rows = cut_beats(signal, positions, int(_CORE_BEFORE * rate), count * stride)
    cores = rows[..., ::stride].copy()
    for phase in range(1, stride):
        cores += rows[..., phase::stride]
    cores -= cores.mean(axis=2, keepdims=True)
    return cores.reshape(positions.size, -1) * np.float32(stride**-0.5)


def _distances(rows: Singles, centres: Singles) -> Singles:
    """Squared, centres by rows."""
    squares = np.einsum("ij,ij->i", centres, centres)[:, None] + np.einsum("ij,ij->i", rows, rows)
    return np.maximum(squares - 2 * (centres @ rows.T), 0)


def _class_means(rows: Singles, labels: Integers) -> Singles:
    members = (labels == np.unique(labels)[:, None]).astype(np.float32)
    means = (members / members.sum(axis=1, keepdims=True)) @ rows.reshape(len(rows), -1)
    return means.reshape(-1, *rows.shape[1:])


def _choose_centres(cores: Singles, leads: int) -> Singles:
    """Add one beat after another as a centre, while the bits it saves pay for a shape."""
    half = _DIMENSIONS / 2 * leads**0.5
    floor = np.float32(_FLOOR * leads)

    def bits(centres: Singles) -> Singles:
        return half * np.log2(1 + _distances(cores, centres) / floor)

    centres = [np.median(cores[:: len(cores) // 200 + 1], axis=0)]
    present = bits(centres[0][None])[0]
    # Half the candidates are spread over time, and half over the beats that fit worst.
    worst = np.argsort(-present, kind="stable")[: max(len(cores) // 8, _CANDIDATES // 2)]
    picks = [group[:: 2 * group.size // _CANDIDATES + 1] for group in (np.arange(len(cores)), worst)]
    chosen = np.unique(np.concatenate(picks))
    candidates = cores[chosen]
    costs = bits(candidates) + _CHOICE_BITS
    prices = _CLASS_COST * half * np.log2(2 + np.einsum("ij,ij->i", candidates, candidates) / floor)
    while len(centres) < MAX_CLASSES:
        savings = np.maximum(present - costs, 0).sum(axis=1) - prices
        best = int(savings.argmax())
        if savings[best] <= 0:
            break
        centres.append(candidates[best])
        present = np.minimum(present, costs[best])
    return np.array(centres)


def _align(signal: Singles, positions: Values, labels: Integers, rate: int) -> Values:
    """Move each beat to where its QRS complex best fits that of its class."""
    stride = max(1, rate // 360)
    shifts = max(1, round(_ALIGN_SHIFT * rate / stride))
    reach, margin = max(2, int(_ALIGN_REACH * rate)), shifts * stride
    rows = cut_beats(signal, positions, reach + margin, 2 * (reach + margin))[..., ::stride]
    slopes = rows[..., 2:] - rows[..., :-2]
    means = _class_means(slopes, labels)[np.unique(labels, return_inverse=True)[1], :, shifts:-shifts]
    means *= np.hanning(means.shape[2] + 2)[1:-1].astype(np.float32) ** 0.5
    views = np.lib.stride_tricks.sliding_window_view(slopes, means.shape[2], axis=2)
    fits = np.einsum("blst,blt->bs", views, means)
    best = np.clip(fits.argmax(axis=1), 1, 2 * shifts - 1)
    left, middle, right = (fits[np.arange(len(fits)), best + side].astype(np.float64) for side in (-1, 0, 1))
    fraction = np.clip(0.5 * (right - left) / np.maximum(2 * middle - left - right, 1e-9), -1, 1)
    return positions + np.where(middle > 0, stride * (best - shifts + fraction), 0)


def classify(signal: Singles, peaks: Integers, rate: int) -> tuple[Values, Integers]:
    """Each beat's refined position and class. The signal is in quantiser steps and has no wander."""
    positions = _align(signal, peaks.astype(np.float64), np.zeros(peaks.size, dtype=np.int64), rate)
    cores = _cores(signal, positions, rate)
    labels = _distances(cores, _choose_centres(cores, len(signal))).argmin(axis=0)
    for _ in range(_ROUNDS):
        positions = _align(signal, positions, labels, rate)
        cores = _cores(signal, positions, rate)
        labels = _distances(cores, _class_means(cores, labels)).argmin(axis=0)
    return _align(signal, positions, labels, rate), labels
