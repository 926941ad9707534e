"""A section's beats, their templates, and the track that they make ("Section" and "The track")."""

from itertools import accumulate
from typing import NamedTuple

from reference.basics import hold, require
from reference.predictive.laws import size_of
from reference.predictive.reader import Reader

DELAYS = ((0, 0, 0, 64, 0, 0), (1, -5, 17, 57, -8, 2), (2, -9, 39, 39, -9, 2), (2, -8, 57, 17, -5, 1))


class Beats(NamedTuple):
    class_count: int
    splits: int
    length: int
    peak: int
    quarters: list[int]
    classes: list[int]


def read_beats(reader: Reader) -> Beats:
    class_count = reader.number(0, 8)
    if not class_count:
        return Beats(0, 0, 0, 0, [], [])
    splits = reader.number(0, 7)
    length = reader.number(1, 2048 >> splits) << splits
    peak = reader.number(0, length)
    count = reader.number(1, 4096)
    first = reader.number(-(2**13), 2**20)
    gaps = list(accumulate(reader.values(count - 1)))
    require(all(gap >= 4 for gap in gaps), "beats lie at least a sample apart")
    classes = [2 * code if code >= 0 else -2 * code - 1 for code in reader.values(count)]
    require(max(classes) < class_count, "each beat's class exists")
    return Beats(class_count, splits, length, peak, list(accumulate(gaps, initial=first)), classes)


def read_templates(reader: Reader, beats: Beats) -> list[list[int]]:
    if not beats.class_count:
        return []
    first = reader.number(0, 160)
    grades = list(accumulate(reader.values(beats.splits), initial=first))
    return [read_template(reader, beats, grades) for _ in range(beats.class_count)]


def read_template(reader: Reader, beats: Beats, grades: list[int]) -> list[int]:
    coarser, counts = reader.number(0, 160), iter(reader.values(beats.length))
    work: dict[int, int] = {}

    def between(place: int, gap: int) -> int:
        near = work.get(place - gap, 0) + work.get(place + gap, 0)
        return 9 * near - work.get(place - 3 * gap, 0) - work.get(place + 3 * gap, 0)

    for band, grade in enumerate(grades):
        step, gap = size_of(hold(grade + coarser, 0, 63)), 1 << (beats.splits - band)
        places = range(gap, beats.length, 2 * gap) if band else range(0, beats.length, gap)
        for place in places:
            work[place] = next(counts) * step
        if band:
            for place in places:
                work[place - gap] -= (between(place - gap, gap) + 16) >> 5
            for place in places:
                work[place] += (between(place, gap) + 8) >> 4
    return [hold((work[place] + 8) >> 4, -32767, 32767) for place in range(beats.length)]


def lay_track(beats: Beats, templates: list[list[int]]) -> dict[int, int]:
    """The expected change at each time that a beat covers, counted from the start of the section."""
    track, starts = {}, [quarter >> 2 for quarter in beats.quarters]
    for beat, start in enumerate(starts):
        first, stop = start, start + beats.length
        if beat > 0:
            first = max(first, start + beats.peak - (3 * (start - starts[beat - 1]) >> 3))
        if beat + 1 < len(starts):
            following = starts[beat + 1]
            stop = min(stop, max(following, following + beats.peak - (3 * (following - start) >> 3)))
        padded = [0, 0, 0, *templates[beats.classes[beat]], 0, 0]
        for time in range(first, stop):
            taps = zip(DELAYS[beats.quarters[beat] % 4], padded[time - start : time - start + 6], strict=True)
            track[time] = (sum(weight * value for weight, value in taps) + 32) >> 6
    return track
