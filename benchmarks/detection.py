"""Beat detection beside wfdb's XQRS and sleepecg, against the databases' reference beats."""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import wfdb

from benchmarks.common import DATA, headers, machine, print_table
from ecgarchive.beats import detect_beats
from ecgarchive.channels import Channel

TOLERANCE_SECONDS = 0.15
BEAT_LABELS = list("NLRBAaJSVrFejnE/fQ?")


class Case(NamedTuple):
    name: str
    leads: list[Channel]
    beats: np.ndarray
    flutter: list[tuple[int, int]]


def load(header: Path) -> Case:
    stem = str(header.with_suffix(""))
    record, notes = wfdb.rdrecord(stem, physical=False), wfdb.rdann(stem, "atr")
    leads = [
        Channel(name, samples, record.fs, unit=unit, gain=gain, baseline=baseline)
        for name, samples, unit, gain, baseline in zip(
            record.sig_name, record.d_signal.T, record.units, record.adc_gain, record.baseline, strict=True
        )
    ]
    labels = np.array(notes.symbol)
    flutter = list(zip(notes.sample[labels == "["], notes.sample[labels == "]"], strict=True))
    return Case(header.stem, leads, notes.sample[np.isin(labels, BEAT_LABELS)], flutter)


def score(case: Case, found: np.ndarray) -> np.ndarray:
    """Beats matched one to one, beats missed, and false detections."""
    truth = case.beats
    for first, last in case.flutter:
        found, truth = (ticks[(ticks < first) | (ticks > last)] for ticks in (found, truth))
    tolerance = TOLERANCE_SECONDS * float(case.leads[0].rate)
    waiting, matched = found.tolist()[::-1], 0
    for beat in truth.tolist():
        while waiting and waiting[-1] < beat - tolerance:
            waiting.pop()
        if waiting and waiting[-1] <= beat + tolerance:
            waiting.pop()
            matched += 1
    return np.array([matched, truth.size - matched, found.size - matched])


def ours(leads: Sequence[Channel]) -> np.ndarray:
    detection = detect_beats(leads)
    return np.zeros(0, dtype=np.int64) if detection is None else detection.tick


def xqrs(leads: Sequence[Channel]) -> np.ndarray:
    from wfdb.processing import xqrs_detect

    return xqrs_detect(leads[0].physical, float(leads[0].rate), verbose=False)


def sleep_ecg(leads: Sequence[Channel]) -> np.ndarray:
    from sleepecg import detect_heartbeats

    return detect_heartbeats(leads[0].physical, float(leads[0].rate))


DETECTORS: dict[str, Callable[[Sequence[Channel]], np.ndarray]] = {
    "ecgarchive, all leads": ours,
    "ecgarchive, first lead": lambda leads: ours(leads[:1]),
    "sleepecg, first lead": sleep_ecg,
    "XQRS, first lead": xqrs,
}


def measure(detect: Callable[[Sequence[Channel]], np.ndarray], cases: Sequence[Case]) -> list[object]:
    # The first call loads code, which is not what is timed.
    detect([Channel(lead.name, lead.digital[:20_000], lead.rate, gain=lead.gain) for lead in cases[0].leads])
    began = time.process_time()
    found = [detect(case.leads) for case in cases]
    milliseconds = 1000 * (time.process_time() - began) / len(cases)
    matched, missed, false = sum(map(score, cases, found))
    shares = [f"{100 * matched / max(matched + wrong, 1):.2f}" for wrong in (missed, false)]
    return [matched + missed, missed, false, *shares, f"{milliseconds:.1f}"]


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, help="only the first so many of each database")
    parser.add_argument("--no-xqrs", action="store_true", help="leave out XQRS, which takes minutes")
    options = parser.parse_args(arguments)
    detectors = {name: run for name, run in DETECTORS.items() if run is not xqrs or not options.no_xqrs}
    rows = []
    for folder in ["mitdb", *sorted({path.parent.relative_to(DATA).as_posix() for path in headers("long")})]:
        annotated = [path for path in headers(folder) if path.with_suffix(".atr").exists()]
        cases = [case for case in map(load, annotated[: options.records]) if case.beats.size]
        if cases:
            rows += [[folder, len(cases), name, *measure(run, cases)] for name, run in detectors.items()]
    columns = ["Database", "Records", "Detector", "Beats", "Missed", "False", "Sensitivity %"]
    print_table(
        f"Beat detection within 150 ms, flutter left out; target on mitdb 99.5% for both ({machine()})",
        [*columns, "Positive predictivity %", "CPU ms a record"],
        rows,
    )


if __name__ == "__main__":
    main(sys.argv[1:])
