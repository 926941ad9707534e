"""One export: what to write, read in chunks, and what had to be done to make it fit."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from ecgarchive.annotations import COMMENT_LABEL, DETECTED, Annotations
from ecgarchive.channels import Channel, ChannelInfo, true_runs
from ecgarchive.errors import ExportError
from ecgarchive.formats.fields import EVENTS
from ecgarchive.recording import RecordingInfo, Source

CHUNK_SAMPLES = 1 << 21

_SPELLED = str.maketrans({"µ": "u", "μ": "u", "Ω": "Ohm", "°": "deg", "ß": "ss", "±": "+/-", "≤": "<="})
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]+")


@dataclass
class Contents:
    """What a first pass finds in one channel."""

    low: int | None = None
    high: int | None = None
    """The least and greatest valid sample, if any is valid."""
    invalid: int = 0
    spans: list[list[int]] = field(default_factory=list)
    """Where each run of invalid samples starts and stops, if that was asked for."""

    def fits(self, low: int, high: int) -> bool:
        return self.low is None or self.high is None or low <= self.low <= self.high <= high

    def add_span(self, first: int, stop: int) -> None:
        if self.spans and self.spans[-1][1] == first:
            self.spans[-1][1] = stop
        else:
            self.spans.append([first, stop])


@dataclass
class Job:
    source: Source
    bound: str | None = None
    digital: bool = False
    offset: Fraction = Fraction(0)
    lead_in: Fraction = Fraction(0)
    """Seconds before the window that are there only so that all channels begin together."""
    is_deidentified: bool = False
    warnings: list[str] = field(default_factory=list)

    @property
    def info(self) -> RecordingInfo:
        return self.source.info

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def chunks(
        self,
        start: Fraction = Fraction(0),
        stop: Fraction | None = None,
        *,
        unit: Fraction | None = None,
        samples: int | None = None,
    ) -> Iterator[tuple[Fraction, Fraction, list[Channel]]]:
        """Consecutive stretches with their start and stop, each a whole number of `unit` seconds long."""
        if not self.info.channels:
            return
        stop = self.info.duration if stop is None else stop
        unit = unit or 1 / max(channel.rate for channel in self.info.channels)
        per_unit = sum(channel.rate for channel in self.info.channels) * unit
        step = unit * max((samples or CHUNK_SAMPLES) // per_unit, 1)
        while start < stop:
            end = min(start + step, stop)
            yield start, end, self.source.read(start, end)
            start = end

    def survey(self, *, spans: bool = False) -> list[Contents]:
        found = [Contents() for _ in self.info.channels]
        for start, _, pieces in self.chunks():
            for info, contents, piece in zip(self.info.channels, found, pieces, strict=True):
                values = piece.digital if piece.valid.all() else piece.digital[piece.valid]
                if values.size:
                    low, high = int(values.min()), int(values.max())
                    contents.low = low if contents.low is None else min(contents.low, low)
                    contents.high = high if contents.high is None else max(contents.high, high)
                contents.invalid += len(piece) - values.size
                if spans and values.size < len(piece):
                    for first, stop in (true_runs(~piece.valid) + info.index_at(start)).tolist():
                        contents.add_span(first, stop)
        return found

    def require_one_calibration(self, format: str) -> None:
        for channel in self.info.channels:
            if channel.recalibrations:
                seconds = float(self.offset + channel.recalibrations[0].first / channel.rate)
                raise ExportError(
                    f"The calibration of {channel.name!r} changes at {seconds:.10g} s, "
                    f"and {format} has one for each channel. "
                    "Export as WFDB or NPZ, or a window without a change."
                )

    def warn_of_padding(self, channel: ChannelInfo, length: int, reason: str) -> None:
        if length > channel.length:
            self.warn(
                f"{channel.name!r} is padded from {channel.length} to {length} samples, {reason}. "
                "The padding is marked invalid."
            )

    def warn_of_new_marker(self, channel: ChannelInfo, contents: Contents, marker: int) -> None:
        if contents.invalid and channel.marker != marker:
            self.warn(f"The {contents.invalid} invalid samples of {channel.name!r} are written as {marker}.")

    def clock(self, format: str) -> tuple[date | None, time | None]:
        """The start as far as it is known, for a format that has no time zone."""
        start = self.info.start
        if start is None:
            try:
                base = datetime.combine(date(2000, 1, 1), time.fromisoformat(self.info.header["base_time"]))
            except (KeyError, TypeError, ValueError):
                return None, None
            return None, (base + timedelta(seconds=float(self.offset))).time()
        if start.tzinfo is not None:
            self.warn(f"{format} has no time zone; the start is written as local time, without {start:%z}.")
        return start.date(), start.time()

    def fitted(self, text: str, width: int, what: str) -> str:
        """The text in at most `width` ASCII characters."""
        spelled = one_line(text).translate(_SPELLED)
        letters = (c for c in unicodedata.normalize("NFKD", spelled) if not unicodedata.combining(c))
        result = "".join(letters).encode("ascii", "replace").decode()[:width].strip()
        if result != text.translate(_SPELLED).strip():
            self.warn(f"The {what} {text!r} is written as {result!r}.")
        return result

    def annotation_texts(self) -> list[tuple[Fraction, Iterator[tuple[int, int, str]]]]:
        """Each annotator's rate with its ticks, durations and texts, for formats that have only text."""
        annotators = [annotator for annotator in self.info.annotations if len(annotator)]
        for annotator in annotators:
            if annotator.channel.any() or annotator.subtype.any() or annotator.number.any():
                self.warn(f"The channel, subtype and number fields of {annotator.source!r} are not written.")
        return [(annotator.rate, _as_texts(annotator, len(annotators) == 1)) for annotator in annotators]


def _as_texts(annotator: Annotations, is_alone: bool) -> Iterator[tuple[int, int, str]]:
    # Events read from such a format go back as they came; detected beats must not pass for a person's.
    is_bare = annotator.source == EVENTS or (is_alone and annotator.source != DETECTED)
    prefix = "" if is_bare else f"{annotator.source}: "
    for tick, duration, label, padded in zip(
        annotator.tick, annotator.duration, annotator.label, annotator.note, strict=True
    ):
        note = padded.rstrip("\0")
        text = note if label == COMMENT_LABEL and note else f"{label} {note}".strip()
        yield int(tick), int(duration), prefix + (text or COMMENT_LABEL)


def one_line(text: str) -> str:
    return _CONTROL.sub(" ", text).strip()


def plain_decimal(value: float | Fraction) -> str:
    """The shortest decimal that reads back as this float, with no exponent."""
    return np.format_float_positional(float(value) + 0.0, unique=True, trim="-")


def interleave(
    columns: list[NDArray[np.int32]], counts: list[int], rows: int, fill: int
) -> NDArray[np.int32]:
    """Frames or data records: each row has `counts` samples of each channel, and `fill` past its end."""
    table = np.empty((rows, sum(counts)), dtype="<i4")
    first = 0
    for values, count in zip(columns, counts, strict=True):
        if values.size < rows * count:
            values = np.pad(values, (0, rows * count - values.size), constant_values=fill)
        table[:, first : first + count] = values.reshape(rows, count)
        first += count
    return table


def little_endian(table: NDArray[np.int32], width: int) -> NDArray[np.uint8]:
    """Rows of samples as rows of bytes, `width` for each sample."""
    if width == 3:
        return table.view(np.uint8).reshape(len(table), -1, 4)[:, :, :3].reshape(len(table), -1)
    return table.astype(f"<i{width}").view(np.uint8)
