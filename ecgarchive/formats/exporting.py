"""Writing a record or a window as a file."""

from __future__ import annotations

import importlib
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import TextIO

from ecgarchive.channels import exact_fraction
from ecgarchive.errors import UsageError
from ecgarchive.formats.writers.csv_file import write_table
from ecgarchive.formats.writers.job import Job
from ecgarchive.formats.writers.staging import staged
from ecgarchive.recording import Source

# Each format's extension, and the module and function that write it.
_WRITERS = {
    "wfdb": (".hea", "wfdb_files", "write"),
    "edf": (".edf", "edf_file", "write_edf"),
    "bdf": (".bdf", "edf_file", "write_bdf"),
    "dicom": (".dcm", "dicom_file", "write"),
    "csv": (".csv", "csv_file", "write"),
    "npz": (".npz", "npz_file", "write"),
}
EXPORT_FORMATS = tuple(_WRITERS)


@dataclass(frozen=True)
class Exported:
    files: tuple[Path, ...]
    """The one that names the recording first."""
    warnings: list[str]
    """What the format could not hold, and what was done about it."""


def export(
    source: Source,
    path: Path | str,
    *,
    format: str | None = None,
    bound: str | None = None,
    digital: bool = False,
    offset: Fraction = Fraction(0),
    lead_in: Fraction = Fraction(0),
    deidentify: bool = False,
    force: bool = False,
) -> Exported:
    """Write all of `source`, or nothing.

    `bound` is a sentence that states a lossy record's bound. `offset` is a window's place in its record,
    for time columns; `source.info.start` is the window's own start. CSV and NPZ leave out the first
    `lead_in` seconds, which the other formats need so that all channels begin together. `digital` leaves
    physical values out of CSV and NPZ; the other formats always hold integers.
    """
    path = Path(path)
    format = _format_of(path, format)
    if format == "wfdb" and path.name and not path.suffix:
        path = path.with_suffix(".hea")
    job = Job(source, bound, digital, exact_fraction(offset), lead_in)
    if deidentify:
        from ecgarchive.formats.writers.deidentify import Deidentified

        reduced = Deidentified(source)
        job.source, job.is_deidentified, job.warnings = reduced, True, list(reduced.warnings)
        job.bound = bound and reduced.without_names(bound)
    if lead_in and format not in ("csv", "npz"):
        job.warn(
            f"The file begins {float(lead_in):.6g} s early, at an instant when every channel has a sample."
        )
    _, module, function = _WRITERS[format]
    write = getattr(importlib.import_module(f"ecgarchive.formats.writers.{module}"), function)
    with staged(path, force) as staging:
        write(job, staging)
    return Exported(tuple(staging.files), job.warnings)


def write_csv(
    source: Source,
    text_stream: TextIO,
    *,
    digital: bool = False,
    offset: Fraction = Fraction(0),
    lead_in: Fraction = Fraction(0),
    bound: str | None = None,
) -> list[str]:
    """Write a plain table. Returns what it has no place for, the bound first, to be shown beside it."""
    job = Job(source, bound, digital, exact_fraction(offset), lead_in, warnings=[bound] if bound else [])
    write_table(job, text_stream)
    return job.warnings


def _format_of(path: Path, format: str | None) -> str:
    if format is not None:
        if format.lower() not in _WRITERS:
            raise UsageError(f"There is no format {format!r}. Choose from {', '.join(_WRITERS)}.")
        return format.lower()
    by_extension = {extension: name for name, (extension, _, _) in _WRITERS.items()}
    if path.suffix.lower() not in by_extension:
        raise UsageError(
            f"The name {path.name!r} does not tell a format. End it in one of {', '.join(by_extension)}."
        )
    return by_extension[path.suffix.lower()]
