"""The annotations of an aECG that have a place in time. All of them, measurements too, stay in the header."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from ecgarchive.annotations import COMMENT_LABEL, RHYTHM_LABEL, UNCLASSIFIED_LABEL, Annotations
from ecgarchive.errors import SourceError
from ecgarchive.formats.leads import plain_lead_name
from ecgarchive.formats.limits import MAX_SECONDS
from ecgarchive.formats.xml_ecg.document import attribute, fields_of, text_of
from ecgarchive.formats.xml_ecg.hl7_time import seconds, seconds_between, timestamp

_TICKS = 10**6
_CHILDREN = "component/annotation"
_BEATS = {
    "MDC_ECG_BEAT_NORMAL": "N",
    "MDC_ECG_BEAT_V_P_C": "V",
    "MDC_ECG_BEAT_ATR_P_C": "A",
    "MDC_ECG_BEAT_SV_P_C": "S",
    "MDC_ECG_BEAT_PACED": "/",
}
_RHYTHMS = {"MDC_ECG_RHY_SINUS_RHY": "N", "MDC_ECG_RHY_ATR_FIB": "AFIB", "MDC_ECG_RHY_ATR_FLUT": "AFL"}


class _Mark(NamedTuple):
    tick: int
    duration: int
    label: str
    note: str
    channel: int


def code_of(element: Element) -> str:
    return attribute(element, "code", "code")


def lead_name(code: str) -> str:
    return plain_lead_name(code.removeprefix("MDC_ECG_LEAD_"))


def read_annotations(
    annotated: list[tuple[Element, Fraction, dict[str, int]]], start: datetime | None, warnings: list[str]
) -> list[Annotations]:
    """One annotator for each set, from each series with its offset and its channel numbers."""
    annotators: list[Annotations] = []
    authors = {"device": 0, "reader": 0}
    for series, offset, channels in annotated:
        placer = _Placer(start, offset, channels, warnings)
        for group in series.findall("subjectOf/annotationSet"):
            marks = [mark for child in group.findall(_CHILDREN) for mark in placer.marks(child, "")]
            if not marks:
                continue
            author = "reader" if group.find("author//assignedPerson") is not None else "device"
            authors[author] += 1
            tick, duration, label, note, channel = (
                np.array(column, dtype=object) for column in zip(*marks, strict=True)
            )
            annotators.append(
                Annotations(
                    author if authors[author] == 1 else f"{author}{authors[author]}",
                    Fraction(_TICKS),
                    tick,
                    label,
                    note=note,
                    duration=duration,
                    channel=channel,
                    header={"authors": [fields_of(element) for element in group.findall("author")]},
                )
            )
    return annotators


@dataclass
class _Placer:
    start: datetime | None
    offset: Fraction
    channels: dict[str, int]
    warnings: list[str]

    def marks(self, annotation: Element, within: str) -> Iterator[_Mark]:
        code, value = code_of(annotation), attribute(annotation, "value", "code")
        amount = " ".join(attribute(annotation, "value", part) for part in ("value", "unit")).strip()
        finding = value or f"{code} {amount or text_of(annotation, 'value')}"
        note = f"{within} {finding}".strip()
        own = self._place(annotation, note)
        # A wave with no time of its own lends its name to its parts, such as its peak.
        lent = note if own is None and code != "MDC_ECG_BEAT" else ""
        parts = [mark for child in annotation.findall(_CHILDREN) for mark in self.marks(child, lent[:200])]
        if code == "MDC_ECG_BEAT":
            waves = [part for part in parts if "WAVC_QRS" in part.note or "WAVC_RWAVE" in part.note]
            peaks = [wave for wave in waves if "PEAK" in wave.note]
            if place := next(iter(peaks or waves), own):
                yield place._replace(label=_BEATS.get(value, UNCLASSIFIED_LABEL), note=note, duration=0)
            if own and own.duration:
                yield own
        elif own and code == "MDC_ECG_RHY":
            yield own._replace(label=RHYTHM_LABEL, note=f"({_RHYTHMS.get(value, value)}")
        elif own:
            yield own
        yield from parts

    def _place(self, annotation: Element, note: str) -> _Mark | None:
        low = high = None
        channel = 0
        for boundary in annotation.findall("support/supportingROI/component/boundary"):
            code = code_of(boundary)
            if not code.startswith("TIME_"):
                channel = self.channels.get(lead_name(code), channel)
                continue
            point, centre, low, high = (
                self._tick(boundary.find(path), code)
                for path in ("value", "value/center", "value/low", "value/high")
            )
            if low is None and high is None:
                low = high = centre if point is None else point
        if low is not None and high is not None:
            return _Mark(low, max(high - low, 0), COMMENT_LABEL, note, channel)
        for tick, edge in ((low, "onset"), (high, "offset")):
            if tick is not None:
                return _Mark(tick, 0, COMMENT_LABEL, f"{note} {edge}", channel)
        return None

    def _tick(self, element: Element | None, code: str) -> int | None:
        if element is None or not element.get("value"):
            return None
        time = None
        if code == "TIME_RELATIVE":
            with suppress(SourceError):
                time = self.offset + seconds(element, "a time")
        elif self.start and (moment := timestamp(element.get("value", ""))):
            time = seconds_between(self.start, moment)
        if time is None or abs(time) > MAX_SECONDS:
            self.warnings.append("Annotations with an unreadable time are kept only in the header.")
            return None
        return round(time * _TICKS)
