"""EDF+C and BDF+C. Gaps and padding are marked by annotations, since many readers refuse EDF+D."""

from __future__ import annotations

import heapq
import math
import re
from array import array
from collections.abc import Iterable, Iterator
from datetime import date, time
from fractions import Fraction
from itertools import chain, pairwise

import numpy as np
from numpy.typing import NDArray

from ecgarchive.errors import ExportError
from ecgarchive.formats.edf_annotations import INVALID_NOTE
from ecgarchive.formats.edf_header import (
    ANNOTATION_LABELS,
    BDF_VERSION,
    EDF_VERSION,
    FILE_FIELDS,
    MONTHS,
    SIGNAL_FIELDS,
    UNKNOWN_DATE,
    pack_header,
)
from ecgarchive.formats.writers.edf_scaling import range_fields, record_duration
from ecgarchive.formats.writers.job import Contents, Job, interleave, little_endian, plain_decimal
from ecgarchive.formats.writers.staging import Staging

# EDFlib reads times to 100 ns.
_TICKS = 10**7
_DELIMITERS = re.compile(r"[\x00\x14\x15]")


def write_edf(job: Job, staging: Staging) -> None:
    _write(job, staging, "EDF", EDF_VERSION, 2)


def write_bdf(job: Job, staging: Staging) -> None:
    _write(job, staging, "BDF", BDF_VERSION, 3)


