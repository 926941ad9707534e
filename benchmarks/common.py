"""Shared by the benchmarks: where the recordings are, timing, and tables."""

import os
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

DATA = Path(os.environ.get("ECGARCHIVE_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


def headers(folder: str) -> list[Path]:
    found = sorted((DATA / folder).rglob("*.hea"))
    if not found:
        raise SystemExit(
            f"No WFDB records in {DATA / folder}. Set ECGARCHIVE_DATA to the folder of recordings."
        )
    return found


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """Median wall time."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    processor = names[0].split(":")[1].strip() if names else platform.machine()
    return f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}"


def print_table(title: str, columns: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """A Markdown table, ready for the docs."""
    print(f"\n{title}\n")
    for row in (columns, ["---"] * len(columns), *rows):
        print("| " + " | ".join(str(cell) for cell in row) + " |", flush=True)
