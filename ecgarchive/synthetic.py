"""A synthetic ECG, for the demo and for tests."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from ecgarchive.annotations import Annotations
from ecgarchive.channels import Channel
from ecgarchive.recording import Recording

# Each wave: seconds from the R peak, width in seconds, and its heart vector in mV.
_NORMAL = (
    (-0.17, 0.024, (0.09, 0.11, 0.02)),
    (-0.028, 0.008, (-0.10, -0.06, 0.18)),
    (0.0, 0.011, (1.05, 0.85, -0.35)),
    (0.03, 0.010, (-0.20, -0.18, -0.55)),
    (0.26, 0.048, (0.26, 0.20, 0.14)),
)
_VENTRICULAR = (
    (0.0, 0.030, (-0.5, 1.5, 0.6)),
    (0.07, 0.028, (0.3, -0.5, -0.2)),
    (0.3, 0.06, (0.2, -0.5, -0.2)),
)
_LEAD_VECTORS = {
    "I": (1, 0, 0),
    "II": (0.5, 0.87, 0),
    "III": (-0.5, 0.87, 0),
    "aVR": (-0.75, -0.43, 0),
    "aVL": (0.75, -0.43, 0),
    "aVF": (0, 0.87, 0),
    "V1": (-0.4, 0.1, 1.0),
    "V2": (0.1, 0.1, 1.5),
    "V3": (0.7, 0.1, 1.2),
    "V4": (1.2, 0.2, 0.7),
    "V5": (1.2, 0.2, 0.2),
    "V6": (0.9, 0.2, -0.1),
}
TWELVE_LEADS = tuple(_LEAD_VECTORS)


def synthetic_ecg(
    seconds: float = 60, rate: int = 360, leads: tuple[str, ...] = ("II", "V1"), seed: int = 0
) -> Recording:
    """Sinus rhythm with a few ventricular beats, wander and noise. The true beats are annotator "atr"."""
    random = np.random.default_rng(seed)
    time = np.arange(round(seconds * rate)) / rate
    heart = np.zeros((3, time.size))
    peaks, labels = [], []
    due = 0.45
    while due < seconds - 0.05:
        early = due > 2 and random.random() < 0.04
        peak = due - 0.25 * early
        near = slice(max(0, int((peak - 0.4) * rate)), int((peak + 0.6) * rate))
        for offset, width, vector in _VENTRICULAR if early else _NORMAL:
            heart[:, near] += np.outer(vector, np.exp(-0.5 * ((time[near] - peak - offset) / width) ** 2))
        peaks.append(round(peak * rate))
        labels.append("V" if early else "N")
        due += 0.8 + 0.1 * np.sin(due / 47) + 0.03 * np.sin(due * 1.5) + random.normal(0, 0.01)
    channels = []
    for lead in leads:
        wander = 0.05 * np.sin(1.5 * time + random.uniform(0, 6))
        millivolts = np.dot(_LEAD_VECTORS[lead], heart) + wander + random.normal(0, 0.008, time.size)
        digital = np.rint(200 * millivolts).astype(np.int32)
        channels.append(Channel(lead, digital, rate, gain=200, resolution=12, marker=-2048))
    truth = Annotations("atr", Fraction(rate), np.array(peaks), np.array(labels))
    return Recording(
        channels, name="synthetic", comments=["Synthetic; not from a person."], annotations=[truth]
    )
