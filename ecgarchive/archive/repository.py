"""An archive's folder, store and index together, and the one way in which they change."""

from __future__ import annotations

import json
import re
import secrets
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from ecgarchive.archive.catalog.custody import Custody, History, StoredFile
from ecgarchive.archive.catalog.record import Record, custody_of, record_of
from ecgarchive.archive.catalog.updating import apply_entry
from ecgarchive.archive.storage.folder import Folder, sync_folder
from ecgarchive.archive.storage.folder_store import LOG
from ecgarchive.archive.storage.log import Entry, Head, current_user, entries_after, make_entry
from ecgarchive.archive.storage.settings import Settings
from ecgarchive.archive.storage.store import (
    FILES,
    LogConflict,
    exists,
    file_name,
    key_of,
    parity_name,
    sha256,
    storage_errors,
    with_parity,
)
from ecgarchive.errors import ArchiveError, DamageError, NotFoundError, StorageError, UsageError
from ecgarchive.index import records
from ecgarchive.index.database import Database
from ecgarchive.index.records import Filter, RecordRows, Row

INDEX = "index.sqlite"
PAGE = 500
Result = TypeVar("Result")


class Repository:
    def __init__(self, path: Path, settings: Settings | None = None) -> None:
        self.folder = Folder(path)
        self.settings = settings or Settings.load(self.folder)
        self.store = self.settings.open_store(self.folder)
        self.database = Database(self.settings.index or path / INDEX)
        self.user = current_user()

    def state(self) -> Row:
        with self.database.reading() as connection:
            state = records.read_state(connection)
        if not _is_plausible(state):
            raise DamageError(records.LOST_PLACE)
        return state

    def head(self) -> Head:
        return head_of(self.state())

    def rows(self, by: str, value: str) -> RecordRows | None:
        with self.database.reading() as connection:
            return records.load(connection, by, value)

    def record(self, record_id: str) -> Record:
        return record_of(self.unchecked_rows(record_id))

    def unchecked_rows(self, record_id: str) -> RecordRows:
        rows = self.rows("id", record_id) if is_plain_text(record_id) else None
        if rows is None:
            raise NotFoundError(
                f"There is no record {record_id!r} in {self.folder.path}. `ecgarchive list` shows the ids."
            )
        return rows

    def record_with_key(self, key: str) -> Record:
        rows = self.rows("key", key)
        if rows is None:
            raise NotFoundError("The record has been deleted meanwhile.")
        return record_of(rows)

    def name_of(self, key: str) -> str:
        """For reports, which are most needed when the index is of no use."""
        with suppress(DamageError):
            if rows := self.rows("key", key):
                return str(rows.record["id"])
        return f"<{key}>"

    def known_head(self) -> Head | None:
        """None where the index is lost, or too damaged to tell."""
        with suppress(DamageError):
            if self.database.revision() is not None:
                return self.head()
        return None

    def keeps(self, key: str, file: StoredFile) -> bool:
        """Whether the file is still the record's, and not deleted or recompressed meanwhile."""
        rows = self.rows("key", key)
        return rows is not None and file in Custody.of(rows.checked()).files

    def require_unchanged(self, record: Record) -> Record:
        """The record as it is now, provided that its containers are still those it had."""
        current = self.record_with_key(custody_of(record).key)
        if custody_of(current).containers != custody_of(record).containers:
            raise UsageError(
                f"Another process has changed record {record.id!r} meanwhile. Run the command again."
            )
        return current

    def select(self, chosen: Filter, after: int = 0, page_size: int = PAGE) -> Iterator[RecordRows]:
        """Page by page, holding no lock in between."""
        while True:
            with self.database.reading() as connection:
                page = records.page(connection, chosen, after, page_size)
            yield from page
            if len(page) < page_size:
                return
            after = page[-1].record["number"]

    @contextmanager
    def locked(self, wait: bool = True) -> Iterator[None]:
        with self.folder.write_lock(wait), self.database.exclusive(wait):
            yield

    def transact(self, step: Callable[[Transaction], Result], wait: bool = True) -> Result:
        """Run `step` as the only writer, once whatever a crash left behind has been finished or removed."""
        with self.locked(wait):
            while True:
                transaction = Transaction(self)
                transaction.remove_abandoned()
                # Writers that share a store but no lock can lose the race; then `step` decides anew.
                with suppress(LogConflict):
                    return step(transaction)

    def recover(self, wait: bool = True) -> None:
        """Finish a commit that a crash left between the log and the index, where that can be done."""
        with suppress(ArchiveError):
            self.transact(lambda _: None, wait)

    def is_behind(self) -> bool:
        """Whether the log has gone further than the index. Raises if they do not belong together."""
        state = self.state()
        newer = (
            entry["number"] > state["log_number"] for entry, _ in entries_after(self.store, head_of(state))
        )
        return any(newer) or state["retired"] != "[]"

    def catch_up(self) -> None:
        """Without waiting: a writer that holds the lock is about to finish the commit itself."""
        if self.is_behind():
            self.recover(wait=False)

    def prepare_to_write(self) -> None:
        """So that an operation plans from the true state, and clears up even if it then has nothing to do."""
        if self.is_behind() or self.folder.claims():
            self.transact(lambda _: None)

    @contextmanager
    def new_files(self, key: str) -> Iterator[NewFiles]:
        """Files written inside this block are removed again unless it commits them."""
        files = NewFiles(self, f"{key}-{secrets.token_hex(4)}")
        try:
            with self.folder.claim(files.claim) as marker:
                try:
                    yield files
                finally:
                    with suppress(OSError, StorageError):
                        if not files.offered:
                            self.store.remove(with_parity(files.names))
                        if not files.in_doubt:
                            marker.unlink()
        finally:
            if files.in_doubt:
                self.recover()


