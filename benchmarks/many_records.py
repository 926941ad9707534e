"""Time and memory over 10,000 resting ECGs, or the number given. It needs about 2 GB of temporary space."""

import multiprocessing
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import psutil
import wfdb

import ecgarchive
from benchmarks.common import headers, machine, print_table, seconds
from benchmarks.peers import FLAC_CHANNELS, flac_encode
from ecgarchive.formats import export

_STAGES = 5
_PEER = "wfdb and FLAC -8"
_FURTHER = 1000
"""Records that the peer and a single job are timed on, after two jobs have filled the archive."""


def write_sources(folder: Path, numbers: range) -> list[Path]:
    """The real ECGs, each turned round in time by ever more samples, so that no two are the same."""
    originals = [wfdb.rdrecord(str(each.with_suffix("")), physical=False) for each in headers("resting")]
    folder.mkdir()
    paths = [folder / f"ecg{number:06}.hea" for number in numbers]
    for number, path in zip(numbers, paths, strict=True):
        turn, which = divmod(number, len(originals))
        original = originals[which]
        leads = zip(original.sig_name, original.d_signal.T, original.adc_gain, strict=True)
        channels = [
            ecgarchive.Channel(name, np.roll(samples, turn), original.fs, gain=gain, resolution=16)
            for name, samples, gain in leads
        ]
        export(ecgarchive.Recording(channels), path)
    return paths


def copy_as_flac(folder: Path, path: Path) -> None:
    record = wfdb.rdrecord(str(path.with_suffix("")), physical=False)
    for first in range(0, record.n_sig, FLAC_CHANNELS):
        leads = record.d_signal.T[first : first + FLAC_CHANNELS]
        (folder / f"{path.stem}-{first}.flac").write_bytes(flac_encode(leads, record.fs))


def fill(sources: Path, count: int, vault: Path) -> list[tuple[int, float, float]]:
    """After each stage: records, seconds, and resident megabytes of all the processes."""
    ends = {count * stage // _STAGES for stage in range(1, _STAGES + 1)}
    process, stages, began = psutil.Process(), [], time.perf_counter()
    with ecgarchive.open(vault, create=True) as archive:
        for done, outcome in enumerate(archive.ingest_all(sources, jobs=2), 1):
            if outcome.status != "stored":
                raise SystemExit(f"{outcome.subject} was {outcome.status}: {outcome.error}")
            if done in ends:
                memory = sum(each.memory_info().rss for each in (process, *process.children()))
                stages.append((done, time.perf_counter() - began, memory / 1e6))
    return stages


def store(archive: ecgarchive.Archive, path: Path) -> None:
    if archive.ingest(path).skipped:
        raise SystemExit(f"{path} was skipped.")


def rates_in_turns(ways: dict[str, Callable[[Path], None]], paths: list[Path]) -> dict[str, float]:
    """Records a second. Each record goes every way before the next, so that all meet the same machine."""
    spent = dict.fromkeys(ways, 0.0)
    for path in paths:
        for name, way in ways.items():
            spent[name] += seconds(partial(way, path))
    return {name: len(paths) / total for name, total in spent.items()}


def main() -> None:
    count = int(sys.argv[1]) if sys.argv[1:] else 10_000
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        write_sources(folder / "sources", range(count))
        further = write_sources(folder / "further", range(count, count + min(count, _FURTHER)))
        with ecgarchive.open(folder / "warm-up", create=True) as archive:
            for path in further[: len(headers("resting"))]:
                archive.ingest(path)
        # In a new process, so that the memory is ingest's alone, and its start is among the times.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            stages = pool.submit(fill, folder / "sources", count, folder / "full").result()
        (folder / "flac").mkdir()
        with ecgarchive.open(folder / "full") as full, ecgarchive.open(folder / "new", create=True) as new:
            ways = {
                _PEER: partial(copy_as_flac, folder / "flac"),
                "One job, into a new archive": partial(store, new),
                f"One job, into the archive of {count:,}": partial(store, full),
            }
            rates = rates_in_turns(ways, further) | {f"Two jobs, all {count:,}": count / stages[-1][1]}
    rows = [
        (f"{before[0] + 1:,} to {done:,}", f"{(done - before[0]) / (at - before[1]):.1f}", f"{memory:.0f}")
        for before, (done, at, memory) in pairwise([(0, 0.0, 0.0), *stages])
    ]
    print_table(
        f"{count:,} resting ECGs by two jobs on {machine()}", ("Records", "Records/s", "Memory, MB"), rows
    )
    print_table(
        "Against the peer, in one process. Target: a share of 0.25",
        ("Ingest", "Records/s", "Share"),
        [(name, f"{rate:.1f}", f"{rate / rates[_PEER]:.3f}") for name, rate in rates.items()],
    )


if __name__ == "__main__":
    main()
