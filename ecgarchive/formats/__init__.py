"""Files from outside: finding, reading and writing them. Libraries are imported only when used."""

from ecgarchive.formats.discovery import Found, discover
from ecgarchive.formats.opening import open_source
from ecgarchive.formats.options import ReadOptions

__all__ = ["Found", "ReadOptions", "discover", "open_source"]
