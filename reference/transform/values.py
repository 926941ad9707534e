"""The quantised values of one band ("Values")."""

from collections.abc import Sequence

from reference.basics import hold
from reference.transform.reader import Reader

FIRST_WEIGHTS = (0.15, 0.05, 0.08, 0.18, 0.3, 0.45)
NEXT_STATE = ((0, 7, 1, 6, 2, 5, 3, 4), (2, 5, 3, 4, 0, 7, 1, 6))


def parent_clue(parent: list[int], count: int) -> list[float]:
    if not parent:
        return [0.0] * count

    def size(place: int) -> int:
        return abs(parent[hold(place, 0, len(parent) - 1)])

    return [size(place >> 1) + 0.3 * size((place >> 1) + 2 * (place % 2) - 1) for place in range(count)]


def neighbour_clue(band: list[float], weight: float) -> list[float]:
    sizes = [abs(value) for value in (band[0], *band, band[-1])]
    return [sizes[place + 1] + weight * (sizes[place] + sizes[place + 2]) for place in range(len(band))]


def scaled(clue: list[float], prior: float) -> list[float]:
    total = 0.0
    for value in clue:  # Not sum(), which from Python 3.12 on rounds differently.
        total += value
    return [(value + 0.002) * (prior / (total / len(clue) + 0.002)) for value in clue]


def read_values(
    reader: Reader, weights: list[float], prior: float, slots: list[int], clues: Sequence[list[float]]
) -> list[int]:
    """`slots` are the values' places in the beat; `clues` are A, B and D, unscaled. Updates `weights`."""
    parents, others, guides = (scaled(clue, prior) for clue in clues)
    totals, visits = [0.3 * prior] * len(slots), [0.3] * len(slots)
    state, last, recent, values = 0, prior, prior, []
    for place, slot in enumerate(slots):
        known = (last, recent, totals[slot] / visits[slot], parents[place], others[place], guides[place])
        terms = [weight * clue for weight, clue in zip(weights, known, strict=True)]
        expectation = ((terms[2] + terms[3]) + (terms[4] + terms[5])) + ((terms[0] + terms[1]) + 0.001)
        index = reader.index(expectation, "odd" if state % 2 else "even")
        last = size = max(2 * abs(index) - state % 2, 0)
        values.append(-size if index < 0 else size)
        state = NEXT_STATE[index % 2][state]
        recent = (0.65 * recent + 0.001) + 0.35 * size
        totals[slot] += size
        visits[slot] += 1

        damping = expectation + 1.5
        error = min(size - expectation, 3 * damping)
        if size == 0 and expectation < 0.25:
            if place % 4:
                continue
            error *= 4
        pull = error * (0.45 / (damping * expectation))
        weights[:] = [
            min(weight * (1 + pull * term), 64) for weight, term in zip(weights, terms, strict=True)
        ]
    return values
