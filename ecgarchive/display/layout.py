"""Arranges traces in rows and rows on pages. All lengths are millimetres of paper."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ecgarchive.display.leads import twelve_leads
from ecgarchive.display.traces import Trace

SPEED = 25
"""Millimetres a second."""
GAIN = 10
"""Millimetres a millivolt."""
SQUARE = 5
ROW_SECONDS = 10
TIME_BAND = 5
"""Above each block of rows, for times and beat labels."""

_COLUMN_SECONDS, _MEDIAN_SECONDS = 2.5, 1.6
_TALLEST_SWING, _OWN_SWING = 90, 20
_ERROR_HEIGHT = 10
# On a 12-lead sheet, tall complexes may reach into the next row, as they do on any electrocardiograph.
_TIGHTEST = 0.7


@dataclass(frozen=True)
class Cell:
    trace: Trace
    start: float
    stop: float
    left: float
    level: float = 0.0
    """The value that lies on the row's baseline."""

    def x(self, time: float) -> float:
        return self.left + (time - self.start) * SPEED


@dataclass(frozen=True)
class Row:
    cells: list[Cell]
    above: float
    below: float
    scale: float
    """Millimetres a millivolt on a "lead" row; else a unit, or an ADC step of error."""
    kind: str = "lead"
    """Or "own", for a channel on its own scale, or "error"."""

    @property
    def height(self) -> float:
        return self.above + self.below


@dataclass(frozen=True)
class Block:
    """Rows that share a stretch of time; or, with no `start`, median beats."""

    start: float | None
    stop: float
    rows: list[Row]

    @property
    def height(self) -> float:
        return TIME_BAND + sum(row.height for row in self.rows)


def arrange(
    traces: Sequence[Trace],
    start: float,
    stop: float,
    room: float,
    strips: bool,
    seconds: float = ROW_SECONDS,
) -> list[Block]:
    """`room` is the height of a page's paper. `strips` gives each of twelve leads a row of its own."""
    roles = [trace.role for trace in traces]
    twelve = [] if strips else twelve_leads(roles) or []
    medians = [trace for trace in traces if trace.role.median and trace.time.size and not trace.time[0]]
    others = [trace for place, trace in enumerate(traces) if place not in twelve and not trace.role.median]
    blocks = []
    for number in range(max(math.ceil((stop - start) / seconds - 1e-9), 1)):
        first = start + number * seconds
        last = min(first + seconds, stop)
        rows = _twelve_rows([traces[place] for place in twelve], first, last, room) if twelve else []
        for trace in others:
            rows += _with_errors([_row([Cell(trace, first, last, 0)])])
        if rows:
            blocks.append(Block(first, last, rows))
    return blocks + _median_blocks(medians, seconds)


def paginate(blocks: Sequence[Block], room: float) -> list[list[Block]]:
    """A block is divided only where it is taller than a page, and a lead never from its errors."""
    pages: list[list[Block]] = [[]]
    for block in blocks:
        pieces = [replace(block, rows=[])]
        for place, row in enumerate(block.rows):
            errors = [each.height for each in block.rows[place + 1 : place + 2] if each.kind == "error"]
            if pieces[-1].rows and pieces[-1].height + row.height + sum(errors) > room:
                pieces.append(replace(block, rows=[]))
            pieces[-1].rows.append(row)
        for piece in pieces:
            if pages[-1] and sum(each.height for each in pages[-1]) + piece.height > room:
                pages.append([])
            pages[-1].append(piece)
    return pages


def _twelve_rows(leads: list[Trace], start: float, stop: float, room: float) -> list[Row]:
    """Columns follow each other in time. Where the range is too short for that, all show its start."""
    step = _COLUMN_SECONDS if stop - start > ROW_SECONDS - 1 else 0

    def cell(row: int, column: int) -> Cell:
        first = start + column * step
        left = column * _COLUMN_SECONDS * SPEED
        return Cell(leads[3 * column + row], first, min(first + _COLUMN_SECONDS, stop), left)

    cells = [[cell(row, column) for column in range(4)] for row in range(3)] + [
        [Cell(leads[1], start, stop, 0)]
    ]
    room -= TIME_BAND + 4 * _ERROR_HEIGHT * (leads[0].comparison is not None)
    gain = min(_row(each).scale for each in cells)
    while True:
        rows = [_row(each, gain) for each in cells]
        if (squeezed := _squeezed(rows, room)) is not None:
            return _with_errors(squeezed)
        gain /= 2


