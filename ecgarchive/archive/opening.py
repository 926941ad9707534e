"""Opens an archive's folder, or makes one."""

from __future__ import annotations

import grp
import os
import secrets
import stat
from contextlib import suppress
from pathlib import Path

from ecgarchive.archive.repository import INDEX, Repository, Transaction
from ecgarchive.archive.storage.folder import LOCK, PENDING, Folder, sync_folder
from ecgarchive.archive.storage.folder_store import LOG
from ecgarchive.archive.storage.settings import SETTINGS, Settings
from ecgarchive.archive.storage.store import FILES, storage_errors
from ecgarchive.errors import DamageError, NotFoundError, UsageError
from ecgarchive.index.database import Database
from ecgarchive.index.layout import REVISION

_OWN_NAMES = {INDEX, LOG, SETTINGS}
# What an empty mount point, or a crash while the archive was being made, leaves in a folder.
_HARMLESS_NAMES = {LOCK, PENDING, "lost+found", ".DS_Store"}


def is_archive(path: Path) -> bool:
    with storage_errors(f"open {path}"):
        if not path.is_dir():
            return False
        return not _OWN_NAMES.isdisjoint(os.listdir(path)) or any((path / FILES).glob("??/*-*-*.h5"))


def open_repository(path: Path, create: bool = False) -> Repository:
    """Opens even where the index is lost or damaged, so that it can be rebuilt; then other calls say so."""
    if not is_archive(path):
        if not create:
            problem = "is not an archive" if path.exists() else "does not exist"
            raise NotFoundError(
                f"{path} {problem}. `ecgarchive ingest` or `ecgarchive init` makes a new archive."
            )
        return initialise(path, Settings())
    repository = Repository(path)
    with suppress(DamageError):
        revision = repository.database.revision()
        if revision is not None and revision < REVISION:
            from alembic.util import CommandError

            # A revision that no release had is damage, which `verify` reports.
            with repository.locked(), suppress(CommandError):
                repository.database.migrate()
        if create and not repository.head().number:
            # Whoever was making the archive died just before its first entry.
            repository.transact(_begin_log)
        repository.catch_up()
    return repository


def initialise(
    path: Path, settings: Settings, group: str | None = None, begin_log: bool = True
) -> Repository:
    """Make an archive, or join the one that the store holds.

    For an archive that exists, change its settings.
    """
    from ecgarchive.archive.reindex import rebuild_index

    existing = is_archive(path)
    before = Settings.load(Folder(path)) if existing else settings
    if settings.store not in (None, before.store):
        raise UsageError(
            f"{path} keeps its containers elsewhere. To move them, `ecgarchive mirror` it to a new archive."
        )
    settings = Settings(settings.index or before.index, before.store)
    repository = Repository(path, settings)
    if settings.index:
        _refuse_foreign_index(repository)
    has_log = bool(settings.store) and any(repository.store.log_lines())
    number = None if group is None else _group_number(group)
    if not existing:
        _make_private_folder(path)
    if number is not None:
        _share_with_group(path, number)
    with repository.locked():
        if not existing and settings != Settings():
            # First, or a crash would leave what looks like an archive of another kind.
            settings.save(repository.folder)
        present = repository.database.revision() is not None if settings.index else (path / INDEX).exists()
        if not present and (has_log or existing):
            rebuild_index(repository, accept_log_damage=False)
        elif not present:
            _make_empty_index(repository)
        if existing and settings != before:
            settings.save(repository.folder)
        if settings.index:
            # It would go stale, and keep the details of patients who are later deleted.
            with storage_errors(f"remove {path / INDEX}"):
                (path / INDEX).unlink(missing_ok=True)
    if begin_log:
        repository.transact(_begin_log)
    return repository


def _begin_log(transaction: Transaction) -> None:
    if transaction.head.number == 0:
        transaction.commit("init", archive=secrets.token_hex(10))


def _refuse_foreign_index(repository: Repository) -> None:
    if repository.database.revision() is not None:
        try:
            repository.is_behind()
        except DamageError:
            raise UsageError(
                "That database holds the index of another archive. Give each archive its own."
            ) from None


def _make_empty_index(repository: Repository) -> None:
    if repository.settings.index:
        repository.database.migrate()
        return
    with storage_errors(f"make an index in {repository.folder.path}"), repository.folder.scratch() as draft:
        database = Database(draft)
        database.migrate()
        database.close()
        os.replace(draft, repository.folder.path / INDEX)
        sync_folder(repository.folder.path)


def _make_private_folder(path: Path) -> None:
    with storage_errors(f"make the archive {path}"):
        if (
            path.exists()
            and (not path.is_dir() or set(os.listdir(path)) - _HARMLESS_NAMES)
            and not is_archive(path)
        ):
            raise UsageError(
                f"{path} is not an archive, and not an empty folder. Choose a new or empty folder."
            )
        path.mkdir(0o700, parents=True, exist_ok=True)
        status = path.stat()
        # A set-group-id folder that was made ready for a group stays open to that group.
        shared = status.st_mode & stat.S_ISGID and status.st_mode & stat.S_IWGRP
        with suppress(PermissionError):
            path.chmod(0o2770 if shared else 0o700)
        sync_folder(path.resolve().parent)


def _group_number(group: str) -> int:
    try:
        return int(group) if group.isdecimal() else grp.getgrnam(group).gr_gid
    except KeyError:
        raise UsageError(f"There is no group {group!r} on this machine.") from None


def _share_with_group(path: Path, number: int) -> None:
    with storage_errors(f"share {path} with group {number}"):
        for inside in (path, *path.rglob("*")):
            # Another process may be at work, and files that are right already may be other members'.
            with suppress(FileNotFoundError):
                status = inside.stat() if inside == path else inside.lstat()
                mode = 0o2770 if stat.S_ISDIR(status.st_mode) else 0o660
                wrong = (status.st_gid, stat.S_IMODE(status.st_mode)) != (number, mode)
                if wrong and not stat.S_ISLNK(status.st_mode) and inside.name != "lost+found":
                    os.chown(inside, -1, number)
                    inside.chmod(mode)