class NewFiles:
    def __init__(self, repository: Repository, claim: str) -> None:
        self.claim = claim
        self.names: list[str] = []
        self.offered = self.committed = False
        self._store = repository.store
        self._parity = repository.state()["parity"]

    @property
    def in_doubt(self) -> bool:
        """The commit failed half way, so only the log can tell whether the files count."""
        return self.offered and not self.committed

    def name(self, ending: str) -> str:
        return file_name(self.claim, ending)

    def publish(self, name: str, data: bytes, start: int = 0, stop: int = 0) -> StoredFile:
        self.names.append(name)
        self._store.write(name, data)
        if self._parity:
            from ecgarchive.archive.storage.parity import make_parity

            self._store.write(parity_name(name), make_parity(data, self._parity))
        return StoredFile(name, sha256(data), len(data), start, stop)

    def require_present(self) -> None:
        if not all(exists(self._store, name) for name in self.names):
            raise StorageError(
                "A new file vanished before its commit, so nothing was changed. Run the command again, "
                "and check that the archive's file system has working locks."
            )


class Transaction:
    """Made while the archive is locked. Making it brings the index up to the log."""

    def __init__(self, repository: Repository) -> None:
        self._repository = repository
        self._state = repository.state()
        self._end = 0
        actions: set[str] = set()
        for entry, line in entries_after(repository.store, self.head):
            # Not before the log has shown that this index is its own.
            self._remove_retired()
            if entry["number"] > self.head.number:
                if not (actions or repository.settings.store):
                    # Its writer may have died before the fsync.
                    with storage_errors(f"write to the log of {repository.folder.path}"):
                        sync_folder(repository.folder.path / LOG)
                actions.add(entry["action"])
                with repository.database.writing() as connection:
                    self._state |= apply_entry(connection, repository.store, entry, line.position)
            self._end = line.next_position
        self._remove_retired()
        if "delete" in actions:
            self._scrub_index()

    @property
    def head(self) -> Head:
        return head_of(self._state)

    def commit(self, action: str, files: NewFiles | None = None, **fields: object) -> Entry:
        """Append to the log, which is the commit, and then to the index. One entry a transaction."""
        repository = self._repository
        if files is not None:
            files.require_present()
            files.offered = True
        entry, text = make_entry(self.head, repository.user, {"action": action, **fields})
        with repository.database.writing() as connection:
            # The rows are made first, so that no entry reaches the log that the index would refuse.
            changes = apply_entry(connection, repository.store, entry, self._end)
            repository.store.append_log(self._end, text)
        if files is not None:
            files.committed = True
        self._state |= changes
        self._remove_retired()
        if action == "delete":
            self._scrub_index()
        return entry

    def _scrub_index(self) -> None:
        """SQLite zeroes the rows that it deletes, but not the copies left where it once moved them from."""
        database = self._repository.database
        if database.file:
            # This needs room for a second index, and deleting must work on a full disk.
            with suppress(StorageError), database.writing() as connection:
                connection.driver.commit()
                connection.run("VACUUM")

    def _remove_retired(self) -> None:
        """Only once the index has let go of them, so that readers always find one whole version."""
        if names := json.loads(self._state["retired"]):
            self._repository.store.remove(with_parity(names))
            with self._repository.database.writing() as connection:
                records.write_state(connection, {"retired": "[]"})
            self._state["retired"] = "[]"

    def remove_abandoned(self) -> None:
        """Remove what dead writers wrote but did not commit, and nothing else."""
        repository = self._repository
        history = History(repository.store)

        def is_kept(name: str) -> bool:
            rows = repository.rows("key", key_of(name))
            if rows and any(file.name == name for file in Custody.of(rows.checked()).files):
                return True
            # The log is slower to ask, but a damaged index must never be enough to lose a file.
            history.read()
            custody = history.records.get(key_of(name))
            return custody is not None and any(file.name == name for file in custody.files)

        for claim in repository.folder.abandoned_claims():
            names = repository.store.names(file_name(claim, ""))
            repository.store.remove([name for name in names if not is_kept(name.removesuffix(".parity"))])


def _is_plausible(state: Row) -> bool:
    """The state has no seal, yet it says where to write and what to remove."""
    try:
        retired = json.loads(state["retired"])
        return (
            all(isinstance(state[name], int) for name in ("log_number", "log_position", "parity"))
            and min(state["log_number"], state["log_position"]) >= 0
            and state["log_position"] < 1 << 40
            and 0 <= state["parity"] <= 100
            and re.fullmatch("[0-9a-f]{64}" if state["log_number"] else "", state["log_hash"]) is not None
            and isinstance(retired, list)
            and all(re.fullmatch(f"{FILES}[^/.]+/[^/]+", name) for name in retired)
        )
    except (ValueError, TypeError):
        return False


def head_of(state: Row) -> Head:
    return Head(state["log_number"], state["log_hash"], state["log_position"])


def is_plain_text(text: str) -> bool:
    """Whether it can be an id: databases refuse some characters, and terminals obey others."""
    return isinstance(text, str) and not any(
        c < " " or "\x7f" <= c <= "\x9f" or "\ud800" <= c <= "\udfff" for c in text
    )
