"""Finding an ADC's steps again in values that a program divided by a gain and wrote with 17 digits."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Pieces = Callable[[], Iterable[NDArray[np.float64]]]

_FEWEST_VALUES = 16
"""Any two values lie on some lattice; this many do not by chance."""
_MOST_STEPS = 1 << 25
_NOISE = 2.0**-47


class Lattice(NamedTuple):
    """value = (integer - baseline) / gain."""

    gain: float
    baseline: float
    exact: bool
    """Whether each value comes back as the same double, and not only to 14 digits."""


def find_lattice(pieces: Pieces, largest: float) -> Lattice | None:
    values = np.zeros(0)
    for piece in pieces():
        values = np.union1d(values, piece[~np.isnan(piece)])
        if values.size > 1 << 16:
            break
    if values.size < _FEWEST_VALUES or not 1e-15 < largest < 1e15:
        return None
    gaps = np.diff(values)
    step = float(gaps[gaps > largest * _NOISE].min(initial=math.inf))
    if not largest / _MOST_STEPS < step < math.inf:
        return None
    # Counted gap by gap, since the error of one step would add up over the whole range.
    gain = float(np.rint(gaps / step).sum() / (values[-1] - values[0]))
    nearest = float(values[np.abs(values).argmin()])
    baseline = round(nearest * gain) - nearest * gain
    if abs(baseline) < 1e-6:
        far = float(values[np.abs(values).argmax()])
        gain, baseline = round(far * gain) / far, 0.0
        for candidate in (gain + offset * math.ulp(gain) for offset in (0, -1, 1, -2, 2)):
            if _error(pieces, candidate, 0.0, 0.0) == 0:
                return Lattice(candidate, 0.0, True)
    limit = largest * _NOISE
    return Lattice(gain, baseline, False) if _error(pieces, gain, baseline, limit) <= limit else None


def _error(pieces: Pieces, gain: float, baseline: float, limit: float) -> float:
    """The largest error, or the first above `limit`."""
    worst = 0.0
    for piece in pieces():
        values = piece[~np.isnan(piece)]
        stored = (np.rint(values * gain + baseline) - baseline) / gain
        worst = float(np.abs(stored - values).max(initial=worst))
        if worst > limit:
            break
    return worst
