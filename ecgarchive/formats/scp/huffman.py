"""The Huffman tables of SCP-ECG section 2, and the bit streams that they code."""

from __future__ import annotations

import struct
from typing import NamedTuple

from ecgarchive.errors import SourceError

_DEFAULT_TABLE = 19999


class Code(NamedTuple):
    value: int
    """The sample; for a switch, the number of the next table."""
    literal_bits: int = 0
    """If not 0, the sample follows the prefix in this many bits."""
    switches: bool = False


Table = dict[str, Code]
"""Codes by their prefix, written in "0" and "1"."""


def read_tables(section: bytes) -> list[Table]:
    (count,) = struct.unpack_from("<H", section)
    if count == _DEFAULT_TABLE:
        return [_default_table()]
    tables, position = [], 2
    for _ in range(count):
        (codes,) = struct.unpack_from("<H", section, position)
        position += 2
        table: Table = {}
        for _ in range(codes):
            prefix_bits, all_bits, mode, value, base = struct.unpack_from("<BBBhI", section, position)
            position += 9
            # The first bit of the stream is the lowest of the stored code.
            prefix = f"{base:032b}"[::-1][:prefix_bits]
            literal_bits = all_bits - prefix_bits
            if not (1 <= prefix_bits <= 32 and 0 <= literal_bits <= 32 and mode <= 1) or prefix in table:
                raise SourceError("its Huffman table has a malformed or repeated code.")
            if mode == 0 and not 1 <= value <= count:
                raise SourceError(f"its Huffman table switches to table {value}, which is not there.")
            table[prefix] = Code(value, literal_bits, mode == 0)
        if any(prefix[:length] in table for prefix in table for length in range(1, len(prefix))):
            raise SourceError("its Huffman table is ambiguous: one code begins with another.")
        tables.append(table)
    return tables


def _default_table() -> Table:
    table = {"0": Code(0), "1111111110": Code(0, 8), "1111111111": Code(0, 16)}
    for size in range(1, 9):
        table["1" * size + "00"] = Code(size)
        table["1" * size + "01"] = Code(-size)
    return table


def decode(stream: bytes, count: int, tables: list[Table]) -> list[int]:
    """Up to `count` values; fewer if the stream ends."""
    bits = bin(int.from_bytes(b"\x01" + stream, "big"))[3:]
    values: list[int] = []
    table, position = tables[0], 0
    while len(values) < count:
        for stop in range(position + 1, position + 33):
            code = table.get(bits[position:stop])
            if code is not None:
                break
        if stop + (code.literal_bits if code else 0) > len(bits):
            break
        if code is None:
            raise SourceError("its samples hold a code that is not in its Huffman table.")
        position = stop + code.literal_bits
        if code.switches:
            table = tables[code.value - 1]
        elif code.literal_bits:
            values.append(int(bits[stop:position], 2) - (int(bits[stop]) << code.literal_bits))
        else:
            values.append(code.value)
    return values
