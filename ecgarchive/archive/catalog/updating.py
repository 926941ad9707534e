"""Brings the index up to one more log entry."""

from __future__ import annotations

import json

from ecgarchive.archive.catalog.custody import CORRECTIONS, Custody, after_entry, retired_files
from ecgarchive.archive.catalog.projection import UNKNOWN, Projection, label_span, project, readable_part
from ecgarchive.archive.storage.log import Entry, keys_in
from ecgarchive.archive.storage.store import Store, file_name
from ecgarchive.index import beats, records
from ecgarchive.index.connection import Connection
from ecgarchive.index.records import RecordRows, Row

_COLUMNS = {"patient": ("patient",), "start": ("start", "start_wall", "zone_seconds")}


def apply_entry(connection: Connection, store: Store, entry: Entry, position: int) -> Row:
    """Returns the changes made to the index's state."""
    retired = [name for key in keys_in(entry) for name in _apply_to(key, connection, store, entry)]
    state = {"log_number": entry["number"], "log_hash": entry["hash"], "log_position": position}
    state["retired"] = json.dumps(retired)
    if "parity" in entry:
        state["parity"] = entry["parity"]
    records.write_state(connection, state)
    return state


def _apply_to(key: str, connection: Connection, store: Store, entry: Entry) -> list[str]:
    """Returns the files that the record no longer needs."""
    rows = records.load(connection, "key", key)
    before = Custody.of(rows.checked()) if rows else None
    after = after_entry(before, entry)
    retired = retired_files(before, after)
    if after is not None:
        if rows and rows.record["codec"] != UNKNOWN and not retired and entry["action"] != "adopt":
            _extend(connection, store, after, rows)
        else:
            replace_record(connection, project(store, after), rows)
    elif rows:
        beats.remove(connection, rows.record["number"])
        records.remove(connection, rows)
    if entry["action"] == "delete":
        # Whatever a writer on another machine left of the record goes too.
        found = (name.removesuffix(".parity") for name in store.names(file_name(key, "-")))
        return sorted({*retired, *found})
    return retired


def _forget_corrected(projection: Projection) -> None:
    """What a lost note corrected is unknown. It must not go back to the value that was wrong."""
    record, lost = projection.rows.record, {file.name for file in projection.unreadable}
    for field, mark in CORRECTIONS.items():
        corrections = [name for name, *_ in json.loads(record["notes"]) if mark in name]
        if corrections and corrections[-1] in lost:
            record |= dict.fromkeys(_COLUMNS[field])


def replace_record(connection: Connection, projection: Projection, before: RecordRows | None) -> None:
    _forget_corrected(projection)
    record = projection.rows.record
    namesake = records.load(connection, "id", record["id"])
    if namesake and namesake.record["key"] != record["key"]:
        # The id was given away while this record's containers could not be read.
        record["id"] += f"-{record['key'][:6]}"
    if before:
        beats.remove(connection, record["number"])
    records.save(connection, projection.rows, before)
    beats.add(connection, record["number"], projection.beats)


def _extend(connection: Connection, store: Store, custody: Custody, rows: RecordRows) -> None:
    """Takes in only the new files, so that an append costs the same however long the record is."""
    number = rows.record["number"]
    projection = Projection(custody, rows)
    if added := custody.containers[len(rows.parts) :]:
        parts = [readable_part(store, custody.key, file) for file in added]
        # Rows change from the first new label on, or from the last beat before it, where a pause would begin.
        last_beats = [track["last_beat"] for track in beats.load_tracks(connection, number)]
        first_labels = [span[0] for part in parts if part and (span := label_span(part))]
        since = min(time for time in (added[0].start, *last_beats, *first_labels) if time is not None)
        projection.beats = beats.load(connection, number, since)
        beats.remove(connection, number, since)
        for file, part in zip(added, parts, strict=True):
            projection.add_container(file, part)
        beats.add(connection, number, projection.beats)
    for file in custody.notes[len(json.loads(rows.record["notes"])) :]:
        projection.add_note(file, store.read(file.name))
    _forget_corrected(projection)
    records.save(connection, projection.rows, rows)
