"""Fitting a network to every frame. The result depends on the coarseness alone, never on earlier calls."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ecgarchive.blocks import Blocks, Encoded, Stream, even_starts
from ecgarchive.codecs.interface import Signal
from ecgarchive.codecs.wavelet_net.frames import (
    EDGE_STEP,
    LONG_BLEND,
    LONGEST_FRAME,
    NO_VALUES,
    PLAIN,
    SAMPLES,
    SHORT_BLEND,
    Frame,
    edge_places,
    most_atoms,
    render,
)
from ecgarchive.codecs.wavelet_net.growth import NO_ATOMS, adapt, warm_start
from ecgarchive.codecs.wavelet_net.morlet import STEP_CODES, Atoms, Integers, Reals, network_output, step_of
from ecgarchive.codecs.wavelet_net.quantising import lattice_step, quantise
from ecgarchive.codecs.wavelet_net.streams import STREAMS, first_contexts, model_of, write_block
from ecgarchive.measures import energy
from ecgarchive.threads import map_threads

Samples = NDArray[np.int32]

_FRAME_SECONDS = 10
_SHORTEST_FRAME = 256
_KEPT_LEVELS = 3
_LEAST_BITS_AN_ATOM = 12
_TRAINED_SHARE = 0.79
"""Training aims at this share of the squared error allowed. Quantising takes the rest."""
_ROUNDING_ERROR = 1 / 12
_EXACT_STEP_CODE = 256
# The relative errors from which the edges are blended over 3 and over 8 samples.
_SHORT_BLEND_FROM, _LONG_BLEND_FROM = 0.02, 0.1
_TEACHING_BLOCKS = 48
_FRESH_CONTEXTS = first_contexts(b"")


def _step_code(step: float) -> int:
    """Of the largest step that is no larger."""
    mantissa, exponent = math.frexp(max(step, 1 / 16))
    return min(64 * (exponent + 3) + int(128 * mantissa) - 64, STEP_CODES - 1)


def _bytes_of(frame: Frame, size: int) -> int:
    return sum(map(len, write_block([frame], size, _FRESH_CONTEXTS.copy())))


def _centred(samples: Samples) -> tuple[int, Reals]:
    offset = round(float(samples.mean()))
    return offset, samples.astype(np.float64) - offset


def _with_values(frame: Frame, samples: Samples) -> Frame:
    """Frames of samples are kept without their values, which are large and quickly found again."""
    if frame.kind != SAMPLES:
        return frame
    values = np.rint((samples - float(frame.offset)) / step_of(frame.step_code))
    return frame._replace(values=values.astype(np.int64))


def _as_samples(samples: Samples, offset: int, precision: float) -> Frame:
    """The fallback: the samples themselves, as coarsely as the precision allows."""
    code = max(_step_code(math.sqrt(12) * precision), _EXACT_STEP_CODE)
    while True:
        frame = _with_values(Frame(SAMPLES, offset, code), samples)
        error = energy(samples.astype(np.float64) - render(frame, samples.size))
        if error <= samples.size * precision**2:
            return frame
        code = max(code - 1 - int(32 * math.log2(error / samples.size / precision**2)), _EXACT_STEP_CODE)


def _budget(fallback_bytes: int, size: int, precision: float) -> tuple[float, int]:
    """The squared error left to a network before its output is rounded, and the most atoms that can pay."""
    allowed = size * (precision**2 - _ROUNDING_ERROR)
    most = min(8 * fallback_bytes // _LEAST_BITS_AN_ATOM, most_atoms(size))
    return allowed, most if precision > 0.4 else 0


def _blended(frame: Frame, target: Reals, allowed: float) -> Frame:
    relative = math.sqrt(allowed / energy(target))
    if relative < _SHORT_BLEND_FROM or target.size < 16:
        return frame
    kind, step = SHORT_BLEND if relative < _LONG_BLEND_FROM else LONG_BLEND, step_of(frame.step_code)
    misses = (target - network_output(frame.points, step, target.size))[edge_places(kind, target.size)]
    values = np.rint(misses / (EDGE_STEP * step)).astype(np.int64)
    return frame._replace(kind=kind, values=values) if values.any() else frame


def fit_frame(samples: Samples, atoms: Atoms, precision: float) -> Frame:
    """A frame with about this RMS error, from a network that was trained for a precision near it."""
    size, (offset, target) = samples.size, _centred(samples)
    if energy(target) <= size * precision**2:
        return Frame(PLAIN, offset)
    fallback = _as_samples(samples, offset, precision)
    fallback_bytes = _bytes_of(fallback, size)
    allowed, most = _budget(fallback_bytes, size, precision)
    if most:
        atoms, error = adapt(target, atoms, _TRAINED_SHARE * allowed, most, polish=0)
        code = _step_code(lattice_step(atoms, allowed))
        points = quantise(target, atoms, step_of(code), allowed, most) if error < allowed else None
        if points is not None and len(points) <= most:
            frame = _blended(Frame(PLAIN, offset, code, points), target, allowed)
            if _bytes_of(frame, size) < fallback_bytes:
                return frame
    return fallback._replace(values=NO_VALUES)


class _Cell:
    """The frames of one channel and span. They share a coarseness, and each starts from the one before."""

    def __init__(self, samples: Samples, edges: Integers, beats: Integers) -> None:
        self.pieces = [samples[start:stop] for start, stop in pairwise(edges)]
        places = np.searchsorted(beats, edges)
        self._beats = [
            beats[places[frame] : places[frame + 1]] - edges[frame] for frame in range(edges.size - 1)
        ]
        self._levels: dict[int, list[NDArray[np.float32]]] = {}
        self._coarseness = math.nan
        self.frames: list[Frame] = []

    def fit(self, coarseness: float) -> None:
        """Networks are trained once for each octave of precision, and grown from there to the one wanted."""
        if coarseness == self._coarseness:
            return
        precision = min(max(coarseness / 3, 0.01), 2.0**33)
        level = math.ceil(math.log2(precision))
        self._levels[level] = networks = self._levels.pop(level, None) or self._train(2.0**level)
        if len(self._levels) > _KEPT_LEVELS:
            del self._levels[next(iter(self._levels))]
        self.frames = [
            fit_frame(piece, atoms.astype(np.float64), precision)
            for piece, atoms in zip(self.pieces, networks, strict=True)
        ]
        self._coarseness = coarseness

    def _train(self, precision: float) -> list[NDArray[np.float32]]:
        networks, atoms, earlier = [], NO_ATOMS, np.zeros(0)
        for frame, piece in enumerate(self.pieces):
            offset, target = _centred(piece)
            fallback_bytes = _bytes_of(_as_samples(piece, offset, precision), piece.size)
            allowed, most = _budget(fallback_bytes, piece.size, precision)
            if not most or energy(target) <= allowed:
                atoms = NO_ATOMS
            else:
                if len(atoms):
                    atoms = warm_start(target, self._beats[frame], earlier, self._beats[frame - 1], atoms)
                atoms, _ = adapt(target, atoms[:most], _TRAINED_SHARE * allowed, most, polish=2)
            networks.append(atoms.astype(np.float32))
            earlier = target
        return networks


class NetworkEncoder:
    def __init__(self, signal: Signal) -> None:
        longest = min(max(math.ceil(_FRAME_SECONDS * signal.rate), _SHORTEST_FRAME), LONGEST_FRAME)
        spans = [
            np.array([*even_starts(start, stop, longest), stop])
            for start, stop in pairwise(signal.spans.tolist())
        ]
        self._edges = np.concatenate([[0], *(edges[1:] for edges in spans)])
        self._cells = [[_Cell(channel, edges, signal.beats) for edges in spans] for channel in signal.samples]

    def fit(self, coarseness: Reals) -> list[list[tuple[Frame, Samples]]]:
        """For each channel, each frame with its source samples."""
        cells = [cell for channel in self._cells for cell in channel]
        map_threads(lambda job: job[0].fit(job[1]), zip(cells, coarseness.ravel().tolist(), strict=True))
        return [
            [pair for cell in channel for pair in zip(cell.frames, cell.pieces, strict=True)]
            for channel in self._cells
        ]

    def trial(self, coarseness: Reals) -> Samples:
        decoded = np.empty((len(self._cells), self._edges[-1]), dtype=np.int32)
        for row, channel in zip(decoded, self.fit(coarseness), strict=True):
            for start, (frame, piece) in zip(self._edges, channel, strict=False):
                row[start : start + piece.size] = render(_with_values(frame, piece), piece.size)
        return decoded

    def encode(self, coarseness: Reals) -> Encoded:
        blocks = list(zip(*self.fit(coarseness), strict=True))

        def write(block: tuple[tuple[Frame, Samples], ...], contexts: Integers) -> list[bytes]:
            return write_block([_with_values(*pair) for pair in block], block[0][1].size, contexts)

        def under(model: bytes) -> Encoded:
            contexts = first_contexts(model)
            written = map_threads(lambda block: write(block, contexts.copy()), blocks)
            streams = dict(zip(STREAMS, map(Stream.join, zip(*written, strict=True)), strict=True))
            return Encoded(model, Blocks(self._edges, streams))

        learnt = _FRESH_CONTEXTS.copy()
        for block in blocks[:: len(blocks) // _TEACHING_BLOCKS + 1]:
            write(block, learnt)
        return min(under(b""), under(model_of(learnt)), key=lambda encoded: encoded.size)
