"""Damage and broken promises, with where they lie, and the reports that list them."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from ecgarchive.archive.catalog.custody import StoredFile
from ecgarchive.times import MICROSECONDS, format_seconds


@dataclass(frozen=True)
class Problem:
    message: str
    record: str | None = None
    channels: tuple[str, ...] = ()
    start: float | None = None
    stop: float | None = None
    """Seconds into the record."""
    file: str | None = None

    @classmethod
    def in_file(cls, message: str, record: str, file: StoredFile, channels: tuple[str, ...] = ()) -> Problem:
        if not file.stop:
            return cls(message, record, file=file.name)
        return cls(message, record, channels, file.start / MICROSECONDS, file.stop / MICROSECONDS, file.name)

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"channels": list(self.channels)}

    def __str__(self) -> str:
        place = [f"record {self.record}"] if self.record else []
        if self.channels:
            place.append(f"channel{'s' * (len(self.channels) > 1)} {', '.join(self.channels)}")
        if self.start is not None and self.stop is not None:
            place.append(f"{format_seconds(self.start)} to {format_seconds(self.stop)}")
        return ", ".join(place) + ": " * bool(place) + self.message + (f" ({self.file})" if self.file else "")


class Report:
    """The base of dataclasses that tell how an operation went. Their other fields are JSON values."""

    problems: list[Problem]

    @property
    def ok(self) -> bool:
        return not self.problems

    def to_json(self) -> dict[str, Any]:
        return {"ok": self.ok, **vars(self), "problems": [problem.to_json() for problem in self.problems]}
