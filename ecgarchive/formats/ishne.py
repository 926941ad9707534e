"""ISHNE Holter files (Badilini 1998): a fixed header, free text, then interleaved 16-bit samples."""

from __future__ import annotations

import binascii
from datetime import datetime
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from ecgarchive.channels import Channel, ChannelInfo
from ecgarchive.errors import SourceError
from ecgarchive.formats.fields import check_extent
from ecgarchive.formats.leads import STANDARD_LEADS
from ecgarchive.formats.limits import MAX_HEADER_BYTES
from ecgarchive.formats.options import ReadOptions
from ecgarchive.formats.reading import naming, terminated_text
from ecgarchive.recording import RecordingInfo, Source

MAGIC = b"ISHNE1.0"
LEAD_FAULT = -32768
HEADER = np.dtype(
    [
        ("magic", "S8"),
        ("checksum", "<u2"),
        ("comment_bytes", "<i4"),
        ("samples", "<i4"),
        ("comment_offset", "<i4"),
        ("signal_offset", "<i4"),
        ("version", "<i2"),
        ("first_name", "S40"),
        ("last_name", "S40"),
        ("patient_id", "S20"),
        ("sex", "<i2"),
        ("race", "<i2"),
        ("birth_date", "<i2", 3),
        ("recording_date", "<i2", 3),
        ("file_date", "<i2", 3),
        ("start_time", "<i2", 3),
        ("leads", "<i2"),
        ("lead_codes", "<i2", 12),
        ("lead_quality", "<i2", 12),
        ("nanovolts", "<i2", 12),
        ("pacemaker", "<i2"),
        ("recorder", "S40"),
        ("rate", "<i2"),
        ("proprietor", "S80"),
        ("copyright", "S80"),
        ("reserved", "S88"),
    ]
)
_LEAD_NAMES = dict(enumerate(("X", "Y", "Z", *STANDARD_LEADS, "ES", "AS", "AI"), start=2))


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith(MAGIC)


def open_source(path: Path, options: ReadOptions) -> Source:
    with naming(path):
        return IshneSource(path, options)


class IshneSource:
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.warnings: list[str] = []
        self._path = path
        fields, comment = self._read_header()
        self._offset = fields["signal_offset"]
        self._frame_bytes = 2 * fields["leads"]
        length = self._settle_length(fields["samples"], options.salvage)
        check_extent(path, Fraction(fields["rate"]), length)
        self.info = RecordingInfo(
            name=path.stem,
            format="ishne",
            channels=tuple(self._describe(fields, lead, length) for lead in range(fields["leads"])),
            start=self._start(fields),
            patient=fields["patient_id"] or None,
            comments=tuple(comment.splitlines()),
            header=fields,
            files=(path,),
        )

    def read(self, start: Fraction, stop: Fraction) -> list[Channel]:
        channels = self.info.channels
        first = channels[0].index_at(start)
        last = max(first, channels[0].index_at(stop))
        with naming(self._path), self._path.open("rb") as file:
            file.seek(self._offset + first * self._frame_bytes)
            raw = file.read((last - first) * self._frame_bytes)
            if len(raw) != (last - first) * self._frame_bytes:
                raise SourceError("it became shorter while it was read. Ingest it again.")
        frames = np.frombuffer(raw, dtype="<i2").reshape(-1, len(channels))
        return [
            Channel.of(info.cut(first, last), samples.astype(np.int32), samples != LEAD_FAULT, first)
            for info, samples in zip(channels, frames.T, strict=True)
        ]

    def _read_header(self) -> tuple[dict[str, Any], str]:
        with self._path.open("rb") as file:
            fixed = file.read(HEADER.itemsize)
            if len(fixed) < HEADER.itemsize or not fixed.startswith(MAGIC):
                raise SourceError(f"it lacks a whole ISHNE header of {HEADER.itemsize} bytes.")
            record = np.frombuffer(fixed, dtype=HEADER)[0]
            fields: dict[str, Any] = {
                name: terminated_text(value) if isinstance(value, bytes) else np.asarray(value).tolist()
                for name, value in zip(HEADER.names or (), record.item(), strict=True)
            }
            size, offset = fields["comment_bytes"], fields["signal_offset"]
            if not 0 <= size <= offset - HEADER.itemsize <= MAX_HEADER_BYTES:
                raise SourceError(
                    f"its ISHNE header is damaged: {size} bytes of comment, and samples from byte {offset}."
                )
            variable = file.read(offset - HEADER.itemsize)
        if len(variable) < offset - HEADER.itemsize:
            raise SourceError(f"it ends inside its ISHNE header of {offset} bytes. Copy it again.")
        if not 1 <= fields["leads"] <= 12:
            raise SourceError(f"its header claims {fields['leads']} leads; ISHNE has 1 to 12.")
        # Writers differ on the byte order of the checksum, and many leave it 0.
        checksum = binascii.crc_hqx(fixed[10:] + variable, 0xFFFF).to_bytes(2, "little")
        if fixed[8:10] not in (checksum, checksum[::-1], b"\0\0"):
            self.warnings.append("The header's checksum is wrong: check the rate, calibration and patient.")
        return fields, terminated_text(variable[:size])

    def _settle_length(self, promised: int, salvage: bool) -> int:
        size = self._path.stat().st_size
        held, spare = divmod(size - self._offset, self._frame_bytes)
        if promised < 0:
            raise SourceError(f"its ISHNE header is damaged: it claims {promised} samples.")
        lengths = (
            f"header promises {promised} samples a lead ({self._offset + promised * self._frame_bytes} "
            f"bytes), but the file holds {held} ({size} bytes)"
        )
        if held == 0:
            raise SourceError(f"it has no samples: its {lengths}.")
        if held < promised:
            if not salvage:
                raise SourceError(
                    f"it is cut short: its {lengths}. Copy it again, or store what it has with --salvage."
                )
            self.warnings.append(f"Salvaged: the {lengths}; {promised - held} samples a lead are lost.")
        elif held > promised:
            self.warnings.append(f"The {lengths}; all of them are stored.")
        elif spare:
            self.warnings.append(f"{spare} bytes after the last sample are not stored.")
        return held

    def _describe(self, fields: dict[str, Any], lead: int, length: int) -> ChannelInfo:
        name = _LEAD_NAMES.get(fields["lead_codes"][lead], f"ECG{lead + 1}")
        nanovolts = fields["nanovolts"][lead]
        if nanovolts <= 0:
            self.warnings.append(f"Lead {name} states no amplitude resolution, so it has no unit.")
        return ChannelInfo(
            name=name,
            rate=Fraction(fields["rate"]),
            length=length,
            unit="mV" if nanovolts > 0 else "",
            gain=1e6 / nanovolts if nanovolts > 0 else 1.0,
            marker=LEAD_FAULT,
            header={"lead_code": fields["lead_codes"][lead], "quality": fields["lead_quality"][lead]},
        )

    def _start(self, fields: dict[str, Any]) -> datetime | None:
        day, month, year = fields["recording_date"]
        try:
            return datetime(year, month, day, *fields["start_time"])
        except ValueError:
            self.warnings.append("The header holds no valid start date and time.")
            return None
