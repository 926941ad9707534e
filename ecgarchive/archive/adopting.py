"""Takes in files that the log has lost. A record is put together anew from all its files, old and found."""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from ecgarchive.archive.catalog.custody import Custody, History, StoredFile, intact_bytes
from ecgarchive.archive.catalog.projection import readable_part
from ecgarchive.archive.parts.part import Part
from ecgarchive.archive.problems import Problem
from ecgarchive.archive.repository import Repository
from ecgarchive.archive.storage.log import Entry
from ecgarchive.archive.storage.parity import parity_percent
from ecgarchive.archive.storage.store import (
    Store,
    claim_of,
    exists,
    key_of,
    parity_name,
    read_if_possible,
    sha256,
)
from ecgarchive.archive.verify import unlogged_files
from ecgarchive.errors import DamageError

_LEFT_OUT = "A file belongs to no whole record, so it was left out. Move it away if it is not needed."


@dataclass
class _Write:
    """The containers that one command wrote."""

    action: str
    time: str
    parts: int
    coding: tuple[str, str]
    name: str
    content: str
    files: list[StoredFile] = field(default_factory=list)


@dataclass
class _Found:
    writes: dict[str, _Write] = field(default_factory=dict)
    notes: dict[StoredFile, dict[str, Any]] = field(default_factory=dict)

    def add(self, name: str, data: bytes) -> None:
        file = StoredFile(name, sha256(data), len(data))
        if name.endswith(".json"):
            note = json.loads(data)
            if note["record"] != key_of(name) or not isinstance(note["time"], str):
                raise DamageError("another note is in its place")
            self.notes[file] = note
            return
        part = Part.in_memory(data, key_of(name), name)
        manifest = part.manifest
        written, source = manifest["write"], manifest["input"]
        new = _Write(
            written["action"],
            written["time"],
            written["parts"],
            _coding(part),
            manifest["record"]["name"],
            source["content"],
        )
        write = self.writes.setdefault(claim_of(name), new)
        write.files.append(file._replace(start=part.span[0], stop=part.span[1]))

    @property
    def files(self) -> list[StoredFile]:
        return [*(file for write in self.writes.values() for file in write.files), *self.notes]

    @property
    def time(self) -> str:
        return min((write.time for write in self.writes.values()), default="")


def _coding(part: Part) -> tuple[str, str]:
    return part.manifest["codec"], str(part.bound)


def lost_entries(repository: Repository, history: History, problems: list[Problem]) -> Iterator[Entry]:
    """An entry for each record that gains files, oldest first. What fits nowhere goes to `problems`."""
    store, retired = repository.store, set(history.retired)
    records: dict[str, _Found] = defaultdict(_Found)
    for name in unlogged_files(repository, history):
        try:
            if name not in retired:
                records[key_of(name)].add(name, read_if_possible(store, name) or b"")
        except (DamageError, ValueError, KeyError, TypeError):
            problems.append(Problem("A file belongs to no record and cannot be read.", file=name))
    names: set[str] = set()
    for key, found in sorted(records.items(), key=lambda pair: pair[1].time):
        custody = history.records.get(key)
        containers = [] if key in history.deleted else _containers(store, custody, found)
        notes, protection = _notes(store, custody, found) if containers else ([], {})
        taken = {*containers, *notes}
        problems += [Problem(_LEFT_OUT, file=file.name) for file in found.files if file not in taken]
        if taken.isdisjoint(found.files):
            continue
        first = containers[0]
        parity = parity_percent(read_if_possible(store, parity_name(first.name)) or b"", first.size)
        if parity and not history.parity:
            yield {"action": "protect", "parity": parity}
        yield {
            "action": "adopt",
            "record": key,
            "suffix": custody.suffix
            if custody
            else _suffix(repository, found.writes[claim_of(first.name)], names),
            "containers": [file._asdict() for file in containers],
            "notes": [file._asdict() for file in notes],
            **protection,
        }


def _containers(store: Store, custody: Custody | None, found: _Found) -> list[StoredFile]:
    """The logged ones that are there; then whole writes where they fit; then the logged ones that are not.

    Of two versions, the older wins: it is the more faithful. All must share a codec and a bound.
    """
    logged = custody.containers if custody else ()
    chosen = [file for file in logged if exists(store, file.name)]
    codings = {_coding(part) for file in chosen if (part := readable_part(store, key_of(file.name), file))}
    for write in sorted(found.writes.values(), key=lambda write: (write.action == "append", write.time)):
        whole = len(write.files) == write.parts and (chosen or logged or write.action != "append")
        if whole and codings <= {write.coding} and not any(_overlaps(file, chosen) for file in write.files):
            chosen += write.files
            codings.add(write.coding)
    chosen += [file for file in logged if not _overlaps(file, chosen)]
    return sorted(chosen, key=lambda file: file.start)


def _overlaps(file: StoredFile, others: list[StoredFile]) -> bool:
    """Parts that follow each other share a sliver, where their channels have different rates."""

    def middle_in(one: StoredFile, other: StoredFile) -> bool:
        return 2 * other.start <= one.start + one.stop <= 2 * other.stop

    return any(middle_in(file, other) or middle_in(other, file) for other in others)


def _notes(store: Store, custody: Custody | None, found: _Found) -> tuple[list[StoredFile], Entry]:
    """All the notes in the order in which they were written, and the protection that they add up to."""
    timed = [(note["time"], file, note) for file, note in found.notes.items()]
    time = ""
    for file in custody.notes if custody else ():
        data = intact_bytes(store, file)
        # One that cannot be read keeps its place, and may have been the hold that the log knows of.
        note = json.loads(data) if data else {"held": True} if custody and custody.held else {}
        time = max(time, str(note.get("time", "")))
        timed.append((time, file, note))
    timed.sort(key=lambda each: each[0])
    holds = [note["held"] for _, _, note in timed if "held" in note]
    dates = [note.get("retain_until") for _, _, note in timed] + [custody and custody.retain_until]
    protection = {"held": bool(holds and holds[-1]), "retain_until": max(filter(None, dates), default=None)}
    return [file for _, file, _ in timed], protection


def _suffix(repository: Repository, write: _Write, names: set[str]) -> str:
    """Only the log knew what made the id unique. The old index may remember; else it is made as by ingest."""
    suffix = f"-{write.content[:6]}" if write.name in names else ""
    with suppress(DamageError):
        if rows := repository.rows("key", key_of(write.files[0].name)):
            suffix = rows.checked().record["suffix"]
    names.add(write.name + suffix)
    return suffix
