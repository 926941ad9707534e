"""The limits of the format, and the rows of integers in which kernels keep a model."""

from __future__ import annotations

LONGEST_BLOCK = 1 << 14
LONGEST_SECTION = 1 << 18
LONGEST_TEMPLATE = 1 << 11
MOST_CLASSES = 8
MOST_BEATS = 1 << 12
MOST_SPLITS = 7
MOST_CORRECTIONS = 1 << 16
WIDEST_BIN = 1 << 24
"""Lattice points that one quantiser bin may hold."""
RESIDUAL_LIMIT = 1 << 36
"""Bounds a residual times its bin's width, so that no bytes can make the state overflow."""

FRACTION_BITS = 4
"""States and predictions count sixteenths of a lattice step."""
WEIGHT_BITS = 12
HISTORY_LIMIT = (1 << 15) - 1
NEAR_TAPS = 2
"""The latest values of the history, which are weighted singly: a vector load would wait for their stores."""
MOST_OWN_WINDOWS = 4
MOST_REFERENCES = 8
TAPS = NEAR_TAPS + 16 * (MOST_OWN_WINDOWS + MOST_REFERENCES)
MARGIN = 80
"""Zeros on both sides of a block's history."""
SETS = 3
"""Sets of weights, for quiet, active and violent stretches."""
MIX_CONTEXTS = 16

# A lattice: value i is LOWEST + ((PHASE + i * STEP) >> PRECISION), plus a correction if CORRECTED is not -1.
LOWEST, TOP, PRECISION, STEP, PHASE, CORRECTED, LATTICE_FIELDS = range(7)

# A channel's settings in one section. Those after DERIVED are stored as changes, within the limits below.
DERIVED, WIDTH, SHAPE, SHIFT, REFERENCES, OWN_WINDOWS, CENTRE = range(7)
CONSTANT_GAIN, FAST_GAIN, SLOW_GAIN, TEMPLATE_GAIN, NEIGHBOUR_GAIN, USUAL_SIZE = range(7, 13)
FIRST_THRESHOLD, SECOND_THRESHOLD, BASE, PIVOT, NEIGHBOUR, FIELDS = range(13, 19)
STORED_BY_KIND = (BASE, REFERENCES)
"""The first setting that is not stored so, for a predicted and for a derived channel."""
LEAST_SETTINGS = (0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0)
MOST_SETTINGS = (
    1,
    WIDEST_BIN,
    2,
    22,
    (1 << 15) - 1,
    MOST_OWN_WINDOWS,
    4,
    163,
    36,
    36,
    150,
    36,
    159,
    160,
    160,
)
