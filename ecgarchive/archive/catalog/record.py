"""A record as users see it."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from datetime import date, datetime
from fractions import Fraction
from typing import Any

from ecgarchive.archive.catalog.custody import Custody
from ecgarchive.archive.catalog.projection import UNKNOWN
from ecgarchive.archive.parts.part import unpack_channel_info
from ecgarchive.bounds import Bound
from ecgarchive.channels import ChannelInfo
from ecgarchive.index.records import RecordRows, Row
from ecgarchive.times import MICROSECONDS, clock_at


@dataclass(frozen=True, kw_only=True)
class Record:
    id: str
    patient: str | None
    start: datetime | None
    duration: float
    """Seconds, gaps included."""
    channels: tuple[ChannelInfo, ...] = field(repr=False)
    format: str
    """The format that it came in."""
    codec: str
    bound: Bound
    stream_bytes: int
    """All that a decoder needs to produce samples: streams, models and block tables."""
    stored_bytes: int
    """The container files."""
    held: bool
    retain_until: date | None
    stored_at: datetime
    skipped: bool = field(default=False, compare=False)
    """Set by `ingest` and `recompress` where there was nothing to do."""
    warnings: tuple[str, ...] = field(default=(), compare=False)
    """Set by `ingest`. `Archive.info` gives them later."""
    _rows: RecordRows = field(repr=False, compare=False)

    @property
    def stop(self) -> datetime | None:
        return clock_at(self.start, self.duration)

    @property
    def ratio(self) -> float | None:
        """The valid samples at the source's ADC resolution, over `stream_bytes`."""
        return self._rows.record["source_bits"] / 8 / self.stream_bytes if self.stream_bytes else None

    @property
    def promise(self) -> str:
        """The bound in words."""
        return UNKNOWN if self.codec == UNKNOWN else str(self.bound)

    def to_json(self) -> dict[str, Any]:
        row = self._rows.record
        return {
            **{name: row[name] for name in ("id", "patient", "start", "format", "codec", "exact")},
            "duration": self.duration,
            "bound": self.bound.to_json(),
            "ratio": self.ratio,
            **{
                name: row[name]
                for name in ("stream_bytes", "stored_bytes", "held", "retain_until", "stored_at")
            },
            "channels": [
                _channel_json(*pair) for pair in zip(self.channels, self._rows.channels, strict=True)
            ],
        }


def record_of(rows: RecordRows) -> Record:
    row = rows.checked().record
    channels = tuple(unpack_channel_info(each, json.loads(each["calibrations"])) for each in rows.channels)
    # The index rounds the end up to a microsecond. It lies further out only if the last part is unreadable.
    known = max((channel.duration for channel in channels), default=Fraction(0))
    listed = Fraction(row["duration"], MICROSECONDS)
    return Record(
        **{
            name: row[name]
            for name in ("id", "patient", "format", "codec", "stream_bytes", "stored_bytes", "held")
        },
        start=row["start"] and datetime.fromisoformat(row["start"]),
        duration=float(known if listed - known < Fraction(1, MICROSECONDS) else listed),
        channels=channels,
        bound=Bound(row["max_error"], row["max_prd"], row["prd_kind"], row["ratio"]),
        retain_until=row["retain_until"] and date.fromisoformat(row["retain_until"]),
        stored_at=datetime.fromisoformat(row["stored_at"]),
        _rows=rows,
    )


def rows_of_record(record: Record) -> RecordRows:
    return record._rows


def custody_of(record: Record) -> Custody:
    return Custody.of(record._rows)


def _channel_json(info: ChannelInfo, row: Row) -> dict[str, Any]:
    return {
        **{
            name: getattr(info, name) for name in ("name", "unit", "length", "gain", "baseline", "resolution")
        },
        "rate": float(info.rate),
        "recalibrations": [calibration._asdict() for calibration in info.recalibrations],
        **{name: row[name] for name in ("max_error", "peak_error", "prd")},
    }
