"""Windows of several records as one CSV table, each row with its record and clock time."""

from __future__ import annotations

import csv
from collections import Counter
from collections.abc import Sequence
from typing import TextIO

from ecgarchive.formats.writers.csv_file import TIME_HEADING, harmless, headings, table_text
from ecgarchive.formats.writers.job import Job
from ecgarchive.times import clock_at


def write_tables(jobs: Sequence[Job], stream: TextIO) -> None:
    """Channels of one name and unit share a column."""
    named = [_numbered(headings(job)) for job in jobs]
    columns = list(dict.fromkeys(name for names in named for name in names))
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(["record", "clock", TIME_HEADING, *(heading for heading, _ in columns)])
    for job, names in zip(jobs, named, strict=True):
        record, start, offset = harmless(job.info.name), job.info.start, float(job.offset)
        # The last cell of each row is an empty one, for the columns that this record lacks.
        places = [names.index(column) + 1 if column in names else -1 for column in columns]
        for text in table_text(job):
            for line in text.splitlines():
                cells = [*line.split(","), ""]
                clock = clock_at(start, float(cells[0]) - offset)
                stamp = clock.isoformat(timespec="microseconds") if clock else ""
                writer.writerow([record, stamp, cells[0], *(cells[place] for place in places)])


def _numbered(names: list[str]) -> list[tuple[str, int]]:
    """Tells apart the channels of one record that share a name."""
    seen: Counter[str] = Counter()
    numbered = []
    for name in names:
        seen[name] += 1
        numbered.append((name, seen[name]))
    return numbered
