"""Solving for lifting steps that give a wavelet more vanishing moments, in exact fractions.

A filter is a Laurent polynomial, held as its coefficient for each power of z. It has n vanishing moments
when it has n zeros at z = 1.
"""

from __future__ import annotations

from collections import defaultdict
from fractions import Fraction
from functools import cache

Laurent = dict[int, Fraction]


def _product(first: Laurent, second: Laurent) -> Laurent:
    result: Laurent = defaultdict(Fraction)
    for power, weight in first.items():
        for other_power, other_weight in second.items():
            result[power + other_power] += weight * other_weight
    return dict(result)


def _moment(taps: Laurent, order: int) -> Fraction:
    return sum((weight * power**order for power, weight in taps.items()), Fraction())


def vanishing_moments(taps: Laurent) -> int:
    # A polynomial of n terms cannot have n zeros at 1.
    return next(order for order in range(len(taps)) if _moment(taps, order))


def lifted(target: Laurent, partner: Laurent, step: Laurent) -> Laurent:
    """target(z) + partner(z) step(z²): the filter after a lifting step."""
    added = _product(partner, {2 * power: weight for power, weight in step.items()})
    sums = {power: target.get(power, 0) + added.get(power, Fraction()) for power in sorted({*target, *added})}
    return {power: weight for power, weight in sums.items() if weight}


def _solve(equations: list[list[Fraction]]) -> list[Fraction]:
    """Gauss-Jordan elimination; the last column is the right-hand side."""
    for place in range(len(equations)):
        found = next(row for row in range(place, len(equations)) if equations[row][place])
        equations[place], equations[found] = equations[found], equations[place]
        pivot = [value / equations[place][place] for value in equations[place]]
        equations = [[a - row[place] * b for a, b in zip(row, pivot, strict=True)] for row in equations]
        equations[place] = pivot
    return [row[-1] for row in equations]


def solve_lifting_step(target: Laurent, partner: Laurent, moments: int, start: int) -> Laurent:
    """The shortest step, from the power `start` up, after which `target` has `moments` vanishing moments.

    A step must have the n zeros that `target` has already (the paper's theorem 3), so it is
    z^start (z - 1)^n t(z). Each moment still wanted is then one linear equation for t.
    """
    if not _moment(partner, 0):
        raise ValueError("A filter can be lifted only with a partner that passes constants.")
    present = vanishing_moments(target)
    terms = [{start: Fraction(1)}]
    for _ in range(moments - 1):
        terms.append(_product(terms[-1], {0: Fraction(-1), 1: Fraction(1)}))
    # As in the paper's equation 16, t is written in powers of z - 1.
    terms = terms[present:moments]
    effects = [lifted({}, partner, term) for term in terms]
    equations = [
        [*(_moment(effect, order) for effect in effects), -_moment(target, order)]
        for order in range(present, moments)
    ]
    step: Laurent = defaultdict(Fraction)
    for term, factor in zip(terms, _solve(equations), strict=True):
        for power, weight in term.items():
            step[power] += factor * weight
    return dict(sorted(step.items()))


def alternated(taps: Laurent) -> Laurent:
    """taps(-z)."""
    return {power: -weight if power % 2 else weight for power, weight in taps.items()}


@cache
def lift_lazy_wavelet(moments: int, dual_moments: int) -> tuple[Laurent, Laurent]:
    """The symmetric predict and update steps that give the lazy wavelet these even numbers of moments.

    Power k of a step weighs the sample k places on in the other half. (2, 2) is the 5/3 wavelet.
    """
    even, odd = {0: Fraction(1)}, {1: Fraction(1)}
    predict = solve_lifting_step(odd, even, moments, 1 - moments // 2)
    high = lifted(odd, even, predict)
    # The dual wavelet's moments are the low-pass filter's zeros at z = -1.
    return predict, solve_lifting_step(even, alternated(high), dual_moments, -dual_moments // 2)
