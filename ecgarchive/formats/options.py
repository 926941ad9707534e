"""What a user can say about a file that does not say it itself. Each field is an option of `ingest`."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    salvage: bool = False
    """Store the whole samples of a file that is shorter than its header says."""
    rate: Fraction | None = None
    """Samples a second, for text with no time column."""
    unit: str | None = None
    """For text that names no unit."""
    encoding: str | None = None
    """For text whose code page cannot be told."""
    decimal: str | None = None
    """The decimal mark of text, "." or ",", where both readings are possible."""
    decimals: int | None = None
    """Round text to this many decimals, where its values do not fit 32-bit integers exactly."""
