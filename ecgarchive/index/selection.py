"""Finds the records that a filter chooses."""

from __future__ import annotations

from datetime import datetime

from sqlalchemy import ColumnElement, exists, func, select

from ecgarchive.index.connection import Connection
from ecgarchive.index.records import Filter
from ecgarchive.index.schema import channels, patients, records
from ecgarchive.times import MICROSECONDS, wall_microseconds, zone_seconds

_ZONES_APART = 48 * 3600 * MICROSECONDS
_FEW = 5000
_FAR = 2**62


def start_on_clock_of(clock: datetime) -> ColumnElement[int]:
    """A record's start as that clock would read it. Where either has no zone, readings are compared.

    Always a sum, so that no planner takes up the index of starts where `candidates` has turned it down.
    """
    zone = zone_seconds(clock)
    if zone is None:
        return records.c.start_wall + 0
    shift = zone - func.coalesce(records.c.zone_seconds, zone)
    return records.c.start_wall + shift.cast(records.c.start_wall.type) * MICROSECONDS


def conditions_of(chosen: Filter) -> list[ColumnElement[bool]]:
    column, own = records.c, channels.c.record == records.c.number
    found = [
        column[name] == value
        for name in ("id", "codec", "exact")
        if (value := getattr(chosen, name)) is not None
    ]
    if chosen.patient is not None:
        number = select(patients.c.number).where(patients.c.id == chosen.patient).correlate(None)
        found.append(column.patient == number.scalar_subquery())
    if chosen.start is not None:
        found.append(start_on_clock_of(chosen.start) + column.duration > wall_microseconds(chosen.start))
    if chosen.stop is not None:
        found.append(start_on_clock_of(chosen.stop) < wall_microseconds(chosen.stop))
    if chosen.lead is not None:
        found.append(exists().where(own, func.lower(channels.c.name) == func.lower(chosen.lead)))
    if chosen.max_error is not None:
        looser = channels.c.max_error.is_(None) | (channels.c.max_error > min(chosen.max_error, _FAR))
        found.append(~exists().where(own, looser))
    if chosen.max_prd is not None:
        found.append(column.exact | (column.max_prd <= chosen.max_prd))
    return found


def candidates(connection: Connection, chosen: Filter) -> list[int] | None:
    """The numbers of a few records that include all those chosen; None where no index gives so few.

    Pages come in the order of arrival. Left to choose, planners walk a whole table in that order to find a
    day's records, or sort a decade's for every page.
    """
    values: list[object]
    if chosen.id is not None:
        condition, values = "id = ?", [chosen.id]
    elif chosen.patient is not None:
        condition, values = "patient = (SELECT number FROM patients WHERE id = ?)", [chosen.patient]
    elif chosen.start or chosen.stop:
        first, last = _reach(chosen.start, -1), _reach(chosen.stop, 1)
        longest = connection.value("SELECT max(duration) FROM records") or 0
        condition = "start_wall BETWEEN ? AND ? AND start_wall + duration > ?"
        values = [max(first - longest, -_FAR), last, first]
    else:
        return None
    order = " ORDER BY start_wall" if condition.startswith("start_wall") else ""
    found = connection.run(f"SELECT number FROM records WHERE {condition}{order} LIMIT {_FEW}", *values)
    numbers = [number for (number,) in found.fetchall()]
    return numbers if len(numbers) < _FEW else None


def _reach(clock: datetime | None, direction: int) -> int:
    """The furthest that any record's own clock could read at this time."""
    if clock is None:
        return direction * _FAR
    return wall_microseconds(clock) + direction * _ZONES_APART * (zone_seconds(clock) is not None)


def numbers_of(connection: Connection, chosen: Filter, after: int, limit: int) -> list[int]:
    query = select(records.c.number).where(records.c.number > after, *conditions_of(chosen))
    if (numbers := candidates(connection, chosen)) is not None:
        query = query.where(records.c.number.in_(numbers))
    return [row["number"] for row in connection.select(query.order_by(records.c.number).limit(limit))]
