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
FAINT_CONTRAST = 1.4
_BEST_CONTRAST = 20.0
_QUANTISATION_NOISE = 0.25
_NEARBY = 9
_ARTEFACT_FACTOR = 1.7
_LEAST_CLEAR_SCALE = 0.4
_LEAST_SCALE = 0.6


def _paired_haar_taps(scales: int = 4, apart: int = 2) -> Curve:
    """The Haar transform summed over scales, less itself a little later: large between opposite maxima.

    On slopes, a Haar wavelet is a triangle.
    """
    distance = np.abs(np.arange(1 - scales, scales))
    integral = np.maximum(1 - distance / np.arange(1, scales + 1)[:, None], 0).sum(axis=0)
    taps = np.convolve(integral, [1, *[0] * (apart - 1), -1])
    return (taps / np.abs(taps).max()).astype(np.float32)


_PAIR_TAPS = _paired_haar_taps()
_SMOOTHING = (np.hanning(17)[1:-1] / 8).astype(np.float32)


@kernel(fastmath=True)
def _filtered(curve: Curve, taps: Curve) -> Curve:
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
    pairs = _filtered(slopes, _PAIR_TAPS)
    energy = _filtered(np.square(pairs, out=pairs), _SMOOTHING)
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
def _step_summary(envelope: Curve, live: NDArray[np.bool_]) -> tuple[NDArray[np.int64], Curve, Curve]:
    """For each step with signal: its number, its mean, and the highest value within a second of it."""
    steps = (envelope.size + STEP - 1) // STEP
    numbers, count = np.empty(steps, dtype=np.int64), 0
    means, highest = np.empty(steps, dtype=np.float32), np.zeros(steps + 2 * _NEARBY, dtype=np.float32)
    for step in range(steps):
        values, counts = envelope[step * STEP : (step + 1) * STEP], live[step * STEP :]
        top, total, seen = np.float32(0), np.float32(0), 0
        for cell in range(values.size):
            if counts[cell]:
                top, total, seen = max(top, values[cell]), total + values[cell], seen + 1
        if seen:
            numbers[count], highest[count + _NEARBY] = step, top
            means[count] = total / seen + _QUANTISATION_NOISE
            count += 1
    nearby = np.zeros(steps, dtype=np.float32)
    for shift in range(2 * _NEARBY + 1):
        shifted = highest[shift:]
        for index in range(count):
            nearby[index] = max(nearby[index], shifted[index])
    return numbers[:count], means[:count], nearby[:count]


def add_lead(envelope: Curve, live: NDArray[np.bool_], contrast: float, sums: Curve) -> Curve:
    """Add a lead's weighted envelope, noise and weight to the rows of `sums`. Returns each step's weight.

    The envelope is scaled so that the lead's usual beat is 1. A lead that nowhere has the given contrast
    adds nothing.
    """
    weights = np.zeros(-(-envelope.size // STEP), dtype=np.float32)
    steps, means, nearby = _step_summary(envelope, live)
    noise = running_quantile(means, 10, 0.35, 1)
    level = running_quantile(nearby, 50, 0.4, 5)
    clear = level > contrast * running_quantile(noise, 50, 0.5, 5)
    if not clear.any():
        return weights
    usual = running_quantile(level[clear], 900, 0.5, 30)
    _accumulate(envelope, live, steps, (noise, level, nearby, usual), clear, sums, weights)
    return weights


@kernel(fastmath=True)
def _accumulate(
    envelope: Curve,
    live: NDArray[np.bool_],
    steps: NDArray[np.int64],
    estimates: tuple[Curve, Curve, Curve, Curve],
    clear: NDArray[np.bool_],
    sums: Curve,
    weights: Curve,
) -> None:
    noise, level, nearby, usual = estimates
    passed = 0
    for index in range(steps.size):
        # The level of the nearest clear minutes keeps noise and lone P waves from being scaled up to beats.
        reference = usual[min(passed, usual.size - 1)]
        scale = max(level[index], reference * (_LEAST_CLEAR_SCALE if clear[index] else _LEAST_SCALE))
        passed += 1 if clear[index] else 0
        # A lead loses its say when it falls silent, and when it swings far beyond its beats.
        strength = np.sqrt(level[index] * min(level[index], nearby[index]))
        strength *= min(1.0, _ARTEFACT_FACTOR * reference / (nearby[index] + 1e-3))
        weight = 1 / (noise[index] / (strength + 1e-3) + 1 / _BEST_CONTRAST) ** 2
        weights[steps[index]] = weight
        first = steps[index] * STEP
        for signed_cell in range(first, min(first + STEP, envelope.size)):
            cell = np.uint64(signed_cell)
            if live[cell]:
                height = envelope[cell] / scale
                # Held under 2, so that no artefact in one lead outvotes all the others.
                sums[0, cell] += weight * min(height, 2 - 1 / max(height, 1.0))
                sums[1, cell] += weight * noise[index] / scale
                sums[2, cell] += weight
