"""From bytes to lines, and from lines to cells."""

from __future__ import annotations

import codecs
import csv
import re
from collections.abc import Iterator
from pathlib import Path

from ecgarchive.errors import SourceError
from ecgarchive.formats.limits import MAX_LINE_CHARACTERS
from ecgarchive.formats.reading import check_encoding, marked_encoding

SPACES = " "
"""As a separator: any run of white space."""
NO_SEPARATOR = "\n"
CHUNK_CHARACTERS = 1 << 20

_SYMBOLS = re.compile(rb"[\xb5\xb0\xa0](?=[\x00-\x7f]|$)")
_GIVE_ENCODING = "Name its code page, as in --encoding cp1251."


def find_encoding(path: Path, given: str | None, warnings: list[str]) -> str:
    if given:
        check_encoding(given)
    with path.open("rb") as file:
        head = file.read(CHUNK_CHARACTERS)
        if marked := marked_encoding(head):
            return marked
        # One option serves a whole folder, and other code pages hardly ever make valid UTF-8.
        decoder, block = codecs.getincrementaldecoder("utf-8")(), head
        try:
            while block:
                decoder.decode(block)
                block = file.read(CHUNK_CHARACTERS)
            decoder.decode(b"", final=True)
            return "utf-8"
        except UnicodeDecodeError:
            if given:
                return given
    if re.search(rb"[\xc2\xc3][\x80-\xbf]", block) and not re.search(rb"[\x80-\xff]{3}", block):
        raise SourceError("its text mixes UTF-8 with other bytes. Save it again, or give --encoding cp1252.")
    # Western text has its accents between plain letters; other scripts come in whole words.
    if re.search(rb"[\x80-\xff]{3}", block):
        raise SourceError(f"its text is neither UTF-8 nor Western European. {_GIVE_ENCODING}")
    if not _SYMBOLS.sub(b"", block).isascii():
        warnings.append("The text is not UTF-8 and was read as cp1252; if names look wrong, give --encoding.")
    return "cp1252"


def split_lines(text: str) -> list[str]:
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def chunks_of_lines(path: Path, encoding: str) -> Iterator[list[str]]:
    try:
        with path.open(encoding=encoding) as file:
            while text := file.read(CHUNK_CHARACTERS):
                text += file.readline(MAX_LINE_CHARACTERS + 1)
                # DOS ends a file with Ctrl-Z, and some loggers pad their last block with NULs.
                lines = text.rstrip("\x1a\0").removesuffix("\n").split("\n")
                if max(map(len, lines)) > MAX_LINE_CHARACTERS:
                    raise SourceError(
                        f"a line is longer than the limit of {MAX_LINE_CHARACTERS} characters. "
                        "Write one sample a line, and one channel a column."
                    )
                yield lines
    except UnicodeError:
        raise SourceError(f"its text is not valid {encoding}. {_GIVE_ENCODING}") from None


def is_remark(line: str) -> bool:
    """A comment or a code fence. Spreadsheets' errors, such as #N/A, are cells."""
    line = line.lstrip()
    return line.startswith(("#", "%", "//", "```")) and not re.match(r"#[A-Z/0]+[!?]|#N/A|#NV\b", line)


def split_cells(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        cells = re.findall(r""""[^"]*"|'[^']*'|\[[^\[\]]*\]|[^ \t]+""", line)
    elif separator == NO_SEPARATOR:
        cells = [line]
    elif '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = line.split(separator)
    else:
        cells = line.split(separator)
    return [_unquoted(cell.strip()) for cell in cells]


def _unquoted(cell: str) -> str:
    return cell[1:-1].strip() if len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "'\"" else cell
