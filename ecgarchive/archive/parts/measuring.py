"""Measures decoded channels against their source, and holds the result against a bound."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ecgarchive.annotations import Annotations
from ecgarchive.archive.parts.documents import ChannelMeasures, Spread, Stretch
from ecgarchive.beats import beat_changes, ecg_leads
from ecgarchive.bounds import Bound
from ecgarchive.channels import Channel
from ecgarchive.measures import Errors, measure, span_edges


def edges_of(channel: Channel) -> NDArray[np.int64]:
    return span_edges(channel.first, len(channel), channel.rate)


def peaks_in(beats: Annotations | None, channel: Channel) -> NDArray[np.int64]:
    """The beats as positions among the channel's samples."""
    if beats is None:
        return np.zeros(0, dtype=np.int64)
    peaks = np.rint(beats.tick * float(channel.rate / beats.rate)).astype(np.int64) - channel.first
    return np.unique(peaks[(peaks >= 0) & (peaks < len(channel))])


def exact_ranges(stretches: Sequence[Stretch], channel: Channel) -> tuple[tuple[int, int], ...]:
    origin = channel.first / channel.rate
    ranges = (
        (channel.info.index_at(start - origin), channel.info.index_at(stop - origin))
        for start, stop in stretches
    )
    return tuple((first, stop) for first, stop in ranges if first < stop)


def measure_channels(
    sources: Sequence[Channel], decoded: Sequence[Channel], beats: Annotations | None
) -> list[ChannelMeasures]:
    leads = ecg_leads([channel.info for channel in sources])
    results = []
    for position, (source, result) in enumerate(zip(sources, decoded, strict=True)):
        fidelity = {}
        if position in leads and (peaks := peaks_in(beats, source)).size:
            changes = beat_changes(source, result, peaks)
            fidelity = {name: Spread.of(values) for name, values in vars(changes).items() if values.size}
        results.append(ChannelMeasures(measure(source, result.digital, edges_of(source)), fidelity))
    return results


def compounded(earlier: ChannelMeasures, later: ChannelMeasures) -> ChannelMeasures:
    if not any(span.peak for span in later.spans):
        return earlier
    if not any(span.peak for span in earlier.spans):
        return later
    spans = [before.compounded(after) for before, after in zip(earlier.spans, later.spans, strict=True)]
    shared = (name for name in earlier.fidelity if name in later.fidelity)
    return ChannelMeasures(
        spans, {name: earlier.fidelity[name].compounded(later.fidelity[name]) for name in shared}, True
    )


def broken_bounds(spans: Sequence[Errors], steps: int | None, bound: Bound) -> list[str]:
    faults = []
    peak = max((span.peak for span in spans), default=0)
    if steps is not None and peak > steps:
        faults.append(f"has a peak error of {peak} ADC steps where {steps} is promised")
    prd = max((span.prd(bound.prd_kind) for span in spans), default=0)
    if bound.max_prd is not None and prd > bound.max_prd:
        faults.append(
            f"has a minute with a PRD ({bound.prd_kind}) of {prd:.4g}% where {bound.max_prd:g}% is promised"
        )
    return faults


def broken_promises(
    source: Channel, result: Channel, spans: Sequence[Errors], bound: Bound, exact: Sequence[Stretch]
) -> list[str]:
    faults = broken_bounds(spans, bound.steps(source.info), bound)
    changed = source.digital != result.digital
    if (changed & ~source.valid).any() or not np.array_equal(source.valid, result.valid):
        faults.append("has invalid samples that are not exact")
    if any(changed[first:stop].any() for first, stop in exact_ranges(exact, source)):
        faults.append("has changed in a region that is to be exact")
    if source.info.marker is not None and (result.digital[changed] == source.info.marker).any():
        faults.append("has a sample that became the invalid marker")
    return faults
