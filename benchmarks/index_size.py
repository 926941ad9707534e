"""The size of the index: beside the lossless containers on mitdb, and for each day of monitoring.

Run it through scripts/with-postgres to measure PostgreSQL too.
"""

import os
import tempfile
from contextlib import closing
from pathlib import Path

import ecgarchive
from benchmarks.common import headers, print_table
from benchmarks.large_index import index_bytes
from benchmarks.long_records import long_record
from ecgarchive.index.database import Database
from tests.services import new_database

_DAYS, _DAY = 5, 86_400


def bytes_a_day(url: str | None) -> float:
    """Growth over a long record, after a first one has filled the tables' first pages."""
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        with (
            ecgarchive.init(folder / "vault", index=url) as archive,
            closing(Database(url or folder / "vault" / "index.sqlite")) as database,
        ):
            archive.ingest(long_record(1, folder))
            before = index_bytes(database)
            record = archive.ingest(long_record(_DAYS, folder))
            return (index_bytes(database) - before) * _DAY / record.duration


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, ecgarchive.open(folder, create=True) as archive:
        containers = sum(archive.ingest(header).stored_bytes for header in headers("mitdb"))
        index = Path(folder, "index.sqlite").stat().st_size
    row = f"{index:,}", f"{containers:,}", f"{100 * index / containers:.2f}%", "5%"
    print_table("Index on mitdb", ("Index bytes", "Container bytes", "Share", "Target"), [row])

    rows = [("SQLite", f"{bytes_a_day(None):,.0f}")]
    if server := os.environ.get("ECGARCHIVE_TEST_POSTGRES"):
        with new_database(server) as url:
            rows.append(("PostgreSQL", f"{bytes_a_day(url):,.0f}"))
    print_table("Index for a day of monitoring, with detected beats", ("Database", "Bytes"), rows)


if __name__ == "__main__":
    main()
