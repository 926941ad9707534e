"""Sizes under exact and peak-error requests, through the public API and beside the peers.

    python -m benchmarks.size [mitdb] [resting] [long] [--every N]

Each record is read back and held against wfdb's reading of its source. Exits with 1 if a target is missed.
"""

import argparse
import tempfile
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import wfdb

import ecgarchive
from benchmarks.common import headers, machine, print_table
from benchmarks.peers import Samples, flac_size, pcodec_size, sz3_size

TARGETS = {
    "beat": {0: 3.45, 1: 2.08, 2: 1.57, 3: 1.29, 5: 0.97, 10: 0.62},
    "dpcm": {0: 3.95, 1: 2.5},
}
"""Bits a sample on mitdb, by peak error."""
CONTAINER_BITS = 0.10
RESTING_SHARE = 0.75
RESTING_CONTAINER_BYTES = 6000


class Source(NamedTuple):
    header: Path
    samples: Samples
    rate: float

    @classmethod
    def read(cls, header: Path) -> "Source":
        record = wfdb.rdrecord(str(header.with_suffix("")), physical=False)
        return cls(header, record.d_signal.T, record.fs)


def store(source: Source, codec: str = "beat", peak_error: int = 0) -> tuple[int, int]:
    """The bytes of the streams, and of the containers above them."""
    with (
        tempfile.TemporaryDirectory() as folder,
        ecgarchive.open(Path(folder, "vault"), create=True) as archive,
    ):
        record = archive.ingest(source.header, codec=codec, max_error=peak_error or None)
        decoded = np.array([channel.digital for channel in archive.read(record.id).channels], dtype=np.int64)
        if decoded.shape != source.samples.shape or np.abs(decoded - source.samples).max() > peak_error:
            raise SystemExit(f"{codec} broke a peak error of {peak_error} on {source.header}.")
        return record.stream_bytes, record.stored_bytes - record.stream_bytes


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def mitdb(paths: list[Path]) -> bool:
    errors, count = list(TARGETS["beat"]), 0
    sizes: Counter[tuple[str, int]] = Counter()
    for source in map(Source.read, paths):
        count += source.samples.size
        sizes["pcodec", 0] += pcodec_size(source.samples)
        for error in errors:
            sizes["FLAC -8", error] += flac_size(source.samples, source.rate, error)
            if error:
                sizes["SZ3", error] += sz3_size(source.samples, error)
        for codec in TARGETS:
            for error in TARGETS[codec]:
                streams, container = store(source, codec, error)
                sizes.update({(codec, error): streams, (f"{codec} container", error): container})
    bits = {key: 8 * size / count for key, size in sizes.items()}
    targets = {**TARGETS, "beat container": dict.fromkeys(errors, CONTAINER_BITS)}
    met = {
        (name, error): bits[name, error] <= most for name in targets for error, most in targets[name].items()
    }
    rows = []
    for name in ("FLAC -8", "pcodec", "SZ3", *targets):
        rows.append(
            [name, *(f"{bits[name, error]:.3f}" if (name, error) in bits else "" for error in errors)]
        )
        if name in targets:
            cells = {
                error: f"{most:.2f} {verdict(met[name, error])}" for error, most in targets[name].items()
            }
            rows.append([f"{name}, target", *(cells.get(error, "") for error in errors)])
    print_table(f"mitdb, {len(paths)} records, both leads: bits a sample", ["Peak error", *errors], rows)
    return all(met.values())


class Lossless(NamedTuple):
    """A count of samples, then sizes in bytes."""

    samples: int
    flac: int
    pcodec: int
    streams: int
    container: int

    @classmethod
    def measure(cls, header: Path) -> "Lossless":
        source = Source.read(header)
        peers = flac_size(source.samples, source.rate), pcodec_size(source.samples)
        return cls(source.samples.size, *peers, *store(source))

    @property
    def share(self) -> float:
        return self.streams / min(self.flac, self.pcodec)

    def cells(self) -> list[str]:
        bits = (f"{8 * size / self.samples:.2f}" for size in (self.flac, self.pcodec, self.streams))
        return [*bits, f"{self.share:.3f}"]


LOSSLESS_COLUMNS = ("FLAC -8", "pcodec", "beat", "Share of the better peer")


def resting(paths: list[Path]) -> bool:
    results = [Lossless.measure(path) for path in paths]
    rows = []
    for folder in sorted({path.parent.name for path in paths}):
        own = [result for path, result in zip(paths, results, strict=True) if path.parent.name == folder]
        rows.append([folder, len(own), *Lossless(*np.sum(own, axis=0)).cells()])
    rows.append(["all", len(results), *Lossless(*np.sum(results, axis=0)).cells()])
    print_table("resting, lossless: bits a sample", ["Folder", "Records", *LOSSLESS_COLUMNS], rows)
    worst, largest = max(result.share for result in results), max(result.container for result in results)
    checks = [
        (
            "Largest share of the better peer on a record",
            f"{worst:.3f}",
            RESTING_SHARE,
            worst <= RESTING_SHARE,
        ),
        (
            "Most container bytes on a record",
            largest,
            RESTING_CONTAINER_BYTES,
            largest <= RESTING_CONTAINER_BYTES,
        ),
    ]
    rows = [[*check[:-1], verdict(check[-1])] for check in checks]
    print_table("resting, targets", ["", "Measured", "At most", ""], rows)
    return all(check[-1] for check in checks)


def long(paths: list[Path]) -> bool:
    results = {f"{path.parent.name}/{path.stem}": Lossless.measure(path) for path in paths}
    rows = [[name, *result.cells(), verdict(result.share <= 1)] for name, result in results.items()]
    print_table("long, lossless: bits a sample", ["Record", *LOSSLESS_COLUMNS, "At most 1"], rows)
    return all(result.share <= 1 for result in results.values())


def main() -> None:
    tables = {"mitdb": mitdb, "resting": resting, "long": long}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folders", nargs="*", help=f"any of {', '.join(tables)}; all by default")
    parser.add_argument(
        "--every", type=int, default=1, metavar="N", help="take every Nth record, for a quick look"
    )
    options = parser.parse_args()
    if set(options.folders) - set(tables) or options.every < 1:
        parser.error(f"Name any of {', '.join(tables)}, and an N of 1 or more.")
    print(machine())
    met = [tables[name](headers(name)[:: options.every]) for name in options.folders or tables]
    raise SystemExit(0 if all(met) else 1)


if __name__ == "__main__":
    main()
