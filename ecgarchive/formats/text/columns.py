"""What each column is: its name, its unit, and whether it holds a signal, times, a count or notes."""

from __future__ import annotations

import re
from dataclasses import dataclass
from enum import Enum, auto
from fractions import Fraction

from ecgarchive.errors import SourceError
from ecgarchive.formats.leads import plain_lead_name
from ecgarchive.formats.text.cells import is_clock, is_missing, is_value
from ecgarchive.formats.text.lines import SPACES, is_remark, split_cells
from ecgarchive.formats.text.preamble import is_setting

_TIME_UNITS = {
    r"s|secs?|seconds?|sek(?:unden)?": Fraction(1),
    r"ms|msecs?|millis(?:ec|econds?)?": Fraction(1, 10**3),
    r"[uµμ]s|[uµμ]secs?|micros(?:econds?)?": Fraction(1, 10**6),
    r"ns|nanos(?:econds?)?": Fraction(1, 10**9),
    r"min|minutes?": Fraction(60),
    r"h|hours?": Fraction(3600),
}
_UNIT = re.compile(
    r"[nuµμm]?v|(?:micro|milli)?volts?|mmhg|kpa|cmh2o|%|bpm|hz|°c|degc|[uµμ]s|ohms?|m?g|m/s2|nu|a\.?u\.?|adu"
    rf"|adc|lsb|counts?|raw|samples?|[hms:.]*:[hms:. /dy]*|{'|'.join(_TIME_UNITS)}",
    re.IGNORECASE,
)
_VOLTS = re.compile(r"(micro|milli|[nuµμm]?) ?v(?:olts?)?", re.IGNORECASE)
_TIME = re.compile(
    r"(?:(?:elapsed|relative|rel|absolute|abs|sample|unix|epoch|utc|local|system|device|date)[ _]?)?"
    r"time(?: and date)?|.*time ?stamps?|elapsed|epoch|t|ts|zeit(?:stempel)?|uhrzeit"
    r"|temps|tiempo|tempo|tijd|tid|czas|время|時間|时间",
    re.IGNORECASE,
)
_COUNTER = re.compile(
    r"samples?[ _]?(?:#|no\.?|nr\.?|num(?:ber)?|index|idx|id|count)?|index|idx|nseq|seq|counter"
    r"|no\.?|nr\.?|n|#|unnamed: 0",
    re.IGNORECASE,
)
_WITH_UNIT = (
    re.compile(r"(.*?)\s*\[([^\[\]]*)\]"),
    re.compile(r"(.*?)\s*\(([^()]*)\)"),
    re.compile(r"(.+?)(?: in |[_/ ])([^_/ ]+)"),
    re.compile(r"(time|timestamp)(ms|us|ns|sec)", re.IGNORECASE),
)


class Kind(Enum):
    SIGNAL = auto()
    TIME = auto()
    CLOCK = auto()
    COUNTER = auto()
    NOTES = auto()
    UNSEEN = auto()
    """Empty so far: its first cell will tell signal from notes."""


@dataclass
class Column:
    name: str
    """Empty if the file gives none."""
    unit: str
    kind: Kind


def seconds_in(unit: str) -> Fraction | None:
    return next((size for names, size in _TIME_UNITS.items() if re.fullmatch(names, unit, re.I)), None)


def names_an_axis(cell: str) -> bool:
    name, _ = _name_and_unit(cell)
    return bool(_TIME.fullmatch(name) or _COUNTER.fullmatch(name) or seconds_in(name))


def read_columns(
    above: list[str], separator: str, width: int, numeric: list[int], rows: list[list[str]]
) -> tuple[list[Column], list[str]]:
    """The columns, and the lines above the table that are left once its names and units are taken."""
    rest = [line for line in above if line.strip(' \t,;"') and not line.lstrip().startswith("```")]
    # Markdown and some printouts rule a line under the names.
    if len(rest) > 1 and re.fullmatch(r"[-=|+: \t]{3,}", rest[-1]):
        rest.pop()
    names, units = [], []
    if len(rest) > 1 and not is_setting(rest[-1]):
        cells = _heading(rest[-1], separator, width)
        if numeric[-1] < len(cells) and _are_units(cells, _heading(rest[-2], separator, width)):
            units = ["" if is_missing(cell) else cell.strip("()[] ") for cell in cells]
            rest.pop()
    if rest and not is_setting(rest[-1]):
        cells = _heading(rest[-1], separator, width)
        filled = max((at + 1 for at, cell in enumerate(cells) if cell), default=0)
        if _fits(cells, filled, rest[-1], width, numeric):
            names = cells[: max(width, filled)]
            rest.pop()
        elif 1 < filled == len(cells) and separator != SPACES and not is_remark(rest[-1]):
            if filled == width - 1 and len({row[0] for row in rows}) == len(rows) and rows[0][0] == "1":
                names = ["index", *cells]  # R gives its row numbers no heading.
                rest.pop()
            elif not any(map(is_value, cells)):
                raise SourceError(
                    f"its header {rest[-1][:60]!r} has {filled} cells, but its rows have {width}. "
                    "If commas are both separator and decimal mark, save it with semicolons."
                )
    columns = []
    for at in range(max(width, len(names))):
        name, unit = _name_and_unit(names[at] if at < len(names) else "")
        unit = unit or (units[at] if at < len(units) else "")
        cells = [row[at] for row in rows if at < len(row) and not is_missing(row[at])]
        if not name and at == 0 and any(names):
            name = "index" if cells[:2] in (["0", "1"], ["1", "2"]) else ""
        columns.append(Column(name, unit, kind_of(name, unit, cells, at in numeric)))
    return columns, rest


