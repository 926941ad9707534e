"""Times as users give them and as they are shown."""

from __future__ import annotations

import re
from datetime import UTC, date, datetime, timedelta
from fractions import Fraction

from ecgarchive.channels import exact_fraction
from ecgarchive.errors import UsageError

Time = float | Fraction | timedelta | datetime | str
"""Seconds from the start of a record, a clock time, or either as text."""

MICROSECONDS = 1_000_000
MINUTE = 60 * MICROSECONDS
_EPOCH = datetime(1970, 1, 1)
_NUMBER = r"(?:\d+(?:\.\d*)?|\.\d+)"
_UNITS: dict[str, Fraction | int] = {
    "ms": Fraction(1, 1000),
    "s": 1,
    "min": 60,
    "m": 60,
    "h": 3600,
    "d": 86400,
    "w": 604800,
}
_AMOUNT = re.compile(rf"({_NUMBER}) ?({'|'.join(_UNITS)}) ?")
_COLONS = re.compile(r"(?:(\d+):([0-5]?\d)|(\d+)):([0-5]\d(?:\.\d+)?)")


def parse_time(value: Time) -> Fraction | datetime:
    """Exact seconds, or a clock time."""
    if isinstance(value, datetime):
        return value
    if isinstance(value, timedelta):
        return Fraction(value // timedelta(microseconds=1), MICROSECONDS)
    if not isinstance(value, str):
        return exact_fraction(value)
    text = value.strip()
    if re.fullmatch(rf"-?{_NUMBER}", text):
        return Fraction(text)
    if match := _COLONS.fullmatch(text):
        hours, minutes, only_minutes, seconds = match.groups()
        return 3600 * int(hours or 0) + 60 * int(minutes or only_minutes) + Fraction(seconds)
    if text and not _AMOUNT.sub("", text):
        return sum((Fraction(number) * _UNITS[unit] for number, unit in _AMOUNT.findall(text)), Fraction(0))
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise UsageError(
            f"{value!r} is not a time. Give seconds (90), h:mm:ss (1:02:03.5), a number with a unit (90m) "
            "or an ISO date and time (2031-05-04T10:44:18)."
        ) from None


def parse_duration(value: Time) -> Fraction:
    seconds = parse_time(value)
    if isinstance(seconds, datetime) or seconds < 0:
        raise UsageError(f"{value!s} is not a length of time. Give one such as 2.5s, 90m or 30d.")
    return seconds


def parse_clock(value: Time) -> datetime:
    clock = parse_time(value)
    if not isinstance(clock, datetime):
        raise UsageError(f"{value!s} is not a clock time. Give an ISO date and time, as in 2031-05-04T10:44.")
    return clock


def parse_date(value: date | str) -> date:
    try:
        return (
            date.fromisoformat(value) if isinstance(value, str) else date(value.year, value.month, value.day)
        )
    except ValueError:
        raise UsageError(f"{value!r} is not a date. Give one such as 2046-12-31.") from None


def seconds_into(start: datetime | None, value: Time) -> Fraction:
    """A time as seconds into a record that begins at `start`.

    A clock time with no zone is in the record's.
    """
    time = parse_time(value)
    if not isinstance(time, datetime):
        return time
    if start is None:
        raise UsageError(
            "The record has no start time, so give an offset from its start, such as 90 or 1:30."
        )
    if start.tzinfo is None and time.tzinfo is not None:
        raise UsageError(
            f"The record's start, {start.isoformat()}, has no zone; give the time without one too."
        )
    if time.tzinfo is None:
        time = time.replace(tzinfo=start.tzinfo)
    elapsed = wall_microseconds(time) - wall_microseconds(start)
    return Fraction(elapsed, MICROSECONDS) - ((zone_seconds(time) or 0) - (zone_seconds(start) or 0))


def clock_at(start: datetime | None, seconds: float | Fraction) -> datetime | None:
    try:
        return None if start is None else start + timedelta(microseconds=round(seconds * MICROSECONDS))
    except OverflowError:
        return None


def wall_microseconds(clock: datetime) -> int:
    """The clock's reading, whatever its zone, as microseconds from 1970."""
    return (clock.replace(tzinfo=None) - _EPOCH) // timedelta(microseconds=1)


def zone_seconds(clock: datetime) -> int | None:
    offset = clock.utcoffset()
    return None if offset is None else int(offset.total_seconds())


def now() -> datetime:
    return datetime.now(UTC)


def format_seconds(seconds: float | Fraction) -> str:
    """As h:mm:ss, with milliseconds where there are any."""
    whole, milliseconds = divmod(round(abs(float(seconds)) * 1000), 1000)
    text = f"{whole // 3600}:{whole // 60 % 60:02}:{whole % 60:02}"
    return "-" * (seconds < 0) + text + (f".{milliseconds:03}".rstrip("0") if milliseconds else "")
