"""WFDB annotation files, after annot(5): 16-bit words, each a 6-bit code over a 10-bit number.

wfdb.rdann is not used: it costs as much as reading the signals, drops comments at time 0, and never
returns from a file whose first comment starts with "## " and is no definition.
"""

from __future__ import annotations

import re
from fractions import Fraction
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from ecgarchive.annotations import DETECTED, Annotations
from ecgarchive.errors import SourceError
from ecgarchive.formats.fields import decode_text, written_rate
from ecgarchive.formats.folders import named_like
from ecgarchive.formats.options import ReadOptions

SYMBOLS = {
    code: symbol for code, symbol in enumerate(' NLRaVFJASEj/Q~ | sT*D"=pB^t+u?![]en@xf()r') if symbol != " "
}
NOTE, LAST_CODE, SKIP, NUMBER, SUBTYPE, CHANNEL, TEXT = 22, 49, 59, 60, 61, 62, 63
RESOLUTION = "## time resolution: "
DEFINITIONS_START, DEFINITIONS_END = "## annotation type definitions", "## end of definitions"

_MAX_BYTES = 256 << 20
# A file with one of these extensions that does not parse is damaged; any other is just not ours.
USUAL_ANNOTATORS = {
    "atr",
    "ari",
    "qrs",
    "qrsc",
    "gqrs",
    "sqrs",
    "wqrs",
    "xqrs",
    "man",
    "q1c",
    "q2c",
    "apn",
    "ann",
}
OTHER_EXTENSIONS = {
    "hea",
    "dat",
    "mat",
    "edf",
    "bdf",
    "rec",
    "dcm",
    "scp",
    "xml",
    "csv",
    "tsv",
    "npz",
    "zip",
    "h5",
}
OTHER_EXTENSIONS |= {
    "gz",
    "tar",
    "xlsx",
    "docx",
    "pdf",
    "png",
    "jpg",
    "tif",
    "tiff",
    "bmp",
    "npy",
    "wav",
    "xws",
}
_DEFINITION = re.compile(r"(\d{1,2}) (\S+) ?(.*)", re.DOTALL)


def annotation_candidates(header: Path) -> list[Path]:
    """The files beside a header that are named like its annotation files."""
    names = named_like(header.parent, header.stem)
    # Where two records differ only in letter case, each keeps to its own files.
    has_twin = sum(name.lower() == header.name.lower() for name in names) > 1
    paths = (
        header.with_name(name)
        for name in names
        if name[len(header.stem) + 1 :].lower() not in ("", *OTHER_EXTENSIONS)
        and (not has_twin or name.startswith(header.stem))
    )
    return [path for path in paths if path != header and path.is_file()]


def is_annotation_file(path: Path) -> bool:
    return _has_usual_name(path) or (_may_be_whole(path) and _parse(path.read_bytes())[1])


def read_annotations(
    path: Path, frame_rate: Fraction, options: ReadOptions, warnings: list[str]
) -> Annotations | None:
    """None for a file that is no annotation file."""
    if not (_has_usual_name(path) or _may_be_whole(path)):
        return None
    if (size := path.stat().st_size) > _MAX_BYTES:
        raise SourceError(f"{path} has {size:,} bytes; the limit for annotations is {_MAX_BYTES:,}.")
    rows, is_whole = _parse(path.read_bytes())
    if not is_whole:
        if not _has_usual_name(path):
            return None
        damage = f"is cut short or damaged after {len(rows)} annotations"
        if not options.salvage:
            raise SourceError(f"{path} {damage}. Copy it again, or store those with --salvage.")
        warnings.append(f"Salvaged: {path.name} {damage}. Any later ones are lost.")
    try:
        rate, fields, preamble = _read_preamble(rows)
    except ValueError as error:
        raise SourceError(f"The time resolution that {path} states is malformed: {error}.") from None
    # Code 0 only moves the time on.
    rows = [row for row in rows[preamble:] if row[1] or row[5]]
    symbols = SYMBOLS | {code: symbol for code, symbol, _ in fields.get("definitions", ())}
    source = path.suffix[1:].lower() if _has_usual_name(path) else path.suffix[1:]
    if source == DETECTED:
        source = f"{DETECTED}_imported"
        warnings.append(f"{path.name} is kept as annotator {source!r}: {DETECTED!r} is the archive's own.")
    columns: list[Any] = list(zip(*rows, strict=True)) or [()] * 6
    tick, codes, subtype, channel, number, note = columns
    labels = np.array([symbols.get(code, f"[{code}]") for code in range(SKIP)], dtype=object)
    return Annotations(
        source=source,
        rate=rate or frame_rate,
        tick=tick,
        label=labels[np.array(codes, dtype=np.intp)],
        note=note,
        channel=channel,
        subtype=subtype,
        number=number,
        header=fields,
    )


def _has_usual_name(path: Path) -> bool:
    return path.suffix[1:].lower() in USUAL_ANNOTATORS


def _may_be_whole(path: Path) -> bool:
    size = path.stat().st_size
    if size % 2 or not 0 < size <= _MAX_BYTES:
        return False
    with path.open("rb") as file:
        file.seek(size - 2)
        return file.read() == b"\0\0"


def _parse(raw: bytes) -> tuple[list[list[Any]], bool]:
    """Rows of tick, code, subtype, channel, number and note, and whether the file ends as it should."""
    words = np.frombuffer(raw, dtype="<u2", count=len(raw) // 2).tolist()
    rows: list[list[Any]] = []
    tick = channel = number = position = 0
    row: list[Any] = [0] * 6
    while position < len(words):
        word = words[position]
        position += 1
        code, low_byte = word >> 10, word & 255
        if not word:
            return rows, not raw[2 * position :].strip(b"\0")
        if code < SKIP:
            tick += word & 1023
            row = [tick, code, 0, channel, number, ""]
            rows.append(row)
        elif code == SKIP:
            if position + 2 > len(words):
                break
            tick += ((words[position] << 16 | words[position + 1]) ^ 1 << 31) - (1 << 31)
            position += 2
        elif code == TEXT:
            row[5] = decode_text(raw[2 * position : 2 * position + low_byte])
            position += (low_byte + 1) // 2
        elif code == CHANNEL:
            channel = row[3] = low_byte
        elif code == NUMBER:
            number = row[4] = (low_byte ^ 128) - 128
        else:
            row[2] = (low_byte ^ 128) - 128
    return rows, not raw


def _read_preamble(rows: list[list[Any]]) -> tuple[Fraction | None, dict[str, list[Any]], int]:
    """Comments that open a file are about the file: its tick rate, its own labels, how it was made."""
    rate, is_defining = None, False
    fields: dict[str, list[Any]] = {}
    preamble = list(takewhile(lambda row: row[:3] == [0, NOTE, 0], rows))
    for row in preamble:
        note = row[5].rstrip("\0")
        if note.startswith(RESOLUTION):
            rate = written_rate(note.removeprefix(RESOLUTION).strip())
        elif note in (DEFINITIONS_START, DEFINITIONS_END):
            is_defining = note == DEFINITIONS_START
        elif is_defining and (definition := _DEFINITION.fullmatch(note)):
            fields.setdefault("definitions", []).append([int(definition[1]), definition[2], definition[3]])
        else:
            fields.setdefault("comments", []).append(note)
    return rate, fields, len(preamble)
