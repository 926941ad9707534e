"""WFDB records. Where a calibration changes, the record is written in segments."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Callable
from fractions import Fraction
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from ecgarchive.channels import INT32_MAX, ChannelInfo, common_rate
from ecgarchive.errors import ExportError, UsageError
from ecgarchive.formats.fields import written_rate
from ecgarchive.formats.wfdb_annotations import annotation_candidates, is_annotation_file
from ecgarchive.formats.wfdb_header import EXACT_BASELINE, FORMAT_BITS, NO_FILE
from ecgarchive.formats.writers.job import (
    Contents,
    Job,
    interleave,
    little_endian,
    one_line,
    plain_decimal,
)
from ecgarchive.formats.writers.staging import Staging
from ecgarchive.formats.writers.wfdb_annotations import write_annotations

_MAX_FRAME_SAMPLES = 1 << 20
# The WFDB library reads lines of up to 255 bytes.
_COMMENT_BYTES = 250


def write(job: Job, staging: Staging) -> None:
    if not re.fullmatch(r"[-\w]+", staging.target.stem, re.ASCII) or staging.target.suffix.lower() != ".hea":
        raise UsageError(
            f"{staging.target.name!r} is no name for a WFDB header. "
            "Use letters, digits, _ and -, followed by .hea."
        )
    record = _Record(job, staging)
    write_annotations(job, staging, record.rate)
    record.write()
    for path in annotation_candidates(staging.target):
        if path not in staging.files and is_annotation_file(path):
            job.warn(f"{path.name} was there before, and will be read as annotations of this record.")


class _Record:
    def __init__(self, job: Job, staging: Staging) -> None:
        self._job, self._staging, self._name = job, staging, staging.target.stem
        self._channels = channels = job.info.channels
        self.rate = common_rate(channels) if channels else Fraction(250)
        self._counts = [int(channel.rate / self.rate) for channel in channels]
        if sum(self._counts) > _MAX_FRAME_SAMPLES:
            raise ExportError(
                "The channels' rates share no frame rate that WFDB can use. "
                "Export the channels of one rate at a time, or as NPZ."
            )
        self._frames = math.ceil(job.info.duration * self.rate)
        if written_rate(plain_decimal(self.rate)) != self.rate:
            job.warn(f"The frame rate {self.rate} Hz is written as {plain_decimal(self.rate)}.")
        self._format = 16

    def write(self) -> None:
        job, edges = self._job, self._segment_edges()
        names = [self._name] if len(edges) == 2 else [f"{self._name}_{n:04d}" for n in range(1, len(edges))]
        if self._channels and not self._frames:
            raise ExportError("There are no samples to write.")
        # Every name is claimed before the samples are read, so that a clash shows at once.
        signal_files = [self._staging.add(f"{name}.dat") for name in names if self._channels]
        headers = [self._staging.add(f"{name}.hea") for name in names if name != self._name]
        found = job.survey()
        self._format = _choose_format(self._channels, found)
        for channel, contents, count in zip(self._channels, found, self._counts, strict=True):
            job.warn_of_new_marker(channel, contents, _marker(self._format))
            job.warn_of_padding(channel, self._frames * count, "since WFDB signals end with the same frame")
        bodies: list[list[str]] = []
        for path, (first, stop) in zip(signal_files, pairwise(edges), strict=False):
            with path.open("wb") as file:
                firsts, sums = self._write_samples(file.write, first, stop)
            bodies.append(self._signal_lines(path.name, self._format, first, firsts, sums))
        if not headers:
            lines = [
                self._record_line(self._name, self._frames) + self._clock(),
                *(bodies[0] if bodies else []),
            ]
        else:
            lines = [self._record_line(f"{self._name}/{len(names) + 1}", self._frames) + self._clock()]
            lines.append(f"{self._name}_layout 0")
            zeros = [0] * len(self._channels)
            layout = [
                self._record_line(f"{self._name}_layout", 0),
                *self._signal_lines(NO_FILE, 0, 0, zeros, zeros),
            ]
            self._staging.add(f"{self._name}_layout.hea").write_bytes(_text(layout))
            for name, header, body, (first, stop) in zip(
                names, headers, bodies, pairwise(edges), strict=True
            ):
                header.write_bytes(_text([self._record_line(name, stop - first), *body]))
                lines.append(f"{name} {stop - first}")
        self._staging.main.write_bytes(_text(lines + self._comments()))

    def _segment_edges(self) -> list[int]:
        edges = {0}
        for channel, count in zip(self._channels, self._counts, strict=True):
            for change in channel.recalibrations:
                if change.first % count:
                    raise ExportError(
                        f"The calibration of {channel.name!r} changes within a frame, "
                        "which WFDB cannot hold. Export that channel alone, or as NPZ."
                    )
                edges.add(change.first // count)
        return [*sorted(edges), self._frames]

    def _write_samples(
        self, write: Callable[[bytes], object], first: int, stop: int
    ) -> tuple[list[int], list[int]]:
        """Returns each signal's first value and its checksum."""
        marker, starts = _marker(self._format), np.cumsum([0, *self._counts[:-1]])
        firsts: list[int] = []
        sums = np.zeros(len(self._counts), dtype=np.int64)
        # Two frames at a time, as format 212 packs pairs of samples.
        for start, end, pieces in self._job.chunks(first / self.rate, stop / self.rate, unit=2 / self.rate):
            columns = [np.where(piece.valid, piece.digital, np.int32(marker)) for piece in pieces]
            frames = int((end - start) * self.rate)
            table = interleave(columns, self._counts, frames, marker)
            firsts = firsts or table[0, starts].tolist()
            sums += [
                int(values.sum(dtype=np.int64)) + marker * (frames * count - values.size)
                for values, count in zip(columns, self._counts, strict=True)
            ]
            sums %= 65536
            write(_pack(table, self._format))
        return firsts, ((sums ^ 32768) - 32768).tolist()

    def _record_line(self, name: str, frames: int) -> str:
        return f"{name} {len(self._channels)} {plain_decimal(self.rate)} {frames}"

    def _clock(self) -> str:
        day, clock = self._job.clock("WFDB")
        return (f" {clock.isoformat()}" if clock else "") + (f" {day:%d/%m}/{day.year:04d}" if day else "")

    def _signal_lines(
        self, file: str, format: int, frame: int, firsts: list[int], sums: list[int]
    ) -> list[str]:
        lines, remarks = [], []
        for index, (channel, count) in enumerate(zip(self._channels, self._counts, strict=True)):
            current = channel.cut(frame * count, frame * count)
            baseline = round(current.baseline)
            if abs(baseline) > INT32_MAX:
                raise ExportError(f"The baseline of {channel.name!r} is too large for WFDB. Export as NPZ.")
            if baseline != current.baseline:
                remarks.append(f"# {EXACT_BASELINE.format(index)}{float(current.baseline)!r}")
                if abs(baseline - current.baseline) > 1e-6:
                    self._job.warn(
                        f"WFDB baselines are whole numbers: {current.baseline:.10g} of {channel.name!r} is "
                        f"written as {baseline}, and exactly in a comment."
                    )
            zero = channel.header.get("adc_zero")
            fields = (
                file,
                f"{format}x{count}" if count > 1 else format,
                f"{plain_decimal(current.gain)}({baseline})/{self._unit(channel)}",
                min(channel.resolution, FORMAT_BITS[self._format]),
                zero if isinstance(zero, int) else 0,
                firsts[index],
                sums[index],
                0,
                self._job.fitted(channel.name, 100, "name"),
            )
            lines.append(" ".join(map(str, fields)))
        return lines + remarks

    def _unit(self, channel: ChannelInfo) -> str:
        # With no unit, WFDB would assume mV.
        unit = self._job.fitted(channel.unit, 20, "unit") or "NU"
        if (allowed := re.sub(r"[^-\w^?%/]", "_", unit)) != unit:
            self._job.warn(f"The unit {unit!r} is written as {allowed!r}.")
        return allowed

    def _comments(self) -> list[str]:
        info, lines = self._job.info, []
        patient = [f"Patient: {info.patient}"] if info.patient else []
        for comment in (*info.comments, *patient, *filter(None, [self._job.bound])):
            text = one_line(comment)
            width = _COMMENT_BYTES if text.isascii() else _COMMENT_BYTES // 3
            fits = len(text.encode()) <= _COMMENT_BYTES
            lines += [f"# {line}" for line in ([text] if fits else textwrap.wrap(text, width))]
        return lines


