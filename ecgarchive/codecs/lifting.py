"""The 9/7 wavelet transform by lifting (Daubechies and Sweldens 1998), for any length.

Ends are mirrored about the end samples, so n samples give exactly n coefficients. The bands are scaled to be
nearly orthonormal and lie coarsest first. Only adds and multiplies are used, in a fixed order.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ecgarchive.jit import kernel

Values = NDArray[np.float64]

_PREDICT_1 = -1.586134342059924
_UPDATE_1 = -0.052980118572961
_PREDICT_2 = 0.882911075530934
_UPDATE_2 = 0.443506852043971
_GAIN = 1.149604398860241
_INVERSE_GAIN = 0.869864451624782


@kernel(_nrt=False)
def low_length(length: int, levels: int) -> int:
    """The size of the low band after `levels` levels. That level's details run from here to the next size."""
    return (length + (1 << levels) - 1) >> levels


@kernel(_nrt=False)
def _lift_pair(bands: Values, length: int, predict: float, update: float) -> None:
    """Add to each odd sample `predict` times its even neighbours, then the reverse with `update`.

    The even samples come first in `bands`, the odd ones after them. A weight of 0 skips its step.
    """
    evens, odds = (length + 1) >> 1, length >> 1
    if predict != 0.0:
        for place in range(odds):
            bands[evens + place] += predict * (bands[place] + bands[min(place + 1, evens - 1)])
    if update != 0.0:
        for place in range(evens):
            bands[place] += update * (bands[evens + max(place - 1, 0)] + bands[evens + min(place, odds - 1)])


@kernel(_nrt=False)
def forward_97(values: Values, levels: int, scratch: Values) -> None:
    """Replace samples by coefficients. `scratch` is at least as long. A band of one value is not split."""
    for level in range(levels):
        length = low_length(values.size, level)
        if length < 2:
            break
        evens = (length + 1) >> 1
        for place in range(length):
            scratch[(place >> 1) + (place & 1) * evens] = values[place]
        _lift_pair(scratch, length, _PREDICT_1, _UPDATE_1)
        _lift_pair(scratch, length, _PREDICT_2, _UPDATE_2)
        for place in range(length):
            values[place] = scratch[place] * (_GAIN if place < evens else _INVERSE_GAIN)


@kernel(_nrt=False)
def inverse_97(values: Values, levels: int, scratch: Values) -> None:
    """Undo `forward_97`, in place."""
    for level in range(levels - 1, -1, -1):
        length = low_length(values.size, level)
        if length < 2:
            continue
        evens = (length + 1) >> 1
        for place in range(length):
            scratch[place] = values[place] * (_INVERSE_GAIN if place < evens else _GAIN)
        _lift_pair(scratch, length, 0.0, -_UPDATE_2)
        _lift_pair(scratch, length, -_PREDICT_2, -_UPDATE_1)
        _lift_pair(scratch, length, -_PREDICT_1, 0.0)
        for place in range(length):
            values[place] = scratch[(place >> 1) + (place & 1) * evens]
