"""One group as the methods see it, and the errors of a decode of it."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.arrays import Integers, Mask, Reals, Samples, widen
from ecgarchive.codecs.envelope import NO_MARKER
from ecgarchive.codecs.invalid import InvalidRuns, bridge
from ecgarchive.codecs.request import Group
from ecgarchive.codecs.residual import UNBOUNDED
from ecgarchive.jit import kernel

# Sums of large squares round differently in whoever checks them.
_ROUNDING_MARGIN = 1 - 1e-9
_SCALE_SAMPLES = 100_000
_SCALE_TO_NOISE, _LEAST_NOISE = 12, 2.0


class Errors(NamedTuple):
    """For each channel and span, over valid samples outside the exact ranges."""

    squared: Reals
    """After a residual layer with the given tolerances, or a little more."""
    peak: Integers
    """Before the residual layer."""


@kernel
def _measure(
    source: Samples,
    decoded: Samples,
    counted: Mask,
    low: int,
    high: int,
    spans: Integers,
    tolerances: Integers,
    squared: Reals,
    peak: Integers,
) -> None:
    for span in range(spans.size - 1):
        tolerance, total, worst = tolerances[span], 0.0, 0
        for time in range(spans[span], spans[span + 1]):
            if counted[time]:
                error = abs(widen(source[time]) - min(max(widen(decoded[time]), low), high))
                worst = max(worst, error)
                if error > tolerance:
                    error = (error + tolerance) % (2 * tolerance + 1) - tolerance
                total += float(error) * float(error)
        squared[span], peak[span] = total, worst


class Subject:
    """The channels that have a valid sample, bridged. Nothing is computed that exact coding does not need."""

    def __init__(self, group: Group) -> None:
        self.signal, self.valid, self.invalid = group.signal, None, None
        live = np.arange(len(group.signal.samples))
        if group.valid is not None and not group.valid.all():
            self.invalid = InvalidRuns.find(group.signal.samples, group.valid)
            live = self.invalid.live_channels()
            self.valid = group.valid[live]
            self.signal = replace(group.signal, samples=bridge(group.signal.samples[live], self.valid))
        self.cells = (live.size, group.signal.spans.size - 1)
        self.exact = np.array(group.exact, dtype=np.int64).reshape(-1, 2).clip(0, group.signal.spans[-1])
        self._markers = [group.markers[channel] for channel in live]
        self.max_error = None if group.max_error is None else group.max_error[live]
        self.allowance = (
            None if group.max_squared_error is None else group.max_squared_error[live] * _ROUNDING_MARGIN
        )

    @property
    def bounded(self) -> bool:
        return self.max_error is not None or self.allowance is not None

    @property
    def must_be_exact(self) -> bool:
        return any(bound is not None and not bound.any() for bound in (self.max_error, self.allowance))

    @cached_property
    def lows(self) -> Integers:
        return self.signal.samples.min(axis=1).astype(np.int64)

    @cached_property
    def highs(self) -> Integers:
        return self.signal.samples.max(axis=1).astype(np.int64)

    @cached_property
    def markers(self) -> Integers | None:
        """Those that clipping alone does not keep the samples from; None if there are none."""
        markers = np.array([NO_MARKER if marker is None else marker for marker in self._markers])
        inside = (self.lows <= markers) & (markers <= self.highs)
        return np.where(inside, markers, NO_MARKER) if inside.any() else None

    @cached_property
    def tolerances(self) -> Integers:
        """The peak error allowed in each channel and span."""
        tolerances = np.full(self.cells, UNBOUNDED)
        if self.max_error is not None:
            np.minimum(tolerances, self.max_error[:, None], out=tolerances)
        if self.allowance is not None:
            tolerances[self.allowance < 1] = 0
        return tolerances

    @cached_property
    def _counted(self) -> Mask:
        """One row serves for all channels, if all samples are valid."""
        free = ~self.is_exact(np.arange(self.signal.spans[-1], dtype=np.int32))
        return free[None] if self.valid is None else self.valid & free

    @cached_property
    def counts(self) -> Integers:
        """The samples of each channel and span that may have an error."""
        spans = self.signal.spans
        counts = [np.count_nonzero(span, axis=1) for span in np.split(self._counted, spans[1:-1], axis=1)]
        return np.broadcast_to(np.column_stack(counts), self.cells)

    @cached_property
    def _amplitudes_and_noise(self) -> Reals:
        samples = self.signal.samples
        stride = samples.shape[1] // _SCALE_SAMPLES + 1
        result = np.empty((2, len(samples)))
        for channel, row in enumerate(samples):
            chosen = np.arange(0, row.size, stride)
            if self.valid is not None and self.valid[channel, chosen].any():
                chosen = chosen[self.valid[channel, chosen]]
            values = row[chosen].astype(np.float64)
            result[:, channel] = values.std(), np.median(np.abs(values - row[np.maximum(chosen - 1, 0)]))
        return result

    @property
    def noise(self) -> Reals:
        """Each channel's usual change from one sample to the next."""
        return np.maximum(self._amplitudes_and_noise[1], _LEAST_NOISE)

    @property
    def scales(self) -> Reals:
        """What each channel's step is proportional to when channels share a size target.

        Steps in proportion to the amplitudes even out the PRDs, whatever the gains. A channel of mere
        noise is taken for the signal that would have such noise, or it would use up the bytes of the rest.
        """
        return np.maximum(self._amplitudes_and_noise[0], _SCALE_TO_NOISE * self.noise)

    def is_exact(self, times: NDArray[np.integer]) -> Mask:
        """For rising times."""
        places = np.searchsorted(times, self.exact.ravel().astype(times.dtype))
        return np.repeat(np.arange(places.size + 1) % 2 == 1, np.diff(places, prepend=0, append=times.size))

    def cut(self, edges: Integers) -> tuple[Integers, Integers, Mask]:
        """Edges cut again at the exact ranges; then each piece's span, and whether it is exact."""
        cuts = np.union1d(edges, self.exact)
        return cuts, np.searchsorted(self.signal.spans, cuts[:-1], side="right") - 1, self.is_exact(cuts[:-1])

    def errors(self, decoded: Samples, tolerances: Integers) -> Errors:
        errors = Errors(np.empty(self.cells), np.empty(self.cells, dtype=np.int64))
        for channel, row in enumerate(self.signal.samples):
            _measure(
                np.require(row, requirements=("C", "W")),
                np.require(decoded[channel], requirements=("C", "W")),
                self._counted[channel % len(self._counted)],
                self.lows[channel],
                self.highs[channel],
                self.signal.spans.copy(),
                tolerances[channel],
                errors.squared[channel],
                errors.peak[channel],
            )
        return errors
