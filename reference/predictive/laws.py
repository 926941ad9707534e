"""Sizes and probabilities ("Grades" and "Probability tables")."""

from functools import cache
from itertools import accumulate


def size_of(grade: int) -> int:
    return (4 + grade % 4) << (grade // 4)


def grade_of(size: int) -> int:
    size = max(size, 4)
    octave = size.bit_length() - 3
    return min(4 * octave + (size >> octave) - 4, 159)


def gain_of(setting: int) -> int:
    return setting if setting < 4 else size_of(setting - 4)


@cache
def density(scale: int, shape: int, quarter: int) -> int:
    width, squarings = ((3.0, 1), (7.0, 2), (31.0, 4))[shape]

    def raw(quarter: int) -> float:
        distance = (64 * quarter + 32) / size_of(scale)
        return width / (width + distance * distance)

    value = raw(quarter if quarter >= 0 else -1 - quarter) / raw(0)
    for _ in range(squarings):
        value = value * value
    return int(value * 2.0**36)


@cache
def first_slots(scale: int, shape: int, centre: int) -> list[int]:
    """The first slot of each of the 256 symbols, and then 4096."""
    masses = [
        sum(density(scale, shape, 4 * value - centre + part) for part in range(4))
        for value in range(-127, 128)
    ]
    total = sum(masses)
    counts = [(8192 * mass + total) // (2 * total) for mass in masses]
    lost = sum(mass for mass, count in zip(masses, counts, strict=True) if count == 0)
    counts.append(1 + 4096 * lost // total)
    counts[127] += 4096 - sum(counts)
    return list(accumulate(counts, initial=0))
