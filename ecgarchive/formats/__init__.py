"""Files from outside: finding, reading and writing them. Libraries are imported only when used."""

from ecgarchive.formats.discovery import Found, discover
from ecgarchive.formats.exporting import EXPORT_FORMATS, Exported, export, write_csv
from ecgarchive.formats.opening import open_source
from ecgarchive.formats.options import ReadOptions

__all__ = [
    "EXPORT_FORMATS",
    "Exported",
    "Found",
    "ReadOptions",
    "discover",
    "export",
    "open_source",
    "write_csv",
]
