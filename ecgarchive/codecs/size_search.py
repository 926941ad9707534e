"""Finding the finest steps with which several groups together fit a number of bytes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ecgarchive.blocks import Encoded
from ecgarchive.codecs.arrays import Reals
from ecgarchive.codecs.assembly import Assembler
from ecgarchive.codecs.error_search import bounded_steps

_MOST_ENCODES, _MOST_MOVES = 14, 40
_AIM, _CLOSE_ENOUGH = 0.001, 0.002
_GRID = 64
"""Transform steps an octave: about as fine as the methods store them."""
_FINE_GRID, _FEW_CELLS = 256, 8
"""With too few cells to mix two steps finely, no step that a method has may be skipped."""
_PIECE_RESOLUTION = 1 / 2048
_USUAL_SLOPE = -0.65
_LONGEST_JUMP = 4.0


@dataclass(frozen=True)
class Fit:
    steps: list[Reals]
    encoded: list[Encoded]
    size: int


class _Ladder:
    """All steps as a function of one level, in octaves. Each encode is done once."""

    def __init__(self, assemblers: Sequence[Assembler]) -> None:
        self._assemblers = assemblers
        self._ceilings = [bounded_steps(assembler) for assembler in assemblers]
        self._sizes: dict[bytes, int] = {}
        self._cells = sum(ceiling.size for ceiling in self._ceilings)
        self._grid = _FINE_GRID if self._cells < _FEW_CELLS else _GRID
        self.best: Fit | None = None
        scales = [assembler.subject.scales[:, None] for assembler in assemblers]
        self.lowest = (
            min(math.log2(one.finest / scale.max()) for one, scale in zip(assemblers, scales, strict=True))
            - 2 / _GRID
        )
        self.highest = (
            max(np.log2(top / scale).max() for top, scale in zip(self._ceilings, scales, strict=True))
            + 2 / _GRID
        )

    @property
    def encodes(self) -> int:
        return len(self._sizes)

    @property
    def resolution(self) -> float:
        """Levels closer than this hardly differ in their coding."""
        return _PIECE_RESOLUTION if self._assemblers[0].bounds_peak else 1 / (self._grid * self._cells)

    def _steps(self, level: float) -> list[Reals]:
        before, result = 0, []
        for assembler, ceiling in zip(self._assemblers, self._ceilings, strict=True):
            octaves = level + np.log2(assembler.subject.scales)[:, None]
            if not assembler.bounds_peak:
                # Cells reach the next step of the grid one after another, which makes the size move finely.
                stagger = (before + np.arange(ceiling.size).reshape(ceiling.shape)) / self._cells
                octaves = (np.floor(octaves * self._grid + stagger) + 0.01) / self._grid
            result.append(np.minimum(np.maximum(2.0**octaves, assembler.finest), ceiling))
            before += ceiling.size
        return result

    def size(self, level: float, max_bytes: int) -> int:
        """Also keeps the fullest result that fits, or while none does the smallest."""
        steps = self._steps(level)
        pairs = list(zip(self._assemblers, steps, strict=True))
        key = b"".join(assembler.coarseness(own).tobytes() for assembler, own in pairs)
        if key not in self._sizes:
            encoded = [assembler.encode(own) for assembler, own in pairs]
            size = self._sizes[key] = sum(group.size for group in encoded)
            if self.best is None or size <= max_bytes or size < self.best.size > max_bytes:
                self.best = Fit(steps, encoded, size)
        return self._sizes[key]


def fit_size(assemblers: Sequence[Assembler], max_bytes: int) -> Fit:
    """The finest coding found that fits; if none does, the smallest."""
    ladder = _Ladder(assemblers)
    samples = sum(int(assembler.subject.counts.sum()) for assembler in assemblers)
    aim = math.log2(max(max_bytes * (1 - _AIM), 1))
    bounded = all(assembler.subject.bounded for assembler in assemblers)
    # An ECG takes about one bit a sample at a step of a tenth of its amplitude.
    guess = math.log2(0.1) + (aim + 3 - math.log2(max(samples, 1))) / _USUAL_SLOPE
    level = ladder.highest if bounded else min(max(guess, ladder.lowest), ladder.highest)
    too_fine, fitting, slope, previous = -math.inf, math.inf, _USUAL_SLOPE, None
    for _ in range(_MOST_MOVES):
        size = ladder.size(level, max_bytes)
        too_fine, fitting = (too_fine, level) if size <= max_bytes else (level, fitting)
        close = max_bytes * (1 - _CLOSE_ENOUGH) <= size <= max_bytes
        if close or fitting - too_fine < ladder.resolution / 2:
            break
        if too_fine >= ladder.highest or fitting <= ladder.lowest:
            break
        if ladder.encodes >= _MOST_ENCODES and fitting < math.inf:
            break
        miss, stalled = math.log2(size) - aim, False
        if previous is not None:
            moved, change = level - previous[0], miss - previous[1]
            stalled = abs(miss) > abs(previous[1]) / 2
            if abs(moved) > 2 / _GRID:
                slope = min(change / moved, -0.02)
        previous = level, miss
        level += min(max(-miss / slope, -_LONGEST_JUMP), _LONGEST_JUMP)
        bracketed = math.isfinite(fitting - too_fine)
        if bracketed and (stalled or not too_fine < level < fitting):
            level = (too_fine + fitting) / 2
        elif stalled:
            slope /= 2
        level = min(max(level, ladder.lowest), ladder.highest)
    else:
        if fitting == math.inf:
            ladder.size(ladder.highest, max_bytes)
    assert ladder.best is not None
    return ladder.best
