"""Signed integers under an expectation of their size ("Indices")."""

from bisect import bisect_right
from functools import cache
from math import floor

from reference.arithmetic import ArithmeticReader
from reference.basics import hold

EDGES = [0, 2, 3, *(times << power for power in range(11) for times in (4, 5, 6, 7)), 8192]
# Of each quantiser: the bound for size 1, and how far those of larger sizes lie below twice the size.
BOUNDS = {"even": (1.04, 0.75), "odd": (0.39, 1.75), "shifted": (1.5, 0.5)}


@cache
def chance(cell: int, quantiser: str, size: int) -> int:
    """The chance of going past `size`, for an expectation from EDGES[cell] up to the next edge."""
    middle = (EDGES[cell] + EDGES[cell + 1]) / 2048
    scale = (middle + (0.15 * middle) / (middle + 0.05)) + 0.075
    first, below = BOUNDS[quantiser]

    def rarity(size: int) -> float:
        distance = (0 if size == 0 else first if size == 1 else 2 * size - below) / scale
        return 1 + distance * (0.208 + 0.0855 * distance)

    ratio = rarity(size) / rarity(size + 1)
    square = ratio * ratio
    return hold(floor((square * square) * 65536), 16, 65520)


class Reader(ArithmeticReader):
    def sized(self, width: int) -> int:
        length = self.plain(width)
        return 2 ** (length - 1) + self.plain(length - 1) if length else 0

    def index(self, expectation: float, quantiser: str = "even") -> int:
        shift = 0
        while expectation >= 8 and shift < 40:
            expectation, shift, quantiser = expectation * 0.5, shift + 1, "shifted"
        cell = bisect_right(EDGES, floor(min(expectation * 1024, 8191))) - 1
        size = 0
        while size < 24 and self.bit(chance(cell, quantiser, size)):
            size += 1
        if size == 24:
            length = 0
            while length + shift < 42 and self.plain(1):
                length += 1
            size = 23 + 2**length + self.plain(length)
        size = (size << shift) + self.plain(shift)
        return -size if size > 0 and self.plain(1) else size
