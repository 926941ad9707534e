"""Look-ups among 1,000, 100,000 and 1,000,000 records, or the numbers given, on both databases.

Run it through scripts/with-postgres. It needs about 6 GB of temporary space.
"""

import hashlib
import os
import random
import statistics
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from datetime import datetime, timedelta
from pathlib import Path

import ecgarchive
from benchmarks.common import machine, print_table, seconds
from ecgarchive.archive.storage.store import file_name
from ecgarchive.index import records
from ecgarchive.index.connection import Connection
from ecgarchive.index.database import Database
from ecgarchive.index.layout import COLUMNS
from ecgarchive.synthetic import TWELVE_LEADS, synthetic_ecg
from ecgarchive.times import wall_microseconds
from tests.services import new_database

_REAL = 2
"""The number of the one record that has a container. The rest are rows made after its pattern."""
_FIRST_START, _APART = datetime(2015, 1, 1), timedelta(minutes=5)
_PER_PATIENT, _PAGE, _BATCH, _REPEATS = 5, 50, 20_000, 100
_HOUR = timedelta(hours=1)


def start_of(number: int) -> datetime:
    return _FIRST_START + number * _APART


def patient_of(number: int, count: int) -> int:
    """Each comes back now and then over all the years."""
    return 1 + number % (count // _PER_PATIENT)


def sealed_rows(pattern: records.RecordRows, number: int, count: int) -> tuple[dict, dict]:
    digest, start = hashlib.sha256(str(number).encode()).hexdigest(), start_of(number)
    record = pattern.record | {
        "number": number,
        "revision": number,
        "key": digest[:20],
        "id": f"ecg{number:07}",
        "patient": f"P{patient_of(number, count):07}",
        "start": start.isoformat(),
        "start_wall": wall_microseconds(start),
    }
    part = pattern.parts[0] | {
        "file": file_name(f"{digest[:20]}-{digest[20:28]}", "-0.h5"),
        "sha256": digest,
        "content": digest[32:],
    }
    seal = records.RecordRows(record, pattern.channels, [part]).seal()
    return record | {"seal": seal, "patient": patient_of(number, count)}, part | {"record": number}


def fill(databases: list[Database], count: int) -> None:
    with ExitStack() as stack:
        connections = [stack.enter_context(database.writing()) for database in databases]
        pattern = records.load(connections[0], "id", "real")
        patients = [{"number": each, "id": f"P{each:07}"} for each in range(1, count // _PER_PATIENT + 1)]
        for connection in connections:
            # For the load alone: no check of each row's foreign key on the server, and a large cache.
            unchecked = "SET LOCAL session_replication_role = replica"
            connection.run(unchecked if connection.on_server else "PRAGMA cache_size = -1000000")
            connection.insert("patients", patients)
        numbers = range(_REAL + 1, _REAL + count)
        for first in range(0, len(numbers), _BATCH):
            rows = [sealed_rows(pattern, number, count) for number in numbers[first : first + _BATCH]]
            for connection in connections:
                connection.insert("records", [record for record, _ in rows])
                connection.insert("parts", [part for _, part in rows])
        for connection in connections:
            for table in ("channels", "tracks", "minutes", "events"):
                _copy_pattern(connection, table)
            if connection.on_server:
                # As autovacuum would. Nothing ever analyses SQLite's tables, so nor does this.
                connection.run("ANALYZE")
    for database in databases:
        database.close()


def _copy_pattern(connection: Connection, table: str) -> None:
    """Only every tenth record has events."""
    columns = ", ".join("number" if name == "record" else f"pattern.{name}" for name in COLUMNS[table])
    connection.run(
        f"WITH pattern AS MATERIALIZED (SELECT * FROM {table} WHERE record = {_REAL}) "
        f"INSERT INTO {table} ({', '.join(COLUMNS[table])}) "
        f"SELECT {columns} FROM records CROSS JOIN pattern "
        f"WHERE number > {_REAL} AND number = number / ? * ? ORDER BY number",
        *[10 if table == "events" else 1] * 2,
    )


def tasks(archive: ecgarchive.Archive, count: int, number: int) -> dict[str, Callable[[], object]]:
    """All about one record, which they must find."""
    name, patient, start = f"ecg{number:07}", f"P{patient_of(number, count):07}", start_of(number)
    hour = {"start": start, "stop": start + _HOUR}
    return {
        "Open the archive": lambda: ecgarchive.open(archive.path).close() is None,
        "Record by id": lambda: archive.record(name),
        "By patient and time": lambda: archive.records(patient=patient, **hour),
        "By time": lambda: archive.records(**hour),
        f"Page of {_PAGE} of list": lambda: archive.records(after=name, limit=_PAGE),
        "Page of find, by label": lambda: archive.find(label="V", after=f"{number}:0:0:0", limit=_PAGE),
        "Page of find, by rate": lambda: archive.find(rate_above=40, after=f"{number}:0:0", limit=_PAGE),
        "Find, by patient and rate": lambda: archive.find(rate_above=40, patient=patient),
    }


def timed(name: str, task: Callable[[], object]) -> float:
    found = []
    spent = seconds(lambda: found.append(task()))
    if not found[0]:
        raise SystemExit(f"{name} found nothing.")
    return spent


def index_bytes(database: Database) -> int:
    with database.reading() as connection:
        total = " + ".join(f"pg_total_relation_size('{table}')" for table in COLUMNS)
        return database.file.stat().st_size if database.file else connection.value(f"SELECT {total}")


def build(stack: ExitStack, count: int, server: str) -> dict[str, tuple[ecgarchive.Archive, int]]:
    """For each database, an open archive and the size of its index."""
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    urls = {"SQLite": None, "PostgreSQL": stack.enter_context(new_database(server))}
    recordings = (synthetic_ecg(10, 500, TWELVE_LEADS, seed) for seed in range(100))
    recording = next(each for each in recordings if "V" in each.info.annotations[0].label)
    archives = [stack.enter_context(ecgarchive.init(folder / kind, index=url)) for kind, url in urls.items()]
    for archive in archives:
        archive.ingest(recording, record_id="real")
    databases = [Database(url or folder / kind / "index.sqlite") for kind, url in urls.items()]
    fill(databases, count)
    for database in databases:
        stack.callback(database.close)
    return dict(zip(urls, zip(archives, map(index_bytes, databases), strict=True), strict=True))


def main() -> None:
    counts = [int(argument) for argument in sys.argv[1:]] or [1_000, 100_000, 1_000_000]
    server = os.environ.get("ECGARCHIVE_TEST_POSTGRES")
    if not server:
        raise SystemExit("Run this as: scripts/with-postgres python -m benchmarks.large_index")
    chance, times = random.Random(0), defaultdict(lambda: defaultdict(list))
    with ExitStack() as stack:
        built = {count: build(stack, count, server) for count in counts}
        # In turns, so that every size meets the same machine.
        for _ in range(_REPEATS):
            for count in counts:
                for kind, (archive, _) in built[count].items():
                    number = chance.randrange(_REAL + 1, count - 10 * _PAGE)
                    for name, task in tasks(archive, count, number).items():
                        times[kind, name][count].append(timed(name, task))
    rows = []
    for (kind, name), by_count in times.items():
        medians = [1000 * statistics.median(by_count[count]) for count in counts]
        rows.append(
            (kind, name, *(f"{each:.2f}" for each in medians), f"{max(medians[1:]) / medians[0]:.2f}")
        )
    sizes = [f"{count:,}" for count in counts]
    columns = ("Database", "Task", *sizes, f"Worst over {sizes[0]} (target 2)")
    print_table(f"Median milliseconds by number of records, on {machine()}", columns, rows)
    rows = [(kind, *(f"{built[n][kind][1] / n:,.0f}" for n in counts)) for kind in built[counts[0]]]
    print_table("Index bytes for each 12-lead resting ECG", ("Database", *sizes), rows)


if __name__ == "__main__":
    main()
