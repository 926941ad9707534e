"""How each channel is coded within one section ("Section")."""

from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

from reference.basics import hold, require
from reference.predictive.beats import Beats, lay_track, read_beats, read_templates
from reference.predictive.reader import Reader

SETTINGS = (  # Name, least, most. A derived channel has only the first three.
    ("width", 1, 2**24),
    ("shape", 0, 2),
    ("shift", 0, 22),
    ("references", 0, 2**15 - 1),
    ("own_windows", 1, 4),
    ("centre", 0, 4),
    ("constant_gain", 0, 163),
    ("fast_gain", 0, 24),
    ("slow_gain", 0, 24),
    ("template_gain", 0, 150),
    ("neighbour_gain", 0, 28),
    ("usual_size", 0, 159),
    ("first_threshold", 0, 160),
    ("second_threshold", 0, 160),
)


@dataclass
class Derived:
    settings: dict[str, int]
    base: int
    pivot: int
    mix: list[int]
    grades: list[int]
    centres: list[int]


class Weights(NamedTuple):
    latest: int
    earlier: int
    taps: list[tuple[int, int, int]]
    """All but the first two: a weight, a channel, and a time from the sample's."""
    lean: int


@dataclass
class Predicted:
    settings: dict[str, int]
    base: int
    neighbour: int
    sets: dict[int, Weights]
    grades: list[int]
    track: dict[int, int]


def read_section(data: bytes, channels: int) -> list[Derived | Predicted]:
    reader = Reader(data)
    beats = read_beats(reader)
    plans: list[Derived | Predicted] = []
    last_of_kind: list[dict[str, int]] = [{}, {}]
    for channel in range(channels):
        derived, settings = reader.number(0, 1), {}
        for name, least, most in SETTINGS[:3] if derived else SETTINGS:
            last = last_of_kind[derived].get(name, 0)
            settings[name] = last + reader.number(least - last, most - last)
        last_of_kind[derived] = settings
        base = reader.number(-(2**44), 2**44)
        if derived:
            plans.append(read_mix(reader, settings, base, channel))
        else:
            plans.append(read_predictor(reader, settings, base, channel, beats))
    reader.finish()
    return plans


def read_mix(reader: Reader, settings: dict[str, int], base: int, channel: int) -> Derived:
    pivot = reader.number(0, 2**32)
    mix = reader.values(channel)
    require(all(abs(weight) <= 2**22 for weight in mix), "no weight of a mix is above 2**22")
    changes, moves = reader.values(16), reader.values(16)
    grades, centres, grade = [], [], 0
    for context in range(16):
        grade = hold(grade + changes[context], 0, 159)
        grades.append(grade)
        centres.append((moves[context] + (context % 8 + 1) // 2) % 5)
    return Derived(settings, base, pivot, mix, grades, centres)


def read_predictor(
    reader: Reader, settings: dict[str, int], base: int, channel: int, beats: Beats
) -> Predicted:
    others = [other for other in range(channel) if settings["references"] >> other & 1]
    require(
        len(others) <= 8 and settings["references"] >> channel == 0, "references are up to 8 earlier channels"
    )
    neighbour = channel - reader.number(0, channel)
    own = 2 + 16 * settings["own_windows"]
    places = [(channel, -lag) for lag in range(1, own + 1)]
    places += [(other, -(rank + 1) // 2 if rank % 2 else rank // 2) for rank in range(16) for other in others]
    sets = {}
    for which, threshold in enumerate((0, settings["first_threshold"], settings["second_threshold"])):
        if threshold < 160:
            shift = reader.number(0, 12)
            counts = reader.values(own) + reader.values(16 * len(others))
            weights = [hold(count << shift, -32767, 32767) for count in counts]
            taps = [(weight, *place) for weight, place in zip(weights[2:], places[2:], strict=True) if weight]
            sets[which] = Weights(
                weights[0], weights[1], taps, reader.number(0, 16) if settings["width"] > 1 else 0
            )
    lowest = reader.number(0, 159)
    moves = list(accumulate(reader.values(160 - lowest)))
    grades = [hold(grade + moves[max(grade - lowest, 0)], 0, 159) for grade in range(160)]
    return Predicted(settings, base, neighbour, sets, grades, lay_track(beats, read_templates(reader, beats)))
