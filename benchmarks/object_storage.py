"""Requests and bytes for a 10 s window of a 24-hour record, counted in front of moto's S3 server."""

import random
import statistics
import tempfile
from pathlib import Path

import numpy as np
import wfdb

import ecgarchive
from benchmarks.common import print_table
from benchmarks.long_records import RATE, long_record
from benchmarks.speed import WINDOW
from ecgarchive.archive.catalog.record import custody_of
from ecgarchive.times import MICROSECONDS
from tests.scale.proxies import S3Proxy
from tests.services import moto_server, new_bucket

_WINDOWS = 500
_BOUNDS = {"Exact": 0, "Peak error 5": 5}


def cost(archive: ecgarchive.Archive, proxy: S3Proxy, header: Path, name: str, start: int) -> tuple[int, int]:
    with proxy.counting() as exchanges:
        window = archive.read(name, start, start + WINDOW)
    ends = start * RATE, (start + WINDOW) * RATE
    original = wfdb.rdrecord(str(header.with_suffix("")), *ends, physical=False).d_signal.T
    if np.abs([channel.digital for channel in window.channels] - original).max() > _BOUNDS[name]:
        raise SystemExit(f"The window at {start} s is wrong.")
    return len(exchanges), sum(exchange.size for exchange in exchanges)


def row(name: str, windows: str, costs: list[tuple[int, int]]) -> tuple[object, ...]:
    requests, sizes = zip(*costs, strict=True)
    kilobytes = (f"{measure(sizes) / 1000:.1f}" for measure in (statistics.median, max))
    return name, windows, len(costs), statistics.median_high(requests), max(requests), *kilobytes


def main() -> None:
    rows, chance = [], random.Random(0)
    with tempfile.TemporaryDirectory() as folder, moto_server() as endpoint, S3Proxy(endpoint) as proxy:
        header, vault = long_record(1, Path(folder)), Path(folder, "vault")
        ecgarchive.init(vault, store=f"s3://{new_bucket(endpoint)}/ecg?endpoint={proxy.endpoint}").close()
        for name, bound in _BOUNDS.items():
            with ecgarchive.open(vault) as archive:
                record = archive.ingest(header, record_id=name, max_error=bound or None)
                firsts = [file.start // MICROSECONDS for file in custody_of(record).containers]
                seams = [first - WINDOW // 2 for first in firsts[1:]]
                anywhere = [chance.randrange(int(record.duration) - WINDOW) for _ in range(_WINDOWS)]
                # In this order: the first windows open every container, and the rest find them open.
                for windows, starts in (
                    ("First in its container", [first + 60 for first in firsts]),
                    ("Random, once open", anywhere),
                    ("Across two containers, once open", seams),
                ):
                    rows.append(row(name, windows, [cost(archive, proxy, header, name, at) for at in starts]))
            costs = []
            for start in seams:
                with ecgarchive.open(vault) as archive:
                    costs.append(cost(archive, proxy, header, name, start))
            rows.append(row(name, "Across two containers, first in both", costs))
    columns = ("Record", "Windows", "Count", "Requests, median", "Most", "KB, median", "Most")
    print_table("A 10 s window of 24 hours on S3. Target, once open: 3 requests and 200 KB", columns, rows)


if __name__ == "__main__":
    main()
