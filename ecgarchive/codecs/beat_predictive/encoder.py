"""Cutting a signal into sections and blocks, coding each section, and putting the model together."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarchive.blocks import Blocks, Encoded, Stream, even_starts
from ecgarchive.codecs.beat_predictive import layout as at
from ecgarchive.codecs.beat_predictive.clustering import Beats, classify_beats
from ecgarchive.codecs.beat_predictive.decoder import HEADER_SIZE_BYTES, STREAM, PredictiveDecoder
from ecgarchive.codecs.beat_predictive.derived import code_derived
from ecgarchive.codecs.beat_predictive.fitting import Fit, history_shift
from ecgarchive.codecs.beat_predictive.lattice import Lattice, find_lattices, write_lattices
from ecgarchive.codecs.beat_predictive.reading import Integers
from ecgarchive.codecs.beat_predictive.templates import fit_templates, write_beats
from ecgarchive.codecs.beat_predictive.workspace import (
    Coded,
    Lead,
    Workspace,
)
from ecgarchive.codecs.beat_predictive.writing import Writer
from ecgarchive.codecs.interface import Signal
from ecgarchive.threads import map_threads

_SECTION_SECONDS = 310
_SECTION_LENGTHS = (1 << 15, 1 << 17)
_SECTION_SAMPLES = 1 << 19
"""Over all channels; this bounds the working memory of a thread."""
_BLOCK_SECONDS = 12
_BLOCK_LENGTHS = (2048, 8192)
_DERIVED_EXACT, _DERIVED_LOSSY = 1.1, 0.02
"""Bits a sample below which a derived channel is not also tried as a predicted one."""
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
    beats: Beats | None = None
    last: tuple[object, _Written] | None = None
    """The latest request and its result, since `encode` often follows `trial`, or changes few spans."""


class PredictiveEncoder:
    def __init__(self, signal: Signal) -> None:
        self._signal = signal
        channels, length = signal.samples.shape
        longest = min(
            int(np.clip(_SECTION_SECONDS * signal.rate, *_SECTION_LENGTHS)), _SECTION_SAMPLES // channels
        )
        self._sections = [_Section(*edges) for edges in pairwise([*even_starts(0, length, longest), length])]
        self._lattices = [find_lattices(row) for row in np.require(signal.samples, np.int32, ("C", "W"))]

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
        allowed, lengths, options = errors.tolist(), np.diff(self._signal.spans), []
        for lattice in lattices:
            by_error = {error: lattice.width(error) for error in set(allowed)}
            widths = np.array([by_error[error] for error in allowed])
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
            [*(edge for piece in pairwise(cuts) for edge in even_starts(*piece, longest)), section.stop]
        )
        widths = np.ascontiguousarray(widths[:, np.searchsorted(signal.spans, edges[:-1], side="right") - 1])
        request = ([id(lattice) for lattice in lattices], edges.tobytes(), widths.tobytes())
        if section.last is None or section.last[0] != request:
            samples = signal.samples[:, section.start : section.stop]
            if section.beats is None:
                section.beats = classify_beats(samples, signal.beats - section.start, signal.rate)
            coder = _SectionCoder(edges - section.start, len(samples), signal.rate, section.beats)
            for channel, lattice in enumerate(lattices):
                coder.add(lattice.points(samples[channel]), lattice, widths[channel])
            section.last = request, _Written(coder.model.to_bytes(), edges, coder.space.write_blocks())
        return section.last[1]


class _SectionCoder:
    """Codes a section's channels in turn."""

    def __init__(self, edges: Integers, channels: int, rate: float, beats: Beats) -> None:
        self.space, self.model = Workspace(edges, channels), Writer()
        self._rate, self._beats = rate, beats
        self._predicted: list[int] = []
        self._settings_before = np.zeros((2, at.BASE), dtype=np.int64)
        write_beats(self.model, beats)

    def add(self, points: Integers, lattice: Lattice, widths: Integers) -> None:
        coded = self._code(self.space.lay_out(points, widths), points, lattice)
        kind, settings = int(coded.plan[at.DERIVED]), coded.plan[: at.BASE]
        self.model.numbers(
            kind, *(settings - self._settings_before[kind])[1 : at.STORED_BY_KIND[kind]].tolist()
        )
        self.model.extend(coded.details)
        self._settings_before[kind] = settings
        self.space.keep(coded, lattice.top)

    def _code(self, lead: Lead, points: Integers, lattice: Lattice) -> Coded:
        """As a derived channel or as a predicted one, whichever is cheaper."""
        derived = code_derived(self.space, lead, lattice.zero())
        unbeatable = 64 + (_DERIVED_EXACT if lead.width == 1 else _DERIVED_LOSSY) * lead.coded_samples
        if derived is not None and (derived.choice.bits < unbeatable or not lead.coded_samples):
            return derived
        shift = history_shift(points)
        templates = fit_templates(points, self._beats, shift, lead.width)
        predicted = Fit(self.space, lead, self._predicted, self._rate, shift).code(self._beats, templates)
        if derived is not None and _bits(derived) <= _bits(predicted):
            return derived
        self._predicted.append(lead.channel)
        return predicted


def _bits(coded: Coded) -> float:
    return coded.choice.bits + 8 * len(coded.details.to_bytes())
