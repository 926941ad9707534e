"""A lead reduced to its slopes on a 100 Hz grid, without the steps that gaps and changes of gain make."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ecgarchive.channels import Channel
from ecgarchive.jit import kernel

GRID_RATE = 100
"""Cells a second. Every lead is brought to this grid, so that all later constants hold at any rate."""
_FLAT_SECONDS = 1.5
_RAILED_SECONDS = 0.2
_BRIDGED_SECONDS = 0.04

Curve = NDArray[np.float32]
Ranges = NDArray[np.int64]


def lead_slopes(lead: Channel, cells: int) -> tuple[Curve, Ranges]:
    """The rise over each cell, in ADC steps of the first gain, and the sample ranges with no signal."""
    rate, calibrations = float(lead.rate), lead.info.calibrations
    digital, valid = read_only(lead.digital), read_only(lead.valid)
    dead = _dead_ranges(digital, valid, int(_FLAT_SECONDS * rate), int(_RAILED_SECONDS * rate))
    slopes = np.zeros(cells + 2, dtype=np.float32)
    stop = digital.size
    for first, gain, _ in reversed(calibrations):
        _add_slopes(digital, dead, max(first, 0), stop, min(max(lead.gain / gain, -1e6), 1e6), rate, slopes)
        stop = min(first, stop)
    return slopes[:cells], dead


def read_only(array: NDArray) -> NDArray:
    """Numba would compile once for writable arrays and again for the others."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


@kernel
def _dead_ranges(digital: NDArray[np.int32], valid: NDArray[np.bool_], flat: int, railed: int) -> Ranges:
    """Runs that are invalid, constant for `flat` samples, or at an extreme for `railed` samples."""
    low, high, total, count = np.int64(1 << 31), np.int64(-(1 << 31)), np.int64(0), np.int64(0)
    # Arithmetic in place of branches lets this loop be vectorised.
    for index in range(digital.size):
        value, counts = np.int64(digital[index]), np.int64(valid[index])
        low = np.minimum(low, value + ((1 - counts) << 33))
        high = np.maximum(high, value - ((1 - counts) << 33))
        total, count = total + (value & -counts), count + counts
    breaks = 0
    if count < digital.size:
        for index in range(1, digital.size):
            breaks += 1 if valid[index] != valid[index - 1] else 0
    # An extreme near the mean is the baseline of a noiseless signal, and no rail.
    mean, margin = float(total) / max(float(count), 1.0), float(high - low) / 4
    ranges = np.empty((breaks + digital.size // max(railed, 1) + 2, 2), dtype=np.int64)
    found, done, probe = 0, 0, 0
    # With every sample valid, only long runs matter, and sparse probes cannot miss one.
    stride = max(railed // 2, 1) if count == digital.size else 1
    while probe < digital.size:
        value, counts = np.int64(digital[probe]), valid[probe]
        first, stop = probe, probe + 1
        while first > done and valid[first - 1] == counts and (digital[first - 1] == value or not counts):
            first -= 1
        while stop < digital.size and valid[stop] == counts and (digital[stop] == value or not counts):
            stop += 1
        at_rail = not low < value < high and abs(value - mean) >= margin
        # A run that touches an end may go on beyond it.
        if not counts or stop - first >= (railed if at_rail or first == 0 or stop == digital.size else flat):
            if found == 0 or ranges[found - 1, 1] < first:
                ranges[found, 0] = first
                found += 1
            ranges[found - 1, 1] = stop
        done, probe = stop, max(stop, probe + stride)
    return ranges[:found]


@kernel
def _add_slopes(
    digital: NDArray[np.int32], dead: Ranges, first: int, stop: int, scale: float, rate: float, slopes: Curve
) -> None:
    """Share each difference of live samples between the two nearest cells."""
    cells_a_sample, previous = GRID_RATE / rate, -1
    for gap in range(dead.shape[0] + 1):
        begin = max(first, dead[gap - 1, 1]) if gap else first
        end = min(stop, dead[gap, 0]) if gap < dead.shape[0] else stop
        if begin >= end:
            continue
        if previous < 0 or begin - previous > _BRIDGED_SECONDS * rate:
            previous = begin
        last, run = float(digital[previous]), digital[begin:end]
        cell, own, carried = int(max(begin - 0.5, 0.0) * cells_a_sample), 0.0, 0.0
        place = (begin - 0.5) * cells_a_sample - cell
        for index in range(run.size):
            while place >= 1:
                slopes[cell] += own * scale
                cell, place, own, carried = cell + 1, place - 1, carried, 0.0
            rise, last = float(run[index]) - last, float(run[index])
            own, carried = own + rise * (1 - place), carried + rise * place
            place += cells_a_sample
        slopes[cell] += own * scale
        slopes[cell + 1] += carried * scale
        previous = end - 1
