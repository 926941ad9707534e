"""The rANS entropy coder ("The reader")."""

from bisect import bisect_right

from reference.basics import hold, require, unzigzag
from reference.predictive.laws import first_slots, grade_of

ESCAPE = 255


class Reader:
    def __init__(self, data: bytes) -> None:
        odd = len(data) % 2
        self.state = data[0] if odd else 0
        self.words = [data[at] << 8 | data[at + 1] for at in range(odd, len(data), 2)][::-1]
        self.refill()
        self.refill()

    def refill(self) -> None:
        if self.state < 2**24 and self.words:
            self.state = self.state << 16 | self.words.pop()

    def bits(self, count: int) -> int:
        value = 0
        for done in range(0, count, 16):
            bits = min(count - done, 16)
            value |= (self.state % 2**bits) << done
            self.state >>= bits
            self.refill()
        return value

    def number(self, least: int, most: int) -> int:
        """A signed Exp-Golomb number."""
        length = 0
        while length < 46 and self.bits(1):
            length += 1
        number = unzigzag(2**length + self.bits(length) - 1)
        require(least <= number <= most, "a number lies within its range")
        return number

    def value(self, grade: int, shape: int, centre: int, limit: int) -> int:
        """One value under a law."""
        low_bits = max(grade - 36, 0) // 4
        firsts = first_slots(grade - 4 * low_bits, shape, centre)
        slot = self.state % 4096
        symbol = bisect_right(firsts, slot) - 1
        self.state = (firsts[symbol + 1] - firsts[symbol]) * (self.state >> 12) + slot - firsts[symbol]
        self.refill()
        high = symbol - 127
        if symbol == ESCAPE:
            high = self.number(-(limit >> low_bits) - 1, (limit >> low_bits) + 1)
        return hold((high << low_bits) + self.bits(low_bits) - (2**low_bits >> 1), -limit, limit)

    def values(self, most: int) -> list[int]:
        """Exactly `most` values; zeros at the end are not stored."""
        count = self.number(0, most)
        expected = 256 << self.number(0, 32) if count else 0
        values = []
        for _ in range(count):
            values.append(self.value(grade_of(expected + 24), 0, 2, 2**33))
            expected += (256 * abs(values[-1]) - expected) >> 2
        return values + [0] * (most - count)

    def finish(self) -> None:
        require(self.state == 0 and not self.words, "a reader ends with no word left and a state of 0")
