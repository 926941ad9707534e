"""The encoder's side of a series of weights or intervals: how it is described, rounded and priced."""

from __future__ import annotations

import numpy as np

from ecgarchive.codecs.lifting import Values
from ecgarchive.jit import kernel

Series = tuple[int, int, int]
"""A row of the table of series."""

_DEAD_ZONE, _MOST_LEAN = 0.4, 0.3
"""Weights that seldom change are rounded further towards no change."""


@kernel
def describe(numbers: Values, mean: int) -> Series:
    """A row of the table of series: the persistence that predicts best, and the spread that it leaves."""
    best, least = 1, np.inf
    for persistence in range(1, 9):
        guess, total = float(mean), 0.0
        for number in numbers:
            total += np.sqrt(abs(number - np.rint(guess)) + 0.25)
            guess += (number - guess) * persistence / 8
        if total < least:
            best, least = persistence, total
    spread = 2.5 * ((least / max(numbers.size, 1)) ** 2 - 0.25)
    return mean, best, min(int(2 * np.log2(4 * max(spread, 0.25)) + 0.5), 31)


@kernel
def _round_weights(weights: Values, persistence: int, lean: float) -> Values:
    """Rounded towards the value that the decoder will guess, which costs the fewest bits."""
    result, guess = np.empty(weights.size), 0.0
    for beat in range(weights.size):
        error = weights[beat] - np.rint(guess)
        result[beat] = np.rint(guess) + np.copysign(np.floor(abs(error) + 0.5 - lean), error)
        guess += (result[beat] - guess) * persistence / 8
    return result


def weight_series(weights: Values) -> tuple[Values, Series]:
    _, persistence, spread = describe(np.rint(weights), 0)
    rounded = _round_weights(weights, persistence, min(_DEAD_ZONE / 2 ** (spread / 2 - 1), _MOST_LEAN))
    return rounded, describe(rounded, 0)


def weight_bits(weights: Values) -> float:
    """About what one of these weights costs."""
    spread = 2 ** (describe(np.rint(weights), 0)[2] / 2 - 2)
    return float(np.log2(1 + 2.7 * spread))
