"""DICOM attributes other than the samples: as JSON values, as times, and as annotations."""

from __future__ import annotations

import base64
import math
from collections.abc import Iterator, MutableSequence
from datetime import datetime
from fractions import Fraction
from typing import Any

import numpy as np

from ecgarchive.annotations import COMMENT_LABEL, Annotations
from ecgarchive.formats.fields import EVENTS
from ecgarchive.formats.limits import MAX_SECONDS

_NANOSECONDS = 10**9
_PLAIN_ANNOTATION = {
    "UnformattedTextValue",
    "ReferencedWaveformChannels",
    "TemporalRangeType",
    "ReferencedSamplePositions",
    "ReferencedTimeOffsets",
}


def values_of(item: Any, keyword: str) -> list[Any]:
    """An attribute's values, be they none, one or many."""
    value = item.get(keyword)
    if isinstance(value, MutableSequence):
        return list(value)
    return [] if value is None or value == "" else [value]


def text_of(item: Any, keyword: str) -> str:
    return "\\".join(map(str, values_of(item, keyword))).strip()


def decimal_of(value: Any) -> Fraction:
    """A decimal string's value. Going through float bounds an exponent such as 1e999999999."""
    return Fraction(repr(float(value)))


def code_of(item: Any, sequence: str, part: str = "CodeMeaning") -> str:
    return next((text_of(code, part) for code in values_of(item, sequence)), "")


def as_json(item: Any, leaving_out: tuple[str, ...] = ()) -> dict[str, Any]:
    """Attributes by keyword, private ones by tag, and bytes as base64."""
    fields = {}
    for tag in list(item.keys()):
        try:
            element = item[tag]
        except Exception:
            # One vendor's malformed attribute is no reason to lose the ECG, nor the attribute.
            fields[f"{tag:08X}"] = _json_value(item.get_item(tag, keep_deferred=True).value)
            continue
        if element.keyword not in leaving_out:
            fields[element.keyword or f"{tag:08X}"] = _json_value(element.value)
    return fields


def _json_value(value: Any) -> Any:
    if hasattr(value, "get_item"):
        return as_json(value)
    if isinstance(value, MutableSequence):
        return [_json_value(part) for part in value]
    if isinstance(value, bytes):
        return {"base64": base64.b64encode(value).decode()}
    return value if value is None or type(value) is int else str(value)


def acquisition_start(dataset: Any) -> datetime | None:
    """Raises ValueError where the time is malformed."""
    stamps = [text_of(dataset, "AcquisitionDateTime")]
    for kind in ("Acquisition", "Content", "Study"):
        day, clock = text_of(dataset, f"{kind}Date"), text_of(dataset, f"{kind}Time")
        stamps.append(day.replace(".", "") + clock.replace(":", "") if day and clock else "")
    stamp = next(filter(None, stamps), None)
    return None if stamp is None else _date_time(dataset, stamp)


def _date_time(dataset: Any, stamp: str) -> datetime:
    if not {"+", "-"} & set(stamp):
        stamp += text_of(dataset, "TimezoneOffsetFromUTC")
    if not stamp[:10].isdigit() or len(stamp) < 10:
        raise ValueError(f"{stamp[:40]!r} is no date and time")
    return datetime.fromisoformat(f"{stamp[:8]}T{stamp[8:]}")


class AnnotationReader:
    """Timed items become annotations, statements become comments, and coded items stay in the header."""

    def __init__(self, dataset: Any, groups: list[tuple[Fraction, int, int]], warnings: list[str]) -> None:
        """`groups` gives each multiplex group's rate, first sample and first channel."""
        self.comments: list[str] = []
        self.kept: list[dict[str, Any]] = []
        self._dataset, self._groups = dataset, groups
        self._rows: dict[Fraction, list[tuple[int, int, int, str]]] = {}
        for number, item in enumerate(values_of(dataset, "WaveformAnnotationSequence"), 1):
            try:
                is_plain = self._add(item) and {element.keyword for element in item} <= _PLAIN_ANNOTATION
            except (ValueError, IndexError, TypeError, OverflowError):
                warnings.append(f"Annotation {number} has no usable time; it is kept in the header.")
                is_plain = False
            if not is_plain:
                self.kept.append(as_json(item))

    def annotations(self) -> tuple[Annotations, ...]:
        pieces = []
        for rate, rows in self._rows.items():
            tick, duration, channel, note = (
                np.array(column, dtype=object) for column in zip(*rows, strict=True)
            )
            step = math.gcd(_NANOSECONDS, *tick, *duration) if rate == _NANOSECONDS else 1
            label = np.full(len(rows), COMMENT_LABEL, dtype=object)
            pieces.append(
                Annotations(EVENTS, rate / step, tick // step, label, note, duration // step, channel)
            )
        return (Annotations.join(pieces),) if pieces else ()

    def _add(self, item: Any) -> bool:
        """Whether the item has times."""
        parts = [
            text_of(item, "UnformattedTextValue"),
            code_of(item, "ConceptNameCodeSequence"),
            code_of(item, "ConceptCodeSequence"),
            text_of(item, "NumericValue"),
            code_of(item, "MeasurementUnitsCodeSequence", "CodeValue"),
        ]
        group, channel = [*values_of(item, "ReferencedWaveformChannels"), 1, 0][:2]
        rate, first, first_channel = self._groups[max(group, 1) - 1]
        ticks = [first + position - 1 for position in values_of(item, "ReferencedSamplePositions")]
        if not ticks:
            ticks = [round(seconds * _NANOSECONDS) for seconds in self._seconds(item, first / rate)]
            rate = Fraction(_NANOSECONDS)
        if not ticks:
            self.comments += filter(None, parts[:1])
            return False
        if max(map(abs, ticks)) > MAX_SECONDS * rate:
            raise ValueError("time out of range")
        if text_of(item, "TemporalRangeType") in ("SEGMENT", "MULTISEGMENT"):
            spans = [(begin, end - begin) for begin, end in zip(ticks[::2], ticks[1::2], strict=True)]
        else:
            spans = [(tick, 0) for tick in ticks]
        note, index = " ".join(filter(None, parts)), first_channel + max(channel - 1, 0)
        self._rows.setdefault(rate, []).extend((tick, length, index, note) for tick, length in spans)
        return True

    def _seconds(self, item: Any, group_start: Fraction) -> Iterator[Fraction]:
        for offset in values_of(item, "ReferencedTimeOffsets"):
            yield group_start + decimal_of(offset)
        for stamp in values_of(item, "ReferencedDateTime"):
            start = acquisition_start(self._dataset)
            if start is None:
                raise ValueError("no start")
            yield decimal_of((_date_time(self._dataset, str(stamp)) - start).total_seconds())
