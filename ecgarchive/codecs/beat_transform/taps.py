"""The encoder's choice of taps: a band is predicted only where that saves more bits than the taps cost."""

from __future__ import annotations

import math

import numpy as np

from ecgarchive.codecs.beat_transform.bands import (
    LEAD_BITS,
    LEAD_UNIT,
    LOW_BAND_TAP,
    MAX_TAP,
    OWN_TAPS,
    OWN_UNIT,
)
from ecgarchive.codecs.beat_transform.context import Grid, Integers
from ecgarchive.codecs.lifting import Values
from ecgarchive.jit import kernel

NOISE = 0.3
"""The variance of the quantiser's error, in squared steps."""
_OWN_COST, _LEAD_COST = 16.0, 10.0
"""The bits that new taps must save."""
_CALM, _CALM_RATE = 0.3, 0.3
"""The share of the whole band in a local variance, and how quickly the rest follows the values."""


@kernel(_nrt=False, fastmath=True)
def _weighted_dot(left: Values, right: Values, weights: Values) -> float:
    total = 0.0
    for place in range(left.size):
        total += left[place] * right[place] * weights[place]
    return total


@kernel(_nrt=False)
def weigh(target: Values, weights: Values) -> None:
    """The reciprocal of the local variance: bursts are coded with their own scale, so they count for less."""
    mean = 0.0
    for place in range(target.size):
        mean += abs(target[place])
    local = mean = mean / target.size
    for place in range(target.size):
        local += _CALM_RATE * (abs(target[place]) - local)
        weights[place] = local
    local = mean
    for place in range(target.size - 1, -1, -1):
        local += _CALM_RATE * (abs(target[place]) - local)
        size = 0.5 * (1 - _CALM) * (weights[place] + local) + _CALM * mean
        weights[place] = 1.0 / (1.5 * size * size + NOISE)


@kernel
def fit_lead_taps(
    target: Values, weights: Values, news: Grid, first: int, step: float, taps: Integers, lead: int
) -> None:
    """Improve the taps that the band inherits, and take their prediction from `target`."""
    count, stop = target.size, first + target.size
    unit = LEAD_UNIT / step
    gram, pull = np.empty((lead, lead)), np.empty(lead)
    left, changes, best = np.empty(lead), np.empty(lead), np.zeros(lead)
    for source in range(lead):
        for other in range(source + 1):
            product = _weighted_dot(news[source, first:stop], news[other, first:stop], weights)
            gram[source, other] = gram[other, source] = product * unit * unit
        pull[source] = _weighted_dot(news[source, first:stop], target, weights) * unit
    energy, floor = _weighted_dot(target, target, weights), 0.0
    for place in range(count):
        floor += NOISE * weights[place]
    for source in range(lead):
        energy -= taps[OWN_TAPS + source] * pull[source]
        for other in range(lead):
            pull[source] -= gram[source, other] * taps[OWN_TAPS + other]
        energy -= taps[OWN_TAPS + source] * pull[source]
    energy = max(energy, 0.0) + floor
    most = _LEAD_COST
    for zeros in range(1, LEAD_BITS + 1):
        grain, remaining, bits = float(1 << zeros), energy, 0.0
        for source in range(lead):
            left[source], changes[source] = pull[source], 0.0
        # The sources are nearly orthogonal, so a few rounds of one tap at a time are enough.
        for turn in range(3 * lead):
            source = turn % lead
            if gram[source, source] > 0.0:
                change = grain * np.rint(left[source] / gram[source, source] / grain)
                if change and abs(taps[OWN_TAPS + source] + changes[source] + change) < MAX_TAP:
                    changes[source] += change
                    remaining -= change * (2 * left[source] - change * gram[source, source])
                    for other in range(lead):
                        left[other] -= change * gram[source, other]
        for source in range(lead):
            bits += abs(changes[source]) / grain
        bits = lead * math.log2(1.2 + 5 * bits / lead)
        saving = 0.5 * count * math.log2(energy / max(remaining, floor)) - bits
        if saving > most:
            most = saving
            for source in range(lead):
                best[source] = changes[source]
    for source in range(lead):
        taps[OWN_TAPS + source] += int(best[source])
        weight, addend = taps[OWN_TAPS + source] * unit, news[source, first:stop]
        for place in range(count):
            target[place] -= weight * addend[place]


@kernel(_nrt=False)
def fit_own_taps(target: Values, weights: Values, taps: Integers, band: int) -> None:
    """Prediction from the band's last two values, which follows wander, mains hum and a sloping spectrum."""
    taps[0], taps[1] = 0 if band else LOW_BAND_TAP, 0
    if target.size < 8:
        return
    now, last, earlier, weights = target[2:], target[1:-1], target[:-2], weights[2:]
    floor = 0.0
    for place in range(weights.size):
        floor += NOISE * weights[place]
    energy = _weighted_dot(now, now, weights) + floor
    one, two = _weighted_dot(now, last, weights), _weighted_dot(now, earlier, weights)
    first, second = (
        _weighted_dot(last, last, weights) + floor,
        _weighted_dot(earlier, earlier, weights) + floor,
    )
    cross = _weighted_dot(last, earlier, weights)
    determinant = first * second - cross * cross
    if not determinant > 1e-9 * first * second:
        return
    far = max(-16.0, min(np.rint((two * first - one * cross) / determinant / OWN_UNIT), 15.0)) * OWN_UNIT
    near = max(-32.0, min(np.rint((one - far * cross) / first / OWN_UNIT), 31.0)) * OWN_UNIT
    usual = taps[0] * OWN_UNIT
    before = energy + usual * (usual * first - 2 * one)
    after = energy + near * (near * first - 2 * one) + far * (far * second - 2 * two) + 2 * near * far * cross
    if (
        abs(near) <= 1 - far
        and 0.5 * now.size * math.log2(max(before, floor) / max(after, floor)) > _OWN_COST
    ):
        taps[0], taps[1] = int(near / OWN_UNIT), int(far / OWN_UNIT)
