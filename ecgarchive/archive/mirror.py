"""Makes and updates a second copy: files first, each checked on both sides, and then the log that commits
them.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ecgarchive.archive.catalog.custody import Custody, History, StoredFile
from ecgarchive.archive.opening import initialise, is_archive, open_repository
from ecgarchive.archive.problems import Problem
from ecgarchive.archive.reindex import rebuild_index
from ecgarchive.archive.repair import intact_bytes, refresh_record
from ecgarchive.archive.repository import Repository, Transaction
from ecgarchive.archive.storage.folder import Folder
from ecgarchive.archive.storage.log import RESTORE_LOG, parse_entry
from ecgarchive.archive.storage.parity import make_parity
from ecgarchive.archive.storage.settings import Settings
from ecgarchive.archive.storage.store import FILES, LogLine, Store, parity_name
from ecgarchive.errors import DamageError, NotFoundError, StorageError, UsageError


@dataclass
class Mirroring:
    records: int = 0
    copied: int = 0
    copied_bytes: int = 0
    head: str = ""
    """The hash of the last log entry that the copy has."""
    problems: list[Problem] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        return not self.problems

    def to_json(self) -> dict[str, Any]:
        return {"ok": self.ok, **vars(self), "problems": [problem.to_json() for problem in self.problems]}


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
        self.mended: set[str] = set()

    def run(self) -> Mirroring:
        self._read_on()
        self._lines_to_add()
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
        self._commit(set(lacking))
        self.report.records = len(self.history.records)
        return self.report

    def _read_on(self) -> bool:
        before, head = self.history.scan.head, self.source.head()
        self.history.read(head.number)
        if self.history.scan.breaks or self.history.scan.head != head:
            raise DamageError(f"The archive's log is damaged, so the mirror was left as it is. {RESTORE_LOG}")
        return head != before

    def _note_damage(self, custody: Custody, file: StoredFile, fault: str) -> None:
        rows = self.source.rows("key", custody.key)
        name = rows.record["id"] if rows else f"<{custody.key}>"
        self.report.problems.append(Problem.in_file(f"the archive's file {fault}", name, file))

    def _copy(self, custody: Custody) -> list[StoredFile]:
        """Returns the files that are whole on neither side. A whole file of the mirror is never written."""
        lacking = []
        for file in custody.files:
            if file.name in self.whole:
                continue
            there, here = intact_bytes(self.store, file), intact_bytes(self.source.store, file)
            if there is None and here is not None:
                self._write(custody, file, here)
            elif there is None:
                lacking.append(file)
                continue
            elif here is None and self.source.keeps(custody.key, file):
                self._note_damage(
                    custody, file, "is damaged; the mirror's is whole, so `repair --from` can restore it"
                )
            if self.history.parity:
                parity = make_parity(there or here or b"", self.history.parity)
                if self.store.read(parity_name(file.name)) != parity:
                    self.store.write(parity_name(file.name), parity)
            self.whole.add(file.name)
        return lacking

    def _write(self, custody: Custody, file: StoredFile, data: bytes) -> None:
        if self.copy:
            # Left abandoned at once: should this run die, the copy knows that the file is not yet committed.
            with self.copy.folder.claim("-".join(Path(file.name).stem.split("-")[:2])):
                pass
        self.store.write(file.name, data)
        if intact_bytes(self.store, file) is None:
            raise StorageError(
                f"The mirror's storage gave back other bytes for {file.name} than it was given."
            )
        self.mended.add(custody.key)
        self.report.copied += 1
        self.report.copied_bytes += file.size

    def _lines_to_add(self) -> tuple[list[LogLine], list[LogLine] | None]:
        """The archive's log, and how much of it the mirror has; None where the mirror's must be written
        anew.
        """
        ours = [line for line in self.source.store.log_lines() if line.position < self.history.scan.end]
        theirs, known = list(self.store.log_lines()), {line.text for line in ours}
        strange = [entry for line in theirs if line.text not in known and (entry := parse_entry(line.text))]
        # An archive that was only made ready, with nothing stored in it, may become a mirror.
        if any(entry["action"] != "init" for entry in strange):
            raise UsageError(
                "The destination has a history of its own: it is another archive, "
                "was written to directly, or is "
                "newer than this one. It was left as it is. Mirror to a new place."
            )
        return ours, theirs if [line.text for line in theirs] == [
            line.text for line in ours[: len(theirs)]
        ] else None

    def _commit(self, lacking: set[str]) -> None:
        ours, theirs = self._lines_to_add()
        for count, line in enumerate(ours):
            entry = parse_entry(line.text) or {}
            if entry.get("action") == "recompress" and lacking & {
                file["name"] for file in entry["containers"]
            }:
                # Going on would remove the mirror's older containers, which may be the last whole ones.
                ours = ours[: max(count, len(theirs or ()))]
                break
        if theirs is None or len(ours) > len(theirs):
            # In one step, since an entry half way may name files that a later one has done away with.
            self.store.replace_log([line.text for line in ours])
        copied = History(self.store)
        copied.read()
        self.report.head = copied.scan.head.hash
        if self.copy:
            self._update_index(self.copy)
        else:
            present = set(self.store.names(FILES))
            self.store.remove(
                [name for old in copied.retired for name in (old, parity_name(old)) if name in present]
            )

    def _update_index(self, copy: Repository) -> None:
        try:
            Transaction(copy).remove_abandoned()
            for key in self.mended:
                refresh_record(copy, key)
        except DamageError:
            rebuild_index(copy, accept_log_damage=False, trust_old_index=False)
            Transaction(copy).remove_abandoned()
