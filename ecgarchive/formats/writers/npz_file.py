"""NumPy's .npz, with plain arrays only, so that it loads without pickle."""

from __future__ import annotations

import zipfile
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecgarchive.formats.writers.job import Job
from ecgarchive.formats.writers.staging import Staging
from ecgarchive.times import clock_at

_COPY_BYTES = 1 << 19
_SAMPLE_TYPES = {"digital": np.int32, "valid": np.bool_, "physical": np.float64}


def write(job: Job, staging: Staging) -> None:
    kinds = ("digital", "valid") if job.digital else tuple(_SAMPLE_TYPES)
    # A zip file takes one array after another, while the channels arrive side by side.
    for _, _, pieces in job.chunks(job.lead_in):
        for index, piece in enumerate(pieces):
            for kind in kinds:
                with (staging.scratch / f"{kind}_{index}").open("ab") as spool:
                    spool.write(np.ascontiguousarray(getattr(piece, kind), _SAMPLE_TYPES[kind]).data)
    with zipfile.ZipFile(staging.main, "w") as archive:
        for name, array in _descriptions(job).items():
            _add(archive, name, array.dtype, array.shape, [array.tobytes()])
        for index, channel in enumerate(job.info.channels):
            length = channel.length - channel.index_at(job.lead_in)
            for kind in kinds:
                blocks = _drain(staging.scratch / f"{kind}_{index}") if length else ()
                _add(archive, f"{kind}_{index}", np.dtype(_SAMPLE_TYPES[kind]), (length,), blocks)
        for index, annotator in enumerate(job.info.annotations):
            columns: dict[str, NDArray[Any]] = {**annotator.columns}
            del columns["tick"]
            columns["time"] = annotator.time + float(job.offset)
            columns["duration"] = annotator.duration / float(annotator.rate)
            for name, column in columns.items():
                dtype = (
                    np.dtype(f"U{max([1, *map(len, column)])}") if column.dtype == object else column.dtype
                )
                step = max(_COPY_BYTES // dtype.itemsize, 1)
                blocks = (
                    column[at : at + step].astype(dtype).tobytes() for at in range(0, len(column), step)
                )
                _add(archive, f"annotation_{name}_{index}", dtype, column.shape, blocks)


def _descriptions(job: Job) -> dict[str, NDArray[Any]]:
    info, start = job.info, clock_at(job.info.start, job.lead_in)
    firsts = [channel.index_at(job.lead_in) for channel in info.channels]
    channels = [
        channel.cut(first, channel.length) for channel, first in zip(info.channels, firsts, strict=True)
    ]
    arrays: dict[str, Any] = {
        "record": info.name,
        "start": start.isoformat() if start else "",
        "offset": float(job.offset + job.lead_in),
        "offsets": [
            float(job.offset + first / each.rate) for first, each in zip(firsts, channels, strict=True)
        ],
        "patient": info.patient or "",
        "bound": job.bound or "",
        "comments": np.array(info.comments, dtype=np.str_),
        "names": np.array([channel.name for channel in channels], dtype=np.str_),
        "units": np.array([channel.unit for channel in channels], dtype=np.str_),
        "rates": [float(channel.rate) for channel in channels],
        "exact_rates": np.array([str(channel.rate) for channel in channels], dtype=np.str_),
        "gains": [float(channel.gain) for channel in channels],
        "baselines": [float(channel.baseline) for channel in channels],
        "annotators": np.array([annotations.source for annotations in info.annotations], dtype=np.str_),
    }
    for index, channel in enumerate(channels):
        if channel.recalibrations:
            arrays[f"calibrations_{index}"] = np.array(channel.calibrations, dtype=np.float64)
    return {name: np.asarray(value) for name, value in arrays.items()}


def _drain(spool: Path) -> Iterator[bytes]:
    with spool.open("rb") as file:
        yield from iter(partial(file.read, _COPY_BYTES), b"")
    spool.unlink()


def _add(
    archive: zipfile.ZipFile, name: str, dtype: np.dtype[Any], shape: tuple[int, ...], blocks: Iterable[bytes]
) -> None:
    # ZipInfo's own date is 1980, so the same samples give the same file.
    with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as entry:
        np.lib.format.write_array_header_1_0(
            entry, {"descr": dtype.str, "fortran_order": False, "shape": shape}
        )
        for block in blocks:
            entry.write(block)
