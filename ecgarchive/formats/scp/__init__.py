"""SCP-ECG (EN 1064), versions 1 and 2, and the same sections of version 3."""

from __future__ import annotations

import struct
from pathlib import Path

from ecgarchive.errors import SourceError
from ecgarchive.formats.leads import channels_of
from ecgarchive.formats.options import ReadOptions
from ecgarchive.formats.reading import naming
from ecgarchive.formats.scp.fields import describe
from ecgarchive.formats.scp.sections import read_sections
from ecgarchive.formats.scp.signals import read_signals
from ecgarchive.recording import Recording, Source


def recognises(path: Path, head: bytes) -> bool:
    if len(head) < 32 or head[8:10] != b"\0\0":
        return False
    # Not every writer puts the name there; then the first pointer, from section 0 to itself, tells.
    length, number, pointed_length, index = struct.unpack_from("<I8xHII", head, 10)
    return head[16:22] == b"SCPECG" or (number, pointed_length, index) == (0, length, 7)


def open_source(path: Path, options: ReadOptions) -> Source:
    warnings: list[str] = []
    with naming(path):
        try:
            version, sections = read_sections(path, options.salvage, warnings)
            leads, complexes = read_signals(sections, version, warnings)
        except struct.error:
            raise SourceError("an SCP-ECG section is shorter than its own fields say.") from None
        channels = channels_of(path, leads)
        description = describe(sections, warnings)
        return Recording(
            channels,
            name=path.stem,
            format="scp",
            start=description.start,
            patient=description.header.get("patient_id") or None,
            comments=description.statements,
            header={"protocol_version": version, **description.header},
            annotations=[found for found in (complexes, description.spikes) if found],
            files=[path],
            warnings=warnings,
        )
