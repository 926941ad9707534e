"""Decides whether and where a source continues a record."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction

from ecgarchive.archive.catalog.record import Record
from ecgarchive.channels import ChannelInfo
from ecgarchive.errors import UsageError
from ecgarchive.recording import RecordingInfo
from ecgarchive.times import format_seconds, seconds_into


@dataclass(frozen=True)
class Placement:
    offset: Fraction
    """Seconds into the record at which the source begins."""
    firsts: tuple[int, ...]
    """The same as a sample of each channel."""
    warnings: tuple[str, ...] = ()


def place_after(record: Record, info: RecordingInfo, start: Fraction | datetime | None) -> Placement:
    """At `start`, else at the source's own start time, else directly after the record."""
    _check_match(record, info)
    end = max(channel.duration for channel in record.channels)
    warnings = []
    if start is None and info.start is not None and record.start is None:
        warnings.append(
            "The record has no start time, so the source was put directly after it, whatever its own."
        )
    elif start is None:
        start = info.start
    wanted = end if start is None else seconds_into(record.start, start)
    firsts = tuple(round(wanted * channel.rate) for channel in record.channels)
    for first, channel in zip(firsts, record.channels, strict=True):
        if first < channel.length:
            raise UsageError(
                f"{info.name} begins at {format_seconds(wanted)} of record {record.id!r} and so "
                "overlaps it: the "
                f"record runs to {format_seconds(end)}. If the source's clock is wrong, give --start."
            )
    times = [first / channel.rate for first, channel in zip(firsts, record.channels, strict=True)]
    if (moved := max(abs(time - wanted) for time in times)) > Fraction(1, 10**6):
        warnings.append(
            f"The source was moved by {float(moved) * 1000:.3g} ms, onto the record's sample times."
        )
    fastest = max(range(len(times)), key=lambda position: record.channels[position].rate)
    return Placement(times[fastest], firsts, tuple(warnings))


def _check_match(record: Record, info: RecordingInfo) -> None:
    ours = [_describe(channel, -1) for channel in record.channels]
    theirs = [_describe(channel, 0) for channel in info.channels]
    if not ours or not info.duration:
        raise UsageError("Only a source with samples can be appended, and only to a record with samples.")
    if ours != theirs:
        raise UsageError(
            f"The channels of {info.name} do not match those of record {record.id!r}. The record has "
            f"{'; '.join(ours)}. The source has {'; '.join(theirs)}. Ingest it as a record of its own."
        )
    if None not in (record.patient, info.patient) and record.patient != info.patient:
        raise UsageError(
            f"{info.name} is of patient {info.patient!r}, and record {record.id!r} of {record.patient!r}. "
            "If they are the same person, give the record's patient with --patient."
        )


def _describe(channel: ChannelInfo, calibration: int) -> str:
    _, gain, baseline = channel.calibrations[calibration]
    scale = f"gain {float(gain)!r}/{channel.unit}, baseline {baseline + 0.0!r}"
    return f"{channel.name} ({channel.rate} Hz, {scale})"
