"""The classic and the improved method as settings of one coder."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.arithmetic import FRESH, LENGTH_CONTEXTS, Bytes, Coder
from ecgarchive.codecs.ezw.moments import lift_lazy_wavelet
from ecgarchive.codecs.ezw.regions import protected_samples
from ecgarchive.codecs.ezw.tables import code_segments
from ecgarchive.codecs.ezw.transforms import LEVELS, forward_db4, inverse_db4, lift_segments
from ecgarchive.codecs.framing import Integers, Reals, RowDecoder, RowEncoder, split_model
from ecgarchive.codecs.interface import Decoder, Encoder, Signal
from ecgarchive.errors import DamageError, UsageError

DB4 = (0, 0)
"""In place of the moments of a lifted wavelet."""
_LIFTED = {(moments, dual) for moments in (2, 4, 6, 8) for dual in (2, 4, 6, 8) if dual <= moments}
_TREE = 1 << LEVELS


class _Analysis(NamedTuple):
    coefficients: Reals
    spared: NDArray[np.bool_]
    """Where the threshold does not apply."""


def _padded_edges(lengths: Integers) -> Integers:
    """Where the segments lie once each is padded to whole trees."""
    return np.append(0, np.cumsum(-(-lengths // _TREE) * _TREE))


def _padding(lengths: Integers) -> Integers:
    """For each padded place, how far it lies past its segment's last sample; 0 or less for a sample."""
    edges = _padded_edges(lengths)
    return np.arange(edges[-1]) - np.repeat(edges[:-1] + lengths - 1, np.diff(edges))


def _low_band(edges: Integers) -> NDArray[np.bool_]:
    sizes = np.diff(edges)
    runs = np.column_stack([sizes >> LEVELS, sizes - (sizes >> LEVELS)]).ravel()
    return np.repeat(np.tile([True, False], sizes.size), runs)


@dataclass(frozen=True)
class Zerotrees:
    """A zerotree method. The model keeps the first three settings; the others concern only the encoder."""

    moments: tuple[int, int]
    """Vanishing moments of the lifted wavelet and of its dual, or DB4."""
    whole_levels: int
    """Coarsest detail levels that are stored without trees or threshold; the paper's improved form has 3."""
    size_classes: bool
    protect: bool
    """Whether the threshold spares QRS complexes and T waves."""
    threshold: float
    """In quantiser steps."""

    streams: ClassVar[tuple[str, ...]] = ("kept", "mt", "st")
    bounds_peak = False
    width = 1024

    def __post_init__(self) -> None:
        if self.moments not in {DB4, *_LIFTED} or not 0 <= self.whole_levels < LEVELS:
            raise UsageError(
                f"No zerotree method has moments {self.moments} and {self.whole_levels} whole levels. "
                f"Use 0 to {LEVELS - 1} levels, and even moments up to 8, the second not above the first."
            )

    def encoder(self, signal: Signal) -> Encoder:
        return RowEncoder(self, signal)

    def decoder(self, model: bytes, channels: int, length: int) -> Decoder:
        (moments, dual, whole_levels, classes), offsets = split_model(model, 4, channels)
        try:
            scheme = replace(
                self, moments=(moments, dual), whole_levels=whole_levels, size_classes=classes > 0
            )
        except UsageError:
            raise DamageError("The model of the ezw codec has impossible settings.") from None
        return RowDecoder(scheme, offsets, length)

    @property
    def parameters(self) -> tuple[int, ...]:
        return *self.moments, self.whole_levels, int(self.size_classes)

    def row_starts(self, signal: Signal) -> Integers:
        return signal.spans

    def _transform(self, values: Reals, edges: Integers, inverse: bool) -> None:
        if self.moments == DB4:
            (inverse_db4 if inverse else forward_db4)(values, edges)
        else:
            # The taps' denominators are powers of two, so they are exact as floats.
            predict, update = (np.array([*map(float, s.values())]) for s in lift_lazy_wavelet(*self.moments))
            lift_segments(values, edges, predict, update, inverse)

    def analyse(self, samples: Reals, lengths: Integers, beats: Integers, rate: float) -> _Analysis:
        edges, sources = _padded_edges(lengths), np.cumsum(_padding(lengths) <= 0) - 1
        coefficients = samples[sources]
        self._transform(coefficients, edges, False)
        spared = protected_samples(samples, beats if self.protect else beats[:0], rate)[sources]
        for segment in np.split(spared, edges[1:-1]):
            # A coefficient is spared if any sample under it is.
            covered = segment.copy()
            for _ in range(LEVELS - self.whole_levels):
                covered = covered[::2] | covered[1::2]
                segment[covered.size : 2 * covered.size] = covered
            segment[: covered.size] = True
        return _Analysis(coefficients, spared)

    def zeros(self, lengths: Integers) -> Integers:
        return np.zeros(_padded_edges(lengths)[-1], dtype=np.int64)

    def quantise(self, analysis: _Analysis, lengths: Integers, steps: Reals) -> Integers:
        """The low band is given as differences, which run on from one segment to the next."""
        edges = _padded_edges(lengths)
        scaled, low = analysis.coefficients / np.repeat(steps, np.diff(edges)), _low_band(edges)
        values = np.rint(scaled).astype(np.int64) * (analysis.spared | (np.abs(scaled) > self.threshold))
        values[low] = np.diff(values[low], prepend=0)
        return values

    def contexts(self) -> Integers:
        return np.full(LENGTH_CONTEXTS, FRESH, dtype=np.int64)

    def code(
        self,
        coders: tuple[Coder, ...],
        buffer: Bytes,
        contexts: Integers,
        values: Integers,
        lengths: Integers,
    ) -> None:
        edges = _padded_edges(lengths)
        code_segments(coders, buffer, contexts, values, edges, self.whole_levels, self.size_classes)

    def synthesise(self, values: Integers, lengths: Integers, steps: Reals) -> Reals:
        edges = _padded_edges(lengths)
        coefficients, low = values.astype(np.float64), _low_band(edges)
        coefficients[low] = np.cumsum(values[low])
        coefficients *= np.repeat(steps, np.diff(edges))
        self._transform(coefficients, edges, True)
        return coefficients[_padding(lengths) <= 0]


CLASSIC = Zerotrees(DB4, whole_levels=0, size_classes=False, protect=False, threshold=1.0)
# Each level kept whole costs bits in every segment, however coarse the step, and so limits the ratio.
METHOD = Zerotrees((4, 4), whole_levels=0, size_classes=True, protect=True, threshold=1.0)
