"""CSV: a time column and a column for each channel, formatted by array operations for speed."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from ecgarchive.annotations import DETECTED
from ecgarchive.channels import Channel, ChannelInfo
from ecgarchive.errors import ExportError
from ecgarchive.formats.writers.job import Job, one_line, plain_decimal
from ecgarchive.formats.writers.staging import Staging

TIME_HEADING = "time [s]"
# A cell of text takes some ten times the memory of its sample.
_CHUNK_SAMPLES = 1 << 19
# A spreadsheet may split at semicolons too, whatever the quotes say.
_FORMULA = re.compile(r"""(^|[,;])(?=[\s"]*[-=+@＝＋－＠])""")


def write(job: Job, staging: Staging) -> None:
    with staging.main.open("w", encoding="utf-8", newline="") as stream:
        if job.bound:
            stream.write(f"# {harmless(job.bound).replace(chr(34), chr(39))}\n")
        write_table(job, stream)
    if any(len(annotations) and annotations.source != DETECTED for annotations in job.info.annotations):
        job.warn("CSV has no place for annotations; they are not written.")
    if job.digital:
        formulas = "; ".join(
            f"{channel.name} = (value - {plain_decimal(channel.baseline)}) / {plain_decimal(channel.gain)} "
            f"{channel.unit}".strip()
            for channel in job.info.channels
        )
        job.warn(f"CSV has no place for the calibration: {formulas}.")


def write_table(job: Job, stream: TextIO) -> None:
    channels = job.info.channels
    if not channels:
        raise ExportError("There are only annotations, which CSV cannot hold. Export as EDF, WFDB or NPZ.")
    csv.writer(stream, lineterminator="\n").writerow([TIME_HEADING, *headings(job)])
    stream.writelines(table_text(job))


def headings(job: Job) -> list[str]:
    named = (f"{c.name} [{c.unit}]" if c.unit and not job.digital else c.name for c in job.info.channels)
    return list(map(harmless, named))


def table_text(job: Job) -> Iterator[str]:
    """The rows, many at a time."""
    channels = job.info.channels
    for channel in channels:
        if job.digital and channel.recalibrations:
            job.warn(f"The calibration of {channel.name!r} changes, so its integers are not on one scale.")
    decimals = _time_decimals(channels, job.offset)
    # Rates that share few sampling times give rows that are mostly empty cells.
    samples = _CHUNK_SAMPLES // len({channel.rate for channel in channels})
    for start, _, pieces in job.chunks(job.lead_in, samples=samples):
        keys = [
            (info.rate, info.index_at(start), len(piece))
            for info, piece in zip(channels, pieces, strict=True)
        ]
        times = {key: _ticks(*key, job.offset, decimals) for key in set(keys)}
        ticks = times[keys[0]] if len(times) == 1 else np.unique(np.concatenate(list(times.values())))
        if not ticks.size:
            continue
        comma, newline = (np.full((ticks.size, 1), ord(mark), dtype=np.uint8) for mark in ",\n")
        blocks = [_time_cells(ticks, decimals)]
        for key, piece in zip(keys, pieces, strict=True):
            cells = _value_cells(piece, job.digital)
            if len(piece) < ticks.size:
                spread = np.zeros((ticks.size, cells.shape[1]), dtype=np.uint8)
                spread[np.searchsorted(ticks, times[key])] = cells
                cells = spread
            blocks += [comma, cells]
        # Cells are padded with NULs to one width, which go once the rows are laid side by side.
        yield np.hstack([*blocks, newline]).tobytes().translate(None, b"\0").decode("ascii")


def harmless(text: str) -> str:
    return _FORMULA.sub(r"\1'", one_line(text))


def _time_decimals(channels: tuple[ChannelInfo, ...], offset: Fraction) -> int:
    """As many as make every time exact, or else enough to place each within a thousandth of a sample."""
    steps = [offset, *(1 / channel.rate for channel in channels)]
    exact = (n for n in range(3, 10) if all((step * 10**n).denominator == 1 for step in steps))
    fastest = max(channel.rate for channel in channels)
    return next(exact, 6 if fastest <= 2000 else 9)


def _ticks(rate: Fraction, first: int, count: int, offset: Fraction, decimals: int) -> NDArray[np.int64]:
    # One division, so that an instant which two rates share gets the same float from both.
    seconds = (
        np.arange(first, first + count, dtype=np.float64) * float(rate.denominator) / float(rate.numerator)
    )
    whole, part = divmod(offset, 1)
    return np.rint((seconds + float(part)) * 10**decimals).astype(np.int64) + whole * 10**decimals


def _time_cells(ticks: NDArray[np.int64], decimals: int) -> NDArray[np.uint8]:
    rest = np.abs(ticks).astype(np.uint64)
    digits = max(len(str(rest.max())), decimals + 1)
    cells = np.zeros((digits + 2, ticks.size), dtype=np.uint8)
    cells[0, ticks < 0] = ord("-")
    cells[-decimals - 1] = ord(".")
    for place in range(digits):
        higher = rest // 10
        row = cells[-1 - place - (place >= decimals)]
        row[:] = rest - higher * 10
        row += ord("0")
        if place > decimals:
            row[rest == 0] = 0
        rest = higher
    return cells.T


def _value_cells(piece: Channel, digital: bool) -> NDArray[np.uint8]:
    """Each value that occurs is formatted once, as the shortest text that reads back exactly."""
    if not len(piece):
        return np.zeros((0, 1), dtype=np.uint8)
    values: NDArray[Any]
    low, high = int(piece.digital.min()), int(piece.digital.max())
    if piece.info.recalibrations and not digital:
        values, which = np.unique(piece.physical, return_inverse=True)
    else:
        if high - low < max(len(piece), 1 << 17):
            occurs = np.zeros(high - low + 1, dtype=bool)
            places = piece.digital - low
            occurs[places] = True
            values, which = np.flatnonzero(occurs) + low, (np.cumsum(occurs) - 1)[places]
        else:
            values, which = np.unique(piece.digital, return_inverse=True)
        if not digital:
            values = (values - piece.baseline) / piece.gain + 0.0
    texts = np.array([*map(repr, values.tolist()), ""], dtype=np.bytes_)
    which[~piece.valid] = len(values)
    return texts[which].view(np.uint8).reshape(len(piece), -1)
