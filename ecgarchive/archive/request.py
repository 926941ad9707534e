"""How samples are to be stored. Checked when made, so that a wrong option fails before any file is read."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from fractions import Fraction
from typing import Any

from ecgarchive.archive.parts.documents import Stretch
from ecgarchive.archive.repository import is_plain_text
from ecgarchive.bounds import Bound
from ecgarchive.channels import ChannelInfo
from ecgarchive.codecs.registry import find_codec
from ecgarchive.errors import UsageError
from ecgarchive.formats.options import ReadOptions
from ecgarchive.times import Time, format_seconds, parse_time, seconds_into

Region = str | tuple[Time, Time]
"""A pair of times, or the text FROM..TO."""
LONGEST_ID = 200


@dataclass(frozen=True, kw_only=True)
class Coding:
    codec: str | None = None
    """None for the default, or for the record's own where there is one already."""
    bound: Bound = field(default_factory=Bound)
    keep_exact: Sequence[Region] = ()
    keep_events: bool = False

    def __post_init__(self) -> None:
        if self.codec is not None and find_codec(self.codec).lossy and not self.bound.is_given:
            raise UsageError(
                f"Codec {self.codec} is lossy, so it needs --max-error, --max-prd or --ratio. "
                "With --max-error 0 it stores exactly."
            )
        regions = [self.keep_exact] if isinstance(self.keep_exact, str) else self.keep_exact
        object.__setattr__(self, "keep_exact", tuple(map(_parsed_region, regions)))

    def exact_stretches(self, start: datetime | None, span: Stretch) -> list[Stretch]:
        """The regions as seconds into a record that began at `start`; each must touch `span`."""
        stretches = [
            (seconds_into(start, first), seconds_into(start, stop))
            for first, stop in map(_parsed_region, self.keep_exact)
        ]
        for first, stop in stretches:
            if not max(first, span[0]) < min(stop, span[1]):
                raise UsageError(
                    f"--keep-exact {format_seconds(first)}..{format_seconds(stop)} covers nothing: "
                    "the samples run "
                    f"from {format_seconds(span[0])} to {format_seconds(span[1])}."
                )
        return stretches


@dataclass(frozen=True)
class IngestRequest:
    coding: Coding = field(default_factory=Coding)
    reading: ReadOptions = field(default_factory=ReadOptions)
    patient: str | None = None
    record_id: str | None = None
    start: Time | None = None
    append_to: str | None = None

    def __post_init__(self) -> None:
        check_id(self.record_id, "record id")
        check_id(self.patient, "patient id")
        if self.record_id is not None and self.append_to is not None:
            raise UsageError("--id names a new record and --append-to an old one; give only one of them.")
        if self.append_to is None and isinstance(self.placed_at, Fraction):
            raise UsageError("--start must be an ISO date and time, such as 2031-05-04T10:44:18.")

    @property
    def placed_at(self) -> Fraction | datetime | None:
        return None if self.start is None else parse_time(self.start)


def coding_of(
    codec: str | None = None,
    max_error: int | str | None = None,
    max_prd: float | None = None,
    prd_kind: str = "mean",
    ratio: float | None = None,
    keep_exact: Sequence[Region] = (),
    keep_events: bool = False,
) -> Coding:
    bound = Bound(max_error, max_prd, prd_kind, ratio)
    return Coding(codec=codec, bound=bound, keep_exact=keep_exact, keep_events=keep_events)


def ingest_request(
    patient: str | None = None,
    record_id: str | None = None,
    start: Time | None = None,
    append_to: str | None = None,
    read_options: ReadOptions | None = None,
    **coding: Any,
) -> IngestRequest:
    return IngestRequest(
        coding_of(**coding), read_options or ReadOptions(), patient, record_id, start, append_to
    )


def check_id(text: str | None, what: str) -> None:
    if text is not None and not (is_plain_text(text) and text.strip() and len(text) <= LONGEST_ID):
        raise UsageError(
            f"A {what} must be text of 1 to {LONGEST_ID} characters with no control characters, not {text!r}."
        )


def unit_warnings(bound: Bound, channels: Iterable[ChannelInfo]) -> list[str]:
    """A peak error in physical units says nothing of channels in other units; those stay exact."""
    channels = list(channels)
    others = [
        f"{channel.name} ({channel.unit or 'no unit'})"
        for channel in channels
        if not bound.applies_to(channel)
    ]
    if others and len(others) == len(channels):
        raise UsageError(
            f"--max-error {bound.max_error} fits the unit of no channel: {', '.join(others)}. "
            "Give it in ADC steps."
        )
    return (
        [f"Stored exactly, as {bound.max_error} is not in their unit: {', '.join(others)}."] if others else []
    )


def _parsed_region(region: Region) -> tuple[Fraction | datetime, Fraction | datetime]:
    ends = region.split("..") if isinstance(region, str) else region
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise UsageError(f"A region to keep exact is FROM..TO, such as 1:30..2:00, not {region!r}.")
    return parse_time(ends[0]), parse_time(ends[1])
