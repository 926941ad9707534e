"""Decimal values as integers, exactly."""

from __future__ import annotations

import math
from dataclasses import dataclass
from decimal import ROUND_HALF_EVEN, Decimal

import numpy as np
from numpy.typing import NDArray

from ecgarchive.channels import INT32_MAX, INT32_MIN
from ecgarchive.errors import SourceError
from ecgarchive.formats.text.lattice import Lattice, Pieces, find_lattice

MAX_DECIMALS = 22
"""The last power of ten that is exact as a double."""
_EXACT = 1e15


@dataclass(frozen=True)
class Scale:
    decimals: int
    divisor: int = 1
    """A factor of every value, taken out where they would not fit otherwise."""
    bits: int = 0
    rounded: bool = False
    lattice: Lattice | None = None
    """In place of decimals, for values that no decimal scale holds."""

    @property
    def gain(self) -> float:
        return self.lattice.gain if self.lattice else 10**self.decimals / self.divisor

    def integers(self, values: NDArray[np.float64]) -> NDArray[np.int32]:
        """0 for NaN."""
        values = np.nan_to_num(values)
        if self.lattice:
            return np.rint(values * self.lattice.gain + self.lattice.baseline).astype(np.int32)
        scaled = values * 10.0**self.decimals
        whole = np.rint(scaled)
        if self.rounded:
            # Ties go by the decimal that was written, which its double misses on either side.
            for at in np.flatnonzero(np.abs(np.abs(scaled - whole) - 0.5) < 1e-5):
                written = Decimal(repr(float(values[at]))).scaleb(self.decimals)
                whole[at] = int(written.to_integral_value(ROUND_HALF_EVEN))
        return (whole / self.divisor).astype(np.int32)


def survey(pieces: Pieces) -> tuple[int | None, float, float]:
    """The fewest decimals that hold every value (None if 15 digits do not), the least and the greatest."""
    decimals, low, high = 0, math.inf, -math.inf
    for piece in pieces():
        values = piece[~np.isnan(piece)]
        if not values.size:
            continue
        low, high = min(low, float(values.min())), max(high, float(values.max()))
        while decimals <= MAX_DECIMALS and max(-low, high) * 10.0**decimals < _EXACT:
            power = 10.0**decimals
            # Division is rounded correctly, so this is the double that the shorter decimal parses to.
            if np.array_equal(np.rint(values * power) / power, values):
                break
            decimals += 1
    if low > high:
        return 0, 0.0, 0.0
    exact = decimals <= MAX_DECIMALS and max(-low, high) * 10.0**decimals < _EXACT
    return decimals if exact else None, low, high


def find_scale(pieces: Pieces, name: str, allowed: int | None) -> Scale:
    """An exact scale if there is one; only otherwise are values rounded to `allowed` decimals."""
    decimals, low, high = survey(pieces)

    def fitted(places: int, divisor: int = 1, rounded: bool = False) -> Scale | None:
        least, most = (value * 10.0**places / divisor for value in (low, high))
        if least > INT32_MIN - 0.4 and most < INT32_MAX + 0.4:
            return Scale(places, divisor, (round(most) - round(least)).bit_length(), rounded)
        return None

    if decimals is not None:
        if scale := fitted(decimals):
            return scale
        wholes = (np.rint(np.nan_to_num(piece) * 10.0**decimals).astype(np.int64) for piece in pieces())
        if scale := fitted(decimals, math.gcd(*(int(np.gcd.reduce(whole)) for whole in wholes))):
            return scale
    if allowed is not None and (scale := fitted(allowed, rounded=True)):
        return scale
    largest = max(-low, high)
    if lattice := find_lattice(pieces, largest):
        return Scale(0, bits=round((high - low) * lattice.gain).bit_length(), lattice=lattice)
    most = next((places for places in range(MAX_DECIMALS, -1, -1) if fitted(places)), None)
    if most is None:
        raise SourceError(
            f"column {name} reaches {largest:g}, which does not fit a 32-bit integer even with --decimals 0. "
            "Write it in a larger unit; if it is a time, head it as in 'time [ms]'."
        )
    raise SourceError(
        f"column {name} reaches {largest:g} and has {decimals or 'too many'} decimals, which 32-bit integers "
        f"cannot hold exactly. Round it with --decimals {most} or fewer."
    )
