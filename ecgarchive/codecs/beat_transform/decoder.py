"""The transform mode's decoder."""

from __future__ import annotations

from bisect import bisect_right
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ecgarchive.blocks import Blocks
from ecgarchive.codecs.arithmetic import new_coder, start_coder
from ecgarchive.codecs.beat_transform.bands import (
    STEPS,
    Bands,
    analyse,
    code_bands,
    round_samples,
    synthesise,
)
from ecgarchive.codecs.beat_transform.beats import BEAT_COLUMNS, Window
from ecgarchive.codecs.beat_transform.block import MAX_BLOCK, STREAM, code_header, draw, most_beats
from ecgarchive.codecs.beat_transform.model import unpack_model, unpack_section
from ecgarchive.errors import DamageError
from ecgarchive.threads import spread

_KEPT_SECTIONS = 8


class TransformDecoder:
    def __init__(self, model: bytes, channels: int, length: int) -> None:
        rate, self._starts, packed = unpack_model(model)
        if self._starts[-1] >= length:
            raise DamageError("A section of the transform model lies past the end of the part.")
        self._window, self._leads = Window.at(rate), channels
        # Sections are unpacked on demand, so that a window costs the same in a part of any length.
        window = self._window
        self._section = lru_cache(_KEPT_SECTIONS)(
            lambda index: unpack_section(packed[index], channels, window)
        )

    def decode(self, blocks: Blocks) -> NDArray[np.int32]:
        edges: list[int] = blocks.edges.tolist()
        if len(blocks) and np.diff(blocks.edges).max() > MAX_BLOCK:
            raise DamageError("A block of the transform codec is too long.")
        data, offsets = blocks.streams[STREAM]
        buffer = np.require(data, requirements=["C", "W"])
        samples = np.empty((self._leads, edges[-1] - edges[0]), dtype=np.int32)
        window = self._window

        def decode_run(first: int, stop: int) -> None:
            coder = new_coder()
            for block in range(first, stop):
                section = self._section(bisect_right(self._starts, edges[block]) - 1)
                length = edges[block + 1] - edges[block]
                start_coder(coder, buffer, int(offsets[block]), int(offsets[block + 1]), True)
                notches = np.zeros(self._leads, dtype=np.int64)
                room = np.zeros((most_beats(length, window), BEAT_COLUMNS), dtype=np.int64)
                beats = code_header(coder, buffer, section, window, length, notches, room)
                prediction, phases = draw(section, window, length, beats)
                steps, bands = STEPS[notches], Bands.zeros(self._leads, length, window.levels)
                code_bands(coder, buffer, *bands, analyse(prediction, steps, window.levels), phases)
                residual = synthesise(*bands, steps)
                round_samples(section.offsets, prediction, residual, samples, edges[block] - edges[0])

        spread(decode_run, len(blocks), least=2)
        return samples
