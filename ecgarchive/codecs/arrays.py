"""Names for the kinds of array that the layer above the methods passes around."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
Integers = NDArray[np.int64]
Mask = NDArray[np.bool_]
Reals = NDArray[np.float64]
Samples = NDArray[np.int32]

widen = cast(Callable[[Any], int], np.int64)
"""To 64 bits inside a kernel. A constant passed through it does not make the callee compile again."""
