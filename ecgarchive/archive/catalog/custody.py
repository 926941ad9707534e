"""What the log says of a record: its files and what protects it. None of this is personal data."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ecgarchive.archive.storage.log import Entry, Head, Scan, keys_in
from ecgarchive.archive.storage.store import Store, read_if_possible, sha256
from ecgarchive.index.records import RecordRows

CORRECTIONS = {"patient": ".who", "start": ".when"}
"""A note's name tells what it corrects, so that a lost correction is known to be one."""


class StoredFile(NamedTuple):
    """A container, with the microseconds of the record that it spans, or a note."""

    name: str
    sha256: str
    size: int
    start: int = 0
    stop: int = 0


def intact_bytes(store: Store, file: StoredFile) -> bytes | None:
    data = read_if_possible(store, file.name)
    return data if data is not None and sha256(data) == file.sha256 else None


@dataclass(frozen=True, slots=True)
class Custody:
    key: str
    """Random; it stands for the record wherever its id, which may name a person, must not."""
    number: int
    revision: int
    stored_at: str
    suffix: str
    containers: tuple[StoredFile, ...]
    notes: tuple[StoredFile, ...] = ()
    held: bool = False
    retain_until: str | None = None

    @property
    def files(self) -> tuple[StoredFile, ...]:
        return self.containers + self.notes

    @classmethod
    def of(cls, rows: RecordRows) -> Custody:
        record = rows.record
        return cls(
            containers=tuple(
                StoredFile(*(part[name] for name in ("file", "sha256", "size", "start", "stop")))
                for part in rows.parts
            ),
            notes=tuple(StoredFile(*note) for note in json.loads(record["notes"])),
            **{
                name: record[name]
                for name in ("key", "number", "revision", "stored_at", "suffix", "held", "retain_until")
            },
        )


def after_entry(custody: Custody | None, entry: Entry) -> Custody | None:
    """None for a record that is deleted, or whose beginning the log has lost."""
    action = entry["action"]
    containers = tuple(StoredFile(**file) for file in entry.get("containers", ()))
    if custody is None and action in ("ingest", "adopt"):
        custody = Custody(entry["record"], entry["number"], 0, entry["time"], entry["suffix"], ())
    if custody is None or action == "delete":
        return None
    notes = tuple(StoredFile(**file) for file in entry.get("notes", ()))
    return replace(
        custody,
        revision=entry["number"],
        containers=custody.containers + containers
        if action == "append"
        else containers or custody.containers,
        notes=notes if action == "adopt" else custody.notes + notes,
        held=entry.get("held", custody.held),
        retain_until=entry.get("retain_until", custody.retain_until),
    )


def retired_files(before: Custody | None, after: Custody | None) -> list[str]:
    kept = {file.name for file in after.files} if after else set()
    return [file.name for file in before.files if file.name not in kept] if before else []


class History:
    """The whole log, folded into the present state of each record."""

    def __init__(self, store: Store) -> None:
        self.scan = Scan(store)
        self.records: dict[str, Custody] = {}
        self.deleted: set[str] = set()
        self.retired: list[str] = []
        self.parity = 0

    def take(self, entry: Entry) -> None:
        self.parity = entry.get("parity", self.parity)
        for key in keys_in(entry):
            before = self.records.get(key)
            if key in self.deleted or (before and entry["number"] <= before.revision):
                # A line that a damaged log repeats, or has out of order, must not retire the present files.
                continue
            after = after_entry(before, entry)
            self.retired += retired_files(before, after)
            if after is not None:
                self.records[key] = after
            elif entry["action"] == "delete":
                self.records.pop(key, None)
                self.deleted.add(key)

    def keeps(self, key: str, file: StoredFile) -> bool:
        """Whether the file is still the record's, by the log as it is now."""
        self.read()
        return key in self.records and file in self.records[key].files

    def read_against(self, known: Head | None) -> list[str]:
        """Read the whole log, and say what is wrong with it, given the head that an index knew."""
        halves = known.halves if known else []
        met = self.read(watch=halves)
        if known and halves and not met and not self.scan.breaks:
            return [f"The log no longer has entry {known.number}, which the index knew."]
        return list(self.scan.breaks)

    def read(self, until: int | None = None, watch: Sequence[str] = ()) -> dict[str, bool]:
        """Read on, to the end or to that entry.

        For each watched piece of a hash that is met: is the chain whole up to it?
        """
        met: dict[str, bool] = {}
        if until is not None and self.scan.head.number >= until:
            return met
        for entry in self.scan.entries():
            self.take(entry)
            whole = not (self.scan.breaks or self.scan.accepted)
            met |= {wanted: whole for wanted in watch if wanted in entry["hash"]}
            if until is not None and entry["number"] >= until:
                break
        return met
