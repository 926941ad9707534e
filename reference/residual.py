"""Corrections to what a method decoded (common.md, "Residual layer")."""

from typing import NamedTuple

from reference.arithmetic import ArithmeticReader, Context, fresh
from reference.basics import hold

CHUNK = 16


class Limits(NamedTuple):
    low: int
    high: int
    marker: int


def class_of(size: int, tolerance: int) -> int:
    return (size > tolerance + 4) + (size > 4 * tolerance + 16)


class ResidualLayer:
    """One block of the stream `residual`. Give it the live channels in order."""

    def __init__(self, data: bytes) -> None:
        self.reader = ArithmeticReader(data)
        self.tolerance, self.length, self.escape = fresh(40), fresh(40), fresh(40)
        self.moved, self.upwards = Context(), Context()
        self.quiet, self.sign = fresh(3), fresh(3)
        self.nonzero = [fresh(3) for _ in range(9)]
        self.magnitude = [fresh(8) for _ in range(9)]

    def correct(self, base: list[int], valid: list[bool], limits: Limits) -> list[int]:
        if self.reader.plain(1):
            return base
        samples: list[int] = []
        while len(samples) < len(base):
            tolerance = self.reader.number(self.tolerance) - 1
            span = slice(len(samples), len(samples) + (self.reader.number(self.length) or len(base)))
            if 0 <= tolerance < 2**32:
                samples += self.read_segment(base[span], valid[span], limits, tolerance)
            else:
                pairs = zip(base[span], valid[span], strict=True)
                samples += [self.avoid_marker(sample, limits) if flag else sample for sample, flag in pairs]
        return samples

    def read_segment(self, base: list[int], valid: list[bool], limits: Limits, tolerance: int) -> list[int]:
        """A segment that is not idle."""
        first_weight = second_weight = 0
        if tolerance == 0:
            first_weight = self.reader.plain(6) - 32
            second_weight = self.reader.plain(5) - 16
        activity = index = latest = earlier = quiet = 0
        samples = list(base)
        for time, sample in enumerate(base):
            if time % CHUNK == 0:
                chunk, quiet = base[time : time + CHUNK], 0
                if activity == 0:
                    quiet = self.reader.adaptive(
                        self.quiet[class_of((max(chunk) - min(chunk)) >> 1, tolerance)]
                    )
                if quiet:
                    latest = earlier = 0
            if not valid[time]:
                continue
            if not quiet:
                slope = abs(base[min(time + 1, len(base) - 1)] - base[max(time - 1, 0)])
                index = self.read_index(activity, class_of(slope, tolerance), index)
                activity += (64 * abs(index) - activity) >> 3
                sample += (first_weight * latest + second_weight * earlier + 8) >> 4
                sample = hold(sample + index * (2 * tolerance + 1), limits.low, limits.high)
                earlier, latest = latest, sample - base[time]
            samples[time] = self.avoid_marker(sample, limits)
        return samples

    def read_index(self, activity: int, slope: int, previous: int) -> int:
        level, shift = min(activity.bit_length(), 8), max(activity.bit_length() - 8, 0)
        if not self.reader.adaptive(self.nonzero[level][slope]):
            return 0
        negative = self.reader.adaptive(self.sign[0 if previous == 0 else 1 if previous > 0 else 2])
        high = self.reader.ones(self.magnitude[level])
        if high == 8:
            high += self.reader.number(self.escape)
        size = 1 + (min(high, 2**36 >> shift) << shift) + self.reader.plain(shift)
        return -size if negative else size

    def avoid_marker(self, sample: int, limits: Limits) -> int:
        if sample == limits.marker and self.reader.adaptive(self.moved):
            return hold(sample + (1 if self.reader.adaptive(self.upwards) else -1), limits.low, limits.high)
        return sample
