"""Rebuilds the index from the log and the containers."""

from __future__ import annotations

import json
import os
import pickle
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from ecgarchive.archive.adopting import lost_entries
from ecgarchive.archive.catalog.custody import Custody, History, StoredFile
from ecgarchive.archive.catalog.projection import Projection, project
from ecgarchive.archive.catalog.updating import replace_record
from ecgarchive.archive.checking import index_faults, index_file_faults, indexed
from ecgarchive.archive.problems import Problem, Report
from ecgarchive.archive.repository import INDEX, Repository, Transaction
from ecgarchive.archive.storage.folder import sync_folder
from ecgarchive.archive.storage.log import RESTORE_LOG, Entry, make_entry
from ecgarchive.archive.storage.store import FILES, LogConflict, storage_errors
from ecgarchive.archive.verify import listed_records
from ecgarchive.errors import DamageError, StorageError
from ecgarchive.index import records
from ecgarchive.index.connection import Connection
from ecgarchive.index.database import Database, reset_tables
from ecgarchive.index.records import RecordRows


@dataclass
class Reindexing(Report):
    records: int = 0
    adopted: int = 0
    """Records with files that the log did not have."""
    problems: list[Problem] = field(default_factory=list)


def reindex(repository: Repository, accept_log_damage: bool) -> Reindexing:
    with repository.locked():
        report = rebuild_index(repository, accept_log_damage)
        Transaction(repository).remove_abandoned()
    return report


def rebuild_index(repository: Repository, accept_log_damage: bool) -> Reindexing:
    """The caller holds the lock."""
    report, history = Reindexing(), History(repository.store)
    faults = history.read_against(repository.known_head())
    if faults and not accept_log_damage:
        raise DamageError(f"{' '.join(faults)} The index was left as it is. {RESTORE_LOG}")
    if faults or not history.scan.head.number:
        # The log can no longer say that a dead writer's files were never committed, so they are kept.
        list(repository.folder.abandoned_claims())
    if faults:
        _append(repository, history, {"action": "accept-damage", "damage": " ".join(faults)})
    for fields in lost_entries(repository, history, report.problems):
        _append(repository, history, fields)
        report.adopted += "record" in fields
    report.problems += write_index(repository, history)
    report.records = len(history.records)
    return report


def _append(repository: Repository, history: History, fields: Entry) -> None:
    head = history.scan.head._replace(number=history.scan.highest)
    try:
        repository.store.append_log(history.scan.end, make_entry(head, repository.user, fields)[1])
    except LogConflict:
        raise StorageError("Another machine wrote to the log meanwhile. Run the command again.") from None
    history.read()


def write_index(repository: Repository, history: History) -> list[Problem]:
    """The caller holds the lock, and afterwards starts a transaction, which removes the retired files."""
    problems, folder = [], repository.folder.path
    # Spooled, so that the old index can be consulted, and goes on serving readers, during the long part.
    with storage_errors(f"write the index of {folder}"), tempfile.TemporaryFile(dir=folder) as spool:
        for custody in history.records.values():
            pickle.dump(_best_projection(repository, custody), spool)
        spool.seek(0)
        # A crash, or a restored backup, may have left files that the log has done away with.
        present = {name.removesuffix(".parity") for name in repository.store.names(FILES)}
        kept = {file.name for custody in history.records.values() for file in custody.files}
        retired = sorted(present.intersection(history.retired) - kept)
        with _new_index(repository) as connection:
            for _ in history.records:
                projection, unreadable = pickle.load(spool)
                replace_record(connection, projection, None)
                message = "the file is missing or damaged; `ecgarchive repair` may restore it"
                problems += [
                    Problem.in_file(message, projection.rows.record["id"], file) for file in unreadable
                ]
            number, last_hash, position = history.scan.head
            place = {"log_number": number, "log_hash": last_hash, "log_position": position}
            records.write_state(
                connection, place | {"parity": history.parity, "retired": json.dumps(retired)}
            )
    return problems


def _best_projection(repository: Repository, custody: Custody) -> tuple[Projection, list[StoredFile]]:
    """With the files that cannot be read. The old index may be all that still knows whose they are."""
    projection = project(repository.store, custody)
    if projection.unreadable:
        with suppress(DamageError):
            rows, beat_rows = indexed(repository, custody)
            if rows and not index_faults(rows, None, custody, None) and _knows_as_much(rows, projection):
                return Projection(custody, rows, beat_rows or projection.beats), projection.unreadable
    return projection, projection.unreadable


def _knows_as_much(rows: RecordRows, projection: Projection) -> bool:
    pairs = zip(rows.parts, projection.rows.parts, strict=True)
    return all(old["content"] or not new["content"] for old, new in pairs)


def index_is_sound(repository: Repository, history: History) -> bool:
    """Whether the index says all that the log and the readable files say, and nothing else."""

    def has(key: str) -> bool:
        while custody := history.records.get(key):
            projection = project(repository.store, custody)
            rows, beat_rows = indexed(repository, custody)
            derived = None if projection.unreadable else projection
            if (
                rows
                and not index_faults(rows, beat_rows, custody, derived)
                and _knows_as_much(rows, projection)
            ):
                return True
            # Another process may have changed the record meanwhile.
            history.read(repository.head().number)
            if history.records.get(key) == custody:
                return False
        return True

    try:
        repository.is_behind()
        listed = {row["key"] for row in listed_records(repository, ())}
        history.read(repository.head().number)
        return (
            listed <= history.records.keys() | history.deleted
            and repository.state()["parity"] == history.parity
            and all(map(has, list(history.records)))
            and not index_file_faults(repository)
        )
    except DamageError:
        return False


@contextmanager
def _new_index(repository: Repository) -> Iterator[Connection]:
    """Empty tables. Readers see the old index until the new one is complete."""
    if repository.settings.index:
        with repository.database.writing() as connection:
            reset_tables(connection)
            yield connection
        return
    folder = repository.folder
    with folder.scratch() as draft:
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
