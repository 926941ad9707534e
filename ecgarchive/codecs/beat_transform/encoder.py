"""The transform mode's encoder."""

from __future__ import annotations

import math
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarchive.blocks import Blocks, Encoded, Stream, even_starts
from ecgarchive.codecs.beat_transform.bands import (
    NOTCHES,
    STEPS,
    UNIT_NOTCH,
    Bands,
    analyse,
    code_bands,
    round_samples,
    synthesise,
)
from ecgarchive.codecs.beat_transform.beats import FINE_BITS, POSITION, Window
from ecgarchive.codecs.beat_transform.block import STREAM, code_header, draw
from ecgarchive.codecs.beat_transform.context import Integers
from ecgarchive.codecs.beat_transform.design import Design, design_section
from ecgarchive.codecs.beat_transform.model import (
    CENTRE_NOTCHES,
    HIGHEST_RATE,
    LOWEST_RATE,
    MAX_SECTIONS,
    Writer,
    pack_model,
)
from ecgarchive.codecs.beat_transform.shapes import SHAPE_TOLL
from ecgarchive.codecs.beat_transform.trellis import BIT_PRICE, quantise
from ecgarchive.codecs.interface import Signal
from ecgarchive.threads import map_threads

_STEP_SHARE = 0.62
"""The trellis's step, as a share of the coarseness."""
_BLOCK_SAMPLES = 11_000
_SECTION_SAMPLES = 1_400_000
"""Over all leads, which bounds the memory that designing a section takes."""
_SECTION_SECONDS = 1900
_TOLERANCE, _LATE_TOLERANCE = 0.6 * NOTCHES, 1.1 * NOTCHES
"""How far the steps may move from those that a design was made for: at first, and from the third on."""
_LOWEST_CENTRE = UNIT_NOTCH - NOTCHES
_PRICED_SAMPLES = 130_000
"""A design is judged by coding about this much of its section."""
_REACH_BACK, _REACH_ON = 0.4, 0.15
"""A block also lists the beats that lie so many seconds outside it."""


class _Result(NamedTuple):
    """A block as it was last coded."""

    design: Design
    notches: Integers
    data: bytes


