"""How far decoded samples lie from their source."""

from __future__ import annotations

import hashlib
import math
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarchive.channels import Channel

PRD_KINDS = ("mean", "baseline", "raw")
SPAN_SECONDS = 60
"""A PRD bound holds in each consecutive stretch of this length, counted from the start of the record."""


class Errors(NamedTuple):
    """Sums over the valid samples of a stretch of one channel, with x the source and y the decoded values."""

    samples: int = 0
    mean: float = 0.0
    spread: float = 0.0
    """Sum of (x - mean)²."""
    from_baseline: float = 0.0
    """Sum of (x - baseline)²."""
    peak: int = 0
    """The largest |x - y|."""
    squared: float = 0.0
    """Sum of (x - y)²."""

    def reference(self, kind: str) -> float:
        """The square of the PRD's denominator."""
        raw = self.spread + self.samples * self.mean * self.mean
        return {"mean": self.spread, "baseline": self.from_baseline, "raw": raw}[kind]

    def prd(self, kind: str) -> float:
        if self.squared == 0:
            return 0.0
        reference = self.reference(kind)
        return 100 * math.sqrt(self.squared / reference) if reference else math.inf

    def joined(self, other: Errors) -> Errors:
        """The sums over both stretches."""
        if not (self.samples and other.samples):
            return self if self.samples else other
        samples, step = self.samples + other.samples, other.mean - self.mean
        return Errors(
            samples,
            self.mean + step * other.samples / samples,
            self.spread + other.spread + step * step * self.samples * other.samples / samples,
            self.from_baseline + other.from_baseline,
            max(self.peak, other.peak),
            self.squared + other.squared,
        )

    def compounded(self, later: Errors) -> Errors:
        """Upper limits against the source, by the triangle inequality, once y has been changed by `later`."""
        if not (self.squared and later.squared):
            squared = self.squared + later.squared
        else:
            squared = (math.sqrt(self.squared) + math.sqrt(later.squared)) ** 2
        return self._replace(peak=self.peak + later.peak, squared=squared)


def span_edges(first: int, length: int, rate: Fraction) -> NDArray[np.int64]:
    """Where the record's minutes divide samples `first` to `first + length`, counted from `first`."""
    per_span = SPAN_SECONDS * rate
    minutes = range(math.floor(first / per_span) + 1, math.floor((first + length) / per_span) + 1)
    inner = (math.ceil(minute * per_span) - first for minute in minutes)
    return np.array(sorted({0, *inner, length}), dtype=np.int64)


def measure(source: Channel, decoded: NDArray[np.int32], edges: NDArray[np.int64]) -> list[Errors]:
    """The errors of `decoded` between each pair of edges."""
    firsts, _, baselines = map(np.array, zip(*source.info.calibrations, strict=True))
    measured = []
    for first, stop in pairwise(edges.tolist()):
        valid = source.valid[first:stop]
        keep = slice(None) if valid.all() else valid
        x = source.digital[first:stop][keep].astype(np.float64)
        if x.size == 0:
            measured.append(Errors())
            continue
        baseline = baselines[0]
        if baselines.size > 1:
            baseline = baselines[np.searchsorted(firsts, np.arange(first, stop)[keep], side="right") - 1]
        error, mean = np.abs(x - decoded[first:stop][keep]), float(x.mean())
        sums = energy(x - mean), energy(x - baseline)
        measured.append(Errors(x.size, mean, *sums, int(error.max()), energy(error)))
    return measured


def energy(values: NDArray[np.float64]) -> float:
    # Not BLAS, whose sums can depend on its threads.
    return float(np.square(values).sum())


def sample_hash(channel: Channel) -> str:
    """SHA-256 of the samples as little-endian int32, then, if any is invalid, of the valid flags as bits."""
    digest = hashlib.sha256(np.ascontiguousarray(channel.digital, dtype="<i4").data)
    if not channel.valid.all():
        digest.update(np.packbits(channel.valid).data)
    return digest.hexdigest()
