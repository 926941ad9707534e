"""Recordings of a day or more, made by joining the 48 records of the MIT-BIH Arrhythmia Database."""

import shutil
from pathlib import Path

from benchmarks.common import headers

RATE = 360
_FRAME_BYTES = 3  # Format 212 packs one sample of each of the two leads into three bytes.


def long_record(days: int, folder: Path) -> Path:
    """The header of a WFDB record of mitdb end to end, `days` times over: 24 h 4 min and 94 MB for each.

    All its records share one format, rate and calibration, so their signal files are simply copied.
    """
    name = f"mitdb_{days}d"
    signals = [header.with_suffix(".dat") for header in headers("mitdb")]
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / f"{name}.dat").open("wb") as joined:
        for signal in signals * days:
            with signal.open("rb") as piece:
                shutil.copyfileobj(piece, joined)
        frames = joined.tell() // _FRAME_BYTES
    leads = (
        f"{name}.dat 212 200 11 1024 {first} {checksum * days % 65536} 0 {lead}\n"
        for lead, (first, checksum) in zip(("MLII", "V1"), _firsts_and_checksums(), strict=True)
    )
    header = folder / f"{name}.hea"
    header.write_text(f"{name} 2 {RATE} {frames}\n{''.join(leads)}")
    return header


def _firsts_and_checksums() -> list[tuple[int, int]]:
    """For each lead, its first sample and the sum of the records' checksums."""
    records = [
        [line.split() for line in header.read_text().splitlines() if line and not line.startswith("#")][1:]
        for header in headers("mitdb")
    ]
    return [(int(records[0][lead][5]), sum(int(record[lead][6]) for record in records)) for lead in (0, 1)]
