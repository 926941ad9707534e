"""The log as users see it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache

from ecgarchive.archive.repository import Repository
from ecgarchive.archive.storage.log import RESTORE_LOG, Entry, Scan, keys_in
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
    reached = not head.number
    for entry in scan.entries():
        reached |= any(half in entry["hash"] for half in head.halves)
        if wanted is None or wanted in keys_in(entry):
            yield entry | {"record_id": id_of(entry.get("record"))}
    if scan.breaks or not reached:
        fault = " ".join(scan.breaks) or "The log has been cut short or rewritten."
        raise DamageError(f"{fault} {RESTORE_LOG}")
