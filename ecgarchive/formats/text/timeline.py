"""From a column of times, rounded as they were written, to an exact rate and the gaps."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from ecgarchive.errors import SourceError
from ecgarchive.formats.limits import MAX_TEXT_EVENTS
from ecgarchive.formats.text.lattice import Pieces

_TIGHT = 0.01
"""In periods: the scatter of times that are as good as exact."""
_JITTER = 0.5
"""In periods: the scatter within which each time still belongs to one sample beyond doubt."""
_STEADY = 0.02
"""In periods: the steps of a clock that only drifts."""
_USUAL_RATES = (100, 120, 125, 128, 130, 200, 240, 250, 256, 300, 360, 400, 500, 512, 1000, 1024, 2000, 2048)
"""Tried first where few, rounded times would allow several rates."""
_MAX_GAP_SAMPLES = 10**8


class IrregularError(SourceError):
    pass


def _origin() -> NDArray[np.int64]:
    return np.zeros(1, dtype=np.int64)


@dataclass(frozen=True)
class Timeline:
    """Runs of rows without a gap: the first row of each, and the sample that it is."""

    rate: Fraction
    rows: NDArray[np.int64] = field(default_factory=_origin)
    samples: NDArray[np.int64] = field(default_factory=_origin)
    warnings: tuple[str, ...] = ()

    def sample_of(self, rows: NDArray[np.int64]) -> NDArray[np.int64]:
        return rows + (self.samples - self.rows)[np.searchsorted(self.rows, rows, side="right") - 1]

    def rows_before(self, sample: int) -> int:
        run = int(np.searchsorted(self.samples, sample, side="right")) - 1
        row = int(self.rows[run]) + sample - int(self.samples[run])
        return min(row, int(self.rows[run + 1])) if run + 1 < self.rows.size else row


class Times:
    """A column of at least two times, in its own unit."""

    def __init__(self, pieces: Pieces) -> None:
        self._pieces = pieces
        self.first = float(next(iter(pieces()))[0])
        self.count, self.span, self._largest = 0, 0.0, 0.0
        for piece in pieces():
            self.count += piece.size
            self.span = float(piece[-1]) - self.first
            self._largest = max(self._largest, float(np.abs(piece).max()))
        if self._largest > 1e20:
            raise IrregularError(f"its times reach {self._largest:g}")
        self._noise = 4 * math.ulp(max(self._largest, 1e-9))
        steps = []
        for row, _, step in self._walk():
            if (back := np.flatnonzero(step < -self._noise)).size:
                raise IrregularError(f"its times go backwards at row {row + back[0] + 1} of the values")
            steps.append(np.sort(step)[(step.size - 1) // 2] if row else _lower_median(step[1:]))
        self.step = _lower_median(np.array(steps))
        """The usual step, which is 0 where times are coarser than samples."""
        if self.span < 1e-12:
            raise IrregularError("its times do not advance")
        self._rounding = self._find_rounding()

    def _walk(self) -> Iterator[tuple[int, NDArray[np.float64], NDArray[np.float64]]]:
        """Each piece's first row, its times from 0, and the step to each from the row before."""
        row, previous = 0, self.first
        for piece in self._pieces():
            yield row, piece - self.first, np.diff(piece, prepend=previous)
            row, previous = row + piece.size, float(piece[-1])

    def _find_rounding(self) -> float:
        """The last place written. Where writers count digits, the late times have the coarsest."""
        tail = np.zeros(0)
        for _, times, _ in self._walk():
            tail = np.concatenate((tail, times))[-50:]
        for exponent in range(9, -13, -1):
            unit = 10.0**exponent
            if unit <= self.span + self._noise:
                offsets = tail - tail[0]
                if offsets[-1] and np.abs(offsets - np.rint(offsets / unit) * unit).max() <= self._noise:
                    return unit
        return 0.0 if tail[-1] > tail[0] else self._smallest_step()

    def _smallest_step(self) -> float:
        return min(float(step[step > 0].min(initial=math.inf)) for _, _, step in self._walk())

    def fit(self, unit: Fraction, stated: Fraction | None) -> Timeline:
        """`unit` is in seconds. A `stated` rate is preferred wherever the times allow it."""
        # A step of twice the last place is a lost sample if rare, and rounding if common.
        strict = 1.5 * max(self.step, self._rounding) + self._noise
        lenient = max(strict, self.step + 1.5 * self._rounding)
        choices = [runs for limit in dict.fromkeys((strict, lenient)) if (runs := self._runs(limit))]
        if len(choices) == 2 and choices[0].rows.size - 1 > max(self.count // 50, 5):
            choices.reverse()
        for rate in (stated, None) if stated else (None,):
            for runs in choices:
                if timeline := self._fit_runs(runs, unit, rate):
                    return timeline
        for runs in choices:
            if runs.longest - runs.shortest <= _STEADY * runs.period + 2 * self._noise:
                rate = Fraction(f"{1 / (runs.period * unit):.7g}")
                return self._place(runs, unit, rate, *self._residuals(runs, float(1 / (rate * unit))))
        row, step = max(
            ((row + int(step.argmax()), float(step.max())) for row, _, step in self._walk()),
            key=lambda x: x[1],
        )
        raise IrregularError(
            f"its times are irregular: the usual step is {float(self.step * unit):.6g} s, but steps vary, "
            f"up to {float(step * unit):.6g} s at row {row + 1} of the values"
        )

    def _runs(self, limit: float) -> _Runs | None:
        """The rows parted at each step above `limit`, unless that leaves mostly gaps."""
        starts, jumps, total, shortest, longest = [_origin()], 0, 0.0, math.inf, 0.0
        for row, _, step in self._walk():
            starts.append(row + np.flatnonzero(step > limit))
            jumps += starts[-1].size
            if jumps > min(max(self.count // 10, 2), MAX_TEXT_EVENTS):
                return None
            step = step[0 if row else 1 :]
            inner = step[step <= limit]
            total += float(inner.sum())
            shortest, longest = inner.min(initial=shortest), inner.max(initial=longest)
        if total < 1e-12:
            return None
        return _Runs(
            np.concatenate(starts), total / (self.count - 1 - jumps), float(shortest), float(longest)
        )

    def _fit_runs(self, runs: _Runs, unit: Fraction, stated: Fraction | None) -> Timeline | None:
        """The plainest rate that explains the times: first as exact, then as rounded, then as jittered."""
        estimate = 1 / (runs.period * unit)
        if stated:
            exact = rounded = [stated]
        else:
            refined = 1 / (self._slope(runs) * unit)
            rounded = [Fraction(min(_USUAL_RATES, key=lambda usual: abs(usual - refined)))]
            rounded += [Fraction(f"{refined:.{digits}g}") for digits in range(1, 13)]
            # A period of 3 ms is 1000/3 Hz, which no decimal is.
            periods = [1 / (Fraction(f"{runs.period:.{digits}g}") * unit) for digits in (1, 2, 3, 4)]
            exact = [Fraction(max(round(estimate), 1)), *periods]
        measured: dict[Fraction, tuple[NDArray[np.float64], NDArray[np.float64]]] = {}
        attempts = (
            (exact, _TIGHT, 0.0),
            (rounded, 0.0, self._rounding),
            (rounded, _TIGHT, self._rounding),
            (rounded, _JITTER, self._rounding),
        )
        for rates, share, rounding in attempts:
            for rate in rates:
                period = float(1 / (rate * unit))
                allowed = max(share * period, rounding + _TIGHT * min(period, rounding)) + 2 * self._noise
                # The mean step rules out most rates without a pass over the column.
                if abs(period - runs.period) * (self.count - runs.rows.size) > allowed * runs.rows.size:
                    continue
                if rate not in measured:
                    measured[rate] = self._residuals(runs, period)
                low, high = measured[rate]
                # Rounding errors span less than the last place: a whole place is a lost or doubled row.
                scatter = float((high - low).max())
                if scatter <= allowed and not (
                    abs(period - rounding) < 1e-6 * period and scatter > period / 2
                ):
                    return self._place(runs, unit, rate, low, high)
        return None

    def _by_run(
        self, runs: _Runs
    ) -> Iterator[tuple[NDArray[np.intp], NDArray[np.int64], NDArray[np.float64]]]:
        for row, times, _ in self._walk():
            rows = np.arange(row, row + times.size)
            yield np.searchsorted(runs.rows, rows, side="right") - 1, rows, times

    def _slope(self, runs: _Runs) -> float:
        """Least squares within the runs, which rounding moves far less than it does the mean step."""
        middles = (runs.rows + np.append(runs.rows[1:], self.count) - 1) / 2
        products = squares = 0.0
        for run, rows, times in self._by_run(runs):
            centred = rows - middles[run]
            products += float((centred * (times - rows * runs.period)).sum())
            squares += float((centred * centred).sum())
        return max(runs.period + products / squares, runs.period / 2)

    def _residuals(self, runs: _Runs, period: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """For each run, the least and greatest lead of a row's time over its number of periods."""
        low, high = np.full(runs.rows.size, math.inf), np.full(runs.rows.size, -math.inf)
        for run, rows, times in self._by_run(runs):
            np.minimum.at(low, run, times - rows * period)
            np.maximum.at(high, run, times - rows * period)
        return low, high

    def _place(
        self, runs: _Runs, unit: Fraction, rate: Fraction, low: NDArray[np.float64], high: NDArray[np.float64]
    ) -> Timeline:
        period = float(1 / (rate * unit))
        middle = (low + high) / 2
        skipped = np.maximum.accumulate(np.rint((middle - middle[0]) / period))
        if skipped[-1] > max(_MAX_GAP_SAMPLES, 100 * self.count):
            raise IrregularError(f"its times jump by {float(skipped[-1] * period * unit):.6g} s in all")
        warnings = []
        if gaps := np.count_nonzero(np.diff(skipped)):
            warnings.append(
                f"The times jump {gaps} times; {int(skipped[-1])} missing samples are stored as gaps."
            )
        shift = middle[0] + skipped * period
        error = float(max((high - shift).max(), (shift - low).max()))
        if error > self._rounding + _TIGHT * period + 2 * self._noise:
            warnings.append(
                f"Times depart from {float(rate):g} Hz by up to {float(error * unit) * 1000:.3g} ms."
            )
        return Timeline(rate, runs.rows, runs.rows + skipped.astype(np.int64), tuple(warnings))


@dataclass(frozen=True)
class _Runs:
    rows: NDArray[np.int64]
    period: float
    """The mean step within the runs."""
    shortest: float
    longest: float


def _lower_median(values: NDArray[np.float64]) -> float:
    return float(np.sort(values)[(values.size - 1) // 2]) if values.size else 0.0
