"""The rows of a table, parsed once and set aside in a temporary file, so that length costs no memory."""

from __future__ import annotations

import tempfile
import threading
import weakref
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import repeat

import numpy as np
from numpy.typing import NDArray

from ecgarchive.errors import SourceError, StorageError
from ecgarchive.formats.limits import MAX_TEXT_EVENTS
from ecgarchive.formats.text.cells import (
    CellError,
    Clock,
    is_missing,
    is_number,
    is_value,
    possible_dates,
    read_numbers,
)
from ecgarchive.formats.text.columns import Column, Kind, kind_of
from ecgarchive.formats.text.layout import Layout
from ecgarchive.formats.text.lines import NO_SEPARATOR, SPACES, is_remark, split_cells

_BYTES_IN_MEMORY = 16 << 20
_MAX_REMARKS = 1000
_AXES = (Kind.TIME, Kind.CLOCK)


class Spool:
    """Columns of doubles, appended in chunks."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        self._starts = [0]
        self._width = 0
        self.rows = 0

    def append(self, columns: list[NDArray[np.float64]]) -> None:
        try:
            for column in columns:
                self._file.write(column.tobytes())
            self._file.flush()
        except OSError as error:
            raise StorageError(
                f"Long text needs room in {tempfile.gettempdir()}: {error.strerror}. Point TMPDIR elsewhere."
            ) from error
        self._width = len(columns)
        self.rows += columns[0].size
        self._starts.append(self.rows)

    def pieces(self, column: int, first: int = 0, stop: int | None = None) -> Iterator[NDArray[np.float64]]:
        stop = self.rows if stop is None else stop
        while first < stop:
            chunk = bisect_right(self._starts, first) - 1
            begin, end = self._starts[chunk : chunk + 2]
            count = min(end, stop) - first
            with self._lock:
                self._file.seek(8 * (begin * self._width + column * (end - begin) + first - begin))
                raw = self._file.read(8 * count)
            yield np.frombuffer(raw, dtype=np.float64)
            first += count

    def read(self, column: int, first: int, stop: int) -> NDArray[np.float64]:
        return np.concatenate([np.zeros(0), *self.pieces(column, first, stop)])


class Table:
    def __init__(self, layout: Layout, columns: list[Column], salvage: bool, warnings: list[str]) -> None:
        self.spool = Spool()
        self.columns = columns
        self.remarks: list[str] = []
        self.notes: dict[int, list[tuple[int, int, str]]] = {}
        """For each column of words: first row, last row and text of each run of equal cells."""
        day = next((cell for cell in layout.rows[0] if possible_dates(cell)), "")
        self.clocks = {at: Clock(day) for at, column in enumerate(columns) if column.kind is Kind.CLOCK}
        self._layout, self._salvage, self._warnings = layout, salvage, warnings
        self._timed = any(column.kind in _AXES for column in columns)
        self._next_line = layout.first + 1
        self._bare_rows = 0
        self._blank_line = self._inner_blank_line = 0
        self._ending: tuple[int, str, str] | None = None
        """A line that is no row, and what is wrong with it. It may stand only at the end."""

    def add(self, lines: list[str]) -> None:
        first, self._next_line = self._next_line, self._next_line + len(lines)
        if not lines:
            return
        if (columns := self._split_quickly(lines)) is not None:
            self._before_row()
            self._store(columns, range(first, self._next_line))
            self._bare_rows = 0
            return
        rows, numbers = [], []
        for number, line in enumerate(lines, start=first):
            if (row := self._split_carefully(number, line)) is not None:
                rows.append(row)
                numbers.append(number)
        if rows:
            self._store(list(zip(*rows, strict=True)), numbers)

    def finish(self) -> None:
        self.spool.rows -= self._bare_rows
        if self._inner_blank_line and len(self.columns) == 1:
            self._warnings.append(
                f"Blank lines among the values, first line {self._inner_blank_line}, were skipped. "
                "If they stand for lost samples, write NaN in them."
            )
        if self._ending is None:
            return
        number, line, fault = self._ending
        if not fault:
            self._warnings.append(f"The text from line {number} on is no row, and is kept as comments.")
        elif self._salvage:
            self._warnings.append(f"Salvaged: the last line, {line[:60]!r}, is cut short and not stored.")
        else:
            raise SourceError(f"its last line, {number}, {fault}. Store the rows before it with --salvage.")

    def _split_quickly(self, lines: list[str]) -> Sequence[Sequence[str]] | None:
        """The columns, if every line is a plain row; most chunks are."""
        separator, width = self._layout.separator, len(self.columns)
        text = "\n".join(lines)
        if any(sign in text for sign in "\"'#%`[") or "//" in text:
            return None
        if separator == SPACES:
            if set(map(len, map(str.split, lines))) != {width}:
                return None
            cells = text.split()
        else:
            filled = all(map(str.strip, lines, repeat(f"{separator},; \t\u00a0")))
            if not filled or set(map(str.count, lines, repeat(separator))) != {width - 1}:
                return None
            cells = text.replace("\n", separator).split(separator)
        return [cells[at::width] for at in range(width)]

    def _split_carefully(self, number: int, line: str) -> list[str] | None:
        separator, width = self._layout.separator, len(self.columns)
        if separator == NO_SEPARATOR:
            line = line.rstrip(",; \t")
        if not line.strip() and (separator not in line or separator == SPACES):
            self._blank_line = self._blank_line or number
            return None
        if is_remark(line):
            self._remark(line)
            return None
        row = split_cells(line, separator)
        if not any(row):
            if self._timed or self._ending:
                return None
            # Empty cells are invalid samples, unless only such rows follow, as spreadsheets leave them.
            self._bare_rows = 0 if separator == NO_SEPARATOR else self._bare_rows + 1
            return [""] * width
        needed = self._layout.numeric[-1] + 1
        if len(row) < needed or any(row[width:]):
            fault = f"has {len(row)} cells where the table has {width}"
            is_row = is_value(row[0]) or row[0] in ("-", "+")
            if is_row and len(row) > width:
                raise SourceError(f"line {number} {fault}: {line[:60]!r}.")
            if self._ending and (is_row or self._ending[2]):
                self._before_row()
            self._ending = self._ending or (number, line, fault if is_row else "")
            if not is_row:
                self._remark(line)
            return None
        self._before_row()
        self._bare_rows = 0
        return (row + [""] * width)[:width]

    def _before_row(self) -> None:
        self._inner_blank_line = self._blank_line
        if self._ending:
            number, line, fault = self._ending
            raise SourceError(f"line {number} {fault or 'is no row of the table'}: {line[:60]!r}.")

    def _remark(self, line: str) -> None:
        if len(self.remarks) < _MAX_REMARKS and not line.lstrip().startswith("```"):
            self.remarks.append(line.strip().lstrip("#% "))
            if len(self.remarks) == _MAX_REMARKS:
                self._warnings.append(f"Only the first {_MAX_REMARKS} comments among the rows are kept.")

    def _store(self, columns: Sequence[Sequence[str]], numbers: Sequence[int]) -> None:
        parsed = []
        for at, (column, cells) in enumerate(zip(self.columns, columns, strict=True)):
            try:
                values = self._parse(at, column, cells)
                if column.kind in _AXES and np.isnan(values).any():
                    raise CellError(int(np.isnan(values).argmax()))
            except CellError as error:
                cell = cells[error.row].strip()
                advice = (
                    "Correct it." if column.kind in _AXES else "Correct it, or empty it if it is invalid."
                )
                if is_number(cell) and column.kind is not Kind.CLOCK and ("," in cell or "." in cell):
                    advice = "Use one decimal mark throughout, and name it with --decimal."
                raise SourceError(
                    f"line {numbers[error.row]}, column {column.name or at + 1}: {cell[:40]!r} is not a "
                    f"{'time' if column.kind in _AXES else 'number'} that can be read. {advice}"
                ) from None
            parsed.append(values)
        self.spool.append(parsed)

    def _parse(self, at: int, column: Column, cells: Sequence[str]) -> NDArray[np.float64]:
        if column.kind is Kind.UNSEEN and "".join(cells).strip():
            filled = [cell.strip() for cell in cells if not is_missing(cell)]
            column.kind = kind_of("", "", filled[:100], False)
        if column.kind is Kind.CLOCK:
            return self.clocks[at].read_all(cells)
        if column.kind is Kind.NOTES:
            self._note(self.notes.setdefault(at, []), cells)
        if column.kind in (Kind.NOTES, Kind.UNSEEN):
            return np.full(len(cells), np.nan)
        return read_numbers(cells, self._layout.mark)

    def _note(self, runs: list[tuple[int, int, str]], cells: Sequence[str]) -> None:
        for row, cell in enumerate(map(str.strip, cells), start=self.spool.rows):
            if runs and runs[-1][1:] == (row - 1, cell):
                runs[-1] = (runs[-1][0], row, cell)
            elif not is_missing(cell):
                runs.append((row, row, cell))
        if sum(map(len, self.notes.values())) > MAX_TEXT_EVENTS:
            raise SourceError(f"its columns of words hold more than the limit of {MAX_TEXT_EVENTS} notes.")
