"""Ingest, whole-record reads, windows and one command, each beside its peer. Run it on a quiet machine."""

import os
import random
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import soundfile
import wfdb

import ecgarchive
from benchmarks.common import headers, machine, print_table, seconds
from benchmarks.peers import flac_encode

RATE, WINDOW = 360, 10
COMMAND = str(Path(sys.executable).with_name("ecgarchive"))
LOSSY = {"peak error 3": {"max_error": 3}, "PRD 5": {"max_prd": 5}, "ratio 20": {"ratio": 20}}
_PEER_PROCESS = """
import sys, numpy, wfdb
record = wfdb.rdrecord(sys.argv[1], sampfrom=216000, sampto=219600)
numpy.savetxt(sys.stdout, record.p_signal, fmt="%g", delimiter=",")
"""


def in_turns(ours: Sequence[Callable], theirs: Sequence[Callable]) -> tuple[list[float], list[float]]:
    """The time of each call, taken alternately so that both meet the same machine."""
    pairs = [(seconds(one), seconds(other)) for one, other in zip(ours, theirs, strict=True)]
    return [one for one, _ in pairs], [other for _, other in pairs]


def write_flac(header: Path, target: Path) -> None:
    record = wfdb.rdrecord(str(header.with_suffix("")), physical=False)
    target.write_bytes(flac_encode(record.d_signal.T, record.fs))


@contextmanager
def one_thread() -> Iterator[None]:
    os.environ["ECGARCHIVE_THREADS"] = "1"
    try:
        yield
    finally:
        del os.environ["ECGARCHIVE_THREADS"]


def window_times(archive: ecgarchive.Archive, originals: dict[str, Path], count: int = 1000) -> list[float]:
    chance = random.Random(0)
    picks = [(chance.choice(list(originals)), chance.randrange(1790)) for _ in range(count)]
    ours = [
        lambda name=name, at=at: [lead.physical for lead in archive.read(name, at, at + WINDOW)]
        for name, at in picks
    ]
    theirs = [
        partial(wfdb.rdrecord, str(originals[name].with_suffix("")), at * RATE, (at + WINDOW) * RATE)
        for name, at in picks
    ]
    return [statistics.median(times) for times in in_turns(ours, theirs)]


def row(task: str, ours: float, peer: str, theirs: float, target: str, unit: str = "s") -> tuple[str, ...]:
    scale = {"s": 1, "ms": 1000}[unit]
    return (
        task,
        f"{ours * scale:.3g} {unit}",
        peer,
        f"{theirs * scale:.3g} {unit}",
        f"{ours / theirs:.2f}",
        target,
    )


def measure(folder: Path) -> Iterator[tuple[str, ...]]:
    originals = {header.stem: header for header in headers("mitdb")}
    flacs = {name: folder / f"{name}.flac" for name in originals}
    with ecgarchive.open(folder / "warm-up", create=True) as archive:
        archive.read(archive.ingest(originals["100"]).id)

    with ecgarchive.open(folder / "exact", create=True) as archive:
        ingests = [partial(archive.ingest, header) for header in originals.values()]
        ours, theirs = in_turns(
            ingests, [partial(write_flac, originals[name], flacs[name]) for name in originals]
        )
        yield row("Ingest all of mitdb", sum(ours), "wfdb and FLAC -8", sum(theirs), "4")

        reads = [partial(archive.read, name) for name in originals] * 3
        flac_reads = [partial(soundfile.read, path, dtype="int16") for path in flacs.values()] * 3
        ours, theirs = in_turns(reads, flac_reads)
        yield row(
            "Read a whole record, all cores",
            statistics.mean(ours),
            "libFLAC",
            statistics.mean(theirs),
            "1",
            "ms",
        )
        with one_thread():
            ours, theirs = in_turns(reads, flac_reads)
        yield row(
            "Read a whole record, one thread",
            statistics.mean(ours),
            "libFLAC",
            statistics.mean(theirs),
            "2",
            "ms",
        )

    with ecgarchive.open(folder / "exact") as archive:
        mine, peer = window_times(archive, originals)
        yield row("10 s window, exact", mine, "wfdb.rdrecord", peer, "1", "ms")
    some = dict(list(originals.items())[::8])
    for name, bound in LOSSY.items():
        with ecgarchive.open(folder / name, create=True) as archive:
            for header in some.values():
                archive.ingest(header, **bound)
            mine, peer = window_times(archive, some, 400)
            yield row(f"10 s window, {name}", mine, "wfdb.rdrecord", peer, "3", "ms")

    run = partial(subprocess.run, check=True, stdout=subprocess.DEVNULL)
    command = partial(run, [COMMAND, "read", folder / "exact", "100", "--from", "600", "--to", "610"])
    script = partial(run, [sys.executable, "-c", _PEER_PROCESS, originals["100"].with_suffix("")])
    mine, peer = map(statistics.median, in_turns([command] * 9, [script] * 9))
    yield row("One `ecgarchive read` process", mine, "Python with wfdb", peer, "2")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        rows = list(measure(Path(folder)))
    print_table(f"Speed on {machine()}", ("Task", "Ours", "Peer", "Peer's", "Ours / peer", "Target"), rows)


if __name__ == "__main__":
    main()
