"""Finding the table in a text: its separator, its decimal mark, and the line where its values begin."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

from ecgarchive.errors import SourceError
from ecgarchive.formats.text.cells import (
    is_clock,
    is_missing,
    is_number,
    is_value,
    possible_dates,
    read_number,
)
from ecgarchive.formats.text.columns import names_an_axis
from ecgarchive.formats.text.lines import NO_SEPARATOR, SPACES, is_remark, split_cells
from ecgarchive.formats.text.preamble import is_setting, names_one_lead

_SAMPLE_LINES = 400
_SAMPLE_CELLS = 4000
_DAMAGED_NUMBER = re.compile(r"[\W_]*\d[\d\W]*|#.*[!?]|[+-]?inf(?:inity)?|.*\d[.,]\d+\W*", re.IGNORECASE)
_COMMA_PAIR = re.compile(r"\s*[+\-\u2212]?\d+(?:,\d+(?:[eE][+-]\d+)?)?\s*")
_GIVE_DECIMAL = "Give the decimal mark: --decimal , or --decimal ."


@dataclass(frozen=True)
class Layout:
    separator: str
    mark: str | None
    """The decimal mark; None if the start of the file shows none."""
    first: int
    """How many lines come before the values."""
    width: int
    numeric: list[int]
    """The columns that hold numbers or times."""
    rows: list[list[str]]
    """Some rows of values, from the first on."""


def looks_like_table(lines: list[str]) -> bool:
    """Whether numbers make up the text from some line to its end, as they do in no prose."""
    sample = _sample([line for line in lines if line.strip(" \t,;") and not is_remark(line)])
    separator = _separator(sample)
    return _is_table(sample, separator) or (separator == "," and _is_table(sample, NO_SEPARATOR))


def _is_table(sample: list[str], separator: str) -> bool:
    rows = [split_cells(line, separator) for line in sample]
    width, numeric = _shape(rows)
    clean = [at for at, row in enumerate(rows) if _is_clean(row, width, numeric)]
    if not clean:
        return False
    body = [row for row in rows[clean[0] :] if not all(map(is_missing, row))]
    long = len(clean) >= 20
    # Logs and lists of names have a number here and there, but more columns of words.
    words = {at for row in body for at, cell in enumerate(row[:width]) if not is_missing(cell)} - set(numeric)
    spaced = separator == SPACES
    if words and len(words) > (len(numeric) if len(numeric) > 1 or long else 0) + (-1 if spaced else 1):
        return False
    if len(clean) < 0.6 * len(body):
        return False
    return long or (len(clean) >= (3 if words else 2) and clean[0] <= 30 and _brief(sample[: clean[0]]))


def _brief(lines: list[str]) -> bool:
    """Titles and settings, as against sentences."""
    return sum(len(re.findall(r"[a-z] (?=[a-z])", line)) >= 6 for line in lines) <= 1 and not any(
        line.startswith("|") for line in lines
    )


def find_layout(lines: list[str], given_mark: str | None) -> Layout:
    numbered = [(at, line) for at, line in enumerate(lines) if line.strip() and not is_remark(line)]
    content = [line for _, line in numbered]
    sample = _sample(content)
    separator = _separator(sample)
    if separator == "," and _commas_are_decimal(content, given_mark):
        separator, given_mark = NO_SEPARATOR, ","
    width, numeric = _shape([split_cells(line, separator) for line in sample])
    rows = (split_cells(line, separator) for line in content)
    first = next((at for at, row in enumerate(rows) if _is_clean(row, width, numeric)), None)
    if not numeric or first is None:
        raise SourceError("it holds no table of numbers.")
    if _is_numbered_header(split_cells(content[first], separator)) and first + 1 < len(content):
        first += 1
    else:
        # A first row that is empty or damaged must not pass for a title.
        while first and _belongs_to_values(content[first - 1], separator, width, numeric, first > 1):
            first -= 1
        first -= _empty_rows_under_names(content[:first], separator, width)
    body = [row for line in _sample(content[first:]) if any(row := split_cells(line, separator))]
    columns = [[row[at] for row in body if at < len(row)] for at in numeric]
    if width == 1 and names_one_lead(content[:first]) and any("," in cell for cell in columns[0]):
        given_mark = given_mark or ","
    counts = any("resolution" in line.lower() for line in lines[: numbered[first][0]])
    mark = _decimal_mark(columns, content[first:], separator, given_mark, counts)
    return Layout(separator, mark, numbered[first][0], width, numeric, body)


def _sample(lines: list[str]) -> list[str]:
    """The first lines; the last too, which are past any preamble and any leading run of empty cells."""
    cells = max((len(re.findall(r"[\t;,| ]+", line)) + 1 for line in lines[-3:]), default=1)
    count = min(_SAMPLE_LINES, max(_SAMPLE_CELLS // cells, 30))
    if len(lines) <= count:
        return lines
    return lines[: count // 2] + lines[-count // 2 :]


def _is_data(row: list[str]) -> bool:
    values = sum(map(is_value, row))
    leading = next((cell for cell in row if not is_missing(cell)), "")
    return values >= 2 or (values == 1 and is_value(leading))


def _separator(lines: list[str]) -> str:
    for line in lines[:1]:
        if found := re.fullmatch(r'"?sep=([,;|\t])"?', line.strip(" ")):
            return found[1]
    counts = {}
    for separator in ("\t", ";", "|", SPACES, ","):
        rows = [split_cells(line, separator) for line in lines if separator in line]
        if separator == SPACES:
            # "0.1, 0.2" and "2020-01-01 10:00:00,0.1" have spaces too, but commas part their cells.
            rows = [row for row in rows if not any(re.search(r"[,;]", c) and not is_value(c) for c in row)]
        counts[separator] = sum(len(row) > 1 and _is_data(row) for row in rows)
    alone = sum(read_number(split_cells(line, NO_SEPARATOR)[0], None) is not None for line in lines)
    # Every line of a table has its separator; those of one column with decimal commas may have none.
    most = max(*counts.values(), 1)
    if alone > most and not (counts[","] and all(_COMMA_PAIR.fullmatch(line) for line in lines[-3:])):
        return NO_SEPARATOR
    return next((separator for separator, count in counts.items() if 2 * count > most), NO_SEPARATOR)


def _commas_are_decimal(content: list[str], given_mark: str | None) -> bool:
    """Whether lines such as "-180,596" are one number each, and not two."""
    sample = [line.strip() for line in _sample(content) if _is_data(split_cells(line, ","))]
    values = [line for line in sample if _COMMA_PAIR.fullmatch(line)]
    if len(values) < 0.7 * len(sample):
        return False
    above = content[: next(at for at, line in enumerate(content) if _COMMA_PAIR.fullmatch(line))]
    if names_one_lead(above) and not names_an_axis(split_cells(above[-1], ",")[0]):
        return True
    if above and not is_setting(above[-1]) and len(split_cells(above[-1], ",")) == 2:
        return False
    # No integer is written as 05 or -0, unless all are padded.
    padded = any(re.match(r"-?0\d", line) for line in values)
    fractions = not padded and any(re.search(r",0\d|^[-\u2212]0,|[eE]", line) for line in values)
    one_name = above and re.fullmatch(r"[^,]*[(\[_ ][mµμu]V[)\]]?\s*", above[-1]) and given_mark != "."
    if fractions or one_name:
        return True
    if given_mark:
        return given_mark == ","
    if sum("," not in line for line in values[:-1]) >= 2:
        return True
    example = next(line for line in values if "," in line)
    raise SourceError(
        f"{example[:40]!r} may be one number with a decimal comma, or two numbers. "
        "Give --decimal , for the first, or --decimal . for the second."
    )


def _shape(rows: list[list[str]]) -> tuple[int, list[int]]:
    """The usual number of cells in a row, and the columns in which values outnumber words."""
    data = [row for row in rows if _is_data(row)]
    if not data:
        return 0, []
    width = Counter(len(row) for row in data).most_common(1)[0][0]
    columns = list(zip(*(row for row in data if len(row) == width), strict=True))
    numeric = []
    for at, column in enumerate(columns):
        filled = [cell for cell in column if not is_missing(cell)]
        if filled and 2 * sum(map(is_value, filled)) >= len(filled):
            numeric.append(at)
    return width, numeric


def _is_clean(row: list[str], width: int, numeric: list[int]) -> bool:
    if not numeric or len(row) <= numeric[-1] or any(row[width:]):
        return False
    cells = [row[at] for at in numeric]
    return _is_data(row) and all(is_value(cell) or is_missing(cell) for cell in cells)


def _empty_rows_under_names(above: list[str], separator: str, width: int) -> int:
    """Bare separators under a title are blank rows; under a full row of names, invalid samples."""
    for count, line in enumerate(reversed(above)):
        if any(row := split_cells(line, separator)):
            return count if sum(map(bool, row)) == width and not is_setting(line) else 0
    return 0


def _is_numbered_header(row: list[str]) -> bool:
    """What pandas writes above a table whose columns have no names."""
    return len(row) > 1 and row == ["", *map(str, range(len(row) - 1))]


def _belongs_to_values(line: str, separator: str, width: int, numeric: list[int], titled: bool) -> bool:
    row = split_cells(line, separator)
    if all(map(is_missing, row)):
        # Bare separators are a blank row, and dashes a row of units; "NaN" is a sample.
        return any(cell.strip("-") for cell in row) or (width == 1 and line.strip() in ('""', "-"))
    if (
        is_setting(line)
        or names_an_axis(row[0])
        or (len(row[0]) >= 8 and len(row) == 1 and possible_dates(row[0]))
    ):
        return False
    if len(row) != width:
        return all(is_number(cell) or is_missing(cell) for cell in row)
    cells = [row[at] for at in numeric]
    if width == 1:
        return bool(_DAMAGED_NUMBER.fullmatch(cells[0][:99])) and (
            titled or not re.search("[A-Za-z]{4}", cells[0])
        )
    if width > 2 and not any(row[2:]) and not is_value(row[0]):
        return False
    return any(map(is_value, cells)) and (
        is_value(row[0]) or width > 2 or bool(_DAMAGED_NUMBER.fullmatch(row[0][:99]))
    )


def _decimal_mark(
    columns: list[list[str]], lines: list[str], separator: str, given: str | None, counts: bool
) -> str | None:
    """The mark that the cells prove; failing that the one given, or the only likely one.

    `counts` says that the file speaks of an ADC, whose values are whole.
    """
    cells = [cell for column in columns for cell in column]
    marked = [cell for cell in cells if re.search(r"[.,]", cell) and not is_clock(cell) and is_number(cell)]
    proofs = Counter(
        mark for cell in marked for mark, other in (".,", ",.") if read_number(cell, other) is None
    )
    if proofs:
        return proofs.most_common(1)[0][0]
    if given:
        return given
    if not marked:
        # Values may be whole for a long while, as in a flat line.
        later = (line for line in lines if separator != "," and re.search(r"\d,\d", line))
        marked = [cell for line in islice(later, 200) for cell in split_cells(line, separator) if "," in cell]
        marked = [cell for cell in marked if is_number(cell)]
        if any(read_number(cell, ".") is None for cell in marked):
            return ","
    doubtful = [cell for cell in marked if "," in cell]
    # 1.234 under 987 is how German spreadsheets write integers.
    mixed = any(
        any(re.fullmatch(r"-?\d{3}", cell) for cell in column) and "." in "".join(column)
        for column in columns
    )
    if counts or (mixed and separator in ";\t"):
        doubtful = marked
    if doubtful:
        raise SourceError(f"{doubtful[0]!r} may have a decimal mark or a thousands mark. {_GIVE_DECIMAL}")
    return "." if marked else None
