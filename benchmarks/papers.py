"""The papers' figures beside ours: `python -m benchmarks.papers [SECTION...]`.

Ratios count every byte of `stream_bytes` against 11 bits a sample; PRD has the 1024 baseline removed.
"""

import argparse
import tempfile
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
from wfdb.processing import xqrs_detect

import ecgarchive
from benchmarks.common import machine, print_table, seconds
from benchmarks.paper_sets import (
    RATE,
    RESOLUTION,
    SET_1,
    SET_2,
    RecordSet,
    decoded_at_ratio,
    finest_at_ratio,
    first_lead_recording,
    first_lead_signal,
    prd,
)
from ecgarchive.codecs.ezw import CLASSIC, METHOD, Zerotrees
from ecgarchive.codecs.interface import Signal

# Huang, Chen and Wang (2008), table 3, scheme 3.
CONTEXT_RATIOS = (4, 5, 6.6, 8, 10, 12, 16, 20)
CONTEXT_PRD = {
    SET_1: (0.69, 0.90, 1.20, 1.43, 1.74, 2.02, 2.49, 2.93),
    SET_2: (0.86, 1.14, 1.54, 1.89, 2.35, 2.77, 3.55, 4.31),
}
CONTEXT_TOLERANCE = 1.03
# Peng and Wang (2016), table 4, on their own recording.
EZW_RATIOS = (2, 4, 6, 8)
EZW_PRD = {"ezw": (1.35, 2.51, 3.74, 5.16), "ezw-classic": (2.68, 3.74, 6.67, 12.42)}


def figures(values) -> list[str]:
    return [f"{value:.2f}" for value in values]


def mean_prd(records: RecordSet, codec: str, ratios) -> np.ndarray:
    """Through an archive, for each ratio."""
    reached = np.empty((len(records.records), len(ratios)))
    for row, number in enumerate(records.records):
        recording = first_lead_recording(number, records.seconds)
        source = recording.channels[0].digital
        for column, ratio in enumerate(ratios):
            # An archive for each ratio, since one archive stores the same recording only once.
            with tempfile.TemporaryDirectory() as folder, ecgarchive.open(folder, create=True) as archive:
                record = archive.ingest(recording, codec=codec, ratio=ratio)
                if 8 * record.stream_bytes * ratio > RESOLUTION * source.size:
                    raise SystemExit(f"{codec} missed ratio {ratio} on record {number}.")
                reached[row, column] = prd(source, archive.read(record.id).channels[0].digital)
    return reached.mean(axis=0)


def context2d() -> None:
    for records, published in CONTEXT_PRD.items():
        ours, beat = (mean_prd(records, codec, CONTEXT_RATIOS) for codec in ("context2d", "beat"))
        verdicts = [
            f"{share - 1:+.0%}" + ("" if share <= CONTEXT_TOLERANCE else " MISSED")
            for share in ours / published
        ]
        print_table(
            f"{records.name}: mean PRD in percent (target: at most 3% above the paper)",
            ["Ratio", *CONTEXT_RATIOS],
            [
                ["Huang, Chen and Wang 2008", *figures(published)],
                ["context2d", *figures(ours)],
                ["context2d against the paper", *verdicts],
                ["beat", *figures(beat)],
            ],
        )


def timing() -> None:
    rows = []
    for number in (100, 107, 119):
        recording = first_lead_recording(number, SET_1.seconds)
        detect = partial(xqrs_detect, recording.channels[0].physical, RATE, verbose=False)
        times = [*(ingest_seconds(recording, ratio) for ratio in (4, 20)), seconds(detect, 5)]
        rows.append(
            [number, *(f"{time:.3f}" for time in times), "met" if max(times) == times[-1] else "MISSED"]
        )
    print_table(
        "Seconds for 10 minutes of one lead: a whole ingest (detect, encode, check, store) against XQRS",
        ["Record", "context2d, ratio 4", "context2d, ratio 20", "XQRS alone", "No slower"],
        rows,
    )


