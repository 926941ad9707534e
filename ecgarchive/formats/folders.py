"""Which files lie beside a file, without listing a large folder once for each of its records."""

from __future__ import annotations

import os
import time
from functools import lru_cache
from pathlib import Path

_SECOND = 10**9


def stem_of(name: str) -> str:
    """What the files of one record have in common, whatever their letter case."""
    return (name.rpartition(".")[0] or name).lower()


def named_like(folder: Path, stem: str) -> list[str]:
    """The names in `folder` that are `stem` with any extension or none, in any letter case."""
    try:
        status = folder.stat()
        # A folder can change twice within one tick of its clock, so a fresh time stamp proves nothing.
        tick = _SECOND // 20 if status.st_mtime_ns % _SECOND else 2 * _SECOND
        is_fresh = abs(time.time_ns() - status.st_mtime_ns) < tick
        listing = _list_by_stem.__wrapped__ if is_fresh else _list_by_stem
        return listing(os.path.abspath(folder), status.st_ino, status.st_mtime_ns).get(stem.lower(), [])
    except (FileNotFoundError, NotADirectoryError):
        return []


def find_file(folder: Path, name: str) -> Path:
    """The file of this name or, failing that, the only one that differs from it in letter case."""
    path = folder / name
    if path.exists():
        return path
    similar = named_like(path.parent, stem_of(path.name))
    matches = [other for other in similar if other.lower() == path.name.lower()]
    return path.with_name(matches[0]) if len(matches) == 1 else path


@lru_cache(maxsize=4)
def _list_by_stem(folder: str, inode: int, modified: int) -> dict[str, list[str]]:
    names: dict[str, list[str]] = {}
    for name in sorted(os.listdir(folder)):
        names.setdefault(stem_of(name), []).append(name)
    return names
