"""WFDB records: a header with its signal files, or with segments, and its annotation files."""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass, replace
from datetime import datetime
from fractions import Fraction
from pathlib import Path
from typing import Any

from ecgarchive.annotations import Annotations
from ecgarchive.channels import Calibration, Channel, ChannelInfo, microvolts_in
from ecgarchive.errors import SourceError
from ecgarchive.formats.fields import check_extent, salvage_or_refuse
from ecgarchive.formats.folders import find_file
from ecgarchive.formats.options import ReadOptions
from ecgarchive.formats.placing import empty_pieces, place_samples
from ecgarchive.formats.wfdb_annotations import annotation_candidates, read_annotations
from ecgarchive.formats.wfdb_header import NO_FILE, Header, Signal, looks_like_header, read_header
from ecgarchive.formats.wfdb_samples import SignalFile
from ecgarchive.recording import RecordingInfo, Source

_MAX_SKEW_KEPT = 4096


def recognises(path: Path, head: bytes) -> bool:
    # The name counts too: a header may start with pages of comments, or have no signal.
    return (path.suffix.lower() == ".hea" and not path.name.startswith("._")) or looks_like_header(head)


def open_source(path: Path, options: ReadOptions) -> Source:
    return WfdbSource(read_header(path), options)


@dataclass
class _Segment:
    """A stretch of the record with one header. An ordinary record is a single segment."""

    header: Header
    first: int
    frames: int
    files: list[tuple[SignalFile, list[int]]]
    """Each file with the channels of its signals."""
    signals: dict[int, Signal]
    """By channel."""


