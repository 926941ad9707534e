"""Draws blocks of rows on ECG paper."""

from __future__ import annotations

import math
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from ecgarchive.annotations import NORMAL_LABEL, UNCLASSIFIED_LABEL, Annotations
from ecgarchive.channels import true_runs
from ecgarchive.display.layout import GAIN, SPEED, SQUARE, TIME_BAND, Block, Cell, Row
from ecgarchive.display.sheet import ALARM, INK, MUTED, Sheet
from ecgarchive.display.wording import error_text, label_text, marks_wave, number_text, step_of
from ecgarchive.times import clock_at, format_seconds

LEAD_IN = 10
"""Millimetres before the traces, for the calibration pulse."""
ORIGINAL, LABELS, BOUND, GAP = "#3d9be9", "#14479e", "#bfe5c8", "#8a919c"
_NOTABLE_OFFSET_MV = 5
_MOST_GAPS = 300


class Paper:
    def __init__(
        self, sheet: Sheet, left: float, seconds: float, labels: Annotations | None, origin: datetime | None
    ) -> None:
        """`origin` is the record's start."""
        self._sheet, self._edge, self._left = sheet, left, left + LEAD_IN
        self._seconds, self._labels, self._origin = seconds, labels, origin

    def draw(self, blocks: Sequence[Block], top: float) -> None:
        height = round(sum(block.height for block in blocks))
        self._sheet.grid(self._edge, top, round(LEAD_IN + self._seconds * SPEED), height)
        for block in blocks:
            self._heading(block, top)
            top += TIME_BAND
            for row in block.rows:
                self._row(row, top + row.above)
                top += row.height

    def _heading(self, block: Block, top: float) -> None:
        sheet = self._sheet
        sheet.line([self._edge, self._left + self._seconds * SPEED], [top, top], "#c97878", 0.7, zorder=0.5)
        if block.start is None:
            sheet.text(self._left + 1, top + 3.8, "Median beats", 8, weight="bold", backed=True)
            return
        times = [format_seconds(block.start)]
        if clock := clock_at(self._origin, block.start):
            times.append(f"({clock:%H:%M:%S})")
        for line, text in enumerate(times):
            sheet.text(self._edge - 0.8, top + 2.6 + 2.8 * line, text, 5.5, MUTED, ha="right")
        if self._labels is not None:
            self._annotate(self._labels, block.start, block.stop, top)

    def _annotate(self, labels: Annotations, start: float, stop: float, top: float) -> None:
        shown = labels.select((labels.time >= start) & (labels.time < stop))
        places, is_beat = self._left + (shown.time - start) * SPEED, shown.is_beat
        marks = places[shown.label == UNCLASSIFIED_LABEL]
        self._sheet.line(
            marks, np.full(marks.size, top + 2.5), LABELS, 0, marker="v", markersize=2.6, markeredgewidth=0
        )
        lettered = is_beat & (shown.label != UNCLASSIFIED_LABEL)
        for x, label in zip(places[lettered], shown.label[lettered], strict=True):
            weight = "normal" if label == NORMAL_LABEL else "bold"
            self._sheet.text(x, top + 3.4, label, 7, LABELS, ha="center", weight=weight)
        free, right = self._edge, self._left + self._seconds * SPEED
        for x, label, note in zip(places[~is_beat], shown.label[~is_beat], shown.note[~is_beat], strict=True):
            self._sheet.line([x, x], [top + 4, top + 6.6], LABELS, 0.5)
            if x >= free and not marks_wave(label, note):
                text, room = label_text(label, note), min(60, right - x + 8)
                width = self._sheet.text(x + 0.6, top + 6.3, text, 6, LABELS, room=room, backed=True)
                free = x + width + 1

    def _row(self, row: Row, base: float) -> None:
        if row.kind == "lead":
            self._pulse(row, base)
        elif row.kind == "own":
            self._axis(row, base)
        for cell in row.cells:
            if row.kind == "error":
                self._errors(row, cell, base)
            else:
                self._absences(row, cell, base)
                self._curves(row, cell, base)
                self._name(row, cell, base)

    def _pulse(self, row: Row, base: float) -> None:
        """One millivolt for 200 ms; more where the gain is so low that it would vanish."""
        millivolts = 10 ** max(math.ceil(math.log10(1.25 / row.scale)), 0)
        x = self._edge + np.array([1, 2.5, 2.5, 7.5, 7.5, 9])
        self._sheet.line(x, base - row.scale * millivolts * np.array([0, 0, 1, 1, 0, 0]), gid="calibration")
        if row.scale != GAIN:
            for line, text in enumerate((f"{row.scale:.3g} mm/mV", f"pulse {millivolts:g} mV")):
                y = base - 1 + 2.6 * line
                self._sheet.text(self._edge - 0.8, y, text, 5.5, ALARM, ha="right", weight="bold")

    def _axis(self, row: Row, base: float) -> None:
        if not row.cells[0].trace.levels(row.cells[0].start, row.cells[0].stop).size:
            return
        for height in range(0, round(row.above), SQUARE):
            value = row.cells[0].level + height / row.scale
            text = f"{round(value * row.scale, 6) / row.scale + 0.0:.7g}"
            self._sheet.line([self._left - 1, self._left], [base - height] * 2, INK, 0.5)
            self._sheet.text(self._left - 1.5, base - height + 0.8, text, 6, ha="right")

    def _curves(self, row: Row, cell: Cell, base: float) -> None:
        trace, inside = cell.trace, cell.trace.between(cell.start, cell.stop)
        x = self._left + cell.left + (trace.time[inside] - cell.start) * SPEED
        scale = row.scale * (trace.role.millivolts or 1)
        if trace.comparison:
            self._sheet.line(
                x, base - (trace.comparison.original[inside] - cell.level) * scale, ORIGINAL, 1.3
            )
        y = base - (trace.values[inside] - cell.level) * scale
        self._sheet.line(x, y, INK, 0.5 if trace.comparison else 0.7, gid="trace")
        # A sample with no neighbour makes no line, and those of a slow channel are worth seeing singly.
        present = np.pad(np.isfinite(y), 1)
        alone = present[1:-1] & (~(present[:-2] | present[2:]) | (trace.channel.rate < 5))
        if alone.any():
            self._sheet.line(x[alone], y[alone], INK, 0, marker="o", markersize=1.4, markeredgewidth=0)
        for time in trace.gain_changes:
            if cell.start < time < cell.stop:
                place, bottom = self._left + cell.x(time), base + row.below
                self._sheet.line([place, place], [base - row.above, bottom], MUTED, 0.5, linestyle=":")
                self._sheet.text(place + 0.6, bottom - 0.8, "ADC gain changed", 5, MUTED, backed=True)

    def _name(self, row: Row, cell: Cell, base: float) -> None:
        trace, x = cell.trace, self._left + cell.left
        if cell.left:
            # Grey, and clear of the baseline, so that nobody takes it for a pacing spike.
            self._sheet.line([x] * 5, base + np.array([-7, -3, np.nan, 3, 5]), GAP, 1, zorder=1.5)
        name = (trace.role.lead or trace.channel.name) + "*" * trace.derived
        y = base - min(row.above - 3.6, 10.8) if row.kind == "lead" else base - row.above + 3.6
        if row.kind == "lead" and not cell.left and len(name) <= 4:
            x -= LEAD_IN  # Above the pulse, where no trace runs through it.
        x += 2.5 + self._sheet.text(x + 1, y, name, 8.5, room=60, weight="bold", backed=True)
        offset = cell.level * (trace.role.millivolts or 0)
        if row.kind == "own":
            unit = trace.channel.unit or "no unit"
            self._sheet.text(x, y, f"{unit}, own scale", 6, MUTED, room=50, backed=True)
        elif abs(offset) >= _NOTABLE_OFFSET_MV:
            self._sheet.text(x, y, f"baseline at {number_text(offset)} mV", 6, MUTED, backed=True)

    def _absences(self, row: Row, cell: Cell, base: float) -> None:
        trace, top = cell.trace, base - row.above
        inside, period = trace.between(cell.start, cell.stop), 1 / float(trace.channel.rate)
        time, missing = trace.time[inside], np.isnan(trace.values[inside])
        for start, stop in trace.damaged:
            missing &= (time < start - period / 2) | (time >= stop - period / 2)
        gaps = [(time[first], time[stop - 1] + period) for first, stop in true_runs(missing)]
        end = (trace.channel.first + len(trace.channel)) * period
        if end < cell.stop - period:
            gaps.append((end, cell.stop))
        if len(gaps) > _MOST_GAPS:
            gaps = sorted(gaps, key=lambda gap: gap[0] - gap[1])[:_MOST_GAPS]
        styles = (
            (gaps, "no signal", MUTED, {"facecolor": GAP, "alpha": 0.28}),
            (trace.damaged, "DAMAGED", ALARM, {"facecolor": "#ffe3e3", "edgecolor": ALARM, "hatch": "//"}),
        )
        for ranges, word, colour, style in styles:
            for start, stop in ranges:
                left, right = (self._left + cell.x(min(max(t, cell.start), cell.stop)) for t in (start, stop))
                if right > left:
                    self._sheet.box(left, top, right - left, row.height, **style)
                if right - left > 16:
                    middle = (left + right) / 2, top + row.height / 2 + 1
                    self._sheet.text(*middle, word, 7, colour, ha="center", weight="bold", backed=True)

    def _errors(self, row: Row, cell: Cell, base: float) -> None:
        trace, sheet, comparison = cell.trace, self._sheet, cell.trace.comparison
        assert comparison is not None
        inside, left = trace.between(cell.start, cell.stop), self._left + cell.left
        x, error = left + (trace.time[inside] - cell.start) * SPEED, comparison.error[inside]
        if np.isnan(error).all():
            return
        sheet.box(left, base - row.above, cell.x(cell.stop) - cell.left, row.height, facecolor="white")
        step = step_of(trace.channel.info)
        caption = f"error up to {error_text(np.nanmax(np.abs(error)) * step, trace.channel.unit)}"
        if comparison.allowed is None:
            caption += "; no peak bound"
        else:
            allowed = comparison.allowed[inside]
            corners = np.unique(np.r_[0, np.flatnonzero(np.diff(allowed)) + 1, x.size - 1])
            reach = allowed[corners] * row.scale
            sheet.axes.fill_between(
                x[corners], base - reach, base + reach, step="post", color=BOUND, zorder=1.2
            )
            caption += f"; bound ±{error_text(allowed.max() * step, trace.channel.unit)}"
        sheet.line(x, base - error * row.scale, "#1d5c33", 0.3)
        if (broken := comparison.broken[inside]).any():
            y = base - error[broken] * row.scale
            sheet.line(x[broken], y, ALARM, 0, marker="o", markersize=1.5, markeredgewidth=0)
            caption += " BROKEN"
        sheet.text(left + 1, base - row.above + 2.5, caption, 5.5, ALARM if broken.any() else MUTED)
