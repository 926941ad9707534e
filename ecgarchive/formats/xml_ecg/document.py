"""XML from outside: parsed within limits, with no entities and nothing fetched."""

from __future__ import annotations

import base64
import re
from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime
from fractions import Fraction
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError, TreeBuilder

import numpy as np
from numpy.typing import NDArray

from ecgarchive.annotations import Annotations
from ecgarchive.errors import SourceError
from ecgarchive.formats.leads import Lead
from ecgarchive.formats.limits import MAX_HEADER_BYTES, MAX_XML_BYTES, MAX_XML_DEPTH, MAX_XML_ELEMENTS
from ecgarchive.formats.reading import check_encoding, marked_encoding

_PROLOG_BYTES = 1 << 16
_PROLOG = re.compile(r"(?:\s|<\?.*?\?>|<!--.*?-->)*+", re.DOTALL)
_ROOT = re.compile(r"<(?:!DOCTYPE\s+)?(?:[\w.-]+:)?([\w.-]+)[\s>/\[]")
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*?encoding\s*=\s*["']([\w.:-]{1,40})["']""")
_NUMBER = re.compile(r"[+-]?(?:\d{1,20}(?:\.\d{0,30})?|\.\d{1,30})(?:[eE][+-]?0?\d{1,2})?", re.ASCII)
_PIECE = re.compile(r".{1,65536}\S*", re.DOTALL)


@dataclass(kw_only=True)
class Content:
    """What one dialect's reader finds."""

    format: str
    leads: list[Lead]
    start: datetime | None
    patient: str
    comments: list[str]
    header: dict[str, Any]
    annotations: list[Annotations]


def root_name(path: Path, head: bytes) -> str | None:
    text = head.decode(marked_encoding(head) or "latin-1", "replace")
    if not text.lstrip().startswith("<"):
        return None
    prolog = _PROLOG.match(text)
    if found := _ROOT.match(text, prolog.end() if prolog else 0):
        return found[1]
    if len(head) >= _PROLOG_BYTES or not path.is_file():
        return None
    with path.open("rb") as file:
        return root_name(path, file.read(_PROLOG_BYTES).ljust(_PROLOG_BYTES))


class _BoundedBuilder:
    """Builds the tree without namespaces, which writers of the same dialect use differently."""

    def __init__(self) -> None:
        self._builder = TreeBuilder()
        self.data, self.close = self._builder.data, self._builder.close
        self._depth = self._markup = 0

    def start(self, tag: str, attributes: dict[str, str]) -> Element:
        plain = {name.rpartition("}")[2]: value for name, value in attributes.items()}
        self._depth += 1
        # Counted as they arrive, since a DTD's default values multiply without taking room in the file.
        self._markup += sum(map(len, plain)) + sum(map(len, plain.values()))
        if self._depth > MAX_XML_DEPTH:
            raise SourceError(f"its XML is nested deeper than the limit of {MAX_XML_DEPTH} levels.")
        if self._markup > 4 * MAX_HEADER_BYTES:
            raise SourceError(f"its XML attributes are past the limit of {4 * MAX_HEADER_BYTES} characters.")
        return self._builder.start(tag.rpartition("}")[2], plain)

    def end(self, tag: str) -> Element:
        self._depth -= 1
        return self._builder.end(tag.rpartition("}")[2])


def parse(path: Path, encoding: str | None, warnings: list[str]) -> Element:
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import XMLParser

    size = path.stat().st_size
    if size > MAX_XML_BYTES:
        raise SourceError(f"it has {size} bytes; the limit for XML is {MAX_XML_BYTES}.")
    text = _decode(path.read_bytes(), encoding, warnings)
    if text.count("<") - text.count("</") > MAX_XML_ELEMENTS:
        raise SourceError(f"its XML is past the limit of {MAX_XML_ELEMENTS} elements.")
    # MUSE names a DTD in every file. That is allowed, and the DTD is never opened.
    parser = XMLParser(target=_BoundedBuilder(), forbid_entities=True, forbid_external=True)
    try:
        parser.feed(text.lstrip().rstrip("\0\x1a"))
        return parser.close()
    except DefusedXmlException:
        raise SourceError("its XML declares entities, which no ECG needs and which are refused.") from None
    except (ParseError, UnicodeError) as error:
        raise SourceError(f"its XML is malformed or cut short ({error}). Export it again.") from None


def _decode(raw: bytes, given: str | None, warnings: list[str]) -> str:
    """Editors change the encoding and leave the declaration, so the bytes count for more than it does."""
    marked = marked_encoding(raw)
    found = _DECLARED.match(raw[:200])
    declared = found[1].decode() if found else "utf-8"
    if re.match(r"utf-?(16|32)|ucs|unicode", declared, re.IGNORECASE):
        declared = "utf-8"
    # Text in another encoding is hardly ever valid UTF-8 as well.
    for encoding in [marked] if marked else ["utf-8", declared, given]:
        try:
            if encoding:
                text = raw.decode(check_encoding(encoding))
                break
        except UnicodeError:
            continue
        except SourceError:
            if not given or encoding == given:
                raise
    else:
        raise SourceError(
            f"its text is not valid {marked or declared}. Name its code page, as in --encoding cp1252."
        )
    if encoding == given != declared:
        warnings.append(f"The XML is not in {declared}, as it says; it was read as {given}.")
    return text


def text_of(element: Element | None, path: str = ".") -> str:
    found = None if element is None else element.find(path)
    return "" if found is None else "".join(found.itertext()).strip()


def attribute(element: Element, path: str, name: str) -> str:
    found = element.find(path)
    return "" if found is None else found.get(name, "").strip()


def number(text: str, what: str) -> Fraction:
    if not text:
        raise SourceError(f"it does not state {what}.")
    # Some exports follow the computer's language. No field here is written with thousands marks.
    if not _NUMBER.fullmatch(plain := text.replace(",", ".")):
        raise SourceError(f"{what} is {text[:40]!r}, which is not a number.")
    return Fraction(plain)


def whole_number(text: str, what: str) -> int:
    value = number(text, what)
    if value.denominator != 1 or abs(value) >= 2**31:
        raise SourceError(f"{what} is {text[:40]!r}, which is not a whole number of 32 bits.")
    return int(value)


def listed_integers(text: str, what: str) -> NDArray[np.int64]:
    pieces = [np.zeros(0, dtype=np.int64)]
    try:
        # In pieces, as a list of words takes ten times the room of the text.
        for piece in _PIECE.finditer(text.replace("_", "?")):
            pieces.append(np.fromiter(map(int, piece[0].split()), dtype=np.int64))
    except (ValueError, OverflowError):
        raise SourceError(f"the samples of {what} are not all integers.") from None
    return np.concatenate(pieces)


def base64_bytes(text: str, what: str) -> bytes:
    try:
        return base64.b64decode("".join(text.split()), validate=True)
    except ValueError:
        raise SourceError(f"the samples of {what} are not valid Base64.") from None


def fields_of(element: Element, without: Collection[str] = ()) -> dict[str, Any]:
    """Attributes and children as JSON values, less the text of the elements named in `without`."""
    grouped: dict[str, list[Any]] = {name: [value] for name, value in element.attrib.items()}
    for child in element:
        fields = fields_of(child, without)
        if fields:
            grouped.setdefault(child.tag, []).append(fields["#text"] if set(fields) == {"#text"} else fields)
    text = " ".join(
        filter(None, ((part or "").strip() for part in [element.text, *(c.tail for c in element)]))
    )
    if text and element.tag not in without:
        grouped["#text"] = [text]
    return {name: values[0] if len(values) == 1 else values for name, values in grouped.items()}


def start_time(text: str, layouts: tuple[str, ...], warnings: list[str]) -> datetime | None:
    for layout in layouts:
        try:
            return datetime.strptime(text, layout)
        except ValueError:
            continue
    if text.strip():
        warnings.append(f"The start time {text[:40]!r} is not valid; it is kept in the header.")
    return None
