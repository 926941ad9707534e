"""The rows of records: saved, loaded and selected."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime

from ecgarchive.errors import DamageError
from ecgarchive.index.connection import Connection, Row, one_of
from ecgarchive.index.database import REBUILD, known_revision
from ecgarchive.index.layout import columns_of

LOST_PLACE = f"The index has lost its place in the log. {REBUILD}"
_UNSEALED = ("seal", "hashed_at", "verified_at")


@dataclass
class RecordRows:
    """A record's row, with the patient's id for its number, and the rows of its channels and parts."""

    record: Row
    channels: list[Row] = field(default_factory=list)
    parts: list[Row] = field(default_factory=list)

    @property
    def sealed(self) -> Row:
        return {name: value for name, value in self.record.items() if name not in _UNSEALED}

    def seal(self) -> str:
        text = json.dumps([self.sealed, self.channels, self.parts], sort_keys=True, default=repr)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def checked(self) -> RecordRows:
        """The rows place samples in time and give their scale and bound, so altered ones go unused."""
        if self.seal() != self.record["seal"]:
            raise DamageError(f"The index entry of record {self.record['id']!r} has been altered. {REBUILD}")
        return self


@dataclass(frozen=True)
class Filter:
    id: str | None = None
    patient: str | None = None
    start: datetime | None = None
    stop: datetime | None = None
    lead: str | None = None
    codec: str | None = None
    exact: bool | None = None
    max_error: int | None = None
    """Records that promise this peak error, in ADC steps, or a smaller one."""
    max_prd: float | None = None


_RECORDS = (
    f"SELECT {columns_of('records', but='patient')}, patients.id AS patient "
    "FROM records LEFT JOIN patients ON patients.number = records.patient"
)
_CHILDREN = {table: f"SELECT {columns_of(table)} FROM {table}" for table in ("channels", "parts")}
_STATE = f"SELECT {columns_of('state')}, (SELECT version_num FROM alembic_version) AS revision FROM state"


def _load(connection: Connection, condition: str, *values: object) -> list[RecordRows]:
    found = connection.rows(f"{_RECORDS} WHERE records.{condition} ORDER BY records.number", *values)
    loaded = {row["number"]: RecordRows(row) for row in found}
    numbers = list(loaded)
    for table, query in _CHILDREN.items() if found else ():
        query += f" WHERE record {one_of(numbers)} ORDER BY record, position"
        for row in connection.rows(query, *numbers):
            # A damaged table can give rows that were not asked for. The seal shows what is then missing.
            if owner := loaded.get(row.pop("record")):
                getattr(owner, table).append(row)
    return list(loaded.values())


def load(connection: Connection, by: str, value: str) -> RecordRows | None:
    """The record with this "id" or "key". The caller checks the seal."""
    return next(iter(_load(connection, {"id": "id = ?", "key": "key = ?"}[by], value)), None)


def with_content(connection: Connection, content: str) -> list[RecordRows]:
    return _load(connection, "number IN (SELECT record FROM parts WHERE content = ?)", content)


def page(connection: Connection, chosen: Filter, after: int, limit: int) -> list[RecordRows]:
    """In the order of arrival. Paging by number costs the same on the last page as on the first."""
    from ecgarchive.index.selection import numbers_of

    numbers = numbers_of(connection, chosen, after, limit)
    return _load(connection, f"number {one_of(numbers)}", *numbers) if numbers else []


def brief_page(connection: Connection, after: int, limit: int) -> list[Row]:
    query = "SELECT number, key, id, hashed_at, verified_at FROM records WHERE number > ? ORDER BY number"
    return connection.rows(f"{query} LIMIT ?", after, limit)


def seal_of(connection: Connection, record_id: str) -> str | None:
    return connection.value("SELECT seal FROM records WHERE id = ?", record_id)


def save(connection: Connection, rows: RecordRows, before: RecordRows | None) -> None:
    """Store `rows` in place of `before`, leaving alone the parts that are the same."""
    number = rows.record["number"]
    record = rows.record | {
        "seal": rows.seal(),
        "patient": _patient_number(connection, rows.record["patient"]),
    }
    kept = 0
    if before is None:
        connection.insert("records", [record])
    else:
        kept = len(before.parts) if rows.parts[: len(before.parts)] == before.parts else 0
        # Setting the key, even to itself, makes SQLite go through all the rows that refer to it.
        del record["number"]
        connection.update("records", record, "number = ?", number)
        connection.run("DELETE FROM channels WHERE record = ?", number)
        connection.run("DELETE FROM parts WHERE record = ? AND position >= ?", number, kept)
        _forget_patient(connection, before.record["patient"])
    insert_rows(connection, "channels", number, rows.channels)
    insert_rows(connection, "parts", number, rows.parts[kept:])


def insert_rows(connection: Connection, table: str, record: int, rows: Sequence[Row]) -> None:
    connection.insert(table, [{"record": record, **row} for row in rows])


def remove(connection: Connection, rows: RecordRows) -> None:
    for table in _CHILDREN:
        connection.run(f"DELETE FROM {table} WHERE record = ?", rows.record["number"])
    connection.run("DELETE FROM records WHERE number = ?", rows.record["number"])
    _forget_patient(connection, rows.record["patient"])


def _patient_number(connection: Connection, patient: str | None) -> int | None:
    if patient is None:
        return None
    number = connection.value("SELECT number FROM patients WHERE id = ?", patient)
    return number or connection.value("INSERT INTO patients (id) VALUES (?) RETURNING number", patient)


def _forget_patient(connection: Connection, patient: str | None) -> None:
    """A patient's id goes with the last of their records."""
    if patient is not None:
        unused = "NOT EXISTS (SELECT 1 FROM records WHERE records.patient = patients.number)"
        connection.run(f"DELETE FROM patients WHERE id = ? AND {unused}", patient)


def mark_checked(connection: Connection, keys: Sequence[str], times: Row) -> None:
    # In batches, because a statement takes only so many values.
    for first in range(0, len(keys), 500):
        batch = keys[first : first + 500]
        connection.update("records", times, f"key {one_of(batch)}", *batch)


def read_state(connection: Connection) -> Row:
    found = connection.rows(_STATE)
    if len(found) != 1:
        raise DamageError(LOST_PLACE)
    # Every writer starts here, and another machine may have been upgraded since this one opened the archive.
    known_revision(found[0].pop("revision"))
    return found[0]


def write_state(connection: Connection, values: Row) -> None:
    connection.update("state", values, "TRUE")
