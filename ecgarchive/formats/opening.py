"""Telling a file's format by its content, and opening it."""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from functools import cache
from pathlib import Path
from types import ModuleType

from ecgarchive.channels import Channel
from ecgarchive.errors import SourceError, StorageError
from ecgarchive.formats import wfdb_record
from ecgarchive.formats.folders import named_like
from ecgarchive.formats.options import ReadOptions
from ecgarchive.formats.wfdb_header import named_files
from ecgarchive.recording import RecordingInfo, Source

_HEAD_BYTES = 4096
_MAX_SEARCHED = 50
# Formats with a signature come first, and text, which has none, last.
_READERS = ("edf", "dicom", "ishne", "scp", "xml_ecg", "wfdb_record", "text")
_FORMATS = "WFDB, EDF, BDF, DICOM, HL7 aECG, MUSE XML, Philips XML, SCP-ECG, ISHNE and tables of text"
_DEFAULTS = ReadOptions()


@cache
def _readers() -> list[ModuleType]:
    names = [f"ecgarchive.formats.{name}" for name in _READERS]
    return [importlib.import_module(name) for name in names]


def reader_of(path: Path) -> ModuleType | None:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    return next((reader for reader in _readers() if reader.recognises(path, head)), None)


def open_source(path: Path | str, options: ReadOptions = _DEFAULTS) -> Source:
    """Open a recording in any known format; a WFDB record also by its bare name or its signal file."""
    path = Path(path)
    with _blaming(path):
        reader = reader_of(path) if path.is_file() else None
        if reader is None:
            reader, path = wfdb_record, _header_for(path)
        return _GuardedSource(reader.open_source(path, options), path)


def headers_named(folder: Path, stem: str) -> list[Path]:
    """The WFDB headers of this stem, the one in the same letter case first."""
    names = named_like(folder, stem)
    # Thousands of files such as log.1 and log.2 must not each be read once for every other.
    if len(names) > _MAX_SEARCHED:
        names = [f"{stem}.hea", f"{stem}.HEA"]
    names = sorted(names, key=lambda name: not name.startswith(stem))
    paths = (folder / name for name in names)
    return [path for path in paths if path.is_file() and reader_of(path) is wfdb_record]


def _header_for(path: Path) -> Path:
    if not path.is_file():
        if headers := headers_named(path.parent, path.name):
            return headers[0]
        if path.exists():
            raise SourceError(f"{path} is {'a folder' if path.is_dir() else 'a device or pipe'}, not a file.")
        raise SourceError(f"There is no file {path}, and no WFDB record of that name.")
    name = path.name.lower()

    def naming_it(headers: list[Path]) -> list[Path]:
        return [header for header in headers if name in map(str.lower, named_files(header))]

    owners = naming_it(headers_named(path.parent, path.stem))[:1]
    owners = owners or naming_it(sorted(path.parent.glob("*.[hH][eE][aA]")))
    if len(owners) == 1:
        return owners[0]
    if owners:
        raise SourceError(f"{path} belongs to {owners[0].name} and to {owners[1].name}; name the header.")
    if not path.stat().st_size:
        raise SourceError(f"{path} is empty.")
    raise SourceError(
        f"{path} is no recording in a known format, and no WFDB header beside it names it as a signal file. "
        f"The known formats are {_FORMATS}."
    )


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    """Libraries raise anything at all on a malformed file."""
    try:
        yield
    except (SourceError, StorageError):
        raise
    except OSError as error:
        raise SourceError(f"{error.filename or path} cannot be read: {error.strerror or error}.") from error
    except ImportError as error:
        raise StorageError(f"Reading {path} needs a package that is not installed: {error}.") from error
    except Exception as error:
        raise SourceError(f"{path} is malformed: {str(error)[:300] or type(error).__name__}") from error


class _GuardedSource:
    def __init__(self, source: Source, path: Path) -> None:
        self._source, self._path = source, path

    @property
    def info(self) -> RecordingInfo:
        return self._source.info

    @property
    def warnings(self) -> list[str]:
        return self._source.warnings

    def read(self, start: Fraction, stop: Fraction) -> list[Channel]:
        with _blaming(self._path):
            return self._source.read(start, stop)
