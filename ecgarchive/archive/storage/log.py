"""The hash-chained log of everything done to the archive. An entry, once appended, is the commit."""

from __future__ import annotations

import getpass
import json
import os
import socket
from collections.abc import Iterator
from typing import Any, NamedTuple

from ecgarchive.archive.storage.store import LogLine, Store, sha256
from ecgarchive.errors import DamageError, VersionError
from ecgarchive.times import now

Entry = dict[str, Any]
LOG_VERSION = 1
RESTORE_LOG = (
    "Restore it with `ecgarchive repair --from MIRROR`, or go on without the lost entries with "
    "`ecgarchive reindex --accept-log-damage`."
)


class Head(NamedTuple):
    """The last entry that has been taken in, and its place in the store."""

    number: int = 0
    hash: str = ""
    position: int = 0

    @property
    def halves(self) -> list[str]:
        """A rewritten log has neither half of the hash. An index with a flipped bit still has one."""
        return [self.hash[:32], self.hash[32:]] if self.number else []


def current_user() -> str:
    try:
        name = getpass.getuser()
    except (KeyError, OSError):
        name = f"uid {os.getuid()}"
    return f"{name}@{socket.gethostname()}"


def _canonical(entry: Entry) -> bytes:
    return json.dumps(entry, sort_keys=True, separators=(",", ":")).encode("ascii")


def make_entry(head: Head, user: str, fields: Entry) -> tuple[Entry, bytes]:
    entry = {
        "format": LOG_VERSION,
        "number": head.number + 1,
        "previous": head.hash,
        "time": now().isoformat(timespec="seconds"),
        "user": user,
        **fields,
    }
    entry["hash"] = sha256(_canonical(entry))
    return entry, _canonical(entry)


def parse_entry(text: bytes) -> Entry | None:
    """None unless the line is an entry that matches its own hash."""
    try:
        entry = json.loads(text)
        whole = sha256(_canonical({name: value for name, value in entry.items() if name != "hash"}))
        if entry["hash"] != whole or _canonical(entry) != text:
            return None
        if entry["format"] > LOG_VERSION:
            raise VersionError(
                "The log has entries from a newer release. Upgrade ecgarchive. Nothing was changed."
            )
    except (ValueError, TypeError, AttributeError, KeyError, RecursionError):
        return None
    return entry if entry.keys() >= {"number", "previous", "time", "user", "action"} else None


def keys_in(entry: Entry) -> list[str]:
    """The records that an entry is about. Only a deletion has several."""
    return [entry["record"], *entry.get("others", ())] if "record" in entry else []


def entries_after(store: Store, head: Head) -> Iterator[tuple[Entry, LogLine]]:
    """The head entry again, to be sure that this is the same log, and then each that follows from it."""
    expected = head.number or 1
    for line in store.log_lines(head.position):
        entry = parse_entry(line.text)
        link = "hash" if expected == head.number else "previous"
        if entry is None or (entry[link], entry["number"]) != (head.hash, expected):
            raise DamageError(
                f"The log is damaged at entry {expected}, or is not this index's. {RESTORE_LOG}"
            )
        yield entry, line
        head, expected = Head(expected, entry["hash"], line.position), expected + 1
    if expected == head.number:
        raise DamageError(f"The log has been cut short: entry {head.number} is missing. {RESTORE_LOG}")


class Scan:
    """Reads the whole log, past any damage, and notes where the chain is broken."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self.head = Head()
        self.end = 0
        self.highest = 0
        """The highest number met, which in a disordered log is not the last."""
        self.breaks: list[str] = []
        self.accepted: list[str] = []
        """Breaks that a later entry has acknowledged."""

    def entries(self) -> Iterator[Entry]:
        """Those not yet given."""
        for line in self._store.log_lines(self.end):
            entry, self.end = parse_entry(line.text), line.next_position
            if entry is None:
                self._note_break()
                continue
            accepting = entry["action"] == "accept-damage"
            in_turn = accepting or entry["number"] == self.head.number + 1
            if entry["previous"] != self.head.hash or not in_turn:
                self._note_break()
            if accepting:
                self.accepted.append(f"{entry['damage']} {entry['user']} accepted that at {entry['time']}.")
                # Damage that came later, though further up the log, has not been accepted.
                self.breaks[:] = [each for each in self.breaks if each not in entry["damage"]]
            self.head = Head(entry["number"], entry["hash"], line.position)
            self.highest = max(self.highest, entry["number"])
            yield entry

    def _note_break(self) -> None:
        message = f"The log's chain is broken after entry {self.head.number}."
        if message not in self.breaks:
            self.breaks.append(message)