def _write(job: Job, staging: Staging, format: str, version: bytes, width: int) -> None:
    job.require_one_calibration(format)
    channels = job.info.channels
    duration = record_duration(channels, job.info.duration, width) if channels else Fraction(0)
    records = max(math.ceil(job.info.duration / duration), 1) if channels else 1
    counts = [int(channel.rate * duration) for channel in channels]
    found = job.survey(spans=True)
    signals = []
    for channel, contents, count in zip(channels, found, counts, strict=True):
        signal = range_fields(job, channel, contents, 8 * width) | {"samples_per_record": str(count)}
        texts = {key: str(channel.header.get(key, "")) for key in ("transducer", "prefiltering")}
        label = f"_{channel.name}" if channel.name.strip() in ANNOTATION_LABELS else channel.name
        for key, text in (texts | {"label": label, "unit": channel.unit}).items():
            signal[key] = job.fitted(text, SIGNAL_FIELDS[key], key)
        signals.append(signal)
        if contents.invalid:
            job.warn(
                f"{format} has no invalid value: the {contents.invalid} invalid samples of "
                f"{channel.name!r} are marked by annotations, and set to the digital minimum where they "
                "lay outside the range."
            )
        if records * count > channel.length:
            job.warn_of_padding(
                channel, records * count, f"to fill data records of {plain_decimal(duration)} s"
            )
            contents.add_span(channel.length, records * count)
    day, clock = job.clock(format)
    lists = _AnnotationLists(job, found, clock.microsecond if clock else 0, duration, records, width)
    limit = 1 << 8 * width - 1
    signals.append(
        {
            "label": f"{format} Annotations",
            "physical_min": "-1",
            "physical_max": "1",
            "digital_min": str(-limit),
            "digital_max": str(limit - 1),
            "samples_per_record": str(lists.size // width),
        }
    )
    fields = _identification(job, day, clock or time())
    fields |= {"reserved": f"{format}+C", "records": str(records), "record_duration": plain_decimal(duration)}
    ranges = [(int(signal["digital_min"]), int(signal["digital_max"])) for signal in signals[:-1]]
    with staging.main.open("wb") as file:
        file.write(pack_header(version, fields, signals))
        if not channels:
            file.write(lists.rows(0, 1).data)
        for start, stop, pieces in job.chunks(stop=records * duration, unit=duration):
            first, last, columns = int(start / duration), int(stop / duration), []
            for piece, count, (low, high) in zip(pieces, counts, ranges, strict=True):
                values = piece.digital
                if not piece.valid.all():
                    values = np.where((low <= values) & (values <= high), values, np.int32(low))
                columns.append(np.pad(values, (0, (last - first) * count - values.size), constant_values=low))
            samples = little_endian(interleave(columns, counts, last - first, 0), width)
            file.write(np.hstack([samples, lists.rows(first, last)]).tobytes())


def _identification(job: Job, day: date | None, clock: time) -> dict[str, str]:
    patient = re.sub(r"\s", "_", job.info.patient or "X")
    if job.info.patient and patient != job.info.patient:
        job.warn(f"The patient id {job.info.patient!r} is written as {patient!r}.")
    patient = job.fitted(patient, FILE_FIELDS["patient"] - len(" X X X"), "patient id").replace(" ", "_")
    if job.info.comments:
        job.warn("EDF has no place for the record's comments; they are not written.")
    full_date = f"{day.day:02d}-{MONTHS[day.month - 1]}-{day.year:04d}" if day else "X"
    if day and not 1985 <= day.year <= 2084:
        job.warn(
            f"The year {day.year} is in the recording field; readers of plain EDF see only its last digits."
        )
    return {
        "patient": f"{patient or 'X'} X X X",
        "recording": f"Startdate {full_date} X X X"
        + (" Lossy, see the first annotation" if job.bound else ""),
        "start_date": f"{day:%d.%m}.{day.year % 100:02d}" if day else UNKNOWN_DATE,
        "start_time": f"{clock:%H.%M.%S}",
    }


class _AnnotationLists:
    """The annotation signal. Each list carries its own time, so they are spread evenly over the records."""

    def __init__(
        self, job: Job, found: list[Contents], microseconds: int, duration: Fraction, records: int, width: int
    ) -> None:
        self._origin, self._step = microseconds * (_TICKS // 10**6), int(duration * _TICKS)
        timed = [_timed(rate, texts) for rate, texts in job.annotation_texts()]
        for number, (channel, contents) in enumerate(zip(job.info.channels, found, strict=True), 1):
            note = INVALID_NOTE.format(number)
            timed.append(
                _timed(channel.rate, [(first, stop - first, note) for first, stop in contents.spans])
            )
        self._text, ends = bytearray(), array("q", [0])
        for event in chain([(0, 0, job.bound)] if job.bound else [], heapq.merge(*timed)):
            self._text += self._list(*event)
            ends.append(len(self._text))
        offsets = np.frombuffer(ends, dtype=np.int64)
        share = max(math.ceil(offsets[-1] / records), 1)
        self._edges = offsets[
            np.searchsorted(offsets, np.minimum(np.arange(records + 1) * share, offsets[-1]))
        ]
        longest_stamp = len(f"+{int(records * duration) + 1}.0000000\x14\x14\0")
        self.size = math.ceil((longest_stamp + int(np.diff(self._edges).max())) / width) * width
        if self.size // width >= 10 ** SIGNAL_FIELDS["samples_per_record"]:
            raise ExportError("There are too many annotations for EDF. Export as WFDB or NPZ.")

    def rows(self, first: int, stop: int) -> NDArray[np.uint8]:
        edges = self._edges[first : stop + 1].tolist()
        rows = (
            (self._list((first + row) * self._step, 0, "") + self._text[low:high]).ljust(self.size, b"\0")
            for row, (low, high) in enumerate(pairwise(edges))
        )
        return np.frombuffer(b"".join(rows), dtype=np.uint8).reshape(-1, self.size)

    def _list(self, onset: int, duration: int, text: str) -> bytes:
        onset += self._origin
        timing = (
            ("-" if onset < 0 else "+")
            + _seconds(abs(onset))
            + (f"\x15{_seconds(duration)}" if duration else "")
        )
        return f"{timing}\x14{_DELIMITERS.sub(' ', text)}\x14\0".encode("utf-8", "replace")


def _timed(rate: Fraction, rows: Iterable[tuple[int, int, str]]) -> Iterator[tuple[int, int, str]]:
    """Onsets and durations at `rate`, rounded to the nearest tick."""
    above, below = 2 * _TICKS * rate.denominator, rate.numerator
    for onset, duration, text in rows:
        yield (onset * above + below) // (2 * below), (max(duration, 0) * above + below) // (2 * below), text


def _seconds(ticks: int) -> str:
    return f"{ticks // _TICKS}.{ticks % _TICKS:07d}".rstrip("0").rstrip(".")
