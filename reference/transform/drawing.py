"""The prediction that a block's beats make ("Drawing the beats")."""

from math import prod

from reference.transform.bands import Leads
from reference.transform.beats import Beat
from reference.transform.model import Section


def taps_for(sixteenths: int) -> list[float]:
    """Lagrange interpolation through six samples."""
    place = 1 - sixteenths / 16
    return [
        prod(place - (other - 2) for other in range(6) if other != tap)
        / prod(tap - other for other in range(6) if other != tap)
        for tap in range(6)
    ]


def shape_of(beat: Beat, lead: int) -> list[float]:
    shape = beat.kind.shapes[0][lead]
    for weight, factor in zip(beat.weights, beat.kind.shapes[1:], strict=True):
        shape = [value + weight * change for value, change in zip(shape, factor[lead], strict=True)]
    return shape


def draw_beats(beats: list[Beat], section: Section, length: int) -> tuple[Leads, list[int]]:
    """The prediction for each lead, and each sample's phase."""
    prediction, phase, ramp = [[0.0] * length for _ in section.offsets], [0] * length, section.ramp
    for number, beat in enumerate(beats):
        origin = beat.peak - section.before
        start, stop = origin, origin + section.rate
        if number > 0:
            start = max(start, beat.peak - ((7 * (beat.peak - beats[number - 1].peak)) >> 4))
        if number + 1 < len(beats):
            following = beats[number + 1].peak
            stop = min(stop, following - min(section.before, (7 * (following - beat.peak)) >> 4) + ramp)
        taps = taps_for(beat.sixteenths)
        for lead, row in enumerate(prediction):
            padded = [0.0, 0.0, 0.0, *shape_of(beat, lead), 0.0, 0.0]
            for time in range(max(start, 0), min(stop, length)):
                value = 0.0
                for place, tap in enumerate(taps, time - origin):
                    value += tap * padded[place]
                row[time] += min(1, (min(time - start, stop - 1 - time) + 0.5) / ramp) * value
                phase[time] = time - origin
    return prediction, phase
