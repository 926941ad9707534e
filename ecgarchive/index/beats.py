"""The rows that summarise each annotator's beats and events."""

from __future__ import annotations

import json
from dataclasses import dataclass, field

from ecgarchive.index.connection import Connection, Row, one_of
from ecgarchive.index.layout import columns_of
from ecgarchive.index.records import insert_rows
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
    query = f"SELECT {columns_of('tracks', but='record')} FROM tracks WHERE record = ? ORDER BY position"
    return connection.rows(query, record)


def _from(record: int, known: list[Row], time: int | None) -> list[tuple[str, list[object]]]:
    """Clauses for minutes and for events, with values. Naming labels and tracks lets the keys be used."""
    labels = sorted({PAUSE}.union(*(json.loads(track["labels"]) for track in known)))
    minutes = "FROM minutes WHERE record = ?"
    events = f"FROM events WHERE label {one_of(labels)} AND record = ?"
    if time is None:
        return [(minutes, [record]), (events, [*labels, record])]
    tracks = [track["position"] for track in known] or [0]
    return [
        (f"{minutes} AND track {one_of(tracks)} AND minute >= ?", [record, *tracks, time // MINUTE]),
        (f"{events} AND track {one_of(tracks)} AND time >= ?", [*labels, record, *tracks, time]),
    ]


def load(connection: Connection, record: int, since: int | None = None) -> BeatRows:
    found = BeatRows(load_tracks(connection, record))
    (minutes, of_minutes), (events, of_events) = _from(record, found.tracks, since)
    for row in connection.rows(f"SELECT {columns_of('minutes', but='record')} {minutes}", *of_minutes):
        found.minutes[row.pop("track"), row.pop("minute")] = row
    query = f"SELECT label, track, time, repeat, duration, note {events}"
    for label, track, time, repeat, duration, note in connection.run(query, *of_events).fetchall():
        found.events[label, track, time, repeat] = {"duration": duration, "note": note}
    return found


def remove(connection: Connection, record: int, since: int | None = None) -> None:
    """Remove what `load` gives for the same arguments."""
    for clause, values in _from(record, load_tracks(connection, record), since):
        connection.run(f"DELETE {clause}", *values)
    connection.run("DELETE FROM tracks WHERE record = ?", record)


def add(connection: Connection, record: int, rows: BeatRows) -> None:
    insert_rows(connection, "tracks", record, rows.tracks)
    by_minute = [
        {"track": track, "minute": minute, **row} for (track, minute), row in sorted(rows.minutes.items())
    ]
    insert_rows(connection, "minutes", record, by_minute)
    by_label = [
        {"label": label, "track": track, "time": time, "repeat": repeat, **row}
        for (label, track, time, repeat), row in sorted(rows.events.items())
    ]
    insert_rows(connection, "events", record, by_label)


def load_minutes(connection: Connection, record: int, track: int) -> list[Row]:
    query = f"SELECT {columns_of('minutes')} FROM minutes WHERE record = ? AND track = ? ORDER BY minute"
    return connection.rows(query, record, track)
