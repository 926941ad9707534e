"""What the archive asks of the codecs for one part."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ecgarchive.codecs.interface import Signal

MAX_CHANNELS = 16
"""Channels that are coded together."""


@dataclass(frozen=True)
class Group:
    """Channels coded together, and the errors allowed over their valid samples.

    With neither kind of bound and no size target, the group is stored exactly.
    """

    signal: Signal
    """Here the samples are the source's own, invalid ones included."""
    valid: NDArray[np.bool_] | None
    """Shaped like the samples; None if all are valid. Invalid samples decode to their own values."""
    markers: tuple[int | None, ...]
    """For each channel, a value that no valid sample may newly become."""
    max_error: NDArray[np.int64] | None = None
    """For each channel."""
    max_squared_error: NDArray[np.float64] | None = None
    """The sum allowed for each channel and span; 0 asks for that span exactly."""
    exact: tuple[tuple[int, int], ...] = ()
    """Ordered, disjoint sample ranges that stay exact in all channels."""
