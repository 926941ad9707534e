"""The frame of an SCP-ECG record: a table of pointers to sections, each with a CRC."""

from __future__ import annotations

import binascii
import struct
from pathlib import Path

from ecgarchive.errors import SourceError
from ecgarchive.formats.limits import MAX_SCP_BYTES

POINTERS, PATIENT, HUFFMAN, LEADS, COMPLEXES, REFERENCE_BEAT, RHYTHM, MEASUREMENTS, STATEMENTS = range(9)
LAST_STANDARD = 11
_SIGNAL_SECTIONS = (HUFFMAN, LEADS, COMPLEXES, REFERENCE_BEAT, RHYTHM)
_SECTION_HEADER = 16


def read_sections(path: Path, salvage: bool, warnings: list[str]) -> tuple[int, dict[int, bytes]]:
    """The protocol version in tenths, and the checked body of each section by its number."""
    size = path.stat().st_size
    if size > MAX_SCP_BYTES:
        raise SourceError(f"it has {size} bytes; the limit for SCP-ECG is {MAX_SCP_BYTES}.")
    record = path.read_bytes()
    promised, table_length, version = struct.unpack_from("<2xI4xIxB", record)
    if promised > size:
        lengths = f"header promises {promised} bytes, but the file holds {size}"
        if not salvage:
            raise SourceError(
                f"it is cut short: its {lengths}. Copy it again; --salvage helps if the waveforms are whole."
            )
        warnings.append(f"Salvaged: the {lengths}.")
    elif promised < size:
        warnings.append(f"{size - promised} bytes after the end of the record are not stored.")
    record = record[:promised]

    table = record[6 : 6 + table_length]
    if not _crc_holds(table):
        raise SourceError("its table of SCP-ECG sections fails its CRC. Copy the file again.")
    sections: dict[int, bytes] = {}
    seen, total = {POINTERS}, 0
    for position in range(_SECTION_HEADER, len(table) - 9, 10):
        number, length, index = struct.unpack_from("<HII", table, position)
        if number == POINTERS or length == 0 or index == 0:
            continue
        section = record[index - 1 : index - 1 + length]
        total += len(section)
        if number in seen or total > size:
            raise SourceError(f"SCP-ECG section {number} overlaps or repeats another.")
        seen.add(number)
        if len(section) == length and _crc_holds(section) and section[2:4] == number.to_bytes(2, "little"):
            sections[number] = section[_SECTION_HEADER:]
            continue
        fault = "is cut short" if len(section) < length else "fails its CRC"
        if number in _SIGNAL_SECTIONS:
            raise SourceError(
                f"SCP-ECG section {number} {fault}, so the samples cannot be trusted. Copy the file again."
            )
        # Makers frame their own sections as they like, so only the record's CRC speaks for those.
        if number > LAST_STANDARD and _crc_holds(record):
            sections[number] = section
        elif salvage:
            warnings.append(f"Salvaged: section {number} {fault} and is not stored.")
        else:
            raise SourceError(
                f"SCP-ECG section {number} {fault}. Copy the file again, or store the rest with --salvage."
            )
    if promised <= size and not _crc_holds(record):
        warnings.append("The CRC of the whole record is wrong; that of each stored section is right.")
    return version, sections


def _crc_holds(block: bytes) -> bool:
    stored = int.from_bytes(block[:2], "little")
    return len(block) >= _SECTION_HEADER and binascii.crc_hqx(block[2:], 0xFFFF) == stored
