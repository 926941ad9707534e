"""Queries over events and minutes, in pages, and totals over all records."""

from __future__ import annotations

from typing import Any, NamedTuple

from sqlalchemy import ColumnElement, Table, case, func, select, tuple_

from ecgarchive.annotations import RHYTHM_LABEL
from ecgarchive.index.beats import PAUSE, SHORTEST_PAUSE
from ecgarchive.index.connection import Connection, Row
from ecgarchive.index.records import Filter
from ecgarchive.index.schema import events, minutes, patients, records, tracks
from ecgarchive.index.selection import candidates, conditions_of, start_on_clock_of
from ecgarchive.times import MINUTE, wall_microseconds


class Search(NamedTuple):
    """Rows of `table` that meet `conditions`, each a range from `start` to `stop`."""

    table: Table
    conditions: list[ColumnElement[bool]]
    start: Any
    stop: Any

    @property
    def order(self) -> list[Any]:
        place = [events.c.time, events.c.repeat] if self.table is events else [minutes.c.minute]
        return [self.table.c.record, self.table.c.track, *place]


def _events(*conditions: ColumnElement[bool]) -> Search:
    return Search(events, list(conditions), events.c.time, events.c.time + events.c.duration)


def by_label(label: str, text: str | None = None) -> Search:
    containing = [] if text is None else [events.c.note.icontains(text, autoescape=True)]
    return _events(events.c.label == label, *containing)


def by_rhythm(name: str) -> Search:
    """A rhythm lasts until the annotator's next change of rhythm, or to the end of the record."""
    later = events.alias()
    following = select(func.min(later.c.time)).where(
        later.c.label == RHYTHM_LABEL,
        later.c.record == events.c.record,
        later.c.track == events.c.track,
        later.c.time > events.c.time,
    )
    bare = name.strip().removeprefix("(").upper()
    search = _events(events.c.label == RHYTHM_LABEL, func.upper(events.c.note).in_([bare, f"({bare}"]))
    return search._replace(stop=func.coalesce(following.scalar_subquery(), records.c.duration))


def by_pause(least: int) -> Search:
    """Shorter intervals have no event of their own, so of those each minute gives its longest."""
    if least >= SHORTEST_PAUSE:
        return _events(events.c.label == PAUSE, events.c.duration >= least)
    start = minutes.c.longest_rr_start
    return Search(minutes, [minutes.c.longest_rr >= least], start, start + minutes.c.longest_rr)


def by_rate(above: float | None, below: float | None) -> Search:
    rate = minutes.c.mean_rate
    conditions = [*([] if above is None else [rate > above]), *([] if below is None else [rate < below])]
    start = minutes.c.minute.cast(events.c.time.type) * MINUTE
    return Search(minutes, conditions, start, start + MINUTE)


def page(
    connection: Connection,
    search: Search,
    chosen: Filter,
    source: str | None,
    after: tuple[int, ...],
    limit: int,
) -> list[Row]:
    """Each row has its `place`, from which the next page goes on."""
    table, order = search.table, search.order
    query = (
        select(
            *(column.label(f"place_{rank}") for rank, column in enumerate(order)),
            records.c.id,
            records.c.start.label("record_start"),
            records.c.duration.label("record_duration"),
            patients.c.id.label("patient"),
            tracks.c.source,
            search.start.label("start"),
            search.stop.label("stop"),
            *([events.c.label, events.c.note] if table is events else [minutes.c.mean_rate]),
        )
        .select_from(table)
        .join(records, records.c.number == table.c.record)
        .join(tracks, (tracks.c.record == table.c.record) & (tracks.c.position == table.c.track))
        .outerjoin(patients, patients.c.number == records.c.patient)
        .where(*search.conditions, *conditions_of(chosen))
    )
    if (numbers := candidates(connection, chosen)) is not None:
        query = query.where(table.c.record.in_(numbers))
    if source is not None:
        query = query.where(tracks.c.source == source)
    if chosen.start is not None:
        query = query.where(start_on_clock_of(chosen.start) + search.stop >= wall_microseconds(chosen.start))
    if chosen.stop is not None:
        query = query.where(start_on_clock_of(chosen.stop) + search.start < wall_microseconds(chosen.stop))
    if after:
        query = query.where(tuple_(*order) > tuple_(*after))
    if connection.on_server:
        # Starting parallel workers, or compiling the query, takes longer than a page.
        connection.run("SET LOCAL max_parallel_workers_per_gather = 0; SET LOCAL jit = off")
        if after:
            # A merge join would read the other tables from their first row.
            query = query.where(records.c.number >= after[0], tracks.c.record >= after[0])
    found = connection.select(query.order_by(*order).limit(limit))
    for row in found:
        row["place"] = tuple(row.pop(f"place_{rank}") for rank in range(len(order)))
    return found


def totals(connection: Connection, due_before: int) -> list[Row]:
    """By codec, and apart for exact and lossy records."""
    sums = ("duration", "source_bits", "stream_bytes", "stored_bytes")
    query = select(
        records.c.codec,
        records.c.exact,
        func.count().label("records"),
        *(func.sum(records.c[name]).label(name) for name in sums),
        func.sum(case((records.c.verified_at <= due_before, 1), else_=0)).label("due"),
    )
    grouped = query.group_by(records.c.codec, records.c.exact).order_by(
        records.c.codec, records.c.exact.desc()
    )
    return [row | {name: int(row[name]) for name in (*sums, "due")} for row in connection.select(grouped)]


def patient_count(connection: Connection) -> int:
    return connection.value("SELECT count(*) FROM patients")
