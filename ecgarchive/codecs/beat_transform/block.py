"""The layout of a block, shared by the encoder and the decoder."""

from __future__ import annotations

import numpy as np

from ecgarchive.codecs.arithmetic import Bytes, Coder
from ecgarchive.codecs.beat_transform.bands import STEPS
from ecgarchive.codecs.beat_transform.beats import FINE_BITS, Window, code_beats, draw_beats
from ecgarchive.codecs.beat_transform.context import Grid, Integers
from ecgarchive.codecs.beat_transform.model import Section
from ecgarchive.codecs.beat_transform.odds import EVEN, code_index
from ecgarchive.errors import DamageError

STREAM = "coefficients"
MAX_BLOCK = 1 << 15


def most_beats(length: int, window: Window) -> int:
    return (length + 2 * window.length) // window.ramp


def code_header(
    coder: Coder,
    buffer: Bytes,
    section: Section,
    window: Window,
    length: int,
    notches: Integers,
    beats: Integers,
) -> Integers:
    """Write, or read into, each lead's notch and the table of beats. Returns the rows that are used."""
    for lead, centre in enumerate(section.centres.tolist()):
        notch = centre + code_index(coder, buffer, 32.0, EVEN, int(notches[lead]) - centre)
        if not 0 <= notch < STEPS.size:
            raise DamageError("A block of the transform codec has an impossible quantiser step.")
        notches[lead] = notch
    if len(section.classes) == 0:
        return beats[:0]
    grains = (length << FINE_BITS) // section.grain
    count = code_beats(coder, buffer, beats, section.classes, section.series, grains)
    if count < 0:
        raise DamageError("A block of the transform codec has an impossible number of beats.")
    return beats[:count]


def draw(section: Section, window: Window, length: int, beats: Integers) -> tuple[Grid, Integers]:
    """The signal that the beats predict, without the offsets, and each sample's place in its beat."""
    prediction = np.zeros((section.offsets.size, length))
    phases = draw_beats(
        beats, section.classes, section.shapes, section.grain, window.before, window.ramp, prediction
    )
    return prediction, phases
