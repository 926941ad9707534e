"""Finds the files that a record was made from, and compares a window with them."""

from __future__ import annotations

import os
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from ecgarchive.archive.details import RecordInfo
from ecgarchive.archive.parts.cutting import file_hash
from ecgarchive.archive.window import Window
from ecgarchive.channels import Channel
from ecgarchive.display.traces import Comparison
from ecgarchive.errors import SourceError
from ecgarchive.formats import ReadOptions, discover, open_source
from ecgarchive.recording import Source

Original = str | os.PathLike[str] | Source


def candidates_in(given: Sequence[Original]) -> list[Path | Source]:
    """Folders stand for the recordings in them."""
    candidates: list[Path | Source] = []
    for each in given:
        if not isinstance(each, str | os.PathLike):
            candidates.append(each)
        elif Path(each).is_dir():
            candidates += [found.path for found in discover([Path(each)]) if found.skipped is None]
        else:
            candidates.append(Path(each))
    return candidates


class Originals:
    """The sources of one record, each with the time in the record at which it begins."""

    def __init__(self, info: RecordInfo, candidates: Sequence[Path | Source]) -> None:
        self._info = info
        self.warnings: list[str] = []
        # One file for a record that was made from one leaves no doubt, whatever its name.
        certain = len(candidates) == len(info.sources) == 1
        self._sources = [
            (Fraction(document["offset"]), self._opened(candidate, document))
            for document in info.sources
            if (candidate := candidates[0] if certain else _match(document, candidates)) is not None
        ]

    def _opened(self, candidate: Path | Source, document: dict[str, Any]) -> Source:
        options: dict[str, Any] = {
            name: Fraction(value) if name == "rate" else value
            for name, value in document["read_options"].items()
        }
        source = open_source(candidate, ReadOptions(**options)) if isinstance(candidate, Path) else candidate
        record = self._info.record
        if [each.rate for each in source.info.channels] != [each.rate for each in record.channels]:
            raise SourceError(
                f"{source.info.name} has other channels or rates than record {record.id!r}, so it is not "
                "its original. `ecgarchive info` names the files that were ingested."
            )
        ingested = {file["sha256"] for file in document["files"]}
        if ingested and not ingested.issuperset(map(file_hash, source.info.files)):
            self.warnings.append(f"The files of {source.info.name} differ from those that were ingested.")
        return source

    def compare(self, window: Window, positions: Sequence[int]) -> list[Comparison]:
        """`positions` are those of the window's channels in the record."""
        rows = window.record.to_json()["channels"]
        comparisons = [
            self._compare(channel, position, rows[position]["max_error"])
            for channel, position in zip(window.channels, positions, strict=True)
        ]
        if any(each.valid.any() for each in window) and all(
            np.isnan(each.error).all() for each in comparisons
        ):
            raise SourceError(
                f"No file given with --against holds this range of record {window.record.id!r}. "
                "`ecgarchive info` names the files that were ingested."
            )
        return comparisons

    def _compare(self, stored: Channel, position: int, promised: int | None) -> Comparison:
        original, error = np.full((2, len(stored)), np.nan)
        start, stop = stored.first / stored.rate, (stored.first + len(stored)) / stored.rate
        for offset, source in self._sources:
            ends = max(start - offset, Fraction(0)), min(stop - offset, source.info.duration)
            if ends[0] < ends[1]:
                piece = source.read(*ends)[position]
                first = round((ends[0] + offset - start) * stored.rate)
                place = slice(first, first + len(piece))
                original[place] = piece.physical
                difference = stored.digital[place].astype(np.float64) - piece.digital
                error[place] = np.where(stored.valid[place] & piece.valid, difference, np.nan)
        if promised is None:
            return Comparison(original, error, None)
        allowed, time = np.full(len(stored), float(promised)), stored.time
        for begins, ends_at in self._info.exact_regions:
            allowed[time.searchsorted(begins) : time.searchsorted(ends_at)] = 0
        return Comparison(original, error, allowed)


def _match(document: dict[str, Any], candidates: Sequence[Path | Source]) -> Path | Source | None:
    """By name, and among namesakes by content."""
    wanted = document["files"][0] if document["files"] else {"name": document["name"], "sha256": ""}
    names = (Path(wanted["name"]).stem, document["name"])
    named = [
        each for each in candidates if (each.stem if isinstance(each, Path) else each.info.name) in names
    ]
    same = (
        each
        for each in named
        if isinstance(each, Path) and each.is_file() and file_hash(each) == wanted["sha256"]
    )
    return next(same, named[0] if named else None)
