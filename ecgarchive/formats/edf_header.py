"""The header of EDF, EDF+ and BDF files (Kemp et al., 1992; Kemp and Olivan, 2003).

Fields stay text until they are needed, so that one malformed field costs no more than itself.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import date, datetime, time
from fractions import Fraction
from pathlib import Path

from ecgarchive.errors import SourceError
from ecgarchive.formats.fields import check_channel_count, decode_text

EDF_VERSION, BDF_VERSION = b"0       ", b"\xffBIOSEMI"
FILE_FIELDS = {
    "patient": 80,
    "recording": 80,
    "start_date": 8,
    "start_time": 8,
    "header_bytes": 8,
    "reserved": 44,
    "records": 8,
    "record_duration": 8,
    "signals": 4,
}
SIGNAL_FIELDS = {
    "label": 16,
    "transducer": 80,
    "unit": 8,
    "physical_min": 8,
    "physical_max": 8,
    "digital_min": 8,
    "digital_max": 8,
    "prefiltering": 80,
    "samples_per_record": 8,
    "reserved": 32,
}
BLOCK = 256
"""Bytes of the header's fixed part, and of each signal's part."""
MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
UNKNOWN_DATE = "01.01.85"
ANNOTATION_LABELS = ("EDF Annotations", "BDF Annotations")

_MAX_RECORD_BYTES = 256 << 20
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d\d?)?")
_THREE_NUMBERS = re.compile(r"(\d\d?)\D+(\d\d?)\D+(\d\d?)")
_FULL_DATE = re.compile(rf"Startdate (\d\d)-({'|'.join(MONTHS)})-(\d{{4}})\b", re.IGNORECASE)


def number_in(text: str) -> Fraction | None:
    text = text.replace(",", ".")
    return Fraction(text) if _NUMBER.fullmatch(text) else None


def pack_header(version: bytes, fields: dict[str, str], signals: list[dict[str, str]]) -> bytes:
    """The header of these ASCII fields, which must fit. Those left out are blank."""
    fields = fields | {"header_bytes": str(BLOCK * (len(signals) + 1)), "signals": str(len(signals))}
    texts = [fields.get(name, "").ljust(width) for name, width in FILE_FIELDS.items()]
    texts += [
        signal.get(name, "").ljust(width) for name, width in SIGNAL_FIELDS.items() for signal in signals
    ]
    return version + "".join(texts).encode("ascii")


@dataclass(frozen=True)
class EdfHeader:
    version: bytes
    fields: dict[str, str]
    signals: list[dict[str, str]]
    counts: list[int]
    """Each signal's samples in one data record."""
    records: int
    """-1 where the recorder never came back to write it."""
    duration: Fraction

    @property
    def sample_bytes(self) -> int:
        return 3 if self.version == BDF_VERSION else 2

    @property
    def size(self) -> int:
        return BLOCK * (len(self.signals) + 1)

    @property
    def record_bytes(self) -> int:
        return sum(self.counts) * self.sample_bytes

    @property
    def variant(self) -> str:
        """C for continuous EDF+, D for discontinuous, and nothing for plain EDF."""
        match = re.match(r"[EB]DF\+([CD])", self.fields["reserved"])
        return match[1] if match else ""

    @property
    def patient(self) -> str | None:
        """The hospital's code. Plain EDF has only free text, which identifies nobody reliably."""
        parts = self.fields["patient"].split()
        is_structured = bool(self.variant) or (len(parts) >= 4 and parts[1] in ("M", "F", "X"))
        return parts[0] if is_structured and parts and parts[0] not in ("X", "-1") else None

    def start(self) -> datetime | time:
        """Only a time where the date was withheld. Raises ValueError where either is malformed."""
        time_of_day = time(*_three_numbers(self.fields["start_time"]))
        if full := _FULL_DATE.match(self.fields["recording"]):
            day = date(int(full[3]), MONTHS.index(full[2].upper()) + 1, int(full[1]))
        elif self.fields["recording"].startswith("Startdate X") and self.fields["start_date"] == UNKNOWN_DATE:
            return time_of_day
        else:
            day_of_month, month, year = _three_numbers(self.fields["start_date"])
            day = date(year + (1900 if year >= 85 else 2000), month, day_of_month)
        return datetime.combine(day, time_of_day)


def read_edf_header(path: Path) -> EdfHeader:
    def whole_number(texts: dict[str, str], name: str, least: int) -> int:
        number = number_in(texts[name])
        if number is None or number.denominator != 1 or number < least:
            raise SourceError(f"{path} is malformed: its header gives {texts[name]!r} for {name}.")
        return int(number)

    with path.open("rb") as file:

        def read_fields(widths: dict[str, int], count: int) -> list[dict[str, str]]:
            rows: list[dict[str, str]] = [{} for _ in range(count)]
            for name, width in widths.items():
                for row in rows:
                    if len(raw := file.read(width)) < width:
                        raise SourceError(f"{path} ends within its header, after {file.tell()} bytes.")
                    row[name] = decode_text(raw).replace("\0", " ").strip()
            return rows

        version = BDF_VERSION if file.read(8) == BDF_VERSION else EDF_VERSION
        (fields,) = read_fields(FILE_FIELDS, 1)
        count = whole_number(fields, "signals", 1)
        check_channel_count(path, count)
        signals = read_fields(SIGNAL_FIELDS, count)
    duration = number_in(fields["record_duration"])
    if duration is None or duration < 0:
        raise SourceError(f"{path} is malformed: its data records last {fields['record_duration']!r} s.")
    counts = [whole_number(signal, "samples_per_record", 0) for signal in signals]
    header = EdfHeader(version, fields, signals, counts, whole_number(fields, "records", -1), duration)
    if whole_number(fields, "header_bytes", 0) != header.size:
        raise SourceError(
            f"{path} is malformed: a header of {count} signals has {header.size} bytes, "
            f"not {fields['header_bytes']}."
        )
    if not 0 < header.record_bytes <= _MAX_RECORD_BYTES:
        raise SourceError(
            f"{path} claims data records of {header.record_bytes:,} bytes; "
            f"1 to {_MAX_RECORD_BYTES:,} are possible."
        )
    return header


def _three_numbers(text: str) -> tuple[int, int, int]:
    if not (match := _THREE_NUMBERS.fullmatch(text)):
        raise ValueError(text)
    return int(match[1]), int(match[2]), int(match[3])
