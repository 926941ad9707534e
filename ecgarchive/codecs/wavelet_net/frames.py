"""One channel of one block, and the samples that it stands for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ecgarchive.channels import INT32_MAX, INT32_MIN
from ecgarchive.codecs.wavelet_net.morlet import Integers, Points, network_output, step_of

LONGEST_FRAME = 1 << 14
PLAIN, SHORT_BLEND, LONG_BLEND, SAMPLES = range(4)
"""The kinds of frame: a network with no, 3 or 8 samples blended at each end, or no network."""
BLENDS = {
    PLAIN: np.zeros(0),
    SHORT_BLEND: np.array([214, 125, 51]) / 256,
    LONG_BLEND: np.array([244, 212, 168, 121, 79, 47, 26, 13]) / 256,
}
"""The weights of equations 9 and 10 for γ = ln 5 and γ = ln 20."""
EDGE_STEP = 0.25
"""Of the frame's step."""
NO_POINTS = np.zeros((0, 3), dtype=np.int32)
NO_VALUES = np.zeros(0, dtype=np.int64)


class Frame(NamedTuple):
    kind: int
    offset: int
    step_code: int = 0
    points: Points = NO_POINTS
    values: Integers = NO_VALUES
    """Quantised: all the samples, or how far the edge samples lie from the network's output."""


def most_atoms(size: int) -> int:
    return size // 4


def edge_places(kind: int, size: int) -> Integers:
    """From the first sample inwards, then from the last."""
    inwards = np.arange(BLENDS[kind].size)
    return np.concatenate((inwards, size - 1 - inwards))


def render(frame: Frame, size: int) -> NDArray[np.int32]:
    step = step_of(frame.step_code)
    if frame.kind == SAMPLES:
        output = frame.values * step
    else:
        output = network_output(frame.points, step, size)
        if frame.kind != PLAIN:
            corrections = frame.values * (EDGE_STEP * step)
            output[edge_places(frame.kind, size)] += np.tile(BLENDS[frame.kind], 2) * corrections
    return np.clip(np.floor(output + 0.5) + frame.offset, INT32_MIN, INT32_MAX).astype(np.int32)
