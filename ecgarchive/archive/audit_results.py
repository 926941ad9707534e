"""What an audit finds."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Any, NamedTuple

from ecgarchive.archive.catalog.record import Record
from ecgarchive.archive.problems import Problem

STORED, SOURCE = "stored", "source"
METHODS = {
    STORED: "errors as measured at ingest; today's decode compared with the hash of the one measured",
    SOURCE: "errors measured again, against the original",
}


class MinuteErrors(NamedTuple):
    start: float
    stop: float
    peak_error: int
    prd: float


class Change(NamedTuple):
    """Over all detected beats. The median is unknown after a second lossy coding."""

    median: float | None
    worst: float


@dataclass(frozen=True, kw_only=True)
class ChannelAudit:
    name: str
    unit: str
    max_error: int | None
    """Promised, in ADC steps."""
    peak_error: int
    peak_error_physical: float
    prd: float
    """Of the record's kind, over the whole channel."""
    worst_prd: float
    """In any one minute."""
    upper_limit: bool
    """The errors are upper limits, worked out over two or more lossy codings, and not measurements."""
    unchanged: bool
    """Today's decode is the one that was measured at ingest."""
    within_bound: bool
    fidelity: dict[str, Change]
    """Changes in `timing_ms`, `qrs_amplitude_uv` and `st_level_uv`; empty for exact records."""
    minutes: list[MinuteErrors] = field(repr=False)

    def to_json(self) -> dict[str, Any]:
        fields = {name: value for name, value in vars(self).items() if name != "minutes"}
        finite = {
            name: fields[name] if math.isfinite(fields[name]) else None for name in ("prd", "worst_prd")
        }
        return (
            fields | finite | {"fidelity": {name: change._asdict() for name, change in self.fidelity.items()}}
        )


@dataclass(frozen=True, kw_only=True)
class RecordAudit:
    id: str
    record: Record | None
    """None where its index entry cannot be trusted."""
    method: str = STORED
    channels: list[ChannelAudit] = field(default_factory=list)
    exact_regions: list[tuple[float, float]] = field(default_factory=list)
    sources: list[dict[str, Any]] = field(default_factory=list)
    """The name and SHA-256 of each file that was ingested."""
    containers: list[dict[str, Any]] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        return not self.problems

    def to_json(self) -> dict[str, Any]:
        record = self.record
        return {
            "id": self.id,
            "ok": self.ok,
            "method": self.method,
            "codec": record and record.codec,
            "bound": record and asdict(record.bound),
            "ratio": record and record.ratio,
            "channels": [channel.to_json() for channel in self.channels],
            "exact_regions": [list(region) for region in self.exact_regions],
            "sources": self.sources,
            "containers": self.containers,
            "problems": [problem.to_json() for problem in self.problems],
        }


@dataclass(frozen=True, kw_only=True)
class Audit:
    time: datetime
    head: str
    """The hash of the log's last entry.

    Kept elsewhere, it lets `verify --head` show that history unchanged.
    """
    log_entries: int
    records: list[RecordAudit]
    problems: list[Problem]
    """Those of the log; each record has its own."""
    notes: list[str]

    @property
    def ok(self) -> bool:
        return not self.problems and all(record.ok for record in self.records)

    def to_json(self) -> dict[str, Any]:
        return {
            "ok": self.ok,
            **vars(self),
            "time": self.time.isoformat(timespec="seconds"),
            "records": [record.to_json() for record in self.records],
            "problems": [problem.to_json() for problem in self.problems],
        }
