"""Gives each part of a source its share of the imported annotations, and its detected beats."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np

from ecgarchive.annotations import DETECTED, NORMAL_LABEL, RHYTHM_LABEL, UNCLASSIFIED_LABEL, Annotations
from ecgarchive.archive.catalog.beat_summary import index_text, microseconds
from ecgarchive.archive.parts.documents import Stretch, pack_annotations
from ecgarchive.beats import detect_beats
from ecgarchive.channels import Channel, true_runs

_EVENT_REACH = 5
_RHYTHM_LABELS = (RHYTHM_LABEL, "[", "!", "]")
_REFRACTORY = Fraction(1, 5)


class Labeller:
    """Takes the parts in order. All times are the record's."""

    def __init__(self, imported: Sequence[Annotations], offset: Fraction) -> None:
        self.imported: list[Annotations] = []
        taken = {DETECTED}
        for annotator in imported:
            name = index_text(annotator.source)
            while name in taken:
                name += "-imported"
            taken.add(name)
            self.imported.append(replace(annotator, source=name).shifted(offset))
        self._given_until: Fraction | None = None
        self._last_beat: Fraction | None = None

    def label(
        self, channels: Sequence[Channel], until: Fraction | None
    ) -> tuple[dict[str, Any], Annotations | None]:
        """The part's document and its detected beats.

        It takes the labels up to `until`; the last takes all.
        """
        annotators = [annotator.between(self._given_until, until) for annotator in self.imported]
        self._given_until = until
        detection = detect_beats(channels) if channels else None
        if detection is None:
            return pack_annotations(annotators, _all_invalid(channels)), None
        rate = detection.rate
        first = next((channel.first for channel in channels if channel.rate == rate and len(channel)), None)
        if first is None:
            first = round(max(channel.first / channel.rate for channel in channels) * rate)
        ticks = detection.tick + first
        if self._last_beat is not None:
            # A beat on the cut may be seen from both sides.
            ticks = ticks[ticks >= math.ceil((self._last_beat + _REFRACTORY) * rate)]
        if ticks.size:
            self._last_beat = int(ticks[-1]) / rate
        beats = Annotations(DETECTED, rate, ticks, np.full(ticks.size, UNCLASSIFIED_LABEL, dtype=object))
        blind = microseconds(detection.blind + first, rate).tolist()
        return pack_annotations([*annotators, beats], blind), beats


def around_events(annotators: Sequence[Annotations]) -> list[Stretch]:
    """Ten seconds around each abnormal beat and change of rhythm, both ends included."""
    stretches = []
    for each in annotators:
        chosen = each.is_beat & (each.label != NORMAL_LABEL) | np.isin(each.label, _RHYTHM_LABELS)
        ticks = each.tick[chosen].tolist()
        stretches += [
            (tick / each.rate - _EVENT_REACH, (tick + 1) / each.rate + _EVENT_REACH) for tick in ticks
        ]
    return stretches


def _all_invalid(channels: Sequence[Channel]) -> list[list[int]]:
    """Where the fastest channels are all invalid."""
    leader = max(channels, key=len, default=None)
    if leader is None:
        return []
    seen = reduce(np.logical_or, (channel.valid for channel in channels if len(channel) == len(leader)))
    return microseconds(true_runs(~seen) + leader.first, leader.rate).tolist()
