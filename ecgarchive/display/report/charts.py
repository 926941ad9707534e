"""Error over time, as paths for small inline SVG charts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ecgarchive.archive.audit_results import MinuteErrors, RecordAudit
from ecgarchive.display.wording import number_text

WIDTH, HEIGHT = 300, 40
_STEP = 2


class Chart(NamedTuple):
    title: str
    bars: str
    """An SVG path, in a box of WIDTH by HEIGHT."""
    bound: float | None
    """The height of the promise's line."""
    top: str
    highest: str


def error_charts(audited: RecordAudit) -> list[Chart]:
    """The worst channel in each minute. Where minutes must share a bar, it shows the worst of them."""
    assert audited.record is not None
    bound, duration = audited.record.bound, audited.record.duration
    lossy = [channel for channel in audited.channels if channel.peak_error]
    limit = "≤ " * any(channel.upper_limit for channel in lossy)
    promises = {channel.max_error for channel in lossy}
    minutes = [minute for channel in lossy for minute in channel.minutes]
    if len(promises) == 1:
        peaks = [(minute, float(minute.peak_error)) for minute in minutes]
        peak = _chart("Peak error, ADC steps", peaks, promises.pop(), duration, limit)
    else:
        shares = [
            (minute, 100 * minute.peak_error / (each.max_error or 1))
            for each in lossy
            for minute in each.minutes
        ]
        peak = _chart("Peak error, % of each channel's bound", shares, 100, duration, limit)
    prds = [(minute, minute.prd) for minute in minutes]
    return [peak, _chart(f"PRD ({bound.prd_kind}), %", prds, bound.max_prd, duration, limit)]


def damage_marks(audited: RecordAudit) -> list[tuple[float, float]]:
    """The left edge and width of each range at fault, in a record whose samples have changed."""
    if audited.record is None or all(channel.unchanged for channel in audited.channels):
        return []
    scale = WIDTH / audited.record.duration
    ranges = ((each.start or 0, each.stop) for each in audited.problems if each.stop is not None)
    return sorted({(round(start * scale), max(round((stop - start) * scale), 1)) for start, stop in ranges})


def _chart(
    title: str, values: Sequence[tuple[MinuteErrors, float]], bound: float | None, duration: float, limit: str
) -> Chart:
    top = max([bound or 0, *(value for _, value in values if math.isfinite(value))]) or 1
    count = WIDTH // _STEP
    bars = [0] * count
    for minute, value in values:
        first = min(int(minute.start / duration * count + 0.5), count - 1)
        for place in range(first, min(max(int(minute.stop / duration * count + 0.5), first + 1), count)):
            bars[place] = max(bars[place], math.ceil(min(value / top, 1) * HEIGHT))
    turns = [place for place in range(count) if not place or bars[place] != bars[place - 1]]
    path = "".join(f"H{place * _STEP}V{HEIGHT - bars[place]}" for place in turns)
    highest = limit + number_text(max(value for _, value in values))
    line = None if bound is None else round(HEIGHT * (1 - bound / top), 1)
    return Chart(title, f"M0 {HEIGHT}{path}H{WIDTH}V{HEIGHT}Z", line, number_text(top), highest)
