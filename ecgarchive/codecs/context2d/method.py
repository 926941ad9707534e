"""The method as a whole: one beat a row, and the size of the image at each sampling rate."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ecgarchive.codecs.arithmetic import Bytes, Coder
from ecgarchive.codecs.context2d import image
from ecgarchive.codecs.context2d.contexts import FIRST_CONTEXTS, code_image
from ecgarchive.codecs.framing import (
    Integers,
    Reals,
    RowDecoder,
    RowEncoder,
    spaced_beats,
    split_model,
)
from ecgarchive.codecs.interface import Decoder, Encoder, Method, Signal
from ecgarchive.errors import DamageError

_STREAMS: tuple[str, ...] = ("significance", "sign", "pmsb", "rb")
# The paper's image, at its rate.
_RATE, _WIDTH, _PEAK_COLUMN, _LEVELS = 360, 512, 80, 5
_MAX_WIDTH, _MAX_LEVELS = 4096, 8


@dataclass(frozen=True)
class BeatImage:
    levels: int
    width: int
    streams = _STREAMS

    @classmethod
    def at_rate(cls, rate: float) -> BeatImage:
        """An image that covers the same time, and has a low band about as wide in hertz, as the paper's."""
        scale = max(rate / _RATE, 1 / 4)
        levels = min(_LEVELS + round(math.log2(scale)), _MAX_LEVELS)
        return cls(levels, min(round(_WIDTH * scale), _MAX_WIDTH))

    @property
    def parameters(self) -> tuple[int, ...]:
        return self.levels, self.width

    def row_starts(self, signal: Signal) -> Integers:
        return spaced_beats(signal.beats, self.width // 8) - self.width * _PEAK_COLUMN // _WIDTH

    def analyse(self, samples: Reals, lengths: Integers, beats: Integers, rate: float) -> Reals:
        image.transform_rows(samples, lengths, self.levels, False)
        return samples

    def _layout(self, lengths: Integers) -> tuple[Integers, Integers]:
        counts = image.data_map(lengths, self.levels)
        return counts, image.first_columns(counts)

    def zeros(self, lengths: Integers) -> Integers:
        return np.zeros((self._layout(lengths)[1][-1], lengths.size + 2 * image.MARGIN), dtype=np.int64)

    def quantise(self, analysis: Reals, lengths: Integers, steps: Reals) -> Integers:
        values = self.zeros(lengths)
        image.quantise(analysis, *self._layout(lengths), steps, values)
        return values

    def contexts(self) -> Integers:
        return FIRST_CONTEXTS.copy()

    def code(
        self,
        coders: tuple[Coder, ...],
        buffer: Bytes,
        contexts: Integers,
        values: Integers,
        lengths: Integers,
    ) -> None:
        code_image(coders, buffer, contexts, values, *self._layout(lengths))

    def synthesise(self, values: Integers, lengths: Integers, steps: Reals) -> Reals:
        samples = np.empty(lengths.sum())
        image.dequantise(values, *self._layout(lengths), steps, samples)
        image.transform_rows(samples, lengths, self.levels, True)
        return samples


class Context2d:
    streams = _STREAMS
    bounds_peak = False

    def encoder(self, signal: Signal) -> Encoder:
        return RowEncoder(BeatImage.at_rate(signal.rate), signal)

    def decoder(self, model: bytes, channels: int, length: int) -> Decoder:
        (levels, width), offsets = split_model(model, 2, channels)
        if not (1 <= levels <= _MAX_LEVELS and 1 <= width <= _MAX_WIDTH):
            raise DamageError("The model of the context2d codec describes an impossible image.")
        return RowDecoder(BeatImage(levels, width), offsets, length)


METHOD: Method = Context2d()
