"""WFDB header files, after header(5) of the WFDB Applications Guide.

The wfdb package's own parser is not used: it drops what is not ASCII, so that µV becomes V, and it
reads the rest of a line with a malformed field as the signal's name.
"""

from __future__ import annotations

import codecs
import math
import re
from dataclasses import dataclass
from datetime import date, datetime, time
from fractions import Fraction
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from ecgarchive.errors import SourceError
from ecgarchive.formats.fields import check_channel_count, decode_text, written_rate
from ecgarchive.formats.limits import MAX_HEADER_BYTES
from ecgarchive.formats.reading import marked_encoding

NO_FILE = "~"
"""The name of a segment that is a gap, and of the file of a signal that is not stored."""
FORMAT_BITS = {0: 16, 8: 32, 16: 16, 24: 24, 32: 32, 61: 16, 80: 8, 160: 16, 212: 12, 310: 10, 311: 10}
FORMAT_BITS |= {508: 8, 516: 16, 524: 24}
DIFFERENCES = 8
EXACT_BASELINE = "Exact baseline of signal {}: "
"""A comment of ours, since a signal line can hold only a whole number."""
_DEFAULT_GAIN = 200.0
_DEFAULT_RATE = "250"

_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d{1,3})?"
_RECORD_START = re.compile(r"[^\s/,;]+(?:/(\d{1,9}))?\s+(\d{1,18})(?:\s|$)")
_FREQUENCY = re.compile(rf"({_NUMBER})(?:/{_NUMBER}(?:\({_NUMBER}\))?)?")
_STORAGE = re.compile(r"(\d{1,3})(?:x(\d{1,9}))?(?::(\d{1,9}))?(?:\+(\d{1,18}))?")
_GAIN = re.compile(rf"({_NUMBER})(?:\(({_NUMBER})\))?(?:/(\S*))?")
_INTEGER = re.compile(r"[-+]?\d{1,18}")
_TIME = re.compile(r"(?:(?:(\d\d?):)?(\d\d?):)?(\d\d?)(?:\.(\d*))?")
_DATE = re.compile(r"(\d\d?)/(\d\d?)/(\d{4})")
_EXACT_BASELINE = re.compile(EXACT_BASELINE.format(r"(\d{1,4})") + f"({_NUMBER})")
_LINE_END = re.compile(r"\r\n?|\n")


class Signal(NamedTuple):
    file: str
    format: int
    per_frame: int
    skew: int
    offset: int
    gain: float
    is_calibrated: bool
    baseline: float
    unit: str
    resolution: int
    zero: int
    initial: int
    checksum: int | None
    name: str

    @property
    def is_stored(self) -> bool:
        return self.format != 0 and self.file != NO_FILE

    @property
    def marker(self) -> int | None:
        return None if self.format == DIFFERENCES else -(1 << FORMAT_BITS[self.format] - 1)


@dataclass(frozen=True)
class Header:
    path: Path
    text: str
    rate: Fraction
    """Frames a second."""
    frames: int | None
    clock: str
    """The base time and date as written."""
    signal_count: int
    signals: tuple[Signal, ...]
    segments: tuple[tuple[str, int], ...]
    comments: tuple[str, ...]

    def start(self) -> datetime | time | None:
        """Raises ValueError where the time or date is malformed."""
        if not self.clock:
            return None
        time_text, _, date_text = self.clock.partition(" ")
        if not (clock := _TIME.fullmatch(time_text)):
            raise ValueError(time_text)
        hour, minute, second = (int(part or 0) for part in clock.groups()[:3])
        time_of_day = time(hour, minute, second, int((clock[4] or "").ljust(6, "0")[:6]))
        if not date_text.strip("0/"):
            return time_of_day
        if not (day := _DATE.fullmatch(date_text)):
            raise ValueError(date_text)
        return datetime.combine(date(int(day[3]), int(day[2]), int(day[1])), time_of_day)


def looks_like_header(head: bytes) -> bool:
    """Whether a record line is followed by a signal or segment line. A table of numbers is not."""
    lines = (line.strip() for line in _LINE_END.split(_decode(head)))
    content = (line for line in lines if line and not line.startswith("#"))
    record = _RECORD_START.match(next(content, ""))
    fields = next(content, "").split()
    if not record or len(fields) < 2:
        return False
    if record[1]:
        return len(fields) == 2 and fields[1].isdigit() and "/" not in fields[0]
    storage = _STORAGE.fullmatch(fields[1])
    names_a_file = re.search(r"\.\w*[A-Za-z]|^~$", fields[0])
    return bool(storage and int(storage[1]) in FORMAT_BITS and names_a_file)


def named_files(path: Path) -> set[str]:
    """The signal files or segment headers that a header names, found without parsing all of it."""
    try:
        if not path.is_file():
            return set()
        with path.open("rb") as file:
            text = _decode(file.read(min(path.stat().st_size, MAX_HEADER_BYTES)))
    except OSError:
        return set()
    lines = (line.strip() for line in _LINE_END.split(text))
    content = [line for line in lines if line and line[0] != "#"]
    if not content or not (record := _RECORD_START.match(content[0])):
        return set()
    rows = (line.split(None, 2) for line in content[1:])
    return {row[0] + (".hea" if record[1] else "") for row in rows if len(row) > 1 and row[1][0].isdigit()}


