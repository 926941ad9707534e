"""HL7 annotated ECG: series of sequence sets, each a time axis with the leads sampled on it."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import datetime
from fractions import Fraction
from xml.etree.ElementTree import Element

from ecgarchive.channels import microvolts_in
from ecgarchive.errors import SourceError
from ecgarchive.formats.leads import Lead, median_name
from ecgarchive.formats.xml_ecg.aecg_annotations import code_of, lead_name, read_annotations
from ecgarchive.formats.xml_ecg.document import (
    Content,
    attribute,
    fields_of,
    listed_integers,
    number,
    text_of,
)
from ecgarchive.formats.xml_ecg.hl7_time import seconds, seconds_between, timestamp

_SETS = "component/sequenceSet"
_SEQUENCES = "component/sequence"


def read(root: Element, warnings: list[str]) -> Content:
    every_series = root.findall("component/series")
    rhythms = [series for series in every_series if code_of(series) != "REPRESENTATIVE_BEAT"]
    known = [moment for series in rhythms if (moment := _series_start(series))]
    start = _earliest(known) or _effective_time(root)
    if start is None:
        warnings.append("The file holds no valid start time.")

    leads: list[Lead] = []
    annotated = []
    for series in rhythms:
        own_start = _series_start(series)
        offset = seconds_between(start, own_start) if start and own_start else Fraction(0)
        first = len(leads)
        leads += _read_series(series, "", offset, warnings)
        annotated.append((series, offset, {lead.name: at for at, lead in enumerate(leads[first:], first)}))
    # Derived waveforms have a time axis of their own, so their annotations stay in the header.
    top_beats = [series for series in every_series if code_of(series) == "REPRESENTATIVE_BEAT"]
    for series in [*top_beats, *root.iter("derivedSeries")]:
        leads += _read_series(series, code_of(series) or "derived", Fraction(0), warnings)
    return Content(
        format="aecg",
        leads=leads,
        start=start,
        patient=attribute(root, ".//trialSubject/id", "extension"),
        comments=[text_of(comment) for comment in root.findall(".//subjectFindingComment/text")],
        header=fields_of(root, ("digits",)),
        annotations=read_annotations(annotated, start, warnings),
    )


def _earliest(moments: list[datetime]) -> datetime | None:
    return min(moments, key=lambda moment: seconds_between(moments[0], moment), default=None)


def _effective_time(element: Element) -> datetime | None:
    places = (f"effectiveTime/{part}" for part in ("low", "center", "."))
    return next(filter(None, (timestamp(attribute(element, place, "value")) for place in places)), None)


def _series_start(series: Element) -> datetime | None:
    heads = [
        timestamp(attribute(sequence, "value/head", "value"))
        for sequence in series.findall(f"{_SETS}/{_SEQUENCES}")
        if code_of(sequence) == "TIME_ABSOLUTE"
    ]
    return _earliest([head for head in heads if head]) or _effective_time(series)


def _read_series(series: Element, derived: str, offset: Fraction, warnings: list[str]) -> Iterator[Lead]:
    start = _series_start(series)
    for sequence_set in series.findall(_SETS):
        sequences = sequence_set.findall(_SEQUENCES)
        axes = [sequence for sequence in sequences if code_of(sequence).startswith("TIME_")]
        if len(axes) != 1 or axes[0].find("value/increment") is None:
            raise SourceError("aECG without one evenly spaced time sequence (GLIST) is not supported.")
        interval = seconds(axes[0].find("value/increment"), "the sample interval")
        if interval <= 0:
            raise SourceError("its sample interval is not above 0.")
        rate = _rate(interval)
        late = Fraction(0) if derived else offset + _axis_offset(axes[0], start)
        if late < 0:
            raise SourceError("aECG with samples before the start of their series is not supported.")
        delay = round(late * rate)
        if delay != late * rate:
            warnings.append("Some leads start between two samples of others, and were moved to the nearer.")
        for sequence in sequences:
            if sequence is not axes[0]:
                yield _read_lead(sequence, derived, rate, delay)


def _rate(interval: Fraction) -> Fraction:
    """An interval such as 0.002777778 s is a whole rate, rounded to the digits written."""
    whole = round(1 / interval)
    return Fraction(whole) if abs(whole * interval - 1) < Fraction(1, 10**5) else 1 / interval


def _axis_offset(axis: Element, start: datetime | None) -> Fraction:
    if code_of(axis) == "TIME_RELATIVE":
        return seconds(axis.find("value/head"), "the time of the first sample")
    head = timestamp(attribute(axis, "value/head", "value"))
    return seconds_between(start, head) if start and head else Fraction(0)


def _read_lead(sequence: Element, derived: str, rate: Fraction, delay: int) -> Lead:
    name = lead_name(code_of(sequence)) or "ECG"
    if derived:
        name = median_name(name) if derived == "REPRESENTATIVE_BEAT" else f"{name} ({derived.lower()})"
    digits = sequence.find("value/digits")
    if digits is None or digits.get("representation", "TXT") != "TXT":
        kind = attribute(sequence, "value", "type")
        raise SourceError(
            f"lead {name} is of type {kind[:40]!r} with no plain digits; that is not supported."
        )
    unit = attribute(sequence, "value/scale", "unit")
    step = number(attribute(sequence, "value/scale", "value"), f"the scale of lead {name}")
    origin = number(attribute(sequence, "value/origin", "value") or "0", f"the origin of lead {name}")
    origin_unit = attribute(sequence, "value/origin", "unit") or unit
    if origin and origin_unit != unit:
        ours, theirs = microvolts_in(unit), microvolts_in(origin_unit)
        if ours is None or theirs is None:
            raise SourceError(f"lead {name} has its scale in {unit!r} but its origin in {origin_unit!r}.")
        origin *= Fraction(str(theirs)) / Fraction(str(ours))
    return Lead(
        name,
        listed_integers(text_of(digits), f"lead {name}"),
        rate,
        step,
        unit=unit,
        baseline=-origin / step if step else Fraction(0),
        delay=delay,
        header={"code": code_of(sequence)},
    )
