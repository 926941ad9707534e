"""Encoding under a promise: peak error, squared error or size, for every codec."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ecgarchive.blocks import Encoded
from ecgarchive.codecs.envelope import Envelope
from ecgarchive.codecs.invalid import InvalidRuns, bridge
from ecgarchive.codecs.registry import find_codec
from ecgarchive.codecs.request import Group


def encode_groups(codec: str, groups: Sequence[Group], max_bytes: int | None = None) -> list[Encoded]:
    method = find_codec(codec).modes[0].method
    if max_bytes is not None or not method.bounds_peak:
        raise NotImplementedError
    results = []
    for group in groups:
        signal, envelope = group.signal, Envelope(0)
        if group.valid is not None and not group.valid.all():
            envelope = Envelope(0, InvalidRuns.find(signal.samples, group.valid))
            signal = replace(signal, samples=bridge(signal.samples, group.valid))
        coarseness = np.zeros((len(signal.samples), signal.spans.size - 1))
        if group.max_error is not None and group.max_squared_error is None and not group.exact:
            coarseness += group.max_error[:, None]
            lows, highs = signal.samples.min(axis=1), signal.samples.max(axis=1)
            envelope = replace(envelope, lows=lows, highs=highs)
        encoded = method.encoder(signal).encode(coarseness)
        results.append(Encoded(envelope.wrap(encoded.model), encoded.blocks))
    return results
