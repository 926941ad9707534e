"""What a coding method offers. Bounds, ratios and invalid samples are handled once, above it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from ecgarchive.blocks import Blocks, Encoded


@dataclass(frozen=True)
class Signal:
    """Up to 16 channels of one rate and length, one sample or more. Invalid samples are already bridged."""

    samples: NDArray[np.int32]
    """Channels by time, C-contiguous. Any 32-bit values."""
    rate: float
    beats: NDArray[np.int64]
    """Detected R peaks, strictly rising and inside the signal. May be empty or wrong."""
    spans: NDArray[np.int64]
    """Edges from 0 to the length, at most 60 s apart. Coarseness is set for each channel and span."""


class Encoder(Protocol):
    """Holds the analysis of one signal, so that trying several settings is cheap.

    `coarseness` has one value for each channel and span. For a method that `bounds_peak` it is the peak
    error allowed, a whole number, 0 for exact. For the others it is a quantiser step in ADC steps, at
    least 1/16, so that the RMS error is roughly a third of it while most coefficients survive. A method
    may round it down to a grid about 1% fine.
    """

    def trial(self, coarseness: NDArray[np.float64]) -> NDArray[np.int32]:
        """Exactly the samples that decoding `encode(coarseness)` gives, found as cheaply as possible."""

    def encode(self, coarseness: NDArray[np.float64]) -> Encoded: ...


class Decoder(Protocol):
    """Decodes any run of a part's blocks, from any number of threads at once."""

    def decode(self, blocks: Blocks) -> NDArray[np.int32]:
        """A new array of channels by `edges[-1] - edges[0]` samples.

        Whatever the bytes, it ends, stays inside its arrays, and returns or raises DamageError.
        """


class Method(Protocol):
    """A module or object that turns integers into named byte streams and back."""

    streams: tuple[str, ...]
    bounds_peak: bool

    def encoder(self, signal: Signal) -> Encoder: ...

    def decoder(self, model: bytes, channels: int, length: int) -> Decoder:
        """Raises DamageError for a malformed model."""
