"""The leads of short ECGs: their plain names, and their way into channels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecgarchive.channels import INT32_MAX, INT32_MIN, Channel, ChannelInfo
from ecgarchive.errors import SourceError
from ecgarchive.formats.fields import check_channel_count, check_extent
from ecgarchive.formats.limits import MAX_RESTING_SAMPLES

STANDARD_LEADS = ("I", "II", "III", "aVR", "aVL", "aVF", "V1", "V2", "V3", "V4", "V5", "V6")
_SPELLINGS = {name.upper(): name for name in (*STANDARD_LEADS, "-aVR")} | {"AVRNEG": "-aVR"}


def plain_lead_name(name: str) -> str:
    return _SPELLINGS.get(name.upper(), name)


def median_name(lead: str) -> str:
    return f"{lead} (median beat)"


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
