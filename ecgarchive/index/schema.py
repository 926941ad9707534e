"""The tables. Times are microseconds: into the record, or from 1970 where they are clock times."""

from __future__ import annotations

from typing import Any

from sqlalchemy import BigInteger, Boolean, Column, Double, ForeignKey, Index, Integer, MetaData, Table, Text

metadata = MetaData()
# SQLite generates keys only for a column declared as INTEGER, which has 64 bits there anyway.
_Key = BigInteger().with_variant(Integer(), "sqlite")


def _required(name: str, kind: Any, *rest: Any, **options: Any) -> Column[Any]:
    return Column(name, kind, *rest, nullable=False, **options)


def _record() -> Column[Any]:
    return _required("record", _Key, ForeignKey("records.number"), primary_key=True)


state = Table(
    "state",
    metadata,
    _required("id", Integer, primary_key=True, autoincrement=False),
    # The last log entry that the index reflects.
    _required("log_number", BigInteger),
    _required("log_hash", Text),
    _required("log_position", BigInteger),
    _required("parity", Integer),
    # JSON: files that this entry did away with, until they are gone.
    _required("retired", Text),
)

patients = Table(
    "patients",
    metadata,
    _required("number", _Key, primary_key=True),
    _required("id", Text, unique=True),
)

records = Table(
    "records",
    metadata,
    # The number of the log entry that brought the record in.
    _required("number", _Key, primary_key=True, autoincrement=False),
    _required("key", Text, unique=True),
    _required("id", Text, unique=True),
    _required("suffix", Text),
    Column("patient", _Key, ForeignKey("patients.number")),
    Column("start", Text),
    Column("start_wall", BigInteger),
    Column("zone_seconds", Integer),
    _required("duration", BigInteger),
    _required("format", Text),
    _required("codec", Text),
    _required("exact", Boolean),
    Column("max_error", Text),
    Column("max_prd", Double),
    _required("prd_kind", Text),
    Column("ratio", Double),
    _required("source_bits", BigInteger),
    _required("stream_bytes", BigInteger),
    _required("stored_bytes", BigInteger),
    _required("held", Boolean),
    Column("retain_until", Text),
    _required("notes", Text),
    _required("stored_at", Text),
    # The number of the last log entry about the record.
    _required("revision", BigInteger),
    # A checksum of this row and those of its channels and parts.
    _required("seal", Text),
    _required("hashed_at", BigInteger),
    _required("verified_at", BigInteger),
    Index("records_by_patient", "patient", "start_wall"),
    # These two find the records of a stretch of time without reading the table.
    Index("records_by_start", "start_wall", "duration", "number"),
    Index("records_by_duration", "duration"),
)

channels = Table(
    "channels",
    metadata,
    _record(),
    _required("position", Integer, primary_key=True),
    _required("name", Text),
    _required("unit", Text),
    _required("rate", Text),
    _required("length", BigInteger),
    _required("resolution", Integer),
    Column("marker", BigInteger),
    _required("calibrations", Text),
    Column("max_error", BigInteger),
    _required("peak_error", BigInteger),
    Column("prd", Double),
    # JSON: the sums behind the PRD, so that an append need not read the earlier parts.
    Column("error_sums", Text),
    sqlite_with_rowid=False,
)

parts = Table(
    "parts",
    metadata,
    _record(),
    _required("position", Integer, primary_key=True),
    _required("file", Text),
    _required("sha256", Text),
    _required("size", BigInteger),
    _required("start", BigInteger),
    _required("stop", BigInteger),
    _required("first_label", BigInteger),
    _required("last_label", BigInteger),
    _required("content", Text),
    _required("parameters", Text),
    Index("parts_by_content", "content"),
    sqlite_with_rowid=False,
)

tracks = Table(
    "tracks",
    metadata,
    _record(),
    _required("position", Integer, primary_key=True),
    _required("source", Text),
    # JSON: how many there are of each label.
    _required("labels", Text),
    Column("last_beat", BigInteger),
    sqlite_with_rowid=False,
)

minutes = Table(
    "minutes",
    metadata,
    _record(),
    _required("track", Integer, primary_key=True),
    _required("minute", Integer, primary_key=True),
    _required("beats", Integer),
    # RR intervals that end in this minute and cross no gap.
    _required("intervals", Integer),
    _required("interval_sum", BigInteger),
    Column("lowest_rate", Double),
    Column("mean_rate", Double),
    Column("highest_rate", Double),
    Column("longest_rr", BigInteger),
    Column("longest_rr_start", BigInteger),
    _required("labels", Text),
    sqlite_with_rowid=False,
)

events = Table(
    "events",
    metadata,
    # The label leads the key, so a search by label needs no second index.
    _required("label", Text, primary_key=True),
    _required("record", _Key, primary_key=True),
    _required("track", Integer, primary_key=True),
    _required("time", BigInteger, primary_key=True),
    # Tells apart events of one label and time.
    _required("repeat", Integer, primary_key=True),
    _required("duration", BigInteger),
    _required("note", Text),
    sqlite_with_rowid=False,
)
