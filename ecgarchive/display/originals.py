"""Compares a window with the files that its record was made from."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from ecgarchive.archive.details import RecordInfo
from ecgarchive.archive.originals import OriginalFiles, open_original
from ecgarchive.archive.parts.cutting import file_hash
from ecgarchive.archive.window import Window
from ecgarchive.channels import Channel
from ecgarchive.display.traces import Comparison
from ecgarchive.errors import SourceError
from ecgarchive.recording import Source


class Originals:
    """The sources of one record, each with the time in the record at which it begins."""

    def __init__(self, info: RecordInfo, files: OriginalFiles) -> None:
        self._info = info
        self.warnings: list[str] = []
        # One file for a record that was made from one leaves no doubt, whatever its name.
        certain = len(files.all) == len(info.sources) == 1
        self._sources = [
            (Fraction(document["offset"]), self._opened(candidate, document))
            for document in info.sources
            if (candidate := files.all[0] if certain else files.of(document)) is not None
        ]

    def _opened(self, candidate: Path | Source, document: dict[str, Any]) -> Source:
        source = open_original(candidate, document)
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
