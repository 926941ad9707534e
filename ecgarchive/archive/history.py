"""The log as users see it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

from ecgarchive.archive.repository import Repository
from ecgarchive.archive.storage.log import RESTORE_LOG, Entry, Scan
from ecgarchive.errors import DamageError


def log_entries(repository: Repository, record_id: str | None) -> Iterator[Entry]:
    """Each entry with `record_id` added from the index: the log itself has no ids.

    Raises at the end if broken.
    """

    @lru_cache(maxsize=4096)
    def id_of(key: str | None) -> str | None:
        rows = key and repository.rows("key", key)
        return rows.record["id"] if rows else None

    wanted = record_id and repository.unchecked_rows(record_id).record["key"]
    head, scan = repository.head(), Scan(repository.store)
    for entry in scan.entries():
        if wanted in (None, entry.get("record")):
            yield entry | {"record_id": id_of(entry.get("record"))}
    if scan.breaks or scan.head.number < head.number:
        raise DamageError(f"{' '.join(scan.breaks) or 'The log has been cut short.'} {RESTORE_LOG}")
