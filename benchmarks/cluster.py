"""Ingest by two one-thread Dask workers against one, on mitdb or on as many of its records as given."""

import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import wfdb

import ecgarchive
from benchmarks.common import headers, machine, print_table, seconds
from tests.services import DaskCluster

_ROUNDS = 3


def ingest(sources: list[Path], scheduler: str, vault: Path) -> None:
    with ecgarchive.open(vault, create=True) as archive:
        for outcome in archive.ingest_all(sources, scheduler=scheduler):
            if outcome.status != "stored":
                raise SystemExit(f"{outcome.subject} was {outcome.status}: {outcome.error}")


def same_samples(vault: Path, sources: list[Path]) -> int:
    """How many records read back as wfdb reads their sources."""
    with ecgarchive.open(vault) as archive:
        return sum(
            np.array_equal(
                [channel.digital for channel in archive.read(source.stem).channels],
                wfdb.rdrecord(str(source.with_suffix("")), physical=False).d_signal.T,
            )
            for source in sources
        )


def main() -> None:
    sources = headers("mitdb")[: int(sys.argv[1]) if sys.argv[1:] else None]
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        with DaskCluster(folder) as one, DaskCluster(folder) as two:
            clusters, times = {1: one, 2: two}, {1: [], 2: []}
            for workers, cluster in clusters.items():
                cluster.scale_to(workers)
                # Workers live long, so loading the codecs is no part of their rate.
                ingest(sources[:4], cluster.address, folder / f"warm-up-{workers}")
            # In turns, so that both meet the same machine.
            for turn in range(_ROUNDS):
                for workers, cluster in clusters.items():
                    vault = folder / f"{workers}-{turn}"
                    times[workers].append(seconds(partial(ingest, sources, cluster.address, vault)))
        rates = {workers: len(sources) / np.median(spent) for workers, spent in times.items()}
        rows = [
            (workers, f"{rate:.2f}", f"{rate / rates[1]:.2f}", same_samples(folder / f"{workers}-0", sources))
            for workers, rate in rates.items()
        ]
    columns = ("Workers", "Records/s", "Over one worker (target 1.6)", "Records equal to their source")
    print_table(f"Ingest of {len(sources)} half-hour records on {machine()}", columns, rows)


if __name__ == "__main__":
    main()