class TransformEncoder:
    def __init__(self, signal: Signal) -> None:
        self._signal = signal
        leads, length = signal.samples.shape
        self._rate = min(max(round(signal.rate), LOWEST_RATE), HIGHEST_RATE)
        self._window = Window.at(self._rate)
        spans = pairwise(signal.spans.tolist())
        self._edges = [edge for span in spans for edge in even_starts(*span, _BLOCK_SAMPLES)] + [length]
        self._spans = np.searchsorted(signal.spans, self._edges[:-1], side="right") - 1
        most = max(min(_SECTION_SAMPLES // leads, _SECTION_SECONDS * self._rate), -(-length // MAX_SECTIONS))
        firsts = np.searchsorted(self._edges, even_starts(0, length, most))
        self._sections = list(pairwise(np.unique([*firsts, self._spans.size]).tolist()))
        self._designs: dict[int, list[Design]] = {first: [] for first, _ in self._sections}
        self._chosen: dict[bytes, list[Design]] = {}
        self._results: list[_Result | None] = [None] * self._spans.size
        self._decoded = np.empty_like(signal.samples)

    def trial(self, coarseness: NDArray[np.float64]) -> NDArray[np.int32]:
        self._update(coarseness)
        return self._decoded.copy()

    def encode(self, coarseness: NDArray[np.float64]) -> Encoded:
        designs, pieces = self._update(coarseness)
        starts = [self._edges[first] for first, _ in self._sections]
        model = pack_model(self._rate, starts, [design.packed for design in designs])
        return Encoded(model, Blocks(np.array(self._edges), {STREAM: Stream.join(pieces)}))

    def _update(self, coarseness: NDArray[np.float64]) -> tuple[list[Design], list[bytes]]:
        """Code each block whose steps or design differ from last time."""
        wanted = np.asarray(coarseness)[:, self._spans].T * _STEP_SHARE
        notches = np.maximum(np.searchsorted(STEPS, wanted, side="right") - 1, 0)
        # Remembered, so that the same steps give the same result whatever was tried in between.
        key = notches.tobytes()
        if key not in self._chosen:
            self._chosen[key] = map_threads(lambda run: self._design(*run, notches), self._sections)
        designs = self._chosen[key]
        work = [
            (block, design, notches[block])
            for design, run in zip(designs, self._sections, strict=True)
            for block in range(*run)
        ]
        return designs, map_threads(lambda job: self._refresh_block(*job), work)

    def _design(self, first: int, stop: int, notches: Integers) -> Design:
        """The latest design near enough to the middle steps, or else a new one.

        Another design changes the error of every span, so a search that is settling must not meet one.
        """
        middles = np.clip(np.median(notches[first:stop], axis=0), _LOWEST_CENTRE, STEPS.size - CENTRE_NOTCHES)
        known = self._designs[first]
        tolerance = _TOLERANCE if len(known) < 3 else _LATE_TOLERANCE
        for place, design in enumerate(known):
            if np.abs(design.section.centres - middles).max() <= tolerance:
                known.insert(0, known.pop(place))
                return design
        centres = np.rint(middles / CENTRE_NOTCHES).astype(np.int64) * CENTRE_NOTCHES
        start, end, peaks = self._edges[first], self._edges[stop], self._signal.beats
        peaks = peaks[(peaks >= start) & (peaks < end)]
        samples, price = self._signal.samples[:, start:end], partial(self._price, first, stop)
        known.insert(0, design_section(samples, start, peaks, self._rate, centres, price))
        return known[0]

    def _beats_near(self, design: Design, start: int, stop: int) -> Integers:
        """The beats that matter to a block, with their positions in grains from its start."""
        reach = [start - math.ceil(_REACH_BACK * self._rate), stop + math.ceil(_REACH_ON * self._rate)]
        first, last = np.searchsorted(design.positions, reach)
        beats = design.beats[first:last].copy()
        beats[:, POSITION] = np.rint(
            (design.positions[first:last] - start) * (1 << FINE_BITS) / design.section.grain
        )
        return beats

    def _price(self, first: int, stop: int, design: Design) -> float:
        """The section's bits, with its errors counted in bits too, judged from a few of its blocks."""
        notches, length = design.section.centres, self._edges[stop] - self._edges[first]
        stride = min(length * notches.size // _PRICED_SAMPLES + 1, stop - first)
        bits, seen, toll = 0.0, 0, 1 + SHAPE_TOLL * len(design.section.coded)
        for block in range(first + stride // 2, stop, stride):
            data, decoded = self._code_block(block, design, notches)
            source = self._signal.samples[:, self._edges[block] : self._edges[block + 1]]
            errors = np.subtract(decoded, source, dtype=np.float64) / STEPS[notches, None]
            bits += 8 * len(data) * toll + float(np.square(errors).sum()) / BIT_PRICE
            seen += source.shape[1]
        return 8 * len(design.packed) + bits * length / seen

    def _refresh_block(self, block: int, design: Design, notches: Integers) -> bytes:
        known = self._results[block]
        if known is None or known.design is not design or not np.array_equal(known.notches, notches):
            data, decoded = self._code_block(block, design, notches)
            self._decoded[:, self._edges[block] : self._edges[block + 1]] = decoded
            known = self._results[block] = _Result(design, notches, data)
        return known.data

    def _code_block(self, block: int, design: Design, notches: Integers) -> tuple[bytes, NDArray[np.int32]]:
        """The block's bytes, and what they decode to."""
        start, stop = self._edges[block : block + 2]
        section, window, steps = design.section, self._window, STEPS[notches]
        beats = self._beats_near(design, start, stop)
        prediction, phases = draw(section, window, stop - start, beats)
        guide = analyse(prediction, steps, window.levels)
        residual = self._signal.samples[:, start:stop] - prediction
        residual -= section.offsets[:, None]
        bands = Bands.zeros(steps.size, stop - start, window.levels)
        quantise(analyse(residual, steps, window.levels), steps, guide, phases, *bands)
        decoded = np.empty(residual.shape, dtype=np.int32)
        round_samples(section.offsets, prediction, synthesise(*bands, steps), decoded, 0)
        writer = Writer(residual.size + beats.size + 4096)
        code_header(writer.coder, writer.buffer, section, window, stop - start, notches.copy(), beats)
        code_bands(writer.coder, writer.buffer, *bands, guide, phases)
        return writer.finish(), decoded
