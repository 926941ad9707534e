"""The rows that summarise each annotator's beats and events."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Connection, delete, select

from ecgarchive.index.records import Row, insert_rows, rows_of
from ecgarchive.index.schema import events, minutes, tracks
from ecgarchive.times import MINUTE

PAUSE = "<pause>"
"""The label of the events that the index adds for long RR intervals."""
SHORTEST_PAUSE = 1_500_000


@dataclass
class BeatRows:
    """All of a record's tracks, and its minutes and events from some part on."""

    tracks: list[Row] = field(default_factory=list)
    minutes: dict[tuple[int, int], Row] = field(default_factory=dict)
    events: dict[tuple[str, int, int, int], Row] = field(default_factory=dict)

    def add_event(self, label: str, track: int, time: int, duration: int, note: str) -> None:
        repeat = 0
        while (label, track, time, repeat) in self.events:
            repeat += 1
        self.events[label, track, time, repeat] = {"duration": duration, "note": note}


def load_tracks(connection: Connection, record: int) -> list[Row]:
    columns = (column for column in tracks.c if column.name != "record")
    return rows_of(connection, select(*columns).where(tracks.c.record == record).order_by(tracks.c.position))


def _from(record: int, known: list[Row], time: int | None) -> tuple[list[Any], list[Any]]:
    """Conditions on minutes and on events. Naming the labels lets the events' key be used."""
    labels = sorted({PAUSE}.union(*(json.loads(track["labels"]) for track in known)))
    of_minutes, of_events = (
        [minutes.c.record == record],
        [events.c.label.in_(labels), events.c.record == record],
    )
    if time is not None:
        of_minutes.append(minutes.c.minute >= time // MINUTE)
        of_events.append(events.c.time >= time)
    return of_minutes, of_events


def load(connection: Connection, record: int, since: int | None = None) -> BeatRows:
    found = BeatRows(load_tracks(connection, record))
    of_minutes, of_events = _from(record, found.tracks, since)
    for row in rows_of(connection, select(minutes).where(*of_minutes)):
        del row["record"]
        found.minutes[row.pop("track"), row.pop("minute")] = row
    for label, _, track, time, repeat, duration, note in connection.execute(select(events).where(*of_events)):
        found.events[label, track, time, repeat] = {"duration": duration, "note": note}
    return found


def remove(connection: Connection, record: int, since: int | None = None) -> None:
    """Remove what `load` gives for the same arguments."""
    of_minutes, of_events = _from(record, load_tracks(connection, record), since)
    connection.execute(delete(minutes).where(*of_minutes))
    connection.execute(delete(events).where(*of_events))
    connection.execute(delete(tracks).where(tracks.c.record == record))


def add(connection: Connection, record: int, rows: BeatRows) -> None:
    insert_rows(connection, tracks, record, rows.tracks)
    by_minute = [
        {"track": track, "minute": minute, **row} for (track, minute), row in sorted(rows.minutes.items())
    ]
    insert_rows(connection, minutes, record, by_minute)
    by_label = [
        {"label": label, "track": track, "time": time, "repeat": repeat, **row}
        for (label, track, time, repeat), row in sorted(rows.events.items())
    ]
    insert_rows(connection, events, record, by_label)


def load_minutes(connection: Connection, record: int, track: int) -> list[Row]:
    query = select(minutes).where(minutes.c.record == record, minutes.c.track == track)
    return rows_of(connection, query.order_by(minutes.c.minute))
