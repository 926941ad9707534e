"""The small things that all pages share: limits, damage and varints (common.md, "Varints")."""

from typing import TypeVar

LEAST, MOST = -(2**31), 2**31 - 1

Number = TypeVar("Number", int, float)


class FormatError(Exception):
    """The bytes are damaged, or are not format 1 of the codec `beat`."""


def require(condition: bool, rule: str) -> None:
    if not condition:
        raise FormatError(f"it is required that {rule}")


def hold(value: Number, least: Number, most: Number) -> Number:
    return min(max(value, least), most)


def unzigzag(number: int) -> int:
    return -(number + 1) // 2 if number % 2 else number // 2


class Cursor:
    """Reads whole bytes, front to back."""

    def __init__(self, data: bytes) -> None:
        self.data, self.at = data, 0

    @property
    def left(self) -> int:
        return len(self.data) - self.at

    def take(self, count: int) -> bytes:
        require(0 <= count <= self.left, "a field lies within its bytes")
        self.at += count
        return self.data[self.at - count : self.at]

    def little_endian(self, count: int) -> int:
        return int.from_bytes(self.take(count), "little")

    def varint(self) -> int:
        value = 0
        for place in range(9):
            [byte] = self.take(1)
            value |= (byte & 127) << (7 * place)
            if byte < 128:
                return value
        raise FormatError("it is required that a varint has at most nine bytes")

    def zigzag(self) -> int:
        return unzigzag(self.varint())
