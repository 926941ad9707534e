"""Windows of samples: their limits, their JSON, and files of them to download."""

from __future__ import annotations

import io
import re
import tempfile
import zipfile
from collections.abc import Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ecgarchive.archive.api import Archive
from ecgarchive.archive.catalog.record import Record
from ecgarchive.archive.window import Window, choose_channels
from ecgarchive.channels import Channel
from ecgarchive.display.traces import damaged_ranges
from ecgarchive.display.wording import bound_sentence
from ecgarchive.errors import UsageError
from ecgarchive.times import seconds_into

MAX_SECONDS, MAX_SAMPLES = 600, 2_000_000
_DEFAULT_SECONDS, _LONGEST_TIME = 10, 64
_EXTENSIONS = {"wfdb": "hea", "dicom": "dcm"}
_MEDIA = {
    "csv": "text/csv",
    "pdf": "application/pdf",
    "png": "image/png",
    "dicom": "application/dicom",
}


class TooMuchError(UsageError):
    """More was asked for than one request may hold."""


class Wanted(NamedTuple):
    record: str
    start: Fraction
    stop: Fraction
    channels: list[int]


def within_limits(record: Record, start: str, stop: str | None, channels: Sequence[str] | None) -> Wanted:
    """Refuses before anything is decoded. No `channels` means all; an empty list, none."""
    if max(len(start), len(stop or "")) > _LONGEST_TIME:
        raise UsageError(f"A time has at most {_LONGEST_TIME} characters.")
    first = seconds_into(record.start, start)
    last = max(first, Fraction(0)) + _DEFAULT_SECONDS if stop is None else seconds_into(record.start, stop)
    if max(abs(first), abs(last)) > 1e15:
        raise UsageError("That time lies beyond any record.")
    positions = list(dict.fromkeys(choose_channels(record.channels, channels)))
    seconds = min(float(last), record.duration) - max(float(first), 0)
    samples = seconds * sum(float(record.channels[position].rate) for position in positions)
    if seconds > MAX_SECONDS + 1e-6 or samples > MAX_SAMPLES:
        raise TooMuchError(
            f"A window holds at most {MAX_SECONDS} s and {MAX_SAMPLES:,} samples, and this one has "
            f"{seconds:,.0f} s and {samples:,.0f}. Ask for less, or use `ecgarchive export`."
        )
    return Wanted(record.id, first, last, positions)


def window_json(window: Window) -> dict[str, Any]:
    """In the form of `models.Window`, which is too slow to build for each sample."""
    return {
        "record": window.record.id,
        "start": window.start,
        "stop": window.stop,
        "exact": window.record.promise == "exact",
        "bound": bound_sentence(window.record),
        "channels": [_samples_json(window, channel) for channel in window],
    }


def _samples_json(window: Window, channel: Channel) -> dict[str, Any]:
    digital: Any = channel.digital
    if not channel.valid.all():
        digital = np.where(channel.valid, digital, np.array(None))
    return {
        "name": sendable(channel.name),
        "unit": sendable(channel.unit),
        "rate": float(channel.rate),
        "first": channel.first,
        "calibrations": [calibration._asdict() for calibration in channel.info.calibrations],
        "digital": digital.tolist(),
        "damaged": damaged_ranges(window, channel),
    }


def sendable(text: str) -> str:
    """UTF-8 has no form for the lone surrogates that undecodable text leaves."""
    return text.encode("utf-8", "backslashreplace").decode()


class Download(NamedTuple):
    name: str
    media: str
    content: bytes
    warnings: list[str]


def download_of(archive: Archive, wanted: Wanted, format: str, source: str | None) -> Download:
    """A format of several files comes as a ZIP. Names keep to characters that are safe everywhere."""
    stem = re.sub(r"[^A-Za-z0-9_]+", "_", wanted.record)[:40].strip("_") or "record"
    stem += f"_{max(int(wanted.start), 0)}s"
    with tempfile.TemporaryDirectory(prefix="ecgarchive-") as folder:
        path = Path(folder, f"{stem}.{_EXTENSIONS.get(format, format)}")
        if format in ("pdf", "png"):
            from ecgarchive.display.plot import write_plot

            plotted = write_plot(archive, wanted.record, path, *wanted[1:], source=source)
            files, warnings = [path], plotted.problems
        else:
            exported = archive.export(wanted.record, path, *wanted[1:], format=format)
            files, warnings = list(exported.files), exported.warnings
        warnings = [warning.replace(f"{folder}/", "") for warning in warnings]
        if len(files) == 1:
            return Download(
                path.name, _MEDIA.get(format, "application/octet-stream"), path.read_bytes(), warnings
            )
        packed = io.BytesIO()
        with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as bundle:
            for file in files:
                bundle.write(file, file.name)
        return Download(f"{stem}.zip", "application/zip", packed.getvalue(), warnings)
