"""Words and numbers as plots, reports and the viewer show them."""

from __future__ import annotations

import math
import unicodedata
from datetime import datetime

from ecgarchive.annotations import RHYTHM_LABEL
from ecgarchive.archive.catalog.projection import UNKNOWN
from ecgarchive.archive.catalog.record import Record
from ecgarchive.channels import ChannelInfo, microvolts_in

_WAVE_LABELS = ("(", ")", "p", "t", "u")
_MEANINGS = {"~": "signal quality", "|": "artefact", "[": "flutter begins", "]": "flutter ends"}
# WFDB's codes, as far as they do not speak for themselves.
_RHYTHMS = {
    "B": "ventricular bigeminy",
    "T": "ventricular trigeminy",
    "AB": "atrial bigeminy",
    "AFIB": "atrial fibrillation",
    "AFL": "atrial flutter",
    "BII": "second-degree block",
    "IVR": "idioventricular rhythm",
    "NOD": "junctional rhythm",
    "P": "paced rhythm",
    "PREX": "pre-excitation",
    "SBR": "sinus bradycardia",
    "SVTA": "supraventricular tachyarrhythmia",
    "VFL": "ventricular flutter",
    "VT": "ventricular tachycardia",
}


def visible(text: str, longest: int = 500) -> str:
    """Control characters, which would hide or turn around the text near them, are spelt out."""
    spelt = "".join(
        escaped(character) if unicodedata.category(character)[0] == "C" else character
        for character in text[: longest + 1]
    )
    return spelt if len(spelt) <= longest else spelt[: longest - 1] + "…"


def escaped(character: str) -> str:
    return character.encode("unicode_escape").decode()


def promise_text(record: Record) -> str:
    return record.promise.replace("<=", "≤").replace(">=", "≥").replace("uV", " µV")


def bound_sentence(record: Record) -> str:
    if record.promise == "exact":
        return "Stored exactly, without loss"
    if record.codec == UNKNOWN:
        return "The bound is unknown: no container can be read"
    peaks = [
        row["peak_error"] * step_of(channel) * microvolts
        for channel, row in zip(record.channels, record.to_json()["channels"], strict=True)
        if (microvolts := microvolts_in(channel.unit)) and row["peak_error"] is not None
    ]
    # ADC steps, a PRD or a ratio do not tell a clinician how far a trace can be off.
    in_volts = peaks and not isinstance(record.bound.max_error, str)
    reach = f" (all within {math.ceil(round(max(peaks), 6)):,} µV)" if in_volts else ""
    return f"Lossy compression: {promise_text(record)}{reach}"


def step_of(channel: ChannelInfo) -> float:
    """One ADC step in the channel's unit, at its coarsest gain."""
    return 1 / channel.least_gain


def clock_text(clock: datetime) -> str:
    return clock.isoformat(" ", "seconds")


def number_text(value: float) -> str:
    """Three significant digits, with no exponent at everyday sizes."""
    if not math.isfinite(value):
        return "∞"
    return f"{value:,.0f}" if 999 < abs(value) < 1e12 else f"{value:.3g}"


def error_text(amount: float, unit: str) -> str:
    """An error in a voltage reads best in µV."""
    microvolts = microvolts_in(unit)
    return f"{number_text(amount * (microvolts or 1))} {'µV' if microvolts else visible(unit, 16)}".strip()


def label_text(label: str, note: str) -> str:
    """An annotation that is no beat: a rhythm's name, a comment, or else its symbol."""
    note = note.replace("\0", "").strip()
    if label == RHYTHM_LABEL and note.startswith("("):
        return _RHYTHMS.get(note[1:], f"rhythm {note[1:]}")
    return note or _MEANINGS.get(label, label)


def marks_wave(label: str, note: str) -> bool:
    """An onset, peak or end, in WFDB's terms or HL7's. Each beat has several, so they get no text."""
    return label in _WAVE_LABELS or note.startswith("MDC_ECG_WAVC")
