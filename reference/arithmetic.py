"""The binary arithmetic coder (common.md, "Arithmetic coder")."""

from dataclasses import dataclass


@dataclass
class Context:
    chance: int = 32768
    count: int = 0


def fresh(count: int) -> list[Context]:
    return [Context() for _ in range(count)]


class ArithmeticReader:
    def __init__(self, data: bytes) -> None:
        self.range = 2**32
        self.code = int.from_bytes(data[:4].ljust(4, b"\0"), "big")
        self.rest = iter(data[4:])

    def bit(self, chance: int) -> int:
        """A bit whose probability of being 1 is `chance` / 65536."""
        split = (self.range >> 16) * chance
        if self.code < split:
            bit, self.range = 1, split
        else:
            bit, self.code, self.range = 0, self.code - split, self.range - split
        while self.range < 2**24:
            self.code = self.code * 256 + next(self.rest, 0)
            self.range *= 256
        return bit

    def plain(self, count: int) -> int:
        value = 0
        for _ in range(count):
            value = 2 * value + self.bit(32768)
        return value

    def adaptive(self, context: Context) -> int:
        bit = self.bit(context.chance)
        if bit:
            context.chance += (65535 - context.chance) // (context.count + 2)
        else:
            context.chance -= (context.chance - 1) // (context.count + 2)
        context.count = min(context.count + 1, 255)
        return bit

    def ones(self, contexts: list[Context]) -> int:
        """Read a bit under each context in turn until one is 0, and count the 1s."""
        count = 0
        while count < len(contexts) and self.adaptive(contexts[count]):
            count += 1
        return count

    def number(self, contexts: list[Context]) -> int:
        length = self.ones(contexts)
        return 2**length + self.plain(length) - 1