class WfdbSource:
    def __init__(self, header: Header, options: ReadOptions) -> None:
        self.warnings: list[str] = []
        self._header, self._options = header, options
        self._paths = [header.path]
        fields: dict[str, Any] = {"text": header.text}
        if header.segments:
            layout, self._segments = self._open_segments(fields)
            frames = sum(length for _, length in header.segments)
        else:
            layout = header.signals
            self._segments = [self._open_segment(header, 0, header.frames, list(range(len(layout))))]
            frames = self._segments[0].frames
        self._firsts = [segment.first for segment in self._segments]
        channels = tuple(self._describe(index, signal, frames) for index, signal in enumerate(layout))
        annotations = self._read_annotations()
        if not any(segment.files and segment.frames for segment in self._segments):
            if not any(annotations):
                raise SourceError(
                    f"{header.path} has no samples and no annotations. "
                    "If it is the layout of a multi-segment record, ingest that record's header."
                )
            channels = ()
        self.info = RecordingInfo(
            name=header.path.stem,
            format="wfdb",
            channels=channels,
            start=self._start(fields),
            comments=header.comments,
            header=fields,
            annotations=annotations,
            files=tuple(dict.fromkeys(self._paths)),
        )

    def read(self, start: Fraction, stop: Fraction) -> list[Channel]:
        pieces = empty_pieces(self.info.channels, start, stop)
        first_frame, stop_frame = math.floor(start * self._header.rate), math.ceil(stop * self._header.rate)
        begin = max(bisect.bisect_right(self._firsts, first_frame) - 1, 0)
        for segment in self._segments[begin : bisect.bisect_left(self._firsts, stop_frame)]:
            for file, channels in segment.files:
                low = max(first_frame - segment.first, 0)
                high = stop_frame - segment.first + max(signal.skew for signal in file.signals)
                high = min(high, segment.frames, file.frames)
                for frame, stored in file.read_in_steps(low, high):
                    for signal, index, values in zip(file.signals, channels, stored, strict=True):
                        # A skewed signal is stored late: its first samples lie before the segment's start.
                        early = max(signal.skew - frame, 0) * signal.per_frame
                        place = (segment.first + frame - signal.skew) * signal.per_frame + early
                        place_samples(pieces[index], values[early:], place, signal.marker)
        return pieces

    def _open_segment(self, header: Header, first: int, frames: int | None, channels: list[int]) -> _Segment:
        signals = dict(zip(channels, header.signals, strict=True))
        by_file: dict[str, list[int]] = {}
        for index, signal in signals.items():
            if signal.is_stored:
                by_file.setdefault(signal.file, []).append(index)
        files = []
        for name, indices in by_file.items():
            path = find_file(header.path.parent, name)
            files.append((SignalFile(path, [signals[index] for index in indices], self.warnings), indices))
            self._paths.append(path)
        longest = max((file.frames for file, _ in files), default=0)
        promised = longest if frames is None else frames
        for file, _ in files:
            if file.frames < promised:
                self.warnings.append(
                    salvage_or_refuse(file.path, promised, file.frames, "samples a signal", self._options)
                )
            elif promised == header.frames:
                file.checked_frames = promised
            # A packed format may round its last group up, which can look like two more frames.
            if file.frames > promised + 2 + max(signal.skew for signal in file.signals):
                self.warnings.append(
                    f"{file.path.name} holds {file.frames} samples a signal; "
                    f"only the {promised} that its header names are read."
                )
        stored = {index: signal for index, signal in signals.items() if signal.is_stored}
        return _Segment(header, first, min(promised, longest), files, stored)

    def _open_segments(self, fields: dict[str, Any]) -> tuple[tuple[Signal, ...], list[_Segment]]:
        master = self._header
        total = sum(length for _, length in master.segments)
        if master.frames not in (None, total):
            raise SourceError(f"{master.path} claims {master.frames} samples, but its segments have {total}.")
        has_layout = master.segments[0][1] == 0
        layout: tuple[Signal, ...] = ()
        segments, first = [], 0
        fields["segments"] = texts = {}
        for name, length in master.segments:
            if name != NO_FILE:
                header = read_header(find_file(master.path.parent, f"{name}.hea"))
                self._paths.append(header.path)
                texts[name] = header.text
                layout = layout or header.signals
                if header.segments:
                    raise SourceError(f"The segment {header.path} has segments itself, which WFDB forbids.")
                if length:
                    if header.rate != master.rate or (header.frames or length) != length:
                        raise SourceError(
                            f"{header.path} has {header.frames} samples at {float(header.rate):g} Hz, but "
                            f"{master.path.name} expects {length} at {float(master.rate):g} Hz."
                        )
                    channels = _match_signals(header, layout, by_name=has_layout)
                    segments.append(self._open_segment(header, first, length, channels))
            first += length
        return layout, segments

    def _describe(self, index: int, declared: Signal, frames: int) -> ChannelInfo:
        uses = [(segment, segment.signals[index]) for segment in self._segments if index in segment.signals]
        signals = [signal for _, signal in uses] or [declared]
        model = signals[0]
        if any(signal.per_frame != model.per_frame for signal in signals):
            raise SourceError(f"{model.name!r} of {self._header.path} changes its rate between segments.")
        rate, length = self._header.rate * model.per_frame, frames * model.per_frame
        check_extent(self._header.path, rate, length)
        calibrations = [Calibration(0, model.gain, model.baseline)]
        for segment, signal in uses[1:]:
            gain = self._gain_in(model.unit, signal, segment.header)
            if (gain, signal.baseline) != calibrations[-1][1:]:
                calibrations.append(Calibration(segment.first * model.per_frame, gain, signal.baseline))
        fields: dict[str, Any] = {"format": model.format, "adc_zero": model.zero}
        if not model.is_calibrated:
            fields["uncalibrated"] = True
        if model.skew and uses:
            fields["skew"] = model.skew
            fields["samples_before_start"] = _samples_before_start(uses[0][0], index)
        # The widest format's marker is no valid sample in any narrower one.
        markers = [signal.marker for signal in signals if signal.marker is not None]
        return ChannelInfo(
            name=declared.name,
            rate=rate,
            length=length,
            unit=model.unit,
            gain=model.gain,
            baseline=model.baseline,
            resolution=max(signal.resolution for signal in signals),
            marker=min(markers) if len(markers) == len(signals) else None,
            recalibrations=tuple(calibrations[1:]),
            header=fields,
        )

    def _gain_in(self, unit: str, signal: Signal, header: Header) -> float:
        if signal.unit == unit:
            return signal.gain
        wanted, own = microvolts_in(unit), microvolts_in(signal.unit)
        if wanted and own:
            return signal.gain * wanted / own
        self.warnings.append(
            f"{signal.name!r} is in {signal.unit} in the segment {header.path.stem}, not in {unit}."
        )
        return signal.gain

    def _read_annotations(self) -> tuple[Annotations, ...]:
        signal_files = set(self._paths)
        found = self._annotations_beside(self._header, signal_files)
        of_segments: dict[str, list[Annotations]] = {}
        for segment in self._segments if self._header.segments else ():
            for source, piece in self._annotations_beside(segment.header, signal_files).items():
                name = f"{source}_segments" if source in found else source
                moved = piece.shifted(segment.first / self._header.rate)
                of_segments.setdefault(name, []).append(replace(moved, source=name))
        return (*found.values(), *map(Annotations.join, of_segments.values()))

    def _annotations_beside(self, header: Header, signal_files: set[Path]) -> dict[str, Annotations]:
        found: dict[str, Annotations] = {}
        for path in annotation_candidates(header.path):
            if path in signal_files:
                continue
            if (annotator := read_annotations(path, header.rate, self._options, self.warnings)) is not None:
                if annotator.source in found:
                    annotator = replace(annotator, source=path.name)
                found[annotator.source] = annotator
                self._paths.append(path)
        return found

    def _start(self, fields: dict[str, Any]) -> datetime | None:
        try:
            start = self._header.start()
        except ValueError:
            self.warnings.append(
                f"The start {self._header.clock[:80]!r} is not of the form HH:MM:SS DD/MM/YYYY; "
                "the record has no start time."
            )
            return None
        if start is None or isinstance(start, datetime):
            return start
        fields["base_time"] = start.isoformat()
        return None


def _match_signals(header: Header, layout: tuple[Signal, ...], *, by_name: bool) -> list[int]:
    """The channel of each of a segment's signals."""
    if not by_name:
        if len(header.signals) != len(layout):
            raise SourceError(f"{header.path} has {len(header.signals)} signals, not {len(layout)}.")
        # Signals are matched by position, unless the same names come in another order.
        if sorted(signal.name for signal in header.signals) != sorted(signal.name for signal in layout):
            return list(range(len(layout)))
    free: dict[str, list[int]] = {}
    for index, signal in enumerate(layout):
        free.setdefault(signal.name, []).append(index)
    channels = []
    for signal in header.signals:
        if not free.get(signal.name):
            raise SourceError(f"{header.path} has a signal {signal.name!r} that the record's layout lacks.")
        channels.append(free[signal.name].pop(0))
    return channels


def _samples_before_start(segment: _Segment, index: int) -> list[int]:
    file, channels = next((file, channels) for file, channels in segment.files if index in channels)
    signal = segment.signals[index]
    frames = min(signal.skew, segment.frames, file.frames, _MAX_SKEW_KEPT // signal.per_frame)
    return file.read(0, frames)[channels.index(index)].tolist() if frames else []
