"""Time and memory as a record grows from 30 minutes to 10 days. It needs about 6 GB of temporary space."""

import os
import random
import statistics
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import ecgarchive
from benchmarks.common import headers, machine, print_table, seconds
from benchmarks.long_records import long_record
from benchmarks.speed import COMMAND, WINDOW

_WINDOWS = 500


def run(*arguments: object) -> tuple[float, float]:
    """Seconds, and peak resident megabytes, of one command."""
    began = time.perf_counter()
    process = subprocess.Popen([COMMAND, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise SystemExit(f"ecgarchive {arguments[0]} failed.")
    return time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e6


def main() -> None:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        sources = {
            "30 minutes": headers("mitdb")[0],
            "24 hours": long_record(1, folder),
            "10 days": long_record(10, folder),
        }
        run("ingest", folder / "warm-up", sources["30 minutes"])
        measured = {}
        for name, header in sources.items():
            vault = folder / name
            measured[name] = [
                run("ingest", vault, header, "--id", "record"),
                run("verify", vault),
                run("read", vault, "record"),
                run("export", vault, "record", "-o", folder / f"out{len(measured)}.hea"),
            ]
        # Archives opened afresh, so that each container's first opening is among the times.
        archives = {name: ecgarchive.open(folder / name) for name in sources}
        lengths = {name: archive.record("record").duration for name, archive in archives.items()}
        chance, windows = random.Random(0), {name: [] for name in sources}
        for _ in range(_WINDOWS):
            for name, archive in archives.items():
                start = chance.randrange(int(lengths[name]) - WINDOW)
                windows[name].append(seconds(partial(archive.read, "record", start, start + WINDOW)))
    medians = {name: statistics.median(times) for name, times in windows.items()}
    rows = [
        (
            name,
            f"{medians[name] * 1000:.2f} ms ({medians[name] / medians['30 minutes']:.2f})",
            f"{commands[0][0] / lengths[name] * 3600:.2f} s",
            *(f"{taken:.1f} s, {peak:.0f} MB" for taken, peak in commands),
        )
        for name, commands in measured.items()
    ]
    columns = ("Record", "10 s window", "Ingest an hour", "Ingest", "Verify", "All as CSV", "All as WFDB")
    print_table(
        f"Long records on {machine()}. Targets: windows within 1.5 times, under 600 MB.", columns, rows
    )


if __name__ == "__main__":
    main()
