"""Adds parity, and restores damaged files byte for byte from parity or from a second copy."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ecgarchive.archive.catalog.custody import History, StoredFile, intact_bytes
from ecgarchive.archive.problems import Problem, Report
from ecgarchive.archive.reindex import index_is_sound, reindex
from ecgarchive.archive.repository import Repository, Transaction
from ecgarchive.archive.storage.log import RESTORE_LOG, Entry, keys_in, parse_entry
from ecgarchive.archive.storage.parity import make_parity, parity_is_whole, restore
from ecgarchive.archive.storage.store import FILES, Store, key_of, parity_name, read_if_possible, sha256
from ecgarchive.errors import UsageError


@dataclass
class Repair(Report):
    """Also the outcome of `protect`, for which the files are parity files."""

    written: list[dict[str, Any]] = field(default_factory=list)
    """Each file restored or made, with its record and where it came from."""
    problems: list[Problem] = field(default_factory=list)
    """What could not be restored."""


def protect(repository: Repository, percent: int) -> Repair:
    if not isinstance(percent, int) or not 1 <= percent <= 100:
        raise UsageError(f"--parity is a whole percentage from 1 to 100, not {percent}.")

    def set_parity(transaction: Transaction) -> None:
        if repository.state()["parity"] != percent:
            transaction.commit("protect", parity=percent)

    repository.transact(set_parity)
    mender = _Mender(repository)
    for key, file in mender.files():
        data = intact_bytes(repository.store, file)
        if data is None:
            # Its old parity may be the only way back, so it stays.
            mender.give_up(key, file, "the file is damaged, so it was not protected")
        elif read_if_possible(repository.store, parity_name(file.name)) != (
            parity := make_parity(data, percent)
        ):
            mender.write(key, file, parity_name(file.name), parity, "its container")
    return mender.finish()


def repair(repository: Repository, other: Store | None) -> Repair:
    """The log first, then the files by the log, and last the index from both."""
    mender = _Mender(repository)
    if (
        other is not None
        and (mender.log_faults or repository.known_head() is None)
        and _restore_log(repository, other)
    ):
        mender = _Mender(repository)
        mender.report.written.append({"record": None, "file": "the log", "from": "the other copy"})
    report, history = mender.report, mender.history
    restored: dict[str, list[dict[str, str]]] = {}
    for key, file in mender.files():
        data = intact_bytes(repository.store, file)
        if data is None:
            data, origin = _restored(file, repository.store, other)
            if data is None:
                mender.give_up(key, file, f"not restored: {origin}")
            elif mender.write(key, file, file.name, data, origin):
                restored.setdefault(key, []).append({"name": file.name, "sha256": file.sha256})
        if data is not None and history.parity:
            parity = read_if_possible(repository.store, parity_name(file.name))
            if parity is None or not parity_is_whole(parity, data):
                mender.write(
                    key, file, parity_name(file.name), make_parity(data, history.parity), "its container"
                )
    if not mender.log_faults:
        repository.recover()
        if not index_is_sound(repository, history):
            reindex(repository, accept_log_damage=False)
            report.written.append({"record": None, "file": "the index", "from": "the log and the containers"})
        for key, files in restored.items():
            repository.transact(partial(_log_repair, repository, key, files))
    return mender.finish()


def _log_repair(
    repository: Repository, key: str, files: list[dict[str, str]], transaction: Transaction
) -> None:
    if repository.rows("key", key):
        transaction.commit("repair", record=key, restored=files)


class _Mender:
    """Goes by the log, so that it can work without the index."""

    def __init__(self, repository: Repository) -> None:
        self.repository, self.report, self.history = repository, Repair(), History(repository.store)
        self.log_faults = self.history.read_against(repository.known_head())
        # A damaged log may have lost a deletion.
        self._keeps = repository.keeps if self.log_faults else self.history.keeps
        self._written: list[tuple[str, str, str]] = []
        self._lost: list[tuple[str, StoredFile, str]] = []

    def files(self) -> list[tuple[str, StoredFile]]:
        return [(key, file) for key, custody in self.history.records.items() for file in custody.files]

    def write(self, key: str, file: StoredFile, name: str, data: bytes, origin: str) -> bool:
        """Under the lock, so that nothing of a record that is being deleted is put back."""
        with self.repository.locked():
            if not self._keeps(key, file):
                return False
            self.repository.store.write(name, data)
        self._written.append((key, name, origin))
        return True

    def give_up(self, key: str, file: StoredFile, reason: str) -> None:
        if self._keeps(key, file):
            self._lost.append((key, file, reason))

    def finish(self) -> Repair:
        """Records get their ids only now, when the index may be whole again."""
        report, name_of = self.report, self.repository.name_of
        report.written += [
            {"record": name_of(key), "file": name, "from": origin} for key, name, origin in self._written
        ]
        report.problems += [Problem.in_file(reason, name_of(key), file) for key, file, reason in self._lost]
        report.problems += [Problem(f"{fault} {RESTORE_LOG}") for fault in self.log_faults]
        return report


def _restored(file: StoredFile, own: Store, other: Store | None) -> tuple[bytes | None, str]:
    """The file and where it came from, or None and why not. Only bytes with the logged SHA-256 count."""
    stores = [own, *([other] if other else [])]
    copies = [copy for store in stores if (copy := read_if_possible(store, file.name)) is not None]
    for copy in copies:
        if sha256(copy[: file.size]) == file.sha256:
            return copy[: file.size], "the other copy" if len(copy) == file.size else "its own first bytes"
    parities = [parity for store in stores if (parity := read_if_possible(store, parity_name(file.name)))]
    for parity in parities:
        data = restore(file.size, copies, parity)
        if data is not None and sha256(data) == file.sha256:
            return data, "parity"
    reason = "the damage is more than its parity can mend" if parities else "it has no parity"
    return None, reason + (", and the other copy has no whole one" if other else "; try --from with a mirror")


def _restore_log(repository: Repository, other: Store) -> bool:
    """Chain the whole entries of both copies. Nothing is written unless that loses no entry."""
    with repository.locked():
        head = repository.known_head()
        lines = [line.text for line in repository.store.log_lines()]
        own, theirs = _whole_entries(lines), _whole_entries(line.text for line in other.log_lines())
        # Where the copies part ways, the archive's own entry wins.
        following = {entry["previous"]: (entry, text) for entry, text in theirs + own}
        needed = {entry["hash"] for entry, _ in own} | ({head.hash} if head and head.number else set())
        chain: list[Entry] = []
        mended, last = [], ""
        # Only an index can say where the log ended. Without one, it goes as far as either copy.
        while last in following and (needed or head is None):
            entry, text = following.pop(last)
            chain.append(entry)
            mended.append(text)
            last = entry["hash"]
            needed.discard(last)
        if needed or mended == lines or not mended:
            return False
        if head is None and not own and not _describes(chain, repository.store):
            raise UsageError("The other copy is not a mirror of this archive: they have no record in common.")
        if head is None and own and last == own[-1][0]["hash"] and lines[-1] != own[-1][1]:
            # The last entry is damaged, and the other copy does not have it.
            return False
        repository.store.replace_log(mended)
    return True


def _whole_entries(lines: Iterable[bytes]) -> list[tuple[Entry, bytes]]:
    return [(entry, text) for text in lines if (entry := parse_entry(text))]


def _describes(chain: list[Entry], store: Store) -> bool:
    present = set(map(key_of, store.names(FILES)))
    return not present or any(key in present for entry in chain for key in keys_in(entry))
