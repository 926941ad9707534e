"""The limits of the format, and the rows of integers in which kernels keep a model."""

from __future__ import annotations

LONGEST_BLOCK = 1 << 14
LONGEST_SECTION = 1 << 18
LONGEST_TEMPLATE = 1 << 11
MOST_CLASSES = 8
MOST_BEATS = 1 << 12
MOST_SPLITS = 7
MOST_CORRECTIONS = 1 << 16
MOST_CHANNELS = 16
WIDEST_BIN = 1 << 24
"""Lattice points that one quantiser bin may hold."""
RESIDUAL_LIMIT = 1 << 40
"""Bounds a residual times its bin's width: past any prediction's miss, yet too small to overflow a state."""
MIX_LIMIT = 1 << 22
MIX_CONTEXTS = 16

FRACTION_BITS = 4
"""States and predictions count sixteenths of a lattice step."""
WEIGHT_BITS = 12
HISTORY_LIMIT = (1 << 15) - 1
NEAR_TAPS = 2
"""The latest values of the history, which are weighted singly: a vector load would wait for their stores."""
WINDOW = 16
"""Consecutive values of the history that are weighted in one step."""
LEAST_WINDOWS = 3
"""Always summed, if need be with weights of 0, because a loop would cost more."""
MOST_OWN_WINDOWS = 4
MOST_REFERENCES = 8
TAPS = NEAR_TAPS + WINDOW * (MOST_OWN_WINDOWS + MOST_REFERENCES)
"""A set of weights: the near taps, then the windows, each from its oldest value to its newest."""
SETS = 3
"""Sets of weights, for quiet, active and violent stretches."""
MARGIN = 80
"""Zeros on both sides of a block's history."""

# A lattice: value i is LOWEST + ((PHASE + i * STEP) >> PRECISION), plus a correction if CORRECTED is not -1.
LOWEST, TOP, PRECISION, STEP, PHASE, CORRECTED, LATTICE_FIELDS = range(7)

# A plan says how one channel is coded in one section. The fields from WIDTH to SECOND_THRESHOLD are stored as
# changes from an earlier channel's, within the limits below.
DERIVED, WIDTH, SHAPE, SHIFT, REFERENCES, OWN_WINDOWS, CENTRE = range(7)
CONSTANT_GAIN, FAST_GAIN, SLOW_GAIN, TEMPLATE_GAIN, NEIGHBOUR_GAIN, USUAL_SIZE = range(7, 13)
FIRST_THRESHOLD, SECOND_THRESHOLD, BASE, PIVOT, NEIGHBOUR, WINDOWS, STARTS = range(13, 20)
STORED_BY_KIND = (BASE, REFERENCES)
"""The first field that is not stored so, for a predicted and for a derived channel."""
LEAST_SETTINGS = (0, 1, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0)
MOST_SETTINGS = (1, WIDEST_BIN, 2, 22, 32767, MOST_OWN_WINDOWS, 4, 163, 24, 24, 150, 28, 159, 160, 160)
# From STARTS: where each of the WINDOWS starts in the history, relative to the sample being predicted.
LEANS = STARTS + MOST_OWN_WINDOWS + MOST_REFERENCES
"""For each set, sixteenths of the way from the centre of a bin to the prediction."""
MIX = LEANS + SETS
"""A derived channel's weight for each earlier channel."""
REACHABLE_GRADES = 208
"""Those past the last of the format's repeat it, which is quicker than a clamp at each sample."""
LAWS = MIX + MOST_CHANNELS
"""For each grade, or each context of a derived channel."""
SET_OF = LAWS + REACHABLE_GRADES
PLAN_FIELDS = SET_OF + REACHABLE_GRADES
