"""Cutting a signal into sections and blocks, coding each section's channels, and putting the model together."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarchive.blocks import Blocks, Encoded, Stream
from ecgarchive.codecs.beat_predictive import layout as at
from ecgarchive.codecs.beat_predictive import prediction as step
from ecgarchive.codecs.beat_predictive.clustering import classify_beats
from ecgarchive.codecs.beat_predictive.decoder import HEADER_SIZE_BYTES, STREAM, PredictiveDecoder
from ecgarchive.codecs.beat_predictive.derived import code_derived
from ecgarchive.codecs.beat_predictive.fitting import Fit, history_shift
from ecgarchive.codecs.beat_predictive.lattice import Lattice, find_lattices, write_lattices
from ecgarchive.codecs.beat_predictive.reading import Integers
from ecgarchive.codecs.beat_predictive.section import Beats
from ecgarchive.codecs.beat_predictive.templates import fit_templates, write_beats
from ecgarchive.codecs.beat_predictive.workspace import (
    BLOCK_NUMBERS,
    Coded,
    Lead,
    Workspace,
    lay_out,
    spell_out,
)
from ecgarchive.codecs.beat_predictive.writing import Writer, write_values
from ecgarchive.codecs.interface import Signal
from ecgarchive.threads import map_threads

_SECTION_SECONDS = 310
_SECTION_LENGTHS = (1 << 15, 1 << 17)
_SECTION_SAMPLES = 1 << 19
"""Over all channels; this bounds the working memory of a thread."""
_BLOCK_SECONDS = 12
_BLOCK_LENGTHS = (2048, 8192)
_EXACT_BONUS = 0.15
"""Bits a sample that a lattice saves when it needs no quantiser, whose noise would spoil the prediction."""


class _Written(NamedTuple):
    model: bytes
    edges: Integers
    blocks: list[bytes]


@dataclass
class _Section:
    start: int
    stop: int
    beats: tuple[Beats, NDArray[np.float32]] | None = None
    last: tuple[object, _Written] | None = None
    """The latest request and its result, since `encode` often follows `trial`, or changes few spans."""


def _cut(start: int, stop: int, longest: int) -> list[int]:
    """The starts of equal pieces."""
    count = -((start - stop) // longest)
    return [start + (stop - start) * piece // count for piece in range(count)]


class PredictiveEncoder:
    def __init__(self, signal: Signal) -> None:
        self._signal = signal
        channels, length = signal.samples.shape
        longest = min(
            int(np.clip(_SECTION_SECONDS * signal.rate, *_SECTION_LENGTHS)), _SECTION_SAMPLES // channels
        )
        self._sections = [_Section(*edges) for edges in pairwise([*_cut(0, length, longest), length])]
        self._lattices = [find_lattices(row) for row in np.require(signal.samples, np.int32, "CW")]

    def trial(self, coarseness: NDArray[np.float64]) -> NDArray[np.int32]:
        if not coarseness.any():
            return self._signal.samples.copy()
        encoded = self.encode(coarseness)
        return PredictiveDecoder(encoded.model, *self._signal.samples.shape).decode(encoded.blocks)

    def encode(self, coarseness: NDArray[np.float64]) -> Encoded:
        errors = np.clip(coarseness, 0, 1 << 32).astype(np.int64)
        chosen = [self._choose_lattice(*pair) for pair in zip(self._lattices, errors, strict=True)]
        lattices, widths = [lattice for lattice, _ in chosen], np.array([widths for _, widths in chosen])
        written = map_threads(lambda section: self._write_section(section, lattices, widths), self._sections)
        header, length = Writer(), 0
        header.numbers(len(written))
        for section, result in zip(self._sections, written, strict=True):
            header.numbers(section.stop - section.start - length, len(result.model))
            length = section.stop - section.start
        write_lattices(header, lattices)
        opening = header.to_bytes()
        model = b"".join(
            [len(opening).to_bytes(HEADER_SIZE_BYTES, "big"), opening, *(each.model for each in written)]
        )
        edges = np.concatenate([[0], *(each.edges[1:] for each in written)])
        return Encoded(
            model, Blocks(edges, {STREAM: Stream.join([b for each in written for b in each.blocks])})
        )

    def _choose_lattice(self, lattices: list[Lattice], errors: Integers) -> tuple[Lattice, Integers]:
        """The one whose bins cover most values, and their width in points for each span."""
        distinct, which = np.unique(errors, return_inverse=True)
        lengths, options = np.diff(self._signal.spans), []
        for lattice in lattices:
            widths = np.array([lattice.width(error) for error in distinct.tolist()])[which]
            saved = (
                lengths @ (np.log2(widths * lattice.spacing) + _EXACT_BONUS * (widths == 1)) - lattice.bits
            )
            options.append((saved, lattice, widths))
        return max(options, key=lambda option: option[0])[1:]

    def _write_section(self, section: _Section, lattices: list[Lattice], widths: Integers) -> _Written:
        signal = self._signal
        changes = signal.spans[1:-1][np.diff(widths).any(axis=0)]
        cuts = [
            section.start,
            *changes[(changes > section.start) & (changes < section.stop)].tolist(),
            section.stop,
        ]
        longest = int(np.clip(_BLOCK_SECONDS * signal.rate, *_BLOCK_LENGTHS))
        edges = np.array(
            [*(edge for piece in pairwise(cuts) for edge in _cut(*piece, longest)), section.stop]
        )
        widths = np.ascontiguousarray(widths[:, np.searchsorted(signal.spans, edges[:-1], side="right") - 1])
        request = ([id(lattice) for lattice in lattices], edges.tobytes(), widths.tobytes())
        if section.last is None or section.last[0] != request:
            samples = signal.samples[:, section.start : section.stop]
            if section.beats is None:
                section.beats = classify_beats(samples, signal.beats - section.start, signal.rate)
            coder = _SectionCoder(edges - section.start, len(samples), signal.rate, *section.beats)
            for channel, lattice in enumerate(lattices):
                coder.add(channel, lattice.points(samples[channel]), lattice, widths[channel])
            section.last = request, _Written(coder.model.to_bytes(), edges, coder.blocks())
        return section.last[1]


class _SectionCoder:
    def __init__(
        self, edges: Integers, channels: int, rate: float, beats: Beats, trust: NDArray[np.float32]
    ) -> None:
        places = edges[:-1] + at.MARGIN * np.arange(1, edges.size)
        self._space = Workspace(
            edges, places, step.new_rows(channels, int(edges[-1]) + at.MARGIN * edges.size)
        )
        self._rate, self._beats, self._trust = rate, beats, trust
        self._values = np.empty(self._space.rows.bins.shape, dtype=np.int64)
        self._laws = np.empty(self._values.shape, dtype=np.int32)
        self._predicted: list[int] = []
        self._settings_before = np.zeros((2, at.FIELDS), dtype=np.int64)
        self.model = Writer()
        write_beats(self.model, beats)

    def add(self, channel: int, points: Integers, lattice: Lattice, widths: Integers) -> None:
        space = self._space
        coded = self._code(lay_out(space, channel, points, widths), points, lattice)
        settings, before = coded.settings, self._settings_before[coded.settings[at.DERIVED]]
        stored = at.STORED_BY_KIND[settings[at.DERIVED]]
        self.model.numbers(int(settings[at.DERIVED]), *(settings - before)[1:stored].tolist())
        self.model.extend(coded.details)
        before[:] = settings
        self._values[channel] = coded.residuals
        ends = space.places + np.diff(space.edges)
        laws = coded.choice.laws()
        spell_out(
            coded.stretches, settings, ends, laws, coded.contexts, self._values[channel], self._laws[channel]
        )
        if channel + 1 < len(self._values):
            for (_, place, length), width in zip(space.blocks(), widths.tolist(), strict=True):
                step.close_bins(space.rows.bins[channel, place : place + length], width, lattice.top)

    def _code(self, lead: Lead, points: Integers, lattice: Lattice) -> Coded:
        """As a derived channel or as a predicted one, whichever is cheaper."""
        rows, channel = self._space.rows, lead.channel
        derived = code_derived(self._space, lead, lattice.zero())
        if (
            derived is not None
            and derived.bits < 64 + (0.5 if lead.width == 1 else 0.02) * lead.coded_samples()
        ):
            return derived
        derived_bins = None if derived is None else rows.bins[channel].copy()
        shift = history_shift(points)
        templates = fit_templates(points, self._beats, self._trust, shift, lead.width)
        predicted = Fit(self._space, lead, self._predicted, self._rate, shift).code(self._beats, templates)
        if derived is None or predicted.bits < derived.bits:
            self._predicted.append(channel)
            return predicted
        rows.bins[channel], rows.sizes[channel], rows.history.reshape(rows.bins.shape)[channel] = (
            derived_bins,
            0,
            0,
        )
        return derived

    def blocks(self) -> list[bytes]:
        spans = (slice(place - BLOCK_NUMBERS, place + length) for _, place, length in self._space.blocks())
        return [
            write_values(self._values[:, span].flatten(), self._laws[:, span].flatten()) for span in spans
        ]