def _text(lines: list[str]) -> bytes:
    return "".join(f"{line}\n" for line in lines).encode()


def _marker(format: int) -> int:
    return -(1 << FORMAT_BITS[format] - 1)


def _choose_format(channels: tuple[ChannelInfo, ...], found: list[Contents]) -> int:
    """The source's own where the marker of invalid samples shows it, or else the narrowest usual one."""
    markers = {channel.marker for channel in channels}
    own = [format for format in (80, 212, 24, 32) if markers == {_marker(format)}]
    for format in (*own, 16, 24, 32):
        if all(contents.fits(_marker(format) + 1, -_marker(format) - 1) for contents in found):
            return format
    raise ExportError(f"A valid sample is {_marker(32)}, which WFDB keeps for invalid ones. Export as NPZ.")


def _pack(table: NDArray[np.int32], format: int) -> bytes:
    if format == 80:
        return (table + 128).astype(np.uint8).tobytes()
    if format != 212:
        return little_endian(table, format // 8).tobytes()
    pairs = np.pad(table.reshape(-1), (0, table.size % 2)).reshape(-1, 2)
    packed = np.empty((len(pairs), 3), dtype=np.uint8)
    packed[:, 0], packed[:, 2] = pairs[:, 0], pairs[:, 1]
    packed[:, 1] = (pairs[:, 0] >> 8 & 15) | (pairs[:, 1] >> 4 & 240)
    return packed.tobytes()[: math.ceil(table.size * 1.5)]
