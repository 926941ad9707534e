"""A recording on its way into or out of the archive."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import datetime
from fractions import Fraction
from pathlib import Path
from typing import Any, Protocol

from ecgarchive.annotations import Annotations
from ecgarchive.channels import Channel, ChannelInfo


@dataclass(frozen=True, kw_only=True)
class RecordingInfo:
    """Everything about a recording but its samples. All channels begin at `start`; they may end apart."""

    name: str
    """The source's stem, and so the record's default id."""
    format: str
    channels: tuple[ChannelInfo, ...]
    """May be empty where there are annotations. Names may repeat."""
    start: datetime | None = None
    patient: str | None = None
    comments: tuple[str, ...] = ()
    header: Mapping[str, Any] = field(default_factory=dict)
    """The source's other fields, as JSON values."""
    annotations: tuple[Annotations, ...] = ()
    files: tuple[Path, ...] = ()
    """Every file that the recording is read from, the one that names it first."""

    @property
    def duration(self) -> Fraction:
        return max((channel.duration for channel in self.channels), default=Fraction(0))


class Source(Protocol):
    """A recording that is read piece by piece, so that its length does not matter."""

    @property
    def info(self) -> RecordingInfo: ...

    @property
    def warnings(self) -> list[str]:
        """Irregularities found. Some, such as a wrong checksum, appear once all was read in order."""

    def read(self, start: Fraction, stop: Fraction) -> list[Channel]:
        """Samples `index_at(start)` to `index_at(stop)` of every channel, in any order of calls."""


class Recording:
    """A recording held in memory, such as one built from arrays."""

    def __init__(
        self,
        channels: Iterable[Channel],
        *,
        name: str = "recording",
        start: datetime | None = None,
        patient: str | None = None,
        comments: Iterable[str] = (),
        header: Mapping[str, Any] | None = None,
        annotations: Iterable[Annotations] = (),
        format: str = "arrays",
        files: Iterable[Path] = (),
        warnings: Iterable[str] = (),
    ) -> None:
        self.channels = list(channels)
        self.warnings = list(warnings)
        self.info = RecordingInfo(
            name=name,
            format=format,
            channels=tuple(channel.info for channel in self.channels),
            start=start,
            patient=patient,
            comments=tuple(comments),
            header=dict(header or {}),
            annotations=tuple(annotations),
            files=tuple(files),
        )

    def read(self, start: Fraction, stop: Fraction) -> list[Channel]:
        pieces = []
        for channel in self.channels:
            first, last = channel.info.index_at(start), channel.info.index_at(stop)
            info = channel.info.cut(first, last)
            pieces.append(Channel.of(info, channel.digital[first:last], channel.valid[first:last], first))
        return pieces
