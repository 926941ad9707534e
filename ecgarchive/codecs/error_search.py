"""Finding the largest steps that keep the squared error of every channel and span within its allowance."""

from __future__ import annotations

import numpy as np

from ecgarchive.codecs.arrays import Mask, Reals
from ecgarchive.codecs.assembly import Assembler

_SEARCH_TRIALS, _SETTLING_TRIALS = 7, 4
# Shares of the allowance, and of a step, on a logarithmic scale.
_AIM, _CLOSE_ENOUGH, _CLOSE_ON_AVERAGE = 0.006, 0.012, 0.003
_STEP_GRID = 0.011
_DEAD_ZONE_GAIN = 1.15
"""Most coefficients are far below the step, so a transform bears this power of a uniform quantiser's."""
_LONGEST_JUMP = np.log(16)
# Below this a transform takes more bytes than an exact residual layer does.
# A short span is worth them, if that spares all other blocks the layer.
_FINEST_USEFUL_STEP, _SHORT_SPAN = 0.7, 1000


class _Search:
    """The secant method on the logarithms, for all cells at once, each kept inside its own bracket."""

    def __init__(self, assembler: Assembler, allowance: Reals) -> None:
        self._assembler, self._allowance = assembler, allowance
        counts = np.maximum(assembler.subject.counts, 1)
        self._highest = np.log(assembler.coarsest)
        useful = np.where(counts > _SHORT_SPAN, max(_FINEST_USEFUL_STEP, assembler.finest), assembler.finest)
        self._lowest = np.minimum(np.log(useful), self._highest)
        # A uniform quantiser of integers has a mean squared error of (step**2 - 1) / 12.
        self._offset = counts / 12 if assembler.bounds_peak else 0.5
        self._slope = np.full(allowance.shape, 2.0 if assembler.bounds_peak else 1.5)
        guess = np.log(12 * allowance / counts + 1) / 2 * (1.0 if assembler.bounds_peak else _DEAD_ZONE_GAIN)
        exact = assembler.subject.tolerances == 0
        self.position = np.where(exact, self._highest, np.clip(guess, self._lowest, self._highest))
        self.passed = np.full(allowance.shape, -np.inf)
        self._failed = np.full(allowance.shape, np.inf)
        self._shortfall = np.full(allowance.shape, np.inf)
        self._previous: tuple[Reals, Reals] | None = None

    def steps(self) -> Reals:
        coarsest = self._assembler.coarsest
        within = np.clip(np.exp(self.position), self._assembler.finest, coarsest)
        return np.where(self.position >= self._highest, coarsest, within)

    def excess(self) -> Reals:
        """Tries the present steps. Above 0 where the allowance is passed."""
        subject = self._assembler.subject
        squared = subject.errors(self._assembler.trial(self.steps()), subject.tolerances).squared
        return np.log((squared + self._offset) / (self._allowance + self._offset))

    def advance(self) -> bool:
        """One trial, and a move to the next steps. False when more trials would gain next to nothing."""
        position, excess = self.position, self.excess()
        passing = excess <= 0
        # A neighbour's step has some effect, so an older result may have stopped being true.
        self.passed = np.where(passing, position, np.where(self.passed < position, self.passed, -np.inf))
        self._failed = np.where(passing, np.where(self._failed > position, self._failed, np.inf), position)
        self._shortfall = np.where(
            passing, -excess, np.where(np.isfinite(self.passed), self._shortfall, np.inf)
        )
        if self._previous is not None:
            moved = position - self._previous[0]
            telling = np.abs(moved) > 3 * _STEP_GRID
            slope = (excess - self._previous[1]) / np.where(telling, moved, 1)
            self._slope = np.where(telling, np.clip(slope, 0.25, 6), self._slope)
        self._previous = position, excess

        done = (self._shortfall < _CLOSE_ENOUGH) | (self._failed - self.passed < _STEP_GRID)
        done |= (self.passed >= self._highest) | self.hopeless
        jump = np.clip(-(excess + _AIM) / self._slope, -_LONGEST_JUMP, _LONGEST_JUMP)
        wanted = position + np.copysign(np.maximum(np.abs(jump), _STEP_GRID / 2), jump)
        below, above = np.maximum(self.passed, self._lowest), np.minimum(self._failed, self._highest)
        outside = (wanted <= self.passed) | (wanted >= self._failed)
        wanted = np.where(outside, (below + above) / 2, np.clip(wanted, below, above))
        self.position = np.where(done, below, wanted)
        return bool(np.where(done, 0, self._shortfall).mean() > _CLOSE_ON_AVERAGE)

    @property
    def hopeless(self) -> Mask:
        return self._failed <= self._lowest

    def settle(self) -> Reals:
        """The best steps found, made smaller wherever they fail now that all are used together."""
        self.position = np.where(np.isfinite(self.passed), self.passed, self.position)
        hopeless = self.hopeless
        if not self._assembler.bounds_peak:
            for_residual = np.log(self._assembler.steps_under_residual(0))
            self.position = np.where(hopeless, np.minimum(for_residual, self._highest), self.position)
        for attempt in range(_SETTLING_TRIALS):
            excess = self.excess()
            failing = (excess > 0) & ~hopeless & (self.position > self._lowest)
            if not failing.any():
                break
            retreat = (excess / self._slope + _STEP_GRID) * 2**attempt
            self.position = np.where(
                failing, np.maximum(self.position - retreat, self._lowest), self.position
            )
        return self.steps()


def bounded_steps(assembler: Assembler) -> Reals:
    """Steps that keep the subject's bounds in few bytes. What they miss is left to the residual layer."""
    allowance = assembler.subject.allowance
    if allowance is None:
        return assembler.coarsest
    search = _Search(assembler, np.minimum(allowance, 1e30))
    for _ in range(_SEARCH_TRIALS):
        if not search.advance():
            break
    return search.settle()
