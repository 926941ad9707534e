"""The rows of records: saved, loaded and selected."""

from __future__ import annotations

import hashlib
import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from sqlalchemy import (
    ColumnElement,
    Connection,
    Table,
    bindparam,
    delete,
    exists,
    func,
    insert,
    select,
    update,
)

from ecgarchive.errors import DamageError
from ecgarchive.index.database import REBUILD
from ecgarchive.index.schema import channels, parts, patients, records, state
from ecgarchive.times import MICROSECONDS, wall_microseconds, zone_seconds

Row = dict[str, Any]
_UNSEALED = ("seal", "hashed_at", "verified_at")
_DAY = 86400 * MICROSECONDS


@dataclass
class RecordRows:
    """A record's row, with the patient's id in place of its number, and the rows of its channels and parts."""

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

    def conditions(self) -> list[ColumnElement[bool]]:
        column, own = records.c, channels.c.record == records.c.number
        found = [
            column[name] == value
            for name in ("id", "codec", "exact")
            if (value := getattr(self, name)) is not None
        ]
        if self.patient is not None:
            found.append(
                column.patient
                == select(patients.c.number).where(patients.c.id == self.patient).scalar_subquery()
            )
        if self.start is not None:
            found.append(start_on_clock_of(self.start) + column.duration > wall_microseconds(self.start))
        if self.stop is not None:
            # The second condition adds nothing but the use of an index.
            stop = wall_microseconds(self.stop)
            found += [start_on_clock_of(self.stop) < stop, column.start_wall < stop + 2 * _DAY]
        if self.lead is not None:
            found.append(exists().where(own, func.lower(channels.c.name) == func.lower(self.lead)))
        if self.max_error is not None:
            looser = channels.c.max_error.is_(None) | (channels.c.max_error > self.max_error)
            found.append(~exists().where(own, looser))
        if self.max_prd is not None:
            found.append(column.exact | (column.max_prd <= self.max_prd))
        return found


def start_on_clock_of(clock: datetime) -> ColumnElement[int]:
    """A record's start as that clock would read it. Where either has no zone, readings are compared."""
    zone = zone_seconds(clock)
    if zone is None:
        return records.c.start_wall
    shift = zone - func.coalesce(records.c.zone_seconds, zone)
    return records.c.start_wall + shift.cast(records.c.start_wall.type) * MICROSECONDS


_RECORDS = select(*(c for c in records.c if c.name != "patient"), patients.c.id.label("patient")).outerjoin(
    patients
)
_BY = {name: _RECORDS.where(records.c[name] == bindparam("value")) for name in ("id", "key")}
_SEAL = select(records.c.seal).where(records.c.id == bindparam("id"))
_CHILDREN = {
    table: select(table)
    .where(table.c.record.in_(bindparam("numbers", expanding=True)))
    .order_by(table.c.record, table.c.position)
    for table in (channels, parts)
}
_WITH_CONTENT = _RECORDS.where(
    records.c.number.in_(select(parts.c.record).where(parts.c.content == bindparam("content")))
).order_by(records.c.number)
_STATE = select(state)


def rows_of(connection: Connection, query: Any, parameters: Row | None = None) -> list[Row]:
    result = connection.execute(query, parameters)
    names = [str(name) for name in result.keys()]  # noqa: SIM118
    return [dict(zip(names, row, strict=True)) for row in result]


def _load(connection: Connection, query: Any, parameters: Row | None = None) -> list[RecordRows]:
    found = rows_of(connection, query, parameters)
    children: dict[tuple[Table, int], list[Row]] = defaultdict(list)
    for table, children_query in _CHILDREN.items() if found else ():
        for row in rows_of(connection, children_query, {"numbers": [row["number"] for row in found]}):
            children[table, row.pop("record")].append(row)
    return [
        RecordRows(row, children[channels, row["number"]], children[parts, row["number"]]) for row in found
    ]


def load(connection: Connection, by: str, value: str) -> RecordRows | None:
    """The record with this "id" or "key". The caller checks the seal."""
    return next(iter(_load(connection, _BY[by], {"value": value})), None)


def with_content(connection: Connection, content: str) -> list[RecordRows]:
    return _load(connection, _WITH_CONTENT, {"content": content})


def page(connection: Connection, chosen: Filter, after: int, limit: int) -> list[RecordRows]:
    """In the order of arrival. Paging by number costs the same on the last page as on the first."""
    query = _RECORDS.where(records.c.number > after, *chosen.conditions())
    return _load(connection, query.order_by(records.c.number).limit(limit))


def brief_page(connection: Connection, after: int, limit: int) -> list[Row]:
    columns = (records.c[name] for name in ("number", "key", "id", "hashed_at", "verified_at"))
    query = select(*columns).where(records.c.number > after).order_by(records.c.number)
    return rows_of(connection, query.limit(limit))


def seal_of(connection: Connection, record_id: str) -> str | None:
    return connection.scalar(_SEAL, {"id": record_id})


def save(connection: Connection, rows: RecordRows, before: RecordRows | None) -> None:
    """Store `rows` in place of `before`, leaving alone the parts that are the same."""
    number = rows.record["number"]
    record = rows.record | {
        "seal": rows.seal(),
        "patient": _patient_number(connection, rows.record["patient"]),
    }
    kept = 0
    if before is None:
        connection.execute(insert(records), record)
    else:
        kept = len(before.parts) if rows.parts[: len(before.parts)] == before.parts else 0
        connection.execute(update(records).where(records.c.number == number), record)
        connection.execute(delete(channels).where(channels.c.record == number))
        connection.execute(delete(parts).where(parts.c.record == number, parts.c.position >= kept))
        _forget_patient(connection, before.record["patient"])
    insert_rows(connection, channels, number, rows.channels)
    insert_rows(connection, parts, number, rows.parts[kept:])


def insert_rows(connection: Connection, table: Table, record: int, rows: Sequence[Row]) -> None:
    if rows:
        connection.execute(insert(table), [{"record": record, **row} for row in rows])


def remove(connection: Connection, rows: RecordRows) -> None:
    for table in (channels, parts):
        connection.execute(delete(table).where(table.c.record == rows.record["number"]))
    connection.execute(delete(records).where(records.c.number == rows.record["number"]))
    _forget_patient(connection, rows.record["patient"])


def _patient_number(connection: Connection, patient: str | None) -> int | None:
    if patient is None:
        return None
    number = connection.scalar(select(patients.c.number).where(patients.c.id == patient))
    return number or connection.scalar(insert(patients).returning(patients.c.number), {"id": patient})


def _forget_patient(connection: Connection, patient: str | None) -> None:
    """A patient's id goes with the last of their records."""
    if patient is not None:
        unused = ~exists().where(records.c.patient == patients.c.number)
        connection.execute(delete(patients).where(patients.c.id == patient, unused))


def mark_checked(connection: Connection, keys: Sequence[str], times: Row) -> None:
    connection.execute(update(records).where(records.c.key.in_(keys)).values(times))


def read_state(connection: Connection) -> Row:
    found = rows_of(connection, _STATE)
    if len(found) != 1:
        raise DamageError(f"The index has lost its place in the log. {REBUILD}")
    return found[0]


def write_state(connection: Connection, values: Row) -> None:
    connection.execute(update(state), values)
