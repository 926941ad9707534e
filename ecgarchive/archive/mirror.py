"""Makes and updates a second copy: files first, each checked on both sides, and then the log that commits
them.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from ecgarchive.archive.catalog.custody import Custody, History, StoredFile, intact_bytes
from ecgarchive.archive.opening import initialise, is_archive, open_repository
from ecgarchive.archive.problems import Problem, Report
from ecgarchive.archive.reindex import index_is_sound, write_index
from ecgarchive.archive.repository import Repository, Transaction
from ecgarchive.archive.storage.folder import Folder
from ecgarchive.archive.storage.log import RESTORE_LOG, parse_entry
from ecgarchive.archive.storage.parity import make_parity
from ecgarchive.archive.storage.settings import Settings
from ecgarchive.archive.storage.store import (
    FILES,
    Store,
    claim_of,
    exists,
    key_of,
    parity_name,
    read_if_possible,
    with_parity,
)
from ecgarchive.errors import DamageError, NotFoundError, StorageError, UsageError


@dataclass
class Mirroring(Report):
    records: int = 0
    copied: int = 0
    copied_bytes: int = 0
    head: str = ""
    """The hash of the last log entry that the copy has."""
    problems: list[Problem] = field(default_factory=list)


def store_at(place: str) -> Store:
    """The store of another archive: a folder, or an s3:// URL."""
    folder = Folder(Path(place))
    if "://" in place:
        return Settings(store=place).open_store(folder)
    if not is_archive(folder.path):
        raise NotFoundError(f"{place} is not an archive.")
    return Settings.load(folder).open_store(folder)


def mirror(repository: Repository, destination: str) -> Mirroring:
    if "://" in destination:
        if destination == repository.settings.store:
            raise UsageError("A mirror must lie outside the archive.")
        return _Mirror(repository, store_at(destination), None).run()
    path = Path(destination)
    if path.resolve().is_relative_to(repository.folder.path.resolve()):
        raise UsageError("A mirror must lie outside the archive.")
    copy = open_repository(path) if is_archive(path) else initialise(path, Settings(), begin_log=False)
    try:
        with copy.locked():
            return _Mirror(repository, copy.store, copy).run()
    finally:
        copy.database.close()


class _Mirror:
    def __init__(self, source: Repository, store: Store, copy: Repository | None) -> None:
        """`copy` is the archive around `store`, if it has a folder and an index."""
        self.source, self.store, self.copy = source, store, copy
        self.report, self.history = Mirroring(), History(source.store)
        self.whole: set[str] = set()

    def run(self) -> Mirroring:
        self._read_on()
        self._logs()
        while True:
            lacking = {
                file.name: (custody, file)
                for custody in self.history.records.values()
                for file in self._copy(custody)
            }
            # A file that is gone because its record was just deleted or recompressed is no damage.
            if not (lacking and self._read_on()):
                break
        for custody, file in lacking.values():
            self._note_damage(custody, file, "is damaged, and the mirror has no whole copy")
        if self._would_lose(
            {custody.key for custody, file in lacking.values() if file in custody.containers}
        ):
            message = (
                "The mirror was not brought up to date, as that would remove its older version of a damaged "
                "record. Repair that record; or export it from the mirror, delete it and ingest it again."
            )
            self.report.problems.append(Problem(message))
        else:
            self._commit()
        copied = History(self.store)
        copied.read()
        self.report.head, self.report.records = copied.scan.head.hash, len(copied.records)
        return self.report

    def _read_on(self) -> bool:
        before, head = self.history.scan.head, self.source.head()
        self.history.read(head.number)
        if self.history.scan.breaks or self.history.scan.head != head:
            raise DamageError(f"The archive's log is damaged, so the mirror was left as it is. {RESTORE_LOG}")
        return head != before

    def _note_damage(self, custody: Custody, file: StoredFile, fault: str) -> None:
        name = self.source.name_of(custody.key)
        self.report.problems.append(Problem.in_file(f"the archive's file {fault}", name, file))

    def _copy(self, custody: Custody) -> list[StoredFile]:
        """Returns the files that are whole on neither side. A whole file of the mirror is never written."""
        lacking = []
        for file in custody.files:
            if file.name in self.whole:
                continue
            there, here = intact_bytes(self.store, file), intact_bytes(self.source.store, file)
            if there is None and here is not None:
                self._write(file, here)
            elif there is None:
                lacking.append(file)
                continue
            elif here is None and self.source.keeps(custody.key, file):
                self._note_damage(
                    custody, file, "is damaged; the mirror's is whole, so `repair --from` can restore it"
                )
            if self.history.parity:
                parity = make_parity(there or here or b"", self.history.parity)
                if read_if_possible(self.store, parity_name(file.name)) != parity:
                    self.store.write(parity_name(file.name), parity)
            self.whole.add(file.name)
        return lacking

    def _write(self, file: StoredFile, data: bytes) -> None:
        if self.copy:
            # Left abandoned at once: should this run die, the copy knows that the file is not yet committed.
            with self.copy.folder.claim(claim_of(file.name)):
                pass
        self.store.write(file.name, data)
        if intact_bytes(self.store, file) is None:
            raise StorageError(
                f"The mirror's storage gave back other bytes for {file.name} than it was given."
            )
        self.report.copied += 1
        self.report.copied_bytes += file.size

    def _logs(self) -> tuple[list[bytes], list[bytes]]:
        """The archive's log and the mirror's. Raises if the mirror's has entries that must not be lost."""
        ours = [line.text for line in self.source.store.log_lines() if line.position < self.history.scan.end]
        theirs, known = [line.text for line in self.store.log_lines()], set(ours)
        strange = [entry for text in theirs if text not in known and (entry := parse_entry(text))]
        # Neither making an archive ready nor repairing it gives it anything that its source lacks.
        harmless = ("init", "repair") if len(theirs) <= len(ours) or self.copy else ()
        if any(entry["action"] not in harmless for entry in strange):
            raise UsageError(
                "The destination has a history of its own: it is another archive, was written to directly, "
                "or is newer than this one. It was left as it is. Mirror to a new place."
            )
        return ours, theirs

    def _would_lose(self, damaged: set[str]) -> bool:
        """Whether the mirror has these records from before a recompression."""
        older = (name for name in self.history.retired if key_of(name) in damaged)
        return any(exists(self.store, name) for name in older)

    def _commit(self) -> None:
        ours, theirs = self._logs()
        if ours != theirs:
            # In one step, since an entry half way may name files that a later one has done away with.
            self.store.replace_log(ours)
        if self.copy is None:
            present = set(self.store.names(FILES))
            self.store.remove([name for name in with_parity(self.history.retired) if name in present])
            return
        with suppress(DamageError):
            Transaction(self.copy)
        if not index_is_sound(self.copy, self.history):
            copied = History(self.store)
            copied.read()
            write_index(self.copy, copied)
        Transaction(self.copy).remove_abandoned()
