"""Which column tells the time, in what unit, and how that weighs against a stated rate."""

from __future__ import annotations

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from functools import partial

import numpy as np

from ecgarchive.errors import SourceError
from ecgarchive.formats.text.columns import Kind, seconds_in
from ecgarchive.formats.text.table import Table
from ecgarchive.formats.text.timeline import IrregularError, Timeline, Times

_UNITS = [Fraction(1, 1000**power) for power in range(4)]
_UNIX_SECONDS = (9e8, 4.2e9)
"""1998 to 2103: no elapsed time is so large."""
_LONGEST_BARE_STEP = 0.1
"""A step with no unit is in seconds up to here; in milliseconds it would mean 10 kHz or more."""
_GIVE_RATE = "Give the samples a second with --rate"


def find_timeline(
    table: Table, declared: Fraction | None, given: Fraction | None, warnings: list[str]
) -> tuple[Timeline, datetime | None]:
    """The time axis and the start. One option serves a whole folder, so what a file says counts first."""
    stated = declared or given
    _adopt_unnamed_times(table, warnings)
    # A column headed "S" or "T" may be a lead.
    lettered = [at for at, column in enumerate(table.columns) if column.name in ("S", "T")]
    _keep_what_is_no_time(table, [at for at in lettered if table.columns[at].kind is Kind.TIME])
    axes = [at for at, column in enumerate(table.columns) if column.kind is Kind.TIME]
    axes = sorted(axes, key=lambda at: _unit_named(table, at) is None) + list(table.clocks)
    start = next((clock.start for clock in table.clocks.values() if clock.start), None)
    for clock in table.clocks.values():
        if clock.unclear_date and not start:
            warnings.append(f"The date {clock.unclear_date!r} is not clear; give the start with --start.")

    faults = []
    for at in axes if table.spool.rows > 1 else []:
        try:
            times = Times(partial(table.spool.pieces, at))
            unit = _unit(table, at, times, stated)
            timeline = times.fit(unit, stated)
        except IrregularError as error:
            faults.append(str(error))
            continue
        warnings += timeline.warnings
        _keep_what_is_no_time(table, [other for other in axes if other != at and other not in table.clocks])
        if stated and timeline.rate != stated:
            warnings.append(
                f"The times show {float(timeline.rate):g} Hz, which is stored, and not {float(stated):g} Hz."
            )
        # A sensor's own clock counts from anywhere; Polar's from the year 2000.
        if _is_unix_time(times.first * unit) and "sensor" not in table.columns[at].name.lower():
            since = timedelta(seconds=times.first * unit)
            start = start or datetime.fromtimestamp(0, UTC) + since
        return timeline, start

    if faults and not given:
        raise SourceError(
            f"{faults[0]}. {_GIVE_RATE} to store the rows as evenly spaced, without their times."
        )
    if not stated:
        raise SourceError(f"it states no rate, and has no column of times to show one. {_GIVE_RATE}.")
    if faults:
        warnings.append(f"The rows are stored as evenly spaced at {float(stated):g} Hz, though {faults[0]}.")
    elif declared and given not in (None, declared):
        warnings.append(f"The file states {float(declared):g} Hz, which is stored in place of --rate.")
    return Timeline(stated), start


def _keep_what_is_no_time(table: Table, others: list[int]) -> None:
    """Further clocks repeat the time axis. A column that only has such a name falls as well as rises."""
    for at in others:
        if sum(np.count_nonzero(np.diff(piece) < 0) for piece in table.spool.pieces(at)) > 1:
            table.columns[at].kind = Kind.SIGNAL


def _is_unix_time(seconds: float) -> bool:
    return _UNIX_SECONDS[0] < seconds < _UNIX_SECONDS[1]


def _unit_named(table: Table, at: int) -> Fraction | None:
    return seconds_in(table.columns[at].unit) or seconds_in(table.columns[at].name)


def _unit(table: Table, at: int, times: Times, stated: Fraction | None) -> Fraction:
    if at in table.clocks:
        return Fraction(1)
    if named := _unit_named(table, at):
        return named
    step = times.step or times.span / (times.count - 1)
    if stated:
        # The last is for times that count samples.
        for unit in (*_UNITS, 1 / stated):
            if 0.6 < step * unit * stated < 1.6:
                return unit
    for unit in _UNITS:
        if _is_unix_time(times.first * unit):
            return unit
    if step <= _LONGEST_BARE_STEP * 1.001:
        return Fraction(1)
    name = table.columns[at].name
    raise IrregularError(
        f"column {name!r} steps by {step:g} and names no unit, as '{name} [ms]' or '{name} [s]' would"
    )


def _adopt_unnamed_times(table: Table, warnings: list[str]) -> None:
    """With no header, a first column that rises in small, even steps is time: no signal does that."""
    first = table.columns[0]
    signals = sum(column.kind is Kind.SIGNAL for column in table.columns)
    timed = any(column.kind in (Kind.TIME, Kind.CLOCK) for column in table.columns)
    if (
        timed
        or first.name
        or first.unit
        or first.kind is not Kind.SIGNAL
        or signals < 2
        or table.spool.rows < 3
    ):
        return
    if any(np.isnan(piece).any() for piece in table.spool.pieces(0)):
        return
    try:
        times = Times(partial(table.spool.pieces, 0))
        if not 0 < times.step <= _LONGEST_BARE_STEP:
            return
        times.fit(Fraction(1), None)
    except IrregularError:
        return
    table.columns[0] = replace(first, name="time", unit="s", kind=Kind.TIME)
    warnings.append("The first column has no name; it rises evenly and was taken for seconds.")
