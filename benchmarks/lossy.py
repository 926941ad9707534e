"""The mean ratio on the first lead of all MIT-BIH records at raw PRD 0.6: `python -m benchmarks.lossy`.

The bound holds in every minute, which is stricter than the papers' bound on the whole record.
"""

import argparse
import tempfile

import numpy as np

import ecgarchive
from benchmarks.common import headers, machine, print_table
from benchmarks.paper_sets import RATE, RESOLUTION, first_lead_recording, prd

MAX_PRD, TARGET = 0.6, 42
PUBLISHED = 39


def measure(number: int, codec: str) -> tuple[float, float, float]:
    """The ratio by `stream_bytes` and by `stored_bytes`, and the raw PRD of what is read back."""
    recording = first_lead_recording(number)
    source = recording.channels[0].digital
    with tempfile.TemporaryDirectory() as folder, ecgarchive.open(folder, create=True) as archive:
        record = archive.ingest(recording, codec=codec, max_prd=MAX_PRD, prd_kind="raw")
        decoded = archive.read(record.id).channels[0].digital
    for start in range(0, source.size, 60 * RATE):
        minute = slice(start, start + 60 * RATE)
        if prd(source[minute], decoded[minute], 0) > MAX_PRD:
            raise SystemExit(f"{codec} broke the bound in record {number} at sample {start}.")
    original = source.size * RESOLUTION / 8
    return original / record.stream_bytes, original / record.stored_bytes, prd(source, decoded, 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("codecs", nargs="*", default=["beat", "context2d"])
    numbers = [int(header.stem) for header in headers("mitdb")]
    rows = [["Chagnon and Rebollo-Neira 2020", PUBLISHED, "", "", "", "", ""]]
    for codec in parser.parse_args().codecs:
        ratios, stored, reached = np.array([measure(number, codec) for number in numbers]).T
        missed = " MISSED" if codec == "beat" and ratios.mean() < TARGET else ""
        figures = (np.median(ratios), ratios.min(), 1 / np.mean(1 / ratios), stored.mean())
        rows.append(
            [codec, f"{ratios.mean():.1f}{missed}", *(f"{x:.1f}" for x in figures), f"{reached.mean():.3f}"]
        )
    print(machine())
    print_table(
        f"First lead of {len(numbers)} records at raw PRD {MAX_PRD} (target: a mean ratio of {TARGET})",
        ["Codec", "Mean ratio", "Median", "Lowest", "All together", "Mean with containers", "Mean PRD"],
        rows,
    )


if __name__ == "__main__":
    main()
