"""Tables of numbers in CSV, TSV and plain text, as people and devices save them."""

from __future__ import annotations

import re
from pathlib import Path

from ecgarchive.formats.options import ReadOptions
from ecgarchive.formats.reading import marked_encoding, naming
from ecgarchive.formats.text.layout import looks_like_table
from ecgarchive.formats.text.lines import split_lines
from ecgarchive.formats.text.source import TextSource
from ecgarchive.recording import Source

_BINARY = re.compile(r"[\x00-\x08\x0e-\x19]")
_MARKUP = re.compile(r'\s*(?:[<{]|\[[\r\n\[{"])')
_LOOK_BYTES = 1 << 16


def recognises(path: Path, head: bytes) -> bool:
    encoding = marked_encoding(head) or "utf-8"
    start = head.decode(encoding, "replace").rstrip("\0")
    # PhysioNet's list of record names is a column of numbers too.
    if _BINARY.search(start) or _MARKUP.match(start) or re.fullmatch(r"RECORDS[\w-]*", path.name):
        return False
    # Devices write preambles longer than the head, and wide tables lines as long.
    with path.open("rb") as file:
        raw = file.read(_LOOK_BYTES)
    lines = split_lines(raw.decode(encoding, "replace"))
    return looks_like_table(lines[:-1] if len(raw) == _LOOK_BYTES else lines)


def open_source(path: Path, options: ReadOptions) -> Source:
    with naming(path):
        return TextSource(path, options)