def kind_of(name: str, unit: str, cells: list[str], numeric: bool) -> Kind:
    if not cells:
        return Kind.UNSEEN
    if not numeric:
        # Numbers that carry a sign or a unit in a way we do not read must fail, not pass for notes.
        numbers = any(
            is_value(cell) or re.fullmatch(r"\W*\d*[.,]?\d+\W*(?:[mµu]V)?", cell[:99]) for cell in cells
        )
        return Kind.SIGNAL if numbers else Kind.NOTES
    if 2 * sum(map(is_clock, cells)) >= len(cells):
        return Kind.CLOCK
    # "T [degC]" is no time, though "time [Sekunde]" is.
    if _TIME.fullmatch(name) and (len(name) > 2 or not unit or seconds_in(unit)):
        return Kind.TIME
    if seconds_in(name or unit) and name.lower() not in ("min", "h"):
        return Kind.TIME
    return Kind.COUNTER if _COUNTER.fullmatch(name) and not unit.lower().endswith("v") else Kind.SIGNAL


def _heading(line: str, separator: str, width: int) -> list[str]:
    if is_remark(line) and not re.match(r"\s*#\s*[,;\t]", line):
        line = line.lstrip("#%/ ")
    line = re.sub(r" {3,}", "  ", line)
    if separator != SPACES:
        return split_cells(line, separator)
    # Names have spaces in them, so try the ways in which people set them apart.
    attempts = (
        split_cells(line, SPACES),
        re.split(r"\s{2,}|\t", line.strip()),
        re.split(r"(?<!Elapsed)(?<![Ll]ead)\s+(?![\s(\[#])", line.strip()),
        split_cells(line, ","),
    )
    return next((cells for cells in attempts if len(cells) == width), [line.strip()])


def _fits(cells: list[str], filled: int, line: str, width: int, numeric: list[int]) -> bool:
    if is_remark(line) and (re.search(r"[:={]", line) or "EndOfHeader" in line):
        return False
    if width == 1:
        return not re.search(r"[,;:=\t]", line) and len(line) <= 40 and len(line.split()) <= 4
    if len(cells) <= numeric[-1] or (filled == 1 and numeric[-1] > 0):
        return False
    return filled <= width or not any(map(is_value, cells))


def _are_units(cells: list[str], above: list[str]) -> bool:
    """Under a full row of names, one known unit is enough: not every unit can be listed."""
    known = [is_missing(c) or bool(_UNIT.fullmatch(c) or re.fullmatch(r"\(.*\)|\[.*\]", c)) for c in cells]
    if all(known):
        return True
    others = [cell for cell, is_unit in zip(cells, known, strict=True) if not is_unit]
    voltage = any(_VOLTS.fullmatch(cell) for cell in cells if len(cell) > 1)
    return voltage and len(above) == len(cells) and all(above) and not any(map(names_an_axis, others))


def plain_unit(unit: str) -> str:
    """Headings change case and spelling, and no ECG is in megavolts."""
    found = _VOLTS.fullmatch(unit)
    if not found:
        return unit
    prefix = found[1].lower()
    return {"micro": "u", "milli": "m", "\u03bc": "\u00b5"}.get(prefix, prefix) + "V"


def _name_and_unit(cell: str) -> tuple[str, str]:
    # An apostrophe before a sign keeps a spreadsheet from taking the name for a formula.
    cell = re.sub(r"^'(?=[-+=@])", "", cell[:500])
    for pattern in _WITH_UNIT:
        found = pattern.fullmatch(cell)
        if not found:
            continue
        bracketed = pattern in _WITH_UNIT[:2]
        known = _UNIT.fullmatch(found[2]) and (
            bracketed or re.fullmatch(r"[nuµμm]V", found[2], re.I) or _TIME.fullmatch(found[1])
        )
        if known or pattern is _WITH_UNIT[0]:
            return plain_lead_name(found[1]), found[2].strip()
    return ("", cell) if re.fullmatch(r"[nuµμm]V", cell) else (plain_lead_name(cell), "")
