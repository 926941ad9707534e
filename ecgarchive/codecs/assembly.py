"""One method applied to one group: from quantiser steps to stored bytes that keep every bound."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ecgarchive.blocks import Blocks, Encoded, Stream
from ecgarchive.codecs.arrays import Integers, Mask, Reals, Samples
from ecgarchive.codecs.envelope import RESIDUAL_STREAM, Envelope
from ecgarchive.codecs.interface import Encoder, Method
from ecgarchive.codecs.invalid import live_blocks
from ecgarchive.codecs.residual import UNBOUNDED, encode_residual
from ecgarchive.codecs.subject import Subject

_EMPTY_BLOCK = 1 << 16
_FINEST_TRANSFORM_STEP = 1 / 16
_COARSEST_TO_RANGE = 64
# Peak errors are whole numbers. To get between two of them, spans are cut into pieces that mix both.
_PIECES_A_SPAN, _PIECES_IN_ALL, _SHORTEST_PIECE = 32, 512, 32
# In a longer signal, the few bytes of limits that clip nothing are not worth a trial to find that out.
_SHORT_SIGNAL = 100_000
# Transform and residual layer together are smallest at about the larger of these steps.
_STEP_TO_TOLERANCE, _STEP_TO_NOISE = 2.4, 4.0


class Assembler:
    """Steps are given for each channel and span. For a method that bounds the peak error d, it is 2d + 1.

    Steps decide only the size: whatever they are, `encode` keeps the subject's bounds.
    """

    def __init__(self, subject: Subject, mode: int, method: Method, mixing: bool = False) -> None:
        self.subject, self.bounds_peak = subject, method.bounds_peak
        self._mode, self._method, self._mixing = mode, method, mixing and method.bounds_peak
        self._by_span = subject.allowance is not None
        self.finest = 1.0 if method.bounds_peak else _FINEST_TRANSFORM_STEP
        self._last_trial: tuple[Reals, Samples] | None = None

    def steps_under_residual(self, tolerance: Integers | int) -> Reals:
        steps = np.maximum(_STEP_TO_TOLERANCE * tolerance, _STEP_TO_NOISE * self.subject.noise[:, None])
        return np.broadcast_to(steps, self.subject.cells).copy()

    @cached_property
    def coarsest(self) -> Reals:
        """The largest steps that make sense under the peak errors allowed."""
        subject = self.subject
        ranges = (subject.highs - subject.lows)[:, None]
        if self.bounds_peak:
            return 2.0 * np.minimum(subject.tolerances, ranges) + 1
        tolerances = np.where(subject.counts > 0, subject.tolerances, 0)
        return np.minimum(self.steps_under_residual(tolerances), _COARSEST_TO_RANGE * (ranges + 1.0))

    @cached_property
    def _pieces(self) -> tuple[Integers, Integers, Mask]:
        spans = edges = self.subject.signal.spans
        if self._mixing:
            lengths = np.diff(spans)
            wanted = max(_PIECES_A_SPAN if self._by_span else 1, -(-_PIECES_IN_ALL // lengths.size))
            counts = np.clip(lengths // _SHORTEST_PIECE, 1, wanted)
            pieces = zip(pairwise(spans), counts, strict=True)
            edges = np.concatenate([np.linspace(*span, count + 1, dtype=np.int64) for span, count in pieces])
        return self.subject.cut(edges)

    @cached_property
    def _encoder(self) -> Encoder:
        signal = self.subject.signal
        cut = self._mixing or (self.bounds_peak and self.subject.exact.size)
        return self._method.encoder(replace(signal, spans=self._pieces[0]) if cut else signal)

    def coarseness(self, steps: Reals) -> Reals:
        """What the method is told."""
        if not self.bounds_peak:
            return steps
        edges, spans, exact = self._pieces
        peak_errors = (steps[:, spans] - 1) / 2
        if self._mixing:
            # Later pieces round up first: those of each span if each has an allowance, else those of the
            # part, since every change costs bytes. Staggered, they change one at a time.
            outer = self.subject.signal.spans
            start, length = (outer[spans], np.diff(outer)[spans]) if self._by_span else (0, outer[-1])
            stagger = (np.arange(steps.size).reshape(steps.shape) / steps.size)[:, spans]
            peak_errors += (edges[:-1] - start + stagger * np.diff(edges)) / length
        return np.ascontiguousarray(np.where(exact, 0.0, np.floor(peak_errors)))

    def trial(self, steps: Reals) -> Samples:
        coarseness = self.coarseness(steps)
        if self._last_trial is None or not np.array_equal(self._last_trial[0], coarseness):
            self._last_trial = None
            self._last_trial = coarseness.copy(), self._encoder.trial(coarseness)
        return self._last_trial[1]

    def encode_exactly(self) -> Encoded:
        subject = self.subject
        envelope = Envelope(self._mode, subject.invalid)
        if not subject.cells[0]:
            length = subject.signal.spans[-1]
            edges = np.append(np.arange(0, length, _EMPTY_BLOCK), length)
            streams = dict.fromkeys(self._method.streams, Stream.join([b""] * (edges.size - 1)))
            return Encoded(envelope.wrap(b""), Blocks(edges, streams))
        if self.bounds_peak:
            return self._seal(self._method.encoder(subject.signal).encode(np.zeros(subject.cells)), envelope)
        return self._with_residual(self.steps_under_residual(0), np.zeros(subject.cells, dtype=np.int64))

    def encode(self, steps: Reals) -> Encoded:
        if self._needs_trial:
            return self._with_residual(steps, self._repairs(self.trial(steps)))
        subject = self.subject
        envelope = Envelope(self._mode, subject.invalid, subject.lows, subject.highs)
        return self._seal(self._encoder.encode(self.coarseness(steps)), envelope)

    @property
    def _needs_trial(self) -> bool:
        subject = self.subject
        if subject.allowance is not None or subject.markers is not None:
            return True
        short = bool(subject.signal.spans[-1] <= _SHORT_SIGNAL)
        if self.bounds_peak:
            return short and self._mixing
        return short or subject.max_error is not None or subject.exact.size > 0

    def _repairs(self, decoded: Samples) -> Integers:
        """About the loosest tolerances of the residual layer that keep both kinds of bound."""
        subject = self.subject
        tolerances = subject.tolerances
        if subject.allowance is None:
            return tolerances
        errors = subject.errors(decoded, tolerances)
        failing = errors.squared > subject.allowance
        # Bisection between a tolerance known to do, as 0 always does, and one known not to.
        good = np.where(failing, 0, tolerances)
        bad = np.where(failing, np.minimum(tolerances, errors.peak), tolerances)
        while (bad - good > 1).any():
            middle = (good + bad) // 2
            passing = subject.errors(decoded, middle).squared <= subject.allowance
            good, bad = np.where(passing, middle, good), np.where(passing, bad, middle)
        return good

    def _with_residual(self, steps: Reals, tolerances: Integers) -> Encoded:
        """With limits and a residual layer, as far as the decoded samples turn out to need them."""
        subject, decoded = self.subject, self.trial(steps)
        encoded = self._encoder.encode(self.coarseness(steps))
        envelope = Envelope(self._mode, subject.invalid, subject.lows, subject.highs, True, subject.markers)
        cuts, spans, exact = subject.cut(subject.signal.spans)
        tolerances, edges = np.where(exact, 0, tolerances[:, spans]), encoded.blocks.edges
        if subject.markers is not None or tolerances.min() < UNBOUNDED:
            stream = encode_residual(
                subject.signal.samples, decoded, subject.valid, edges, cuts, tolerances, envelope
            )
            if stream.data.size:
                blocks = Blocks(edges, {**encoded.blocks.streams, RESIDUAL_STREAM: stream})
                return self._seal(Encoded(encoded.model, blocks), envelope)
        lows = subject.lows if (decoded.min(axis=1) < subject.lows).any() else None
        highs = subject.highs if (decoded.max(axis=1) > subject.highs).any() else None
        return self._seal(encoded, Envelope(self._mode, subject.invalid, lows, highs))

    def _seal(self, encoded: Encoded, envelope: Envelope) -> Encoded:
        blocks = encoded.blocks
        if (
            self.subject.valid is not None
            and not (live := live_blocks(self.subject.valid, blocks.edges)).all()
        ):
            blocks = Blocks(
                blocks.edges, {name: _keep(stream, live) for name, stream in blocks.streams.items()}
            )
        return Encoded(envelope.wrap(encoded.model), blocks)


def _keep(stream: Stream, kept: Mask) -> Stream:
    """The stream with the other blocks emptied."""
    sizes = np.diff(stream.offsets)
    return Stream(stream.data[np.repeat(kept, sizes)], np.append(0, np.cumsum(sizes * kept)))
