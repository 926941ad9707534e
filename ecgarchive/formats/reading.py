"""What the readers of ISHNE, SCP-ECG, XML and text have in common."""

from __future__ import annotations

import codecs
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecgarchive.channels import INT32_MAX, INT32_MIN, Channel, ChannelInfo
from ecgarchive.errors import SourceError, UsageError
from ecgarchive.formats.fields import check_channel_count, check_extent, decode_text
from ecgarchive.formats.limits import MAX_RESTING_SAMPLES

STANDARD_LEADS = ("I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6")
_SPELLINGS = {name.upper(): name for name in (*STANDARD_LEADS, "-aVR")} | {"AVRNEG": "-aVR"}

# UTF-32 first, as its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the name of the file before whatever is found wrong with it."""
    try:
        yield
    except (SourceError, UsageError) as error:
        named = str(error).startswith(f"{path} claims")
        raise SourceError(str(error) if named else f"{path}: {error}") from None
    except (FileNotFoundError, IsADirectoryError) as error:
        raise SourceError(f"{path}: {error.strerror}.") from None


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zero bytes of UTF-16 without one."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:512:2], head[1:512:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.7 * len(high) and low.count(0) <= 0.02 * len(low):
            return encoding
    return None


def check_encoding(encoding: str) -> str:
    try:
        "0".encode(encoding)
    except (LookupError, ValueError):
        raise SourceError(f"{encoding!r} is no known encoding. Give one, as in --encoding cp1252.") from None
    return encoding


def plain_lead_name(name: str) -> str:
    return _SPELLINGS.get(name.upper(), name)


def median_name(lead: str) -> str:
    return f"{lead} (median)"


@dataclass(frozen=True)
class Lead:
    """One lead of a short ECG, as its file describes it."""

    name: str
    samples: NDArray[Any]
    rate: Fraction
    step: Fraction
    """`unit`s in one step of the integers."""
    unit: str = "uV"
    baseline: Fraction = Fraction(0)
    delay: int = 0
    """Samples from the start of the recording to that of this lead."""
    resolution: int = 16
    header: Mapping[str, Any] = field(default_factory=dict)


def channels_of(path: Path, leads: list[Lead]) -> list[Channel]:
    """The leads on one time axis, with a gap before each that starts late."""
    if not any(lead.samples.size for lead in leads):
        raise SourceError("it holds no waveform. Export the ECG again with its waveforms.")
    delays = sum(lead.delay for lead in leads)
    if delays > MAX_RESTING_SAMPLES:
        raise SourceError(f"its leads start {delays} samples late; the limit is {MAX_RESTING_SAMPLES}.")
    check_channel_count(path, len(leads))
    return [_channel_of(path, lead) for lead in leads]


def _channel_of(path: Path, lead: Lead) -> Channel:
    length = lead.delay + lead.samples.size
    check_extent(path, lead.rate, length)
    if lead.step == 0:
        raise SourceError(f"lead {lead.name} has an amplitude scale of 0, so its samples mean nothing.")
    low, high = int(lead.samples.min(initial=0)), int(lead.samples.max(initial=0))
    if low < INT32_MIN or high > INT32_MAX:
        raise SourceError(f"lead {lead.name} has values that do not fit a signed 32-bit integer.")
    digital, valid = np.zeros(length, dtype=np.int32), np.zeros(length, dtype=bool)
    digital[lead.delay :], valid[lead.delay :] = lead.samples, True
    info = ChannelInfo(
        name=lead.name,
        rate=lead.rate,
        length=length,
        unit=lead.unit,
        gain=float(1 / lead.step),
        baseline=float(lead.baseline),
        resolution=max(lead.resolution, (high - low).bit_length()),
        header=lead.header,
    )
    return Channel.of(info, digital, valid)


def terminated_text(raw: bytes, encoding: str = "utf-8") -> str:
    """Text up to its NUL. What `encoding` cannot read is taken as Latin-1, which loses no byte."""
    raw = raw.split(b"\0")[0]
    try:
        return raw.decode(encoding).strip()
    except UnicodeDecodeError:
        return decode_text(raw).strip()
