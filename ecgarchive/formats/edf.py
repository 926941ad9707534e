"""EDF, EDF+C, EDF+D and their 24-bit kin BDF and BDF+."""

from __future__ import annotations

import bisect
import re
from datetime import date, datetime, timedelta
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecgarchive.channels import Channel, ChannelInfo
from ecgarchive.errors import SourceError
from ecgarchive.formats.edf_annotations import NANOSECONDS, read_timeline
from ecgarchive.formats.edf_header import (
    ANNOTATION_LABELS,
    BDF_VERSION,
    number_in,
    pack_header,
    read_edf_header,
)
from ecgarchive.formats.fields import check_extent, round_half_up, salvage_or_refuse
from ecgarchive.formats.options import ReadOptions
from ecgarchive.formats.placing import empty_pieces, place_samples
from ecgarchive.recording import RecordingInfo, Source

_RANGE_FIELDS = ("physical_min", "physical_max", "digital_min", "digital_max")
# The version alone would also match a table of text that starts with a 0.
_EDF_START = re.compile(rb"0[ \0]{7}[^\n]{176} *\d+[ \0][^\n]{56}", re.DOTALL)


def recognises(path: Path, head: bytes) -> bool:
    if head.startswith(BDF_VERSION):
        return True
    header_bytes = head[184:192].strip(b" \0")
    if _EDF_START.match(head) and header_bytes.isdigit() and int(header_bytes) % 256 == 0:
        return True
    return head.startswith(b"0       ") and path.suffix.lower() == ".edf"


def open_source(path: Path, options: ReadOptions) -> Source:
    return EdfSource(path, options)


