"""Encodes one part, builds its container, and proves from the container's bytes that the bound holds."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from ecgarchive.annotations import Annotations
from ecgarchive.archive.parts.documents import Measures, Stretch
from ecgarchive.archive.parts.measuring import (
    broken_promises,
    compounded,
    edges_of,
    exact_ranges,
    measure_channels,
    peaks_in,
)
from ecgarchive.archive.parts.part import Part, PartChannel
from ecgarchive.blocks import Encoded
from ecgarchive.bounds import Bound
from ecgarchive.channels import Channel
from ecgarchive.codecs.decoding import GroupDecoder
from ecgarchive.codecs.guarantees import encode_groups
from ecgarchive.codecs.interface import Signal
from ecgarchive.codecs.request import MAX_CHANNELS, Group
from ecgarchive.container.writer import build_container
from ecgarchive.errors import BoundError
from ecgarchive.measures import Errors, measure, sample_hash

# Keeps a PRD at its bound from passing it when summed in another order.
_MARGIN = 1 - 1e-9


@dataclass(frozen=True)
class Draft:
    """A part before it is encoded. Each channel's `first` is its place in the record."""

    channels: Sequence[Channel]
    manifest: dict[str, Any]
    documents: dict[str, Any]
    beats: Annotations | None
    exact: Sequence[Stretch] = ()
    source_hashes: Sequence[str] = ()
    """Given when the samples come from an earlier container and not from the source."""
    earlier: Measures | None = None
    """What lossy coding has already done to these samples."""


def source_bits(channels: Sequence[Channel]) -> int:
    return sum(int(np.count_nonzero(channel.valid)) * channel.info.resolution for channel in channels)


def seal(
    draft: Draft, codec: str, bound: Bound, max_bytes: int | None = None, unchanged: bool = False
) -> tuple[bytes, Part]:
    """With `unchanged`, the samples are stored as they are, and `bound` only describes their past."""
    lossless = unchanged or bound.is_exact
    members = _group_members(draft.channels)
    groups = [_group(draft, positions, None if lossless else bound) for positions in members]
    encoded = encode_groups(codec, groups, None if lossless else max_bytes) if groups else []
    del groups
    decoders = [
        GroupDecoder(codec, group.model, len(positions), len(draft.channels[positions[0]]))
        for positions, group in zip(members, encoded, strict=True)
    ]
    decoded = list(draft.channels) if lossless else _decoded(draft, members, decoders, encoded)
    measures = draft.earlier if lossless else _measured(draft, decoded, bound)
    hashes = [sample_hash(channel) for channel in decoded]
    sources = draft.source_hashes or (
        hashes if lossless else [sample_hash(channel) for channel in draft.channels]
    )
    manifest: dict[str, Any] = draft.manifest | {
        "codec": codec,
        "bound": bound.to_json(),
        "source_bits": source_bits(draft.channels),
        "channels": [
            PartChannel(channel.info, channel.first, bound.steps(channel.info), *pair).pack()
            for channel, *pair in zip(decoded, hashes, sources, strict=True)
        ],
        "groups": [
            {"channels": positions, "parameters": decoder.parameters}
            for positions, decoder in zip(members, decoders, strict=True)
        ],
    }
    data = build_container(
        manifest, encoded, draft.documents | ({"measures": measures.pack()} if measures else {})
    )
    part = Part.in_memory(data, manifest["record"]["key"], manifest["file"])
    for group in range(len(members)):
        for position, again in part.decode_group(group).items():
            expected = decoded[position]
            _require(np.array_equal(again.digital, expected.digital), expected, "decodes to other samples")
            _require(np.array_equal(again.valid, expected.valid), expected, "decodes to other valid flags")
    return data, part


def _group_members(channels: Sequence[Channel]) -> list[list[int]]:
    alike: dict[tuple[Fraction, int, int], list[int]] = defaultdict(list)
    for position, channel in enumerate(channels):
        if len(channel):
            alike[channel.rate, channel.first, len(channel)].append(position)
    return [
        same[at : at + MAX_CHANNELS] for same in alike.values() for at in range(0, len(same), MAX_CHANNELS)
    ]


def _group(draft: Draft, positions: list[int], bound: Bound | None) -> Group:
    channels = [draft.channels[position] for position in positions]
    leader = channels[0]
    samples = np.stack([channel.digital for channel in channels], dtype=np.int32)
    signal = Signal(samples, float(leader.rate), peaks_in(draft.beats, leader), edges_of(leader))
    valid = (
        None if all(channel.valid.all() for channel in channels) else np.stack([c.valid for c in channels])
    )
    markers = tuple(channel.info.marker for channel in channels)
    if bound is None:
        return Group(signal, valid, markers)
    pasts = [draft.earlier.channels[position].spans if draft.earlier else None for position in positions]
    pairs = list(zip(channels, pasts, strict=True))
    peak = (
        None
        if bound.max_error is None
        else np.array([_peak_left(bound, *pair) for pair in pairs], dtype=np.int64)
    )
    squared = None if bound.max_prd is None else np.array([_squared_left(bound, *pair) for pair in pairs])
    return Group(signal, valid, markers, peak, squared, exact_ranges(draft.exact, leader))


def _peak_left(bound: Bound, channel: Channel, past: list[Errors] | None) -> int:
    allowed, spent = bound.steps(channel.info) or 0, max((span.peak for span in past or ()), default=0)
    if spent > allowed:
        raise BoundError(
            f"Channel {channel.name!r} already differs from its original by up to {spent} ADC steps, so "
            f"{allowed} cannot be promised. What was lost cannot be brought back; ingest the original again."
        )
    return allowed - spent


def _squared_left(bound: Bound, channel: Channel, past: list[Errors] | None) -> list[float]:
    assert bound.max_prd is not None
    left = []
    for span in past or measure(channel, channel.digital, edges_of(channel)):
        allowed, spent = (
            bound.max_prd / 100 * math.sqrt(span.reference(bound.prd_kind)),
            math.sqrt(span.squared),
        )
        if spent > allowed:
            raise BoundError(
                f"A minute of channel {channel.name!r} already has a PRD ({bound.prd_kind}) of "
                f"{span.prd(bound.prd_kind):.3g}% against its original, "
                f"so {bound.max_prd:g}% cannot be promised."
            )
        left.append(max(allowed * _MARGIN - spent, 0) ** 2)
    return left


def _decoded(
    draft: Draft, members: list[list[int]], decoders: list[GroupDecoder], encoded: list[Encoded]
) -> list[Channel]:
    decoded = list(draft.channels)
    for positions, decoder, group in zip(members, decoders, encoded, strict=True):
        for position, samples in zip(positions, decoder.decode(group.blocks)[0], strict=True):
            source = draft.channels[position]
            decoded[position] = Channel.of(source.info, samples, source.valid, source.first)
    return decoded


def _measured(draft: Draft, decoded: list[Channel], bound: Bound) -> Measures:
    measured = measure_channels(draft.channels, decoded, draft.beats)
    if draft.earlier:
        measured = list(map(compounded, draft.earlier.channels, measured))
    for source, result, each in zip(draft.channels, decoded, measured, strict=True):
        faults = broken_promises(source, result, each.spans, bound, draft.exact)
        _require(not faults, source, " and ".join(faults))
    return Measures(measured, list(draft.exact))


def _require(holds: bool, channel: Channel, fault: str) -> None:
    if not holds:
        raise BoundError(
            f"On reading back, channel {channel.name!r} {fault}. Nothing was stored. This is a fault in the "
            "codec or in this machine's memory; try another --codec, and please report it."
        )
