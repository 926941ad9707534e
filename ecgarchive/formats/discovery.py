"""Finding the recordings among files and folders, each of them once."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from ecgarchive.formats.folders import stem_of
from ecgarchive.formats.opening import headers_named, reader_of
from ecgarchive.formats.wfdb_annotations import annotation_candidates, is_annotation_file
from ecgarchive.formats.wfdb_header import named_files

# A file with such a name that no reader recognises is a broken recording, not a stray file.
_RECORDING_SUFFIXES = (".edf", ".bdf", ".scp")


@dataclass(frozen=True)
class Found:
    path: Path
    skipped: str | None = None
    """Why this file is not to be ingested."""


def discover(paths: Iterable[Path]) -> Iterator[Found]:
    """The recordings and stray files in `paths`, folders in order of name.

    What cannot be read is not skipped, so that opening it reports the cause.
    """
    visited: set[tuple[int, int]] = set()
    for folder, group in groupby(map(Path, paths), key=lambda path: path.parent):
        named = list(dict.fromkeys(group))
        records = _WfdbRecords(folder, [path.name for path in named])
        for path in named:
            if os.path.isdir(path):
                yield from _walk(path, visited)
            elif not records.include(path.name):
                yield Found(path)


class _WfdbRecords:
    """The files that belong to the headers among some names in one folder."""

    def __init__(self, folder: Path, names: list[str]) -> None:
        self._folder = folder
        headers = [name for name in names if name.lower().endswith(".hea")]
        self._headers = {stem_of(name): name for name in headers}
        self._named: set[str] = set()
        multi_segment = set()
        for header in headers:
            named = {name.lower() for name in named_files(folder / header)}
            self._named |= named
            if any(name.endswith(".hea") for name in named):
                multi_segment.add(header.lower())
        # Headers that name each other are broken, and must not hide each other.
        self._named -= multi_segment

    def include(self, name: str) -> bool:
        if name.lower() in self._named:
            return True
        header = self._headers.get(stem_of(name))
        return (
            header is not None and header != name and _annotates(self._folder / name, self._folder / header)
        )


def _annotates(path: Path, header: Path) -> bool:
    try:
        return path in annotation_candidates(header) and is_annotation_file(path)
    except OSError:
        return False


def _walk(folder: Path, visited: set[tuple[int, int]]) -> Iterator[Found]:
    try:
        status = folder.stat()
        # Links may lead to a folder twice, or in a circle.
        if (status.st_dev, status.st_ino) in visited:
            return
        visited.add((status.st_dev, status.st_ino))
        with os.scandir(folder) as listing:
            is_folder = {entry.name: _is_folder(entry) for entry in listing}
    except OSError:
        yield Found(folder)
        return
    names = sorted(is_folder)
    records = _WfdbRecords(folder, [name for name in names if not is_folder[name]])
    for name in names:
        if is_folder[name]:
            yield from _walk(folder / name, visited)
        elif not records.include(name) and (found := _examine(folder / name)):
            yield found


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:
        return False


def _examine(path: Path) -> Found | None:
    name = path.name.lower()
    if name.endswith(".h5") or name.startswith("index.sqlite"):
        return Found(path, "an archive's own file, or other HDF5")
    try:
        if not path.is_file():
            return Found(path, "not a regular file" if path.exists() else None)
        if reader_of(path) or (name.endswith(_RECORDING_SUFFIXES) and not name.startswith(".")):
            return Found(path)
        # Headers under another extension are not known beforehand.
        for header in headers_named(path.parent, path.stem):
            if name in map(str.lower, named_files(header)) or _annotates(path, header):
                return None
    except Exception:
        return Found(path)
    if name.endswith((".dat", ".atr")):
        return Found(path, "no readable WFDB header names it")
    return Found(path, "not a recording in a known format")
