"""Cuts a source into parts that fit in memory, and identifies its content."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from pathlib import Path

import numpy as np

from ecgarchive.archive.parts.documents import Stretch, pack_annotations
from ecgarchive.channels import Channel
from ecgarchive.errors import SourceError
from ecgarchive.measures import SPAN_SECONDS
from ecgarchive.recording import RecordingInfo, Source

PART_SAMPLES = 1 << 23
_LONGEST_PART = 86400
_SHORT_TAIL = Fraction(1, 5)


def cut_points(info: RecordingInfo, offset: Fraction) -> list[Stretch]:
    """Seconds of the source for each part. Parts meet on the record's minutes; it begins at `offset`."""
    if sum(channel.length for channel in info.channels) <= PART_SAMPLES and info.duration <= _LONGEST_PART:
        return [(Fraction(0), info.duration)]
    seconds = min(max(1, PART_SAMPLES // sum(channel.rate for channel in info.channels)), _LONGEST_PART)
    seconds -= seconds % SPAN_SECONDS if seconds > SPAN_SECONDS else 0
    first = seconds - offset % min(seconds, SPAN_SECONDS)
    # A short tail joins the part before it, as it could not meet a ratio alone.
    count = max(0, math.ceil((info.duration - first) / seconds - _SHORT_TAIL))
    points = [Fraction(0), *(first + number * seconds for number in range(count)), info.duration]
    return list(pairwise(points))


def read_checked(source: Source, stretch: Stretch) -> list[Channel]:
    channels = source.read(*stretch)
    for info, channel in zip(source.info.channels, channels, strict=True):
        expected = info.index_at(stretch[1]) - info.index_at(stretch[0])
        if len(channel) != expected:
            raise SourceError(
                f"{source.info.name}: channel {info.name!r} gave {len(channel)} of {expected} samples."
            )
    return channels


@dataclass(frozen=True)
class Survey:
    """One pass over a source, before anything is written."""

    samples: str
    """SHA-256 over the channels: names, rates, calibration, samples and valid flags."""
    bits: list[int]
    """For each part, its valid samples at the ADC's resolution."""
    stretches: list[Stretch]
    """The parts to store. Those that would hold nothing but a gap are left out."""
    _only_part: list[Channel] | None

    def parts(self, source: Source) -> Iterator[list[Channel]]:
        for stretch in self.stretches:
            yield self._only_part if self._only_part is not None else read_checked(source, stretch)


def survey(source: Source, offset: Fraction, report: Callable[[float], None] = lambda done: None) -> Survey:
    infos = source.info.channels
    values, flags = ([hashlib.sha256() for _ in infos] for _ in range(2))
    cuts = cut_points(source.info, offset)
    stretches, bits = [], []
    for number, stretch in enumerate(cuts):
        channels = read_checked(source, stretch)
        valid_bits = 0
        for info, channel, value_hash, flag_hash in zip(infos, channels, values, flags, strict=True):
            value_hash.update(np.ascontiguousarray(channel.digital, dtype="<i4").data)
            count = int(np.count_nonzero(channel.valid))
            valid_bits += count * info.resolution
            if count < len(channel):
                # Positions, so that the hash does not depend on where the parts are cut.
                flag_hash.update(
                    (np.flatnonzero(~channel.valid) + info.index_at(stretch[0])).astype("<i8").data
                )
        inner = 0 < number < len(cuts) - 1
        if (
            valid_bits
            or not inner
            or any((channel.digital != channel.info.fill).any() for channel in channels)
        ):
            stretches.append(stretch)
            bits.append(valid_bits)
        report((number + 1) / len(cuts))
    described = [
        [
            info.name,
            info.unit,
            str(info.rate),
            [list(map(float, c)) for c in info.calibrations],
            v.hexdigest(),
            f.hexdigest(),
        ]
        for info, v, f in zip(infos, values, flags, strict=True)
    ]
    return Survey(_json_hash(described), bits, stretches, channels if len(cuts) == 1 else None)


def content_hash(info: RecordingInfo, samples: str, placed: Fraction | None) -> str:
    """What makes two sources the same. A file's name and its raw header are no part of it."""
    start = info.start and info.start.isoformat()
    annotations = pack_annotations(sorted(info.annotations, key=lambda each: each.source), [])
    return _json_hash([samples, info.patient, start, str(placed), info.comments, annotations])


def file_hash(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise SourceError(f"Cannot read {path}: {error.strerror}.") from error


def _json_hash(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()
