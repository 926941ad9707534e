"""Rebuilds the index from the log and the containers, taking in whole records that the log has lost."""

from __future__ import annotations

import json
import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Connection

from ecgarchive.archive.catalog.custody import Custody, History, StoredFile
from ecgarchive.archive.catalog.projection import project
from ecgarchive.archive.catalog.updating import replace_record
from ecgarchive.archive.parts.part import Part
from ecgarchive.archive.problems import Problem
from ecgarchive.archive.repository import INDEX, Repository
from ecgarchive.archive.storage.folder import sync_folder
from ecgarchive.archive.storage.log import RESTORE_LOG, Entry, make_entry
from ecgarchive.archive.storage.store import parity_name, sha256, storage_errors
from ecgarchive.archive.verify import unlogged_files
from ecgarchive.errors import DamageError
from ecgarchive.index import records
from ecgarchive.index.database import Database, reset_tables


@dataclass
class Reindexing:
    records: int = 0
    adopted: int = 0
    """Writes that were found in the containers but not in the log."""
    problems: list[Problem] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        return not self.problems

    def to_json(self) -> dict[str, Any]:
        return {"ok": self.ok, **vars(self), "problems": [problem.to_json() for problem in self.problems]}


def reindex(repository: Repository, accept_log_damage: bool) -> Reindexing:
    with repository.locked():
        report = rebuild_index(repository, accept_log_damage)
    repository.recover()
    return report


def rebuild_index(
    repository: Repository, accept_log_damage: bool, trust_old_index: bool = True
) -> Reindexing:
    """The caller holds the lock."""
    report, history = Reindexing(), History(repository.store)
    known_head = None
    with suppress(DamageError):
        if repository.database.revision() is not None and trust_old_index:
            known_head = repository.head()
    watched = [str(known_head.hash)] if known_head and known_head.number else []
    met = history.read(watch=watched)
    faults = list(history.scan.breaks)
    if watched and not met and not faults and known_head:
        faults.append(f"The log no longer has entry {known_head.number}, which the old index knew.")
    if faults and not accept_log_damage:
        raise DamageError(f"{' '.join(faults)} The index was left as it is. {RESTORE_LOG}")
    if faults:
        _append(repository, history, {"action": "accept-damage", "damage": " ".join(faults)})
    for fields in _lost_entries(repository, history, report):
        _append(repository, history, fields)
        report.adopted += 1
    with _new_index(repository) as connection:
        for custody in history.records.values():
            projection = project(repository.store, custody)
            replace_record(connection, projection, None)
            name = projection.rows.record["id"]
            message = "the file is missing or damaged; `ecgarchive repair` may restore it"
            report.problems += [Problem.in_file(message, name, file) for file in projection.unreadable]
            report.records += 1
        number, last_hash, position = history.scan.head
        place = {"log_number": number, "log_hash": last_hash, "log_position": position}
        records.write_state(connection, place | {"parity": history.parity})
    # A crash, or a restored backup, may have left files that the log has done away with.
    repository.store.remove(history.retired + [parity_name(name) for name in history.retired])
    return report


def _append(repository: Repository, history: History, fields: Entry) -> None:
    repository.store.append_log(history.scan.end, make_entry(history.scan.head, repository.user, fields)[1])
    history.read()


@contextmanager
def _new_index(repository: Repository) -> Iterator[Connection]:
    """Empty tables. Readers see the old index until the new one is complete."""
    if repository.settings.index:
        with repository.database.writing() as connection:
            reset_tables(connection)
            yield connection
        return
    folder = repository.folder
    with storage_errors(f"write the index of {folder.path}"), folder.scratch() as draft:
        database = Database(draft)
        try:
            with database.writing() as connection:
                reset_tables(connection)
                yield connection
        finally:
            database.close()
        # SQLite would play the old file's journal back into the new one.
        (folder.path / f"{INDEX}-journal").unlink(missing_ok=True)
        os.replace(draft, folder.path / INDEX)
        sync_folder(folder.path)


def _lost_entries(repository: Repository, history: History, report: Reindexing) -> Iterator[Entry]:
    """An entry for each whole write, and each note, that the log does not know, oldest first."""
    writes: dict[tuple[str, str], list[tuple[dict[str, Any], StoredFile]]] = defaultdict(list)
    for name in unlogged_files(repository, history):
        key, data = name.rpartition("/")[2].partition("-")[0], repository.store.read(name) or b""
        try:
            if name.endswith(".json"):
                write, span = json.loads(data), (0, 0)
                write |= {"part": 0, "parts": 1}
            else:
                part = Part.in_memory(data, key, name)
                write, span = part.manifest["write"], part.span
            writes[write["time"], key].append((write, StoredFile(name, sha256(data), len(data), *span)))
        except (DamageError, ValueError, KeyError, TypeError):
            report.problems.append(Problem("A file belongs to no record and cannot be read.", file=name))
    for (_, key), found in sorted(writes.items()):
        write = found[0][0]
        files = [file for _, file in sorted(found, key=lambda pair: pair[0]["part"])]
        whole = len(files) == write["parts"] and key not in history.deleted
        if whole and (fields := _entry_for(write, files, history.records.get(key))):
            yield {"record": key, "adopted": True, **fields}
        else:
            message = (
                "A file belongs to no whole record, so it was left out. Move it away if it is not needed."
            )
            report.problems += [Problem(message, file=file.name) for file in files]


def _entry_for(write: dict[str, Any], files: list[StoredFile], custody: Custody | None) -> Entry | None:
    """None where the write does not continue the record as the log knows it."""
    action, listed = write["action"], [file._asdict() for file in files]
    if custody is None:
        return (
            {"action": "ingest", "suffix": "", "containers": listed}
            if action in ("ingest", "recompress")
            else None
        )
    if action not in ("ingest", "append", "recompress"):
        return {"action": action, "notes": listed} | {
            name: write[name] for name in ("held", "retain_until") if name in write
        }
    last = custody.containers[-1]
    # Spans are rounded outwards, so parts that meet may overlap by a microsecond.
    fits = {
        "ingest": False,
        "append": files[0].start >= last.stop - 1,
        "recompress": files[-1].stop >= last.stop,
    }
    return {"action": action, "containers": listed} if fits[action] else None
