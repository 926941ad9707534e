"""Points in time and quantities of time, as HL7 version 3 writes them."""

from __future__ import annotations

import re
from datetime import datetime, timedelta, timezone
from fractions import Fraction
from xml.etree.ElementTree import Element

from ecgarchive.errors import SourceError
from ecgarchive.formats.xml_ecg.document import number

_TIMESTAMP = re.compile(r"(\d{8}(?:\d\d){0,3})(\.\d{1,9})?(?:([+-])([01]\d)([0-5]\d))?", re.ASCII)
_SECONDS: dict[str, Fraction | int] = {
    "s": 1,
    "ms": Fraction(1, 1000),
    "us": Fraction(1, 10**6),
    "min": 60,
    "h": 3600,
}


def timestamp(text: str) -> datetime | None:
    found = _TIMESTAMP.fullmatch(text.strip())
    if not found:
        return None
    digits, fraction, sign, hours, minutes = found.groups()
    digits = digits.ljust(14, "0")
    try:
        moment = datetime.fromisoformat(f"{digits[:8]}T{digits[8:]}{fraction or ''}")
    except ValueError:
        return None
    if sign:
        offset = timedelta(hours=int(sign + hours), minutes=int(sign + minutes))
        return moment.replace(tzinfo=timezone(offset))
    return moment


def seconds_between(start: datetime, moment: datetime) -> Fraction:
    """A time with no zone is taken to be in that of the other."""
    if start.tzinfo is None or moment.tzinfo is None:
        start, moment = start.replace(tzinfo=None), moment.replace(tzinfo=None)
    return Fraction((moment - start) // timedelta(microseconds=1), 10**6)


def seconds(quantity: Element | None, what: str) -> Fraction:
    if quantity is None:
        raise SourceError(f"it does not state {what}.")
    unit = quantity.get("unit", "s").strip()
    if unit not in _SECONDS:
        raise SourceError(f"{what} has the unit {unit[:40]!r}, which is not supported.")
    return number(quantity.get("value", "").strip(), what) * _SECONDS[unit]
