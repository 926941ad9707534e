"""What a cell may hold: a number, a time on the clock, or nothing."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta

import numpy as np
from numpy.typing import NDArray

_MISSING = frozenset(("", "-", "--", "nan", "-nan", "na", "n/a", "#n/a", "#nv", "null", "none"))
_SIGNS = str.maketrans("\u2212\u2013\uff0d\uff0e\uff0c\u00a0\u202f\u2009\u2019", "---.,   '")
_EXPONENT = r"(?:[eE][+-]?\d+)?"
_PLAIN = {
    ".": re.compile(rf"[+-]?(?:\d+(?:\.\d*)?|\.\d+){_EXPONENT}"),
    ",": re.compile(rf"[+-]?\d+(?:,\d+)?{_EXPONENT}"),
}
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:[, ']\d{3})+(?:\.\d+)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:[. ']\d{3})+(?:,\d+)?"),
}
_CLOCK = re.compile(
    r"(?:(?P<date>\d{1,4}[-./]\d\d?[-./]\d{1,4})[T ]\s*)?"
    r"(?:(?P<hours>\d{1,5}):)?(?P<minutes>\d{1,6}):(?P<seconds>[0-5]?\d(?:[.,]\d{1,12})?)"
    r"(?: ?(?P<half>[AP]M))?(?: ?(?P<zone>Z|UTC|[+-]\d\d(?::?\d\d)?))?(?: (?P<after>\d\d/\d\d/\d{4}))?",
    re.ASCII,
)
_DAY = 86400


class CellError(ValueError):
    def __init__(self, row: int) -> None:
        self.row = row


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def read_number(cell: str, mark: str | None) -> float | None:
    """With no known decimal mark, a point is taken for one and a comma is not accepted."""
    cell = cell.strip().translate(_SIGNS)
    if _PLAIN[mark or "."].fullmatch(cell):
        return float(cell.replace(",", "."))
    if _GROUPED[mark or "."].fullmatch(cell) and (mark or "," not in cell):
        return float(re.sub(rf"[^\d{mark or '.'}-]", "", cell).replace(",", "."))
    return None


def is_number(cell: str) -> bool:
    return read_number(cell, ".") is not None or read_number(cell, ",") is not None


def is_clock(cell: str) -> bool:
    return ":" in cell and _CLOCK.fullmatch(cell.strip("[] ")) is not None


def is_value(cell: str) -> bool:
    return is_number(cell) or is_clock(cell)


def read_numbers(cells: Sequence[str], mark: str | None) -> NDArray[np.float64]:
    """NaN where a cell is empty. A double holds every decimal of up to 15 digits apart from all others."""
    joined = "\n".join(cells)
    values = None
    if "_" not in joined and not (mark == "," and "." in joined):
        plain = joined.replace(",", ".").split("\n") if mark == "," else cells
        with suppress(ValueError):
            values = np.fromiter(
                (float(cell) if cell else math.nan for cell in plain), np.float64, len(cells)
            )
    if values is None:
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            value = math.nan if is_missing(cell) else read_number(cell, mark)
            if value is None:
                raise CellError(row)
            values[row] = value
    if np.isinf(values).any():
        raise CellError(int(np.isinf(values).argmax()))
    return values


def possible_dates(text: str) -> dict[str, date]:
    """The date under each order of day, month and year that the text allows."""
    found = re.fullmatch(r"(\d{1,4})([-./])(\d\d?)[-./](\d{1,4})", text.strip(), re.ASCII)
    if not found:
        return {}
    first, second, third = int(found[1]), int(found[3]), int(found[4])
    orders = {"ymd": (first, second, third)}
    if len(found[1]) < 4:
        year = third if len(found[4]) == 4 else 2000 + third
        orders = {"dmy": (year, second, first)} | ({} if found[2] == "." else {"mdy": (year, first, second)})
    dates = {}
    for order, parts in orders.items():
        with suppress(ValueError):
            dates[order] = date(*parts)
    return dates


class Clock:
    """Reads elapsed times, times of day and full dates, in order, as seconds on one axis."""

    def __init__(self, day: str = "") -> None:
        """`day` is the date of the first time, where that has none."""
        self.start: datetime | None = None
        self.unclear_date = ""
        self._day = day
        self._first_dates: dict[str, date] | None = None
        self._last_date, self._date_seconds = "", 0
        self._previous = -math.inf
        self._wrapped = 0

    def read_all(self, cells: Sequence[str]) -> NDArray[np.float64]:
        values = np.empty(len(cells))
        for row, cell in enumerate(cells):
            try:
                values[row] = math.nan if is_missing(cell) else self.read(cell)
            except (ValueError, OverflowError):
                raise CellError(row) from None
        return values

    def read(self, cell: str) -> float:
        found = _CLOCK.fullmatch(cell.strip().strip("[] "))
        if not found:
            raise ValueError(cell)
        day, hours, minutes, seconds, half, zone, after = found.groups()
        hour = int(hours or 0)
        if half:
            hour = hour % 12 + 12 * (half == "PM")
        time = 3600 * hour + 60 * int(minutes) + float(seconds.replace(",", "."))
        if self._first_dates is None:
            self._begin(day or after or self._day, bool(after), time, zone)
        if zone:
            time -= _zone_seconds(zone)
        if day or after:
            return time + self._seconds_to(day or after)
        # A time of day starts again at midnight, and a spreadsheet's minutes and seconds on the hour.
        turn = _DAY if hours else 3600
        if self._previous - time > 0.9 * turn:
            self._wrapped += turn
        self._previous = time
        return time + self._wrapped

    def _begin(self, day: str, day_first: bool, time: float, zone: str | None) -> None:
        dates = possible_dates(day)
        # The date after the time is how rdsamp writes it, always with the day first.
        self._first_dates = {"dmy": dates["dmy"]} if day_first and "dmy" in dates else dates
        if len(set(self._first_dates.values())) == 1 and re.search(r"\d{4}", day):
            midnight = f"{next(iter(self._first_dates.values()))}T00:00{(zone or '').replace('UTC', 'Z')}"
            self.start = datetime.fromisoformat(midnight) + timedelta(seconds=time)
        else:
            self.unclear_date = day

    def _seconds_to(self, day: str) -> int:
        if day != self._last_date:
            first = self._first_dates or {}
            days = [
                (value - first[order]).days for order, value in possible_dates(day).items() if order in first
            ]
            self._last_date, self._date_seconds = day, _DAY * min(days, key=abs)
        return self._date_seconds


def _zone_seconds(zone: str) -> int:
    if zone in ("Z", "UTC"):
        return 0
    digits = zone[1:].replace(":", "").ljust(4, "0")
    return int(zone[0] + "1") * (3600 * int(digits[:2]) + 60 * int(digits[2:]))