def ingest_seconds(recording, ratio: float, repeats: int = 5) -> float:
    """The median, so that a first run that loads or compiles the kernels does not count."""
    times = []
    with tempfile.TemporaryDirectory() as folder:
        for turn in range(repeats):
            with ecgarchive.open(Path(folder, str(turn)), create=True) as archive:
                times.append(seconds(partial(archive.ingest, recording, codec="context2d", ratio=ratio)))
    return float(np.median(times))


def ezw() -> None:
    rows = []
    for codec, published in EZW_PRD.items():
        rows.append([f"{codec}, set 2", *figures(mean_prd(SET_2, codec, EZW_RATIOS))])
        rows.append([f"{codec}, Peng and Wang 2016 on their own recording", *figures(published)])
    print_table("Zerotree coding: mean PRD in percent", ["Ratio", *EZW_RATIOS], rows)
    print(
        "\nA PRD of 0 is an exact copy, which the residual layer made to fit. `ezw_parts` has no such layer."
    )


def threshold_alone(method: Zerotrees, signal: Signal, ratio: float) -> np.ndarray | None:
    """As the paper has it: coefficients stay whole numbers, and only the threshold sets the ratio."""
    return finest_at_ratio(
        lambda value: (replace(method, threshold=value).encoder(signal), 1.0), signal, ratio
    )


def ezw_parts() -> None:
    """What each of the paper's improvements is worth, on the methods themselves."""
    lifting = replace(CLASSIC, moments=METHOD.moments)
    published = replace(METHOD, whole_levels=3)
    variants = {
        "ezw-classic": partial(decoded_at_ratio, CLASSIC),
        "with lifting": partial(decoded_at_ratio, lifting),
        "and size classes": partial(decoded_at_ratio, replace(lifting, size_classes=True)),
        "and protected regions (ezw)": partial(decoded_at_ratio, METHOD),
        "and three levels whole": partial(decoded_at_ratio, published),
        "classic, threshold alone": partial(threshold_alone, CLASSIC),
        "improved, threshold alone": partial(threshold_alone, published),
    }
    signals = [first_lead_signal(number, SET_2.seconds) for number in SET_2.records]
    rows = [
        [name, *(errors(signals, [code(signal, ratio) for signal in signals]) for ratio in EZW_RATIOS)]
        for name, code in variants.items()
    ]
    print_table(
        "Set 2, one change at a time: mean PRD in percent (RMS error within 50 ms of R, in ADC steps)",
        ["Ratio", *EZW_RATIOS],
        rows,
    )


def errors(signals: list[Signal], decodings: list[np.ndarray | None]) -> str:
    if missed := sum(decoded is None for decoded in decodings):
        return f"out of reach on {missed} of {len(signals)}"
    whole, complexes = [], []
    for signal, decoded in zip(signals, decodings, strict=True):
        near = signal.beats[:, None] + np.arange(-RATE // 20, RATE // 20 + 1)
        whole.append(prd(signal.samples, decoded))
        complexes.append(np.sqrt(np.mean((signal.samples - decoded).take(near, mode="clip") ** 2)))
    return f"{np.mean(whole):.2f} ({np.mean(complexes):.2f})"


def elsewhere(module: str) -> None:
    import_module(f"benchmarks.{module}").main()


SECTIONS = {
    "context2d": context2d,
    "timing": timing,
    "ezw": ezw,
    "ezw_parts": ezw_parts,
    **{module: partial(elsewhere, module) for module in ("wavelet_net", "detection", "index_size")},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "sections", nargs="*", metavar="SECTION", help=f"{', '.join(SECTIONS)}; all by default"
    )
    sections = parser.parse_args().sections
    if unknown := [name for name in sections if name not in SECTIONS]:
        parser.error(f"there is no section {unknown[0]!r}; choose from {', '.join(SECTIONS)}")
    print(machine())
    for name in sections or SECTIONS:
        SECTIONS[name]()


if __name__ == "__main__":
    main()
