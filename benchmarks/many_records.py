"""Time and memory over 10,000 resting ECGs, or the number given. It needs about 2 GB of temporary space."""

import multiprocessing
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from pathlib import Path

import numpy as np
import psutil
import wfdb

import ecgarchive
from benchmarks.common import headers, machine, print_table, seconds
from benchmarks.peers import flac_encode
from ecgarchive.formats import export

_STAGES = 5
_FLAC_CHANNELS = 8
_SAMPLE = 1000
"""Records that the peer and a single job are timed on. Two jobs take them all."""


def write_sources(folder: Path, count: int) -> list[Path]:
    """The real ECGs, each turned round in time by ever more samples, so that no two are the same."""
    originals = [wfdb.rdrecord(str(each.with_suffix("")), physical=False) for each in headers("resting")]
    folder.mkdir()
    paths = [folder / f"ecg{number:06}.hea" for number in range(count)]
    for number, path in enumerate(paths):
        turn, which = divmod(number, len(originals))
        original = originals[which]
        leads = zip(original.sig_name, original.d_signal.T, original.adc_gain, strict=True)
        channels = [
            ecgarchive.Channel(name, np.roll(samples, turn), original.fs, gain=gain, resolution=16)
            for name, samples, gain in leads
        ]
        export(ecgarchive.Recording(channels), path)
    return paths


def copy_as_flac(paths: list[Path], folder: Path) -> None:
    for path in paths:
        record = wfdb.rdrecord(str(path.with_suffix("")), physical=False)
        for first in range(0, record.n_sig, _FLAC_CHANNELS):
            leads = record.d_signal.T[first : first + _FLAC_CHANNELS]
            (folder / f"{path.stem}-{first}.flac").write_bytes(flac_encode(leads, record.fs))


def ingest(sources: Path | list[Path], count: int, vault: Path, jobs: int) -> list[tuple[int, float, float]]:
    """After each stage: records, seconds, and resident megabytes of all the processes."""
    ends = {count * stage // _STAGES for stage in range(1, _STAGES + 1)}
    process, stages, began = psutil.Process(), [], time.perf_counter()
    with ecgarchive.open(vault, create=True) as archive:
        for done, outcome in enumerate(archive.ingest_all(sources, jobs=jobs), 1):
            if outcome.status != "stored":
                raise SystemExit(f"{outcome.subject} was {outcome.status}: {outcome.error}")
            if done in ends:
                memory = sum(each.memory_info().rss for each in (process, *process.children()))
                stages.append((done, time.perf_counter() - began, memory / 1e6))
    return stages


def main() -> None:
    count = int(sys.argv[1]) if sys.argv[1:] else 10_000
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        paths = write_sources(folder / "sources", count)
        with ecgarchive.open(folder / "warm-up", create=True) as archive:
            for path in paths[: len(headers("resting"))]:
                archive.ingest(path)
        (folder / "flac").mkdir()
        some = paths[:_SAMPLE]
        peer = len(some) / seconds(lambda: copy_as_flac(some, folder / "flac"))
        measured = {}
        for jobs, sources, number in ((1, some, len(some)), (2, paths[0].parent, count)):
            # In a new process, so that the memory is ingest's alone, and its start is among the times.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                measured[jobs] = pool.submit(ingest, sources, number, folder / f"{jobs}", jobs).result()
    rows = [
        (
            jobs,
            f"{before[0] + 1:,} to {done:,}",
            f"{(done - before[0]) / (at - before[1]):.1f}",
            f"{memory:.0f}",
        )
        for jobs, stages in measured.items()
        for before, (done, at, memory) in pairwise([(0, 0.0, 0.0), *stages])
    ]
    print_table(
        f"{count:,} resting ECGs on {machine()}", ("Jobs", "Records", "Records/s", "Memory, MB"), rows
    )
    rates = {jobs: stages[-1][0] / stages[-1][1] for jobs, stages in measured.items()}
    print_table(
        "Against reading with wfdb and writing FLAC, in one process",
        ("Jobs", "Records/s", "wfdb and FLAC, records/s", "Share", "Target"),
        [(jobs, f"{rate:.1f}", f"{peer:.1f}", f"{rate / peer:.2f}", "0.25") for jobs, rate in rates.items()],
    )


if __name__ == "__main__":
    main()
