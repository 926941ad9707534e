"""A compact ECG archive with random access and error bounds that an auditor can check."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ecgarchive.errors import (
    ArchiveError,
    BoundError,
    DamageError,
    ExportError,
    NotFoundError,
    RetentionError,
    SourceError,
    StorageError,
    UsageError,
    VersionError,
)

if TYPE_CHECKING:
    from ecgarchive.annotations import Annotations
    from ecgarchive.archive.api import Archive, init, open
    from ecgarchive.archive.catalog.record import Record
    from ecgarchive.archive.window import Window
    from ecgarchive.bounds import Bound
    from ecgarchive.channels import Channel
    from ecgarchive.formats.options import ReadOptions
    from ecgarchive.recording import Recording

__version__ = "1.0.0"
__all__ = [
    "Annotations",
    "Archive",
    "ArchiveError",
    "Bound",
    "BoundError",
    "Channel",
    "DamageError",
    "ExportError",
    "NotFoundError",
    "ReadOptions",
    "Record",
    "Recording",
    "RetentionError",
    "SourceError",
    "StorageError",
    "UsageError",
    "VersionError",
    "Window",
    "init",
    "open",
]

# Loaded on first use, so that `ecgarchive --help` waits for neither NumPy nor SQLAlchemy.
_HOMES = {
    "Annotations": "annotations",
    "Archive": "archive.api",
    "Bound": "bounds",
    "Channel": "channels",
    "ReadOptions": "formats.options",
    "Record": "archive.catalog.record",
    "Recording": "recording",
    "Window": "archive.window",
    "init": "archive.api",
    "open": "archive.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ecgarchive' has no attribute {name!r}")
    return getattr(import_module(f"ecgarchive.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
