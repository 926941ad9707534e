"""Finds the files that a record was made from, and opens them as ingest did."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any

from ecgarchive.archive.parts.cutting import file_hash
from ecgarchive.errors import SourceError
from ecgarchive.formats import ReadOptions, discover, open_source
from ecgarchive.recording import Source

Original = str | os.PathLike[str] | Source


class OriginalFiles:
    """Folders stand for the recordings in them."""

    def __init__(self, given: Sequence[Original]) -> None:
        paths = [Path(each) for each in given if isinstance(each, str | os.PathLike)]
        for path in paths:
            if not (path.exists() or path.with_name(path.name + ".hea").exists()):
                raise SourceError(f"{path} does not exist.")
        self.all: list[Path | Source] = [each for each in given if not isinstance(each, str | os.PathLike)]
        self.all += [found.path for found in discover(paths) if found.skipped is None]
        self.named_outright = not any(path.is_dir() for path in paths)
        self._by_name: dict[str, list[Path | Source]] = defaultdict(list)
        for each in self.all:
            self._by_name[each.stem if isinstance(each, Path) else each.info.name].append(each)

    @cached_property
    def _by_hash(self) -> dict[str, Path]:
        return {file_hash(each): each for each in self.all if isinstance(each, Path) and each.is_file()}

    def of(self, document: dict[str, Any]) -> Path | Source | None:
        """By name and content; else by content, for a renamed file; else by name, for an altered one."""
        wanted = document["files"][0] if document["files"] else {"name": "", "sha256": ""}
        named = self._by_name.get(Path(wanted["name"]).stem or document["name"], [])
        for each in named:
            if not isinstance(each, Path) or (each.is_file() and file_hash(each) == wanted["sha256"]):
                return each
        same_kind = (
            each for each in named if isinstance(each, Path) and each.name in (wanted["name"], each.stem)
        )
        return self._by_hash.get(wanted["sha256"]) or next(same_kind, None)


def open_original(original: Path | Source, document: dict[str, Any]) -> Source:
    if not isinstance(original, Path):
        return original
    options = dict(document["read_options"])
    if "rate" in options:
        options["rate"] = Fraction(options["rate"])
    return open_source(original, ReadOptions(**options))
