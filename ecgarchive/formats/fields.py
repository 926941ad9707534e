"""Reading and checking the header fields that several formats share."""

from __future__ import annotations

import math
from fractions import Fraction
from pathlib import Path

from ecgarchive.errors import SourceError
from ecgarchive.formats.limits import MAX_CHANNELS, MAX_RATE, MAX_SECONDS
from ecgarchive.formats.options import ReadOptions

EVENTS = "events"
"""The annotator of a format whose annotations are only text."""


def decode_text(raw: bytes, encoding: str = "utf-8") -> str:
    """What `encoding` cannot read is taken as Latin-1, which loses no byte."""
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def written_rate(text: str) -> Fraction:
    """The rate that a decimal stands for: 0.0166666666667 is 1/60, and 62.4725 is itself."""
    if not 1e-12 < float(text) < 1e12:
        raise ValueError(f"{text} is no possible sampling frequency")
    rate = Fraction(text)
    if rate.numerator < 10**9:
        return rate
    simple = rate.limit_denominator(10_000)
    return simple if abs(simple - rate) <= rate / 10**11 else rate


def check_channel_count(path: Path, count: int) -> None:
    if count > MAX_CHANNELS:
        raise SourceError(f"{path} claims {count:,} channels; the limit is {MAX_CHANNELS:,}.")


def check_extent(path: Path, rate: Fraction, length: int) -> None:
    if not 0 < rate <= MAX_RATE:
        raise SourceError(
            f"{path} claims {float(rate):g} samples a second; above 0 and up to {MAX_RATE:,} are possible."
        )
    if length > MAX_SECONDS * rate:
        raise SourceError(
            f"{path} claims {length:,} samples at {float(rate):g} Hz; the limit is {MAX_SECONDS:,} seconds."
        )


def salvage_or_refuse(path: Path, promised: int, held: int, things: str, options: ReadOptions) -> str:
    """The warning that records the loss in a file that is cut short, if the user accepts that loss."""
    lengths = f"is shorter than its header says: it holds {held} of {promised} {things}."
    if not held:
        raise SourceError(f"{path} {lengths} Copy the file again.")
    if not options.salvage:
        raise SourceError(f"{path} {lengths} Copy the file again, or store what it has with --salvage.")
    return f"Salvaged: {path.name} {lengths} The last {promised - held} are lost."


def round_half_up(value: Fraction) -> int:
    """Unlike round(), this keeps the distance between values that lie a whole number apart."""
    return math.floor(value + Fraction(1, 2))
