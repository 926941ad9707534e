"""The two sets of MIT-BIH records customary in the ECG compression literature, first lead only.

Huang, Chen and Wang (2008) do not list their records; that they used these is our assumption.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import wfdb

from benchmarks.common import DATA
from ecgarchive.beats import detect_beats
from ecgarchive.channels import Channel
from ecgarchive.codecs.interface import Encoder, Method, Signal
from ecgarchive.recording import Recording

RATE, GAIN, BASELINE, RESOLUTION = 360, 200, 1024, 11


class RecordSet(NamedTuple):
    name: str
    seconds: int
    records: tuple[int, ...]


SET_1 = RecordSet("Set 1", 600, (100, 101, 102, 103, 107, 109, 111, 115, 117, 118, 119))
SET_2 = RecordSet(
    "Set 2",
    60,
    (104, 107, 111, 112, 115, 116, 117, 118, 119, 201, 207, 208, 209, 212, 213, 214, 228, 231, 232),
)


def first_lead(record: int, seconds: int | None = None) -> Channel:
    """The first `seconds` of a record's first lead; all of it by default."""
    path = DATA / "mitdb" / str(record)
    if not path.with_suffix(".hea").exists():
        raise SystemExit(f"No record {path}. Set ECGARCHIVE_DATA to the folder of recordings.")
    stop = None if seconds is None else seconds * RATE
    source = wfdb.rdrecord(str(path), channels=[0], sampto=stop, physical=False)
    digital = source.d_signal[:, 0].astype(np.int32)
    return Channel(source.sig_name[0], digital, RATE, gain=GAIN, baseline=BASELINE, resolution=RESOLUTION)


def first_lead_recording(record: int, seconds: int | None = None) -> Recording:
    """The same, ready for `ingest`."""
    return Recording([first_lead(record, seconds)], name=str(record))


def prd(source: np.ndarray, decoded: np.ndarray, centre: float = BASELINE) -> float:
    """PRD in percent about `centre`: the baseline by default, 0 for the raw kind."""
    wanted = source.astype(np.float64)
    return float(100 * np.linalg.norm(wanted - decoded) / np.linalg.norm(wanted - centre))


def first_lead_signal(record: int, seconds: int) -> Signal:
    """A first lead with its detected beats, as a coding method is given it."""
    lead = first_lead(record, seconds)
    spans = np.append(np.arange(0, len(lead), 60 * RATE), len(lead))
    return Signal(lead.digital[None], RATE, detect_beats([lead]).tick, spans)


def finest_at_ratio(
    setting: Callable[[float], tuple[Encoder, float]], signal: Signal, ratio: float
) -> np.ndarray | None:
    """The samples under the smallest value from 1/4 to 1024 that reaches the ratio; None if none does.

    `setting` turns a value into an encoder and a quantiser step.
    """
    too_fine, coarse, best = 0.25, 1024.0, None
    for _ in range(11):
        value = (too_fine * coarse) ** 0.5
        encoder, step = setting(value)
        coarseness = np.full((1, signal.spans.size - 1), step)
        if 8 * encoder.encode(coarseness).size * ratio <= RESOLUTION * signal.samples.size:
            coarse, best = value, (encoder, coarseness)
        else:
            too_fine = value
    return best and best[0].trial(best[1])


def decoded_at_ratio(method: Method, signal: Signal, ratio: float) -> np.ndarray | None:
    """The same for a method's quantiser step, so that settings which are no codec can be measured too."""
    encoder = method.encoder(signal)
    return finest_at_ratio(lambda step: (encoder, step), signal, ratio)
