"""What an archive holds, in a form that can be compared, and the ways in which a trial can go wrong."""

import hashlib
import shutil
import traceback
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import ecgarchive
from benchmarks.faults.children import renew_patience
from ecgarchive import Archive

State = dict[str, tuple[Any, ...]]


class Violation(Exception):
    """A promise was broken."""


def demand(kept: object, promise: str) -> None:
    if not kept:
        raise Violation(promise)


@dataclass
class Tally:
    outcomes: Counter[tuple[str, str]] = field(default_factory=Counter)
    """By kind of fault and by what came of it."""
    violations: list[str] = field(default_factory=list)

    def trial(self, kind: str, what: str, run: Callable[[], str]) -> None:
        renew_patience()
        try:
            outcome = run()
        except Exception as error:
            outcome = "VIOLATION"
            detail = error if isinstance(error, Violation) else traceback.format_exc(limit=-4)
            self.violations.append(f"{kind}, {what}: {detail}")
        self.outcomes[kind, outcome] += 1

    def add(self, other: "Tally") -> None:
        self.outcomes += other.outcomes
        self.violations += other.violations


def record_state(archive: Archive, record_id: str) -> tuple[Any, ...]:
    window = archive.read(record_id)
    record, samples = window.record, hashlib.sha256()
    for channel in window.channels:
        samples.update(repr((channel.name, channel.rate, channel.unit)).encode())
        samples.update(channel.digital.tobytes() + channel.valid.tobytes() + channel.physical.tobytes())
    described = record.id, record.patient, record.start, record.held, record.retain_until
    return *described, record.codec, record.promise, samples.hexdigest()


def state_of(archive: Archive) -> State:
    return {record.id: record_state(archive, record.id) for record in archive.records()}


def demand_right_or_refused(archive: Archive, expected: State) -> bool:
    """Returns whether every record could be read."""
    refused = False
    for record_id, wanted in expected.items():
        try:
            demand(record_state(archive, record_id) == wanted, f"record {record_id} was read wrongly")
        except ecgarchive.ArchiveError:
            refused = True
    return not refused


def demand_verified(archive: Archive) -> list[str]:
    """Returns the report's notes."""
    report = archive.verify()
    demand(report.ok, f"verify failed: {'; '.join(map(str, report.problems))}")
    return report.notes


def leftovers(archive: Archive) -> set[str]:
    """Files that belong to no record."""
    folder = archive.path
    found = {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}
    for entry in archive.log():
        if entry["record_id"]:
            found -= {note["name"] + ending for note in entry.get("notes", ()) for ending in ("", ".parity")}
    for record in archive.records():
        found -= {
            part["file"] + ending for part in archive.info(record.id).parts for ending in ("", ".parity")
        }
    # SQLite ignores a journal that was never completed, and reuses it at the next write.
    return found - {"index.sqlite", "index.sqlite-journal", "log.jsonl", "lock", "settings.json"}


def copy_afresh(source: Path, target: Path) -> None:
    shutil.rmtree(target, ignore_errors=True)
    shutil.copytree(source, target)


def flip(path: Path, place: int, bit: int = 0) -> None:
    data = bytearray(path.read_bytes())
    data[place] ^= 1 << bit
    path.write_bytes(data)
