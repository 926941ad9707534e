"""Draws docs/ecg-paper.png, from a synthetic ECG: python -m benchmarks.readme_picture"""

import tempfile
from pathlib import Path

from PIL import Image

import ecgarchive
from ecgarchive.display.plot import write_plot
from ecgarchive.synthetic import TWELVE_LEADS, synthetic_ecg

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "ecg-paper.png"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, ecgarchive.open(folder, create=True) as archive:
        source = synthetic_ecg(120, 500, TWELVE_LEADS)
        record = archive.ingest(source, max_error="10uV", patient="synthetic")
        ventricular = next(each for each in archive.find(label="V") if each.time > 10)
        write_plot(archive, record.id, PICTURE, round(ventricular.time - 3.5, 1), force=True)
    # A palette makes the file much smaller.
    Image.open(PICTURE).convert("RGB").quantize(64).save(PICTURE, optimize=True)


if __name__ == "__main__":
    main()
