"""All leads of a shape or of a block's residual, band by band ("Bands")."""

from reference.arithmetic import fresh
from reference.basics import hold
from reference.transform.reader import Reader
from reference.transform.values import FIRST_WEIGHTS, neighbour_clue, parent_clue, read_values
from reference.transform.wavelet import forward, inverse, size_at

Leads = list[list[float]]


def step_of(notch: int) -> float:
    return ((64 + notch % 64) << (notch // 64)) / 2**30


def bands_of(length: int, levels: int) -> list[tuple[int, slice]]:
    """Each band's level and coefficients."""
    details = [
        (level, slice(size_at(level, length), size_at(level - 1, length))) for level in range(levels, 0, -1)
    ]
    return [(levels, slice(0, size_at(levels, length))), *details]


def change_gains(reader: Reader, gains: list[int]) -> None:
    zeros = reader.plain(4)
    expectation = 2 ** reader.plain(3) if len(gains) > 1 else 6
    for other in range(len(gains)):
        gains[other] += hold(reader.index(expectation), -(2**25), 2**25) << zeros


def resonate(values: list[int], one: int, two: int) -> list[float]:
    """Add to each value its prediction from the last two results."""
    results = [0.0, 0.0]
    for value in values:
        result = value + ((one / 16) * results[-1] + (two / 16) * results[-2])
        results.append(0.0 if abs(result) < 2.0**-20 else hold(result, -(2.0**48), 2.0**48))
    return results[2:]


def read_bands(reader: Reader, levels: int, notches: list[int], guide: Leads, phase: list[int]) -> Leads:
    length = len(phase)
    changed, others = fresh(levels + 1), [0.0] * length
    news: Leads = []
    results = []
    for lead, step in enumerate(map(step_of, notches)):
        guide_bands = forward([value * (1 / step) for value in guide[lead]], levels)
        weights, gains, empty, prior = list(FIRST_WEIGHTS), [0] * lead, 0, 0.0
        parent: list[int] = []
        coefficients = [0.0] * length
        news.append([0.0] * length)
        for band, (level, span) in enumerate(bands_of(length, levels)):
            if lead > 0 and reader.adaptive(changed[band]):
                change_gains(reader, gains)
            count = span.stop - span.start
            if count == 0:
                parent = []
                continue
            empty = reader.bit(57344 if empty else 8192)
            one, two, values = 0, 0, [0] * count
            if not empty:
                if reader.bit(8192):
                    one = reader.plain(6) - 32
                    two = reader.plain(5) - 16
                elif band == 0:
                    one = 13
                if band == 0:
                    prior = 2.0 ** reader.plain(4)
                middles = (min(((2 * place + 1) << level) >> 1, length - 1) for place in range(count))
                slots = [min(phase[time] >> level, count - 1) for time in middles]
                clues = (
                    parent_clue(parent, count),
                    neighbour_clue(others[span], 0.5),
                    neighbour_clue(guide_bands[span], 0.6),
                )
                values = read_values(reader, weights, prior, slots, clues)
            parent = values if band > 0 else []
            prior = 0.55 * (float(sum(map(abs, values))) / count) + 0.07
            for place, (value, result) in enumerate(
                zip(values, resonate(values, one, two), strict=True), span.start
            ):
                others[place] = abs(value) + 0.9 * others[place]
                coefficients[place] = news[lead][place] = result * step
                for other, gain in enumerate(gains):
                    coefficients[place] += (gain / 4096) * news[other][place]
        results.append(inverse(coefficients, levels))
    return results
