"""The time-stamped annotation lists of EDF+, which also say when each data record begins.

They are parsed here because edfio gives times as floats, and no data record's own time.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path

import numpy as np

from ecgarchive.annotations import COMMENT_LABEL, Annotations
from ecgarchive.errors import SourceError
from ecgarchive.formats.edf_header import ANNOTATION_LABELS, EdfHeader
from ecgarchive.formats.fields import EVENTS, decode_text
from ecgarchive.formats.limits import MAX_SECONDS

NANOSECONDS = 10**9
INVALID_NOTE = "Invalid samples in signal {}"
"""How our exports mark gaps and padding, for which EDF has no value of its own. Signals count from 1."""

_INVALID = re.compile(INVALID_NOTE.format(r"(\d{1,4})"))
_LIST = re.compile(rb"([-+])(\d{1,15})(?:\.(\d*))?(?:\x15(\d{0,15})(?:\.(\d*))?)?\x14(.*)", re.DOTALL)
_SCAN_BYTES = 8 << 20


@dataclass
class Timeline:
    """Times are nanoseconds after the start of the first data record."""

    origin: int = 0
    """When that record starts, after the header's start time."""
    stretches: list[tuple[int, int]] = field(default_factory=lambda: [(0, 0)])
    """The first data record of each stretch without a gap, and its time."""
    events: list[tuple[int, int, str]] = field(default_factory=list)
    invalid: dict[int, list[tuple[int, int]]] = field(default_factory=dict)
    """Onsets and durations, by the index of the signal."""

    def annotations(self) -> tuple[Annotations, ...]:
        if not self.events:
            return ()
        onsets, durations, notes = zip(*self.events, strict=True)
        step = math.gcd(NANOSECONDS, *onsets, *durations)
        return (
            Annotations(
                source=EVENTS,
                rate=Fraction(NANOSECONDS // step),
                tick=np.array(onsets) // step,
                label=np.full(len(notes), COMMENT_LABEL, dtype=object),
                note=np.array(notes, dtype=object),
                duration=np.array(durations) // step,
            ),
        )


def read_timeline(path: Path, header: EdfHeader, records: int, warnings: list[str]) -> Timeline:
    timeline = Timeline()
    is_discontinuous = header.variant == "D"
    if is_discontinuous and not any(signal["label"] in ANNOTATION_LABELS for signal in header.signals):
        raise SourceError(f"{path} is discontinuous, but has no annotation signal to say where its gaps are.")
    duration = float(header.duration * NANOSECONDS)
    signals = zip(header.signals, header.counts, strict=True)
    fastest = max((count for signal, count in signals if signal["label"] not in ANNOTATION_LABELS), default=0)
    # A time stamp within half a sample of its place is the writer's rounding, not a gap.
    tolerance = duration / fastest / 2 if fastest else math.inf
    malformed = misplaced = 0
    for record, raw in enumerate(_annotation_bytes(path, header, records)):
        stamp = None
        for position, text in enumerate(filter(None, raw.rstrip(b"\0").split(b"\0"))):
            if not (match := _LIST.fullmatch(text)):
                malformed += 1
                continue
            onset = _nanoseconds(path, match[2], match[3]) * (-1 if match[1] == b"-" else 1)
            notes = match[6].split(b"\x14")
            if position == 0 and not notes[0]:
                stamp = onset
                if record == 0:
                    timeline.origin = onset
            for note in filter(None, notes):
                _add_event(timeline, onset, _nanoseconds(path, match[4], match[5]), decode_text(note))
        if stamp is None:
            if is_discontinuous:
                raise SourceError(f"{path} is discontinuous, but data record {record + 1} has no time.")
            continue
        first, began = timeline.stretches[-1]
        lateness = stamp - timeline.origin - began - (record - first) * duration
        if abs(lateness) >= tolerance:
            if not is_discontinuous:
                misplaced += 1
            elif lateness < 0:
                raise SourceError(f"Data record {record + 1} of {path} starts before the one before it ends.")
            else:
                timeline.stretches.append((record, stamp - timeline.origin))
    if malformed:
        warnings.append(f"{malformed} annotation lists are malformed and were left out.")
    if misplaced:
        warnings.append(
            f"{misplaced} data records carry a time that does not follow from the record before. "
            "They are stored without gaps, since the header calls the file continuous."
        )
    return timeline


def _add_event(timeline: Timeline, onset: int, duration: int, note: str) -> None:
    if duration and (invalid := _INVALID.fullmatch(note)):
        timeline.invalid.setdefault(int(invalid[1]) - 1, []).append((onset - timeline.origin, duration))
    else:
        timeline.events.append((onset - timeline.origin, duration, note))


def _nanoseconds(path: Path, whole: bytes | None, decimals: bytes | None) -> int:
    seconds = int(whole or 0)
    if seconds > MAX_SECONDS:
        raise SourceError(f"{path} has an annotation time of {seconds:,} s; the limit is {MAX_SECONDS:,}.")
    return seconds * NANOSECONDS + ((int(decimals[:10].ljust(10, b"0")) + 5) // 10 if decimals else 0)


def _annotation_bytes(path: Path, header: EdfHeader, records: int) -> Iterator[bytes]:
    """For each data record, all its annotation signals, with a NUL between them."""
    spans, first = [], 0
    for signal, count in zip(header.signals, header.counts, strict=True):
        if signal["label"] in ANNOTATION_LABELS:
            spans.append((first, first + count * header.sample_bytes))
        first += count * header.sample_bytes
    size = header.record_bytes
    step = max(_SCAN_BYTES // size, 1)
    with path.open("rb") as file:
        file.seek(header.size)
        for record in range(0, records if spans else 0, step):
            chunk = file.read(min(step, records - record) * size)
            for at in range(0, len(chunk), size):
                yield b"\0".join([chunk[at + low : at + high] for low, high in spans])
