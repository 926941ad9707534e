"""The size of the index beside that of the lossless containers, on mitdb."""

import tempfile
from pathlib import Path

import ecgarchive
from benchmarks.common import headers, print_table


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, ecgarchive.open(folder, create=True) as archive:
        containers = sum(archive.ingest(header).stored_bytes for header in headers("mitdb"))
        index = Path(folder, "index.sqlite").stat().st_size
    row = f"{index:,}", f"{containers:,}", f"{100 * index / containers:.2f}%", "5%"
    print_table("Index on mitdb", ("Index bytes", "Container bytes", "Share", "Target"), [row])


if __name__ == "__main__":
    main()
