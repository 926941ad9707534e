"""Draws docs/rate-distortion.png, all codecs beside the peers: `python -m benchmarks.rate_distortion`."""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

import ecgarchive
from benchmarks.common import print_table
from benchmarks.paper_sets import RATE, RESOLUTION, first_lead_recording, prd
from benchmarks.peers import flac_size
from ecgarchive.recording import Recording

PICTURE = Path(__file__).resolve().parents[1] / "docs" / "rate-distortion.png"
# Sinus rhythm, paced, bundle branch block, frequent ventricular beats, noise and atrial fibrillation.
RECORDS, SECONDS = (100, 107, 118, 119, 203, 221), 120
PRDS = (1, 2, 4, 8, 16)
PEAK_ERRORS = (1, 2, 4, 8, 16)
CODECS = {
    "beat": "#000000",
    "context2d": "#0072b2",
    "ezw": "#009e73",
    "ezw-classic": "#56b4e9",
    "wavelet-net": "#cc79a7",
    "dpcm": "#e69f00",
}

Point = tuple[int, np.ndarray]
"""Bytes, and the samples that they decode to."""


def ours(recording: Recording, codec: str, max_prd: float) -> Point:
    with tempfile.TemporaryDirectory() as folder, ecgarchive.open(folder, create=True) as archive:
        record = archive.ingest(recording, codec=codec, max_prd=max_prd, prd_kind="mean")
        return record.stream_bytes, archive.read(record.id).channels[0].digital


def flac(recording: Recording, peak_error: int) -> Point:
    source, step = recording.channels[0].digital, 2 * peak_error + 1
    return flac_size(source[None], RATE, peak_error), (source + peak_error) // step * step


def sz3(recording: Recording, peak_error: int) -> Point:
    from pysz import sz, szConfig, szErrorBoundMode

    source, config = recording.channels[0].digital.astype(np.float64), szConfig()
    config.errorBoundMode, config.absErrorBound = szErrorBoundMode.ABS, peak_error + 0.499
    packed, _ = sz.compress(source, config)
    return packed.size, np.rint(sz.decompress(packed, np.float64, source.shape)[0])


def mean_point(recordings: list[Recording], points: list[Point]) -> tuple[float, float]:
    """Bits a sample and PRD about the mean, each averaged over the records."""
    sources = [recording.channels[0].digital for recording in recordings]
    pairs = list(zip(sources, points, strict=True))
    bits = np.mean([8 * size / source.size for source, (size, _) in pairs])
    return bits, np.mean([prd(source, decoded, source.mean()) for source, (_, decoded) in pairs])


def draw(curves: dict[str, list[tuple[float, float]]]) -> None:
    figure = Figure(figsize=(8, 5.5), layout="constrained")
    axes = figure.subplots()
    peers = iter((("#d55e00", "s"), ("#777777", "^")))
    for name, curve in curves.items():
        colour, marker = (CODECS[name], "o") if name in CODECS else next(peers)
        style = {"ls": "-" if name in CODECS else "--", "lw": 2.4 if name == "beat" else 1.4}
        axes.loglog(*zip(*curve, strict=True), color=colour, marker=marker, markersize=4, label=name, **style)
    axes.set_xticks([0.125, 0.25, 0.5, 1, 2, 4], ["0.125", "0.25", "0.5", "1", "2", "4"])
    axes.set_yticks(PRDS)
    ratios = axes.secondary_xaxis("top", functions=(lambda x: RESOLUTION / np.maximum(x, 1e-9),) * 2)
    ratios.set_xticks([3, 5, 10, 20, 40, 80])
    for axis in (axes.yaxis, ratios.xaxis):
        axis.set_major_formatter(ScalarFormatter())
    for axis in (axes.xaxis, axes.yaxis, ratios.xaxis):
        axis.set_minor_formatter(NullFormatter())
    axes.set(xlabel="Bits a sample, all stream bytes counted", ylabel="PRD about the mean, percent")
    ratios.set_xlabel(f"Ratio against {RESOLUTION} bits")
    axes.set_title(f"MIT-BIH {', '.join(map(str, RECORDS))}: first lead, first {SECONDS} s", fontsize=11)
    axes.grid(alpha=0.3)
    axes.legend(loc="lower left", frameon=False)
    figure.savefig(PICTURE, dpi=110, metadata={"Software": None})


def main() -> None:
    recordings = [first_lead_recording(number, SECONDS) for number in RECORDS]
    curves = {
        codec: [mean_point(recordings, [ours(one, codec, bound) for one in recordings]) for bound in PRDS]
        for codec in CODECS
    }
    for name, peer in (("FLAC, requantised", flac), ("SZ3", sz3)):
        curves[name] = [
            mean_point(recordings, [peer(one, bound) for one in recordings]) for bound in PEAK_ERRORS
        ]
    print_table(
        f"Bits a sample and PRD, for PRD bounds {PRDS} or, for the peers, peak errors {PEAK_ERRORS}",
        ["Codec", *range(1, len(PRDS) + 1)],
        [[name, *(f"{bits:.3f} at {error:.2f}%" for bits, error in curve)] for name, curve in curves.items()],
    )
    draw(curves)


if __name__ == "__main__":
    main()