def _squeezed(rows: list[Row], room: float) -> list[Row] | None:
    """Takes squares from the widest margins between the rows until they fit."""
    margins = [margin for row in rows for margin in (row.above, row.below)]
    if sum(margins) * _TIGHTEST > room:
        return None
    while sum(margins) > room:
        widest = max(range(1, len(margins) - 1), key=margins.__getitem__)
        if margins[widest] <= SQUARE:
            return None
        margins[widest] -= SQUARE
    return [replace(row, above=margins[2 * n], below=margins[2 * n + 1]) for n, row in enumerate(rows)]


def _median_blocks(medians: list[Trace], seconds: float) -> list[Block]:
    if order := twelve_leads([trace.role for trace in medians], median=True):
        medians = [medians[place] for place in order + sorted(set(range(len(medians))) - set(order))]
    if not medians:
        return []
    longest = max(float(trace.time[-1] - trace.time[0]) for trace in medians)
    width = min(max(_MEDIAN_SECONDS, math.ceil(longest * 5 + 1) / 5), seconds)
    columns = int(seconds // width) if all(trace.role.millivolts for trace in medians) else 1
    rows = []
    for first in range(0, len(medians), columns):
        cells = [
            Cell(trace, trace.time[0], min(trace.time[-1], trace.time[0] + width), column * width * SPEED)
            for column, trace in enumerate(medians[first : first + columns])
        ]
        rows += _with_errors([_row(cells)])
    return [Block(None, 0, rows)]


def _row(cells: list[Cell], gain: float | None = None) -> Row:
    """As tall as its traces need. Nothing is clipped: what is too tall for a page gets a lower gain."""
    if cells[0].trace.role.millivolts is None:
        return _own_row(cells[0])
    centred, up, down = [], 0.0, 0.0
    for cell in cells:
        values = cell.trace.levels(cell.start, cell.stop)
        level = float(np.median(values)) if values.size else 0.0
        centred.append(replace(cell, level=level))
        millivolts = (values - level) * (cell.trace.role.millivolts or 1)
        up, down = max(up, millivolts.max(initial=0)), max(down, -millivolts.min(initial=0))
    if gain is None:
        gain = GAIN / 2 ** math.ceil(math.log2(max((up + down) * GAIN / _TALLEST_SWING, 1)))
    return Row(centred, _squares(max(up * gain + 1, 15)), _squares(max(down * gain + 1, 5)), gain)


def _own_row(cell: Cell) -> Row:
    """A round amount to each large square, and a round value on each of its lines."""
    values = cell.trace.levels(cell.start, cell.stop)
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    least = ((high - low) or abs(high) or 1) * SQUARE / _OWN_SWING
    power = 10.0 ** math.floor(math.log10(least))
    square = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least)
    level = math.floor(low / square) * square
    squares = max(math.ceil((high - level) / square), 1)
    return Row([replace(cell, level=level)], SQUARE * (squares + 1), SQUARE, SQUARE / square, "own")


def _with_errors(rows: list[Row]) -> list[Row]:
    result = []
    for row in rows:
        result.append(row)
        reach = 1.0
        for cell in row.cells:
            if (comparison := cell.trace.comparison) is None:
                break
            inside = cell.trace.between(cell.start, cell.stop)
            for curve in (comparison.error, comparison.allowed):
                reach = reach if curve is None else np.nanmax(np.abs(curve[inside]), initial=reach)
        else:
            # The band keeps to the lower 6 mm, which leaves a line for its caption.
            result.append(Row(row.cells, _ERROR_HEIGHT - 3.5, 3.5, 3 / reach, "error"))
    return result


def _squares(length: float) -> int:
    return SQUARE * math.ceil(length / SQUARE)
