"""Look-ups among 1,000, 100,000 and 1,000,000 records, or the numbers given, on both databases.

Run it through scripts/with-postgres. It needs about 6 GB of temporary space.
"""

import os
import random
import statistics
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack, closing
from datetime import datetime, timedelta
from pathlib import Path

import ecgarchive
from benchmarks.common import machine, print_table, seconds
from ecgarchive.index import records
from ecgarchive.index.connection import Connection
from ecgarchive.index.database import Database
from ecgarchive.index.layout import COLUMNS
from ecgarchive.synthetic import TWELVE_LEADS, synthetic_ecg
from ecgarchive.times import MICROSECONDS, wall_microseconds
from tests.services import new_database

_REAL = 2
"""The number of the one record that has a container. The rest are rows made after its pattern."""
_FIRST_START, _APART = datetime(2015, 1, 1), timedelta(minutes=5)
_PER_PATIENT, _PAGE, _REPEATS = 5, 50, 100
_HOUR = timedelta(hours=1)


def start_of(number: int) -> datetime:
    return _FIRST_START + number * _APART


def patient_of(number: int, count: int) -> int:
    """Each comes back now and then over all the years."""
    return 1 + number % (count // _PER_PATIENT)


def fill(connection: Connection, count: int) -> None:
    """In SQL, as a million records' rows take minutes to make in Python."""
    if connection.on_server:
        # For the load alone, so that each row's foreign key is not checked.
        connection.run("SET LOCAL session_replication_role = replica")
        noise, digits = "md5(random()::text)", "to_char({}, 'FM0000000')"
        start = """to_char(timestamp 'epoch' + {} * interval '1 s', 'YYYY-MM-DD"T"HH24:MI:SS')"""
    else:
        connection.run("PRAGMA cache_size = -1000000")
        noise, digits = "lower(hex(randomblob(16)))", "printf('%07d', {})"
        start = "strftime('%Y-%m-%dT%H:%M:%S', {}, 'unixepoch')"
    patients = count // _PER_PATIENT
    clock = f"({wall_microseconds(_FIRST_START) // MICROSECONDS} + n * {_APART.seconds})"
    connection.run(
        f"{_counting(1, patients)} INSERT INTO patients (number, id) "
        f"SELECT n, 'P' || {digits.format('n')} FROM series"
    )
    own = {
        "records": {
            "number": "n",
            "key": f"substr({noise}, 1, 20)",
            "id": f"'ecg' || {digits.format('n')}",
            "patient": f"1 + n - n / {patients} * {patients}",
            "start": start.format(clock),
            "start_wall": f"{clock} * {MICROSECONDS}",
        },
        "parts": {"content": noise},
    }
    for table in ("records", "parts", "channels", "tracks", "minutes", "events"):
        changed = {"record": "n"} | own.get(table, {})
        values = ", ".join(changed.get(name, f"pattern.{name}") for name in COLUMNS[table])
        connection.run(
            f"{_counting(_REAL + 1, count + 1, 10 if table == 'events' else 1)}, pattern AS MATERIALIZED "
            f"(SELECT * FROM {table} WHERE {'number' if table == 'records' else 'record'} = {_REAL}) "
            f"INSERT INTO {table} ({', '.join(COLUMNS[table])}) "
            f"SELECT {values} FROM series CROSS JOIN pattern"
        )
    if connection.on_server:
        # As autovacuum would. Nothing ever analyses SQLite's tables, so nor does this.
        connection.run("ANALYZE")


def _counting(first: int, last: int, step: int = 1) -> str:
    return (
        f"WITH RECURSIVE series(n) AS (SELECT CAST({first} AS BIGINT) "
        f"UNION ALL SELECT n + {step} FROM series WHERE n + {step} <= {last})"
    )


def seal(connection: Connection, number: int) -> None:
    """Gives true seals to the rows that the tasks for this record read. The rest keep the pattern's."""
    for rows in records.page(connection, records.Filter(), number - 1, _PAGE + 1):
        connection.update("records", {"seal": rows.seal()}, "number = ?", rows.record["number"])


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


def build(
    stack: ExitStack, url: str | None, count: int, numbers: list[int]
) -> tuple[ecgarchive.Archive, int]:
    """An open archive, and the size of its index. Every tenth record has events."""
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    archive = stack.enter_context(ecgarchive.init(folder, index=url))
    recordings = (synthetic_ecg(10, 500, TWELVE_LEADS, seed) for seed in range(100))
    archive.ingest(next(each for each in recordings if "V" in each.info.annotations[0].label))
    with closing(Database(url or folder / "index.sqlite")) as database:
        with database.writing() as connection:
            fill(connection, count)
            for number in numbers:
                seal(connection, number)
        return archive, index_bytes(database)


def main() -> None:
    counts = [int(argument) for argument in sys.argv[1:]] or [1_000, 100_000, 1_000_000]
    server = os.environ.get("ECGARCHIVE_TEST_POSTGRES")
    if not server:
        raise SystemExit("Run this as: scripts/with-postgres python -m benchmarks.large_index")
    chance, times = random.Random(0), defaultdict(lambda: defaultdict(list))
    chosen = {count: chance.choices(range(_REAL + 1, count - 10 * _PAGE), k=_REPEATS) for count in counts}
    with ExitStack() as stack:
        built = {}
        for count in counts:
            urls = {"SQLite": None, "PostgreSQL": stack.enter_context(new_database(server))}
            built[count] = {kind: build(stack, url, count, chosen[count]) for kind, url in urls.items()}
        # In turns, so that every size meets the same machine.
        for repeat in range(_REPEATS):
            for count in counts:
                for kind, (archive, _) in built[count].items():
                    for name, task in tasks(archive, count, chosen[count][repeat]).items():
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