class EdfSource:
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.warnings: list[str] = []
        self._path, self._header = path, read_edf_header(path)
        header = self._header
        self._records = self._count_records(options)
        self._signals = self._ordinary_signals()
        timeline = read_timeline(path, header, self._records, self.warnings)
        self._first_records = [record for record, _ in timeline.stretches] + [self._records]
        onsets = [Fraction(onset, NANOSECONDS) for _, onset in timeline.stretches]
        self._places = self._place_stretches(onsets)
        channels = tuple(self._describe(index) for index in self._signals)
        self._invalid = [
            _sample_spans(timeline.invalid.get(index, []), channel.rate)
            for index, channel in zip(self._signals, channels, strict=True)
        ]
        annotations = timeline.annotations()
        if not channels and not annotations:
            raise SourceError(f"{path} has no samples and no annotations.")
        fields: dict[str, Any] = dict(header.fields)
        if len(onsets) > 1:
            fields["stretches"] = [
                {"first_record": record, "nanoseconds": onset} for record, onset in timeline.stretches
            ]
        self.info = RecordingInfo(
            name=path.stem,
            format="bdf" if header.version == BDF_VERSION else "edf",
            channels=channels,
            start=self._start(timeline.origin, fields),
            patient=header.patient,
            header=fields,
            annotations=annotations,
            files=(path,),
        )

    def read(self, start: Fraction, stop: Fraction) -> list[Channel]:
        pieces = empty_pieces(self.info.channels, start, stop)
        counts = [self._header.counts[index] for index in self._signals]
        wanted = [(piece, count) for piece, count in zip(pieces, counts, strict=True) if len(piece)]
        if not wanted:
            return pieces
        low = min(self._record_at(piece.first, count) for piece, count in wanted)
        high = max(self._record_at(piece.first + len(piece) - 1, count) for piece, count in wanted) + 1
        stored = self._read_records(low, high)
        begin = bisect.bisect_right(self._first_records, low) - 1
        for stretch in range(begin, bisect.bisect_left(self._first_records, high)):
            origin, end = self._first_records[stretch : stretch + 2]
            first, last = max(origin, low), min(end, high)
            for piece, count, values in zip(pieces, counts, stored, strict=True):
                place = self._places[count][stretch] + (first - origin) * count
                place_samples(piece, values[(first - low) * count : (last - low) * count], place, None)
        for piece, spans in zip(pieces, self._invalid, strict=True):
            within = np.clip(spans - piece.first, 0, len(piece))
            for first, last in within[within[:, 0] < within[:, 1]].tolist():
                piece.valid[first:last] = False
        return pieces

    def _record_at(self, sample: int, count: int) -> int:
        """The data record that holds this sample or, in a gap, the last one before it."""
        stretch = bisect.bisect_right(self._places[count], sample) - 1
        record = self._first_records[stretch] + (sample - self._places[count][stretch]) // count
        return min(record, self._first_records[stretch + 1] - 1)

    def _read_records(self, first: int, stop: int) -> list[NDArray[np.integer]]:
        """edfio would load a whole BDF file, so it is given these records under a header of their own."""
        import edfio

        header = self._header
        with self._path.open("rb") as file:
            file.seek(header.size + first * header.record_bytes)
            data = file.read((stop - first) * header.record_bytes)
        if len(data) < (stop - first) * header.record_bytes:
            raise SourceError(f"{self._path} became shorter while it was read. Try again.")
        fields = {"records": str(stop - first), "record_duration": "1"}
        layout = [{"samples_per_record": str(count)} for count in header.counts]
        read: Any = edfio.read_bdf if header.version == BDF_VERSION else edfio.read_edf
        signals = read(pack_header(header.version, fields, layout) + data).signals
        return [signals[index].digital for index in self._signals]

    def _count_records(self, options: ReadOptions) -> int:
        header = self._header
        held, rest = divmod(self._path.stat().st_size - header.size, header.record_bytes)
        # Some recorders that were interrupted leave 0, not the -1 that the standard asks for.
        if header.records <= 0:
            if not held:
                raise SourceError(f"{self._path} holds no whole data record.")
            self.warnings.append(
                f"The header gives {header.records} for the number of data records; the file holds {held}"
                + (f", and {rest} bytes of one more, which are left out." if rest else ".")
            )
            return held
        if held < header.records:
            self.warnings.append(salvage_or_refuse(self._path, header.records, held, "data records", options))
            return held
        if extra := (held - header.records) * header.record_bytes + rest:
            self.warnings.append(
                f"{extra} bytes after the header's {header.records} data records are left out."
            )
        return header.records

    def _ordinary_signals(self) -> list[int]:
        indices = []
        for index, signal in enumerate(self._header.signals):
            if signal["label"] in ANNOTATION_LABELS:
                continue
            if self._header.counts[index]:
                indices.append(index)
            else:
                self.warnings.append(f"Signal {signal['label']!r} has no samples and is left out.")
        if indices and not self._header.duration:
            raise SourceError(
                f"{self._path} has data records of no duration, so its signals have no sampling rate. "
                "Samples at irregular times are not supported."
            )
        return indices

    def _place_stretches(self, onsets: list[Fraction]) -> dict[int, list[int]]:
        """The first sample of each stretch, for each number of samples in a data record."""
        places, furthest = {}, Fraction(0)
        for count in {self._header.counts[index] for index in self._signals}:
            rate = count / self._header.duration
            places[count] = [round_half_up(onset * rate) for onset in onsets]
            shifts = (abs(place / rate - onset) for place, onset in zip(places[count], onsets, strict=True))
            furthest = max(furthest, *shifts)
        if furthest > Fraction(1, 10**6):
            self.warnings.append(
                f"After a gap, samples fall between the sampling times before it; they are stored at the "
                f"nearest, up to {float(furthest):.6f} s away. The header keeps the exact times."
            )
        return places

    def _describe(self, index: int) -> ChannelInfo:
        signal, count = self._header.signals[index], self._header.counts[index]
        name, unit = signal["label"] or f"signal {index + 1}", signal["unit"]
        rate = count / self._header.duration
        length = self._places[count][-1] + (self._records - self._first_records[-2]) * count
        check_extent(self._path, rate, length)
        bits = 8 * self._header.sample_bytes
        numbers = [number for key in _RANGE_FIELDS if (number := number_in(signal[key])) is not None]
        if len(numbers) < 4 or numbers[0] == numbers[1] or numbers[2] == numbers[3]:
            self.warnings.append(
                "Signal {!r} maps digital {digital_min!r} to {digital_max!r} on physical {physical_min!r} to "
                "{physical_max!r}, which is no calibration. Its integers are stored without a unit.".format(
                    name, **signal
                )
            )
            return ChannelInfo(name=name, rate=rate, length=length, resolution=bits, header=signal)
        physical_min, physical_max, digital_min, digital_max = numbers
        gain = (digital_max - digital_min) / (physical_max - physical_min)
        return ChannelInfo(
            name=name,
            rate=rate,
            length=length,
            unit=unit,
            gain=float(gain),
            baseline=float(digital_min - physical_min * gain),
            resolution=min(max(int(abs(digital_max - digital_min)).bit_length(), 1), bits),
            header={key: text for key, text in signal.items() if text and key not in ("label", "unit")},
        )

    def _start(self, origin: int, fields: dict[str, Any]) -> datetime | None:
        delay = timedelta(microseconds=(origin + 500) // 1000)
        try:
            start = self._header.start()
            if isinstance(start, datetime):
                return start + delay
        except (ValueError, OverflowError):
            self.warnings.append(
                f"The start {fields['start_date']!r} {fields['start_time']!r} is no date and time; "
                "the record has no start time."
            )
            return None
        fields["base_time"] = (datetime.combine(date(2000, 1, 1), start) + delay).time().isoformat()
        return None


def _sample_spans(spans: list[tuple[int, int]], rate: Fraction) -> NDArray[np.int64]:
    times = np.array(spans, dtype=np.int64).reshape(-1, 2).cumsum(axis=1)
    return np.rint(times * float(rate / NANOSECONDS)).astype(np.int64)
