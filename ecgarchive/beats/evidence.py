"""How strongly the leads, each weighted by its quality at that moment, speak for a QRS complex."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ecgarchive.beats.slopes import Curve, Ranges
from ecgarchive.jit import kernel

STEP = 10
"""Cells between estimates of a lead's level and noise."""
CLEAR_CONTRAST = 5.0
"""Peaks this far above the background are not noise; Gaussian noise reaches about 3."""
FAINT_CONTRAST = 2.0
_BEST_CONTRAST = 30.0
_QUANTISATION_NOISE = 0.25
P = np.array([0.3, 0.6, 0.35, 10, 2.0, 0.5, 30.0, 50, 0.5])


def _paired_haar_taps(scales: int = 3, apart: int = 2) -> Curve:
    """The Haar transform summed over scales, less itself a little later: large between opposite maxima.

    On slopes, a Haar wavelet is a triangle.
    """
    distance = np.abs(np.arange(1 - scales, scales))
    integral = sum(np.maximum(scale - distance, 0) / scale for scale in range(1, scales + 1))
    taps = np.convolve(integral, [1, *[0] * (apart - 1), -1])
    return (taps / np.abs(taps).max()).astype(np.float32)


PAIR_TAPS = _paired_haar_taps()
_SMOOTHING = (np.hanning(15)[1:-1] / 7).astype(np.float32)


@kernel(fastmath=True)
def filtered(curve: Curve, taps: Curve) -> Curve:
    """The correlation with an odd number of centred taps, taking the curve as 0 beyond its ends."""
    result = np.zeros(curve.size, dtype=np.float32)
    for chunk in range(0, curve.size, 2048):
        for tap in range(taps.size):
            shift, weight = tap - taps.size // 2, taps[tap]
            first, stop = max(chunk, -shift), min(chunk + 2048, curve.size, curve.size - shift)
            target, source = result[first:], curve[first + shift :]
            for index in range(stop - first):
                target[index] += weight * source[index]
    return result


def qrs_envelope(slopes: Curve) -> Curve:
    """One hump for each QRS complex, whatever its polarity."""
    pairs = filtered(slopes, PAIR_TAPS)
    energy = filtered(np.square(pairs, out=pairs), _SMOOTHING)
    return np.sqrt(energy, out=energy)


@kernel
def running_quantile(values: Curve, reach: int, fraction: float, stride: int) -> Curve:
    """The quantile of every `stride`th value within `reach`. At the ends the window shifts inwards."""
    count = (values.size + stride - 1) // stride
    width = min(2 * (reach // stride) + 1, count)
    ordered, result = np.empty(width, dtype=np.float32), np.empty(values.size, dtype=np.float32)
    rank, written = int(fraction * (width - 1) + 0.5), 0
    for newest in range(count):
        value, place = values[newest * stride], newest
        if newest >= width:
            place, oldest = 0, values[(newest - width) * stride]
            for index in range(width):
                place += 1 if ordered[index] < oldest else 0
            while place < width - 1 and ordered[place + 1] < value:
                ordered[place] = ordered[place + 1]
                place += 1
        while place > 0 and ordered[place - 1] > value:
            ordered[place] = ordered[place - 1]
            place -= 1
        ordered[place] = value
        if newest >= width - 1:
            stop = values.size if newest == count - 1 else (newest - width // 2) * stride + stride // 2 + 1
            while written < stop:
                result[written] = ordered[rank]
                written += 1
    return result


@kernel
def live_cells(dead: Ranges, length: int, cells_a_sample: float, cells: int) -> NDArray[np.bool_]:
    """Where a lead carries signal. Dropouts shorter than a QRS complex do not count."""
    live = np.zeros(cells, dtype=np.bool_)
    for cell in range(min(cells, int(length * cells_a_sample) + 1)):
        live[cell] = True
    for gap in range(dead.shape[0]):
        first, stop = int(dead[gap, 0] * cells_a_sample), int(dead[gap, 1] * cells_a_sample)
        if stop - first > 4:
            for cell in range(first, min(stop + 1, cells)):
                live[cell] = False
    return live


@kernel
def add_lead(
    envelope: Curve, live: NDArray[np.bool_], contrast: float, sums: NDArray[np.float32], P
) -> NDArray[np.float32]:
    """Add a lead's weighted envelope, noise and weight to the rows of `sums`. Returns each step's weight.

    The envelope is scaled so that the lead's usual beat is 1. A lead that nowhere has the given contrast
    adds nothing.
    """
    steps = (envelope.size + STEP - 1) // STEP
    weights, where = np.zeros(steps, dtype=np.float32), np.empty(steps, dtype=np.int64)
    highest, lowest = np.empty(steps, dtype=np.float32), np.empty(steps, dtype=np.float32)
    count = 0
    for step in range(steps):
        top, total, seen = 0.0, 0.0, 0
        for cell in range(step * STEP, min((step + 1) * STEP, envelope.size)):
            if live[cell]:
                top, total, seen = max(top, envelope[cell]), total + envelope[cell], seen + 1
        if seen:
            where[count], highest[count], lowest[count] = step, top, total / seen + _QUANTISATION_NOISE
            count += 1
    nearby = np.zeros(steps, dtype=np.float32)
    for index in range(count):
        top = 0.0
        for other in range(max(index - 9, 0), min(index + 10, count)):
            top = max(top, highest[other])
        nearby[index] = top
    one = np.int64(1)
    noise = running_quantile(lowest[:count], int(P[3]), P[2], one)
    background = running_quantile(noise[:count], 50 * one, 0.5, 5 * one)
    level = running_quantile(nearby[:count], int(P[7]), P[8], 5 * one)
    clear = 0
    for index in range(count):
        if level[index] > contrast * background[index]:
            highest[clear] = level[index]
            clear += 1
    if clear == 0:
        return weights
    # The level of the nearest clear minutes keeps noise and lone P waves from being scaled up into beats.
    usual = running_quantile(highest[:clear], 900 * one, 0.5, 30 * one)
    passed = 0
    for index in range(count):
        is_clear = level[index] > contrast * background[index]
        scale = max(level[index], usual[min(passed, clear - 1)] * (P[0] if is_clear else P[1]))
        passed += 1 if is_clear else 0
        present = level[index] ** (1 - P[5]) * min(level[index], nearby[index]) ** P[5]
        weight = (1 / (noise[index] / max(present, 1e-3) + 1 / P[6])) ** P[4]
        step = where[index]
        weights[step] = weight
        for cell in range(step * STEP, min((step + 1) * STEP, envelope.size)):
            if live[cell]:
                height = envelope[cell] / scale
                # No artefact in one lead may outvote all the others.
                sums[0, cell] += weight * (height if height < 1 else 2 - 1 / height)
                sums[1, cell] += weight * noise[index] / scale
                sums[2, cell] += weight
    return weights