def read_header(path: Path) -> Header:
    if not path.is_file():
        raise SourceError(f"The header {path} is missing. Put it beside the record's other files.")
    if (size := path.stat().st_size) > MAX_HEADER_BYTES:
        raise SourceError(f"{path} has {size:,} bytes; the limit for a header is {MAX_HEADER_BYTES:,}.")
    text = _decode(path.read_bytes())
    # DOS ended text with Ctrl-Z, and tape copies pad it with NULs.
    stripped = (line.strip() for line in _LINE_END.split(text.rstrip("\x1a\0")))
    lines = [(number, line) for number, line in enumerate(stripped, 1) if line]
    content = [(number, line) for number, line in lines if not line.startswith("#")]
    if not content:
        raise SourceError(f"{path} is no WFDB header: it has no record line.")
    number, line = content[0]
    try:
        if not (record := _RECORD_START.match(line)):
            raise ValueError("expected a record's name and its number of signals")
        signal_count, is_segmented = int(record[2]), record[1] is not None
        check_channel_count(path, signal_count)
        fields = line.split()[2:]
        if not (frequency := _FREQUENCY.fullmatch(fields[0] if fields else _DEFAULT_RATE)):
            raise ValueError(f"{fields[0][:40]!r} is no sampling frequency")
        rate = written_rate(frequency[1])
        frames = _count(fields[1]) if len(fields) > 1 else 0
        expected = int(record[1]) if is_segmented else signal_count
        if len(content) - 1 != expected:
            things = "segments" if is_segmented else "signals"
            raise ValueError(f"it announces {expected} {things}, but {len(content) - 1} lines follow")
        signals, segments = [], []
        for index in range(expected):
            number, line = content[index + 1]
            if is_segmented:
                segments.append(_parse_segment(line))
            else:
                signals.append(_parse_signal(line, index))
    except ValueError as error:
        raise SourceError(f"Line {number} of the WFDB header {path} is malformed: {error}.") from None
    comments = [line.lstrip("#").strip() for _, line in lines if line.startswith("#")]
    _apply_exact_baselines(signals, comments)
    return Header(
        path=path,
        text=text,
        rate=rate,
        frames=frames or None,
        clock=" ".join(fields[2:]),
        signal_count=signal_count,
        signals=tuple(signals),
        segments=tuple(segments),
        comments=tuple(comments),
    )


def _decode(raw: bytes) -> str:
    """An editor may have saved the header with a byte-order mark."""
    encoding = marked_encoding(raw)
    if encoding not in (None, "utf-8-sig"):
        return raw.decode(str(encoding), errors="replace")
    return decode_text(raw.removeprefix(codecs.BOM_UTF8))


def _apply_exact_baselines(signals: list[Signal], comments: list[str]) -> None:
    """Such a comment is used up, and counts only while the signal line still agrees with it."""
    others = []
    for comment in comments:
        match = _EXACT_BASELINE.fullmatch(comment)
        index, baseline = (int(match[1]), float(match[2])) if match else (len(signals), 0.0)
        if index < len(signals) and abs(baseline - signals[index].baseline) <= 0.5:
            signals[index] = signals[index]._replace(baseline=baseline)
        else:
            others.append(comment)
    comments[:] = others


def _parse_segment(line: str) -> tuple[str, int]:
    fields = line.split()
    if len(fields) != 2:
        raise ValueError("expected a segment's name and its length")
    return _local_name(fields[0]), _count(fields[1])


def _parse_signal(line: str, index: int) -> Signal:
    fields = line.split(None, 8)
    if len(fields) < 2 or not (storage := _STORAGE.fullmatch(fields[1])):
        raise ValueError("expected a file name and a signal format")
    format, per_frame, skew, offset = (int(part or 0) for part in storage.groups())
    if format not in FORMAT_BITS:
        raise ValueError(f"there is no signal format {format}")
    scale = _GAIN.fullmatch(fields[2] if len(fields) > 2 else "0")
    if not scale or not math.isfinite(float(scale[1]) + float(scale[2] or 0)):
        raise ValueError(f"{fields[2][:40]!r} is not of the form gain(baseline)/unit")
    numbers: list[int] = []
    for text in fields[3:8]:
        if not _INTEGER.fullmatch(text):
            # Some writers leave out the numbers before the name; a malformed number is another matter.
            if not text[0].isalpha():
                raise ValueError(f"{text[:40]!r} is no integer")
            break
        numbers.append(int(text))
    resolution, zero = [*numbers, 0, 0][:2]
    if not 0 <= resolution <= 32:
        raise ValueError(f"a resolution of {resolution} bits is not possible")
    return Signal(
        file=_local_name(fields[0]),
        format=format,
        per_frame=per_frame or 1,
        skew=skew,
        offset=offset,
        gain=float(scale[1]) or _DEFAULT_GAIN,
        is_calibrated=bool(float(scale[1])),
        baseline=float(scale[2] or zero),
        unit=scale[3] or "mV",
        resolution=resolution or _default_resolution(format),
        zero=zero,
        initial=numbers[2] if len(numbers) > 2 else zero,
        checksum=numbers[3] if len(numbers) > 3 else None,
        name=" ".join(fields[3 + len(numbers) :]) or f"signal {index}",
    )


def _default_resolution(format: int) -> int:
    bits = 10 if format == DIFFERENCES else FORMAT_BITS[format]
    return min(bits, 12) if bits <= 16 else bits


def _count(text: str) -> int:
    if not _INTEGER.fullmatch(text) or int(text) < 0:
        raise ValueError(f"{text[:40]!r} is no number of samples")
    return int(text)


def _local_name(name: str) -> str:
    """A header from outside must not pull other files of this machine into the archive."""
    if "\\" in name or ":" in name or "\0" in name or name[0] == "/" or ".." in PurePosixPath(name).parts:
        raise ValueError(f"{name[:80]!r} is not a file in the header's folder")
    return name
