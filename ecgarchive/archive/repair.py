"""Adds parity, and restores damaged files byte for byte from parity or from a second copy."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ecgarchive.archive.catalog.custody import Custody, History, StoredFile
from ecgarchive.archive.catalog.projection import project
from ecgarchive.archive.catalog.updating import replace_record
from ecgarchive.archive.problems import Problem
from ecgarchive.archive.reindex import reindex
from ecgarchive.archive.repository import Repository, Transaction
from ecgarchive.archive.storage.log import RESTORE_LOG, Entry, parse_entry
from ecgarchive.archive.storage.parity import make_parity, parity_is_whole, restore
from ecgarchive.archive.storage.store import Store, is_bad_medium, parity_name, sha256
from ecgarchive.errors import DamageError, StorageError, UsageError
from ecgarchive.index.records import RecordRows


@dataclass
class Repair:
    """Also the outcome of `protect`, for which the files are parity files."""

    written: list[dict[str, Any]] = field(default_factory=list)
    """Each file restored or made, with its record and where it came from."""
    problems: list[Problem] = field(default_factory=list)
    """What could not be restored."""

    @property
    def ok(self) -> bool:
        return not self.problems

    def to_json(self) -> dict[str, Any]:
        return {
            "ok": self.ok,
            "written": self.written,
            "problems": [problem.to_json() for problem in self.problems],
        }


def protect(repository: Repository, percent: int) -> Repair:
    if not isinstance(percent, int) or not 1 <= percent <= 100:
        raise UsageError(f"--parity is a whole percentage from 1 to 100, not {percent}.")

    def set_parity(transaction: Transaction) -> None:
        if repository.state()["parity"] != percent:
            transaction.commit("protect", parity=percent)

    repository.transact(set_parity)
    report, history = Repair(), History(repository.store)
    history.read(repository.head().number)
    for custody, name, file in _each_file(repository, history):
        data = intact_bytes(repository.store, file)
        if data is None and repository.keeps(custody.key, file):
            # Its old parity may be the only way back, so it stays.
            report.problems.append(
                Problem.in_file("the file is damaged, so it was not protected", name, file)
            )
        elif data is not None and _read(repository.store, parity_name(file.name)) != (
            parity := make_parity(data, percent)
        ):
            _write(repository, custody, file, parity_name(file.name), parity)
            report.written.append({"record": name, "file": parity_name(file.name), "from": "its container"})
    return report


def repair(repository: Repository, other: Store | None) -> Repair:
    report = Repair()
    history = _whole_history(repository, other, report)
    repaired: dict[str, list[dict[str, str]]] = {}
    for custody, name, file in _each_file(repository, history):
        data = intact_bytes(repository.store, file)
        if data is None:
            data, origin = _restored(file, repository.store, other)
            if data is not None:
                _write(repository, custody, file, file.name, data)
                report.written.append({"record": name, "file": file.name, "from": origin})
                repaired.setdefault(custody.key, []).append({"name": file.name, "sha256": file.sha256})
            elif repository.keeps(custody.key, file):
                report.problems.append(Problem.in_file(f"not restored: {origin}", name, file))
        if data is not None and history.parity:
            parity = _read(repository.store, parity_name(file.name))
            if parity is None or not parity_is_whole(parity, data):
                _write(repository, custody, file, parity_name(file.name), make_parity(data, history.parity))
                report.written.append(
                    {"record": name, "file": parity_name(file.name), "from": "its container"}
                )
    if history.scan.breaks:
        return report
    for key in history.records:
        if key in repaired or _is_incomplete(repository.rows("key", key)):
            repository.transact(partial(_finish, repository, key, repaired.get(key)))
    return report


def _finish(
    repository: Repository, key: str, restored: list[dict[str, str]] | None, transaction: Transaction
) -> None:
    refresh_record(repository, key)
    if restored and repository.rows("key", key):
        transaction.commit("repair", record=key, restored=restored)


def _is_incomplete(rows: RecordRows | None) -> bool:
    """An index built while a file was damaged lacks what that file says. Of a note, one cannot tell."""
    return rows is not None and (
        rows.record["notes"] != "[]" or not all(part["content"] for part in rows.parts)
    )


def refresh_record(repository: Repository, key: str) -> None:
    """The caller holds the lock."""
    rows = repository.rows("key", key)
    if rows and _is_incomplete(rows):
        projection = project(repository.store, Custody.of(rows.checked()))
        if not projection.unreadable:
            with repository.database.writing() as connection:
                replace_record(connection, projection, rows)


def _each_file(repository: Repository, history: History) -> Iterator[tuple[Custody, str, StoredFile]]:
    for custody in history.records.values():
        rows = repository.rows("key", custody.key)
        yield from (
            (custody, rows.record["id"] if rows else f"<{custody.key}>", file) for file in custody.files
        )


def _read(store: Store, name: str) -> bytes | None:
    """A file that the disk cannot give is as good as missing."""
    try:
        return store.read(name)
    except StorageError as error:
        if not is_bad_medium(error):
            raise
        return None


def intact_bytes(store: Store, file: StoredFile) -> bytes | None:
    data = _read(store, file.name)
    return data if data is not None and sha256(data) == file.sha256 else None


def _write(repository: Repository, custody: Custody, file: StoredFile, name: str, data: bytes) -> None:
    """Under the lock, so that nothing of a record that is being deleted is put back."""
    with repository.locked():
        if repository.keeps(custody.key, file):
            repository.store.write(name, data)


def _restored(file: StoredFile, own: Store, other: Store | None) -> tuple[bytes | None, str]:
    """The file and where it came from, or None and why not. Only bytes with the logged SHA-256 count."""
    stores = [own, *([other] if other else [])]
    copies = [copy for store in stores if (copy := _read(store, file.name)) is not None]
    parities = [parity for store in stores if (parity := _read(store, parity_name(file.name))) is not None]
    for copy in copies:
        if sha256(copy[: file.size]) == file.sha256:
            return copy[: file.size], "the other copy" if other else "its own first bytes"
    for parity in parities:
        data = restore(file.size, copies, parity)
        if data is not None and sha256(data) == file.sha256:
            return data, "parity"
    reason = "the damage is more than its parity can mend" if parities else "it has no parity"
    return None, reason + (", and the other copy has no whole one" if other else "; try --from with a mirror")


def _whole_history(repository: Repository, other: Store | None, report: Repair) -> History:
    """Restores the log from the other copy if need be, and rebuilds an index that is lost or altered."""
    history, head = History(repository.store), None
    with suppress(DamageError):
        head = repository.head()
    met = history.read(watch=[head.hash] if head else [])
    if (
        history.scan.breaks
        or (head and head.number and not met)
        or (head is None and not history.scan.head.number)
    ):
        with repository.locked():
            lines = other and _mended_log(
                repository.store, other, head.hash if head else history.scan.head.hash
            )
            if lines:
                repository.store.replace_log(lines)
        if lines:
            report.written.append({"record": None, "file": "the log", "from": "the other copy"})
            history = History(repository.store)
            history.read()
        elif head is not None or history.scan.breaks:
            report.problems.append(Problem(f"The log is damaged and was not restored. {RESTORE_LOG}"))
            history.scan.breaks.append("The log is damaged.")
            return history
    if not _index_is_sound(repository, history):
        reindex(repository, accept_log_damage=False)
        report.written.append({"record": None, "file": "the index", "from": "the log and the containers"})
        history.read()
    return history


def _index_is_sound(repository: Repository, history: History) -> bool:
    try:
        repository.prepare_to_write()
        for key in history.records:
            rows = repository.rows("key", key)
            if rows is None or rows.seal() != rows.record["seal"]:
                return False
        return not repository.database.faults()
    except DamageError:
        return False


def _mended_log(own: Store, other: Store, last_hash: str) -> list[bytes] | None:
    """The chain that ends in `last_hash`, from the whole entries of both copies; None if a link is in
    neither.
    """
    whole: dict[str, tuple[Entry, bytes]] = {}
    newest_there = ""
    for store in (own, other):
        for line in store.log_lines():
            if entry := parse_entry(line.text):
                whole[entry["hash"]] = entry, line.text
                newest_there = entry["hash"]
    lines, wanted = [], last_hash or newest_there
    while wanted in whole:
        entry, text = whole[wanted]
        lines.append(text)
        wanted = entry["previous"]
    return None if wanted else lines[::-1]
