"""Derives a record's rows from its files.

Commit, `reindex` and `verify` all use this, so they cannot differ.
"""

from __future__ import annotations

import copy
import json
import math
from contextlib import suppress
from datetime import datetime
from functools import reduce
from typing import Any

from ecgarchive.archive.catalog import beat_summary
from ecgarchive.archive.catalog.beat_summary import index_text
from ecgarchive.archive.catalog.custody import Custody, StoredFile
from ecgarchive.archive.parts.documents import Measures
from ecgarchive.archive.parts.part import Part, PartChannel
from ecgarchive.archive.storage.store import Store, sha256
from ecgarchive.errors import DamageError
from ecgarchive.index.beats import BeatRows
from ecgarchive.index.records import RecordRows, Row
from ecgarchive.measures import Errors
from ecgarchive.times import wall_microseconds, zone_seconds

UNKNOWN = "unknown"
"""The codec and format of a record none of whose containers can be read."""


class Projection:
    """Give it the containers, then the notes, in order.

    It goes on from `rows` and `beats` if they are given.
    """

    def __init__(
        self, custody: Custody, rows: RecordRows | None = None, beats: BeatRows | None = None
    ) -> None:
        self.rows = copy.deepcopy(rows) if rows else RecordRows(_blank_record(custody))
        self.beats = beats or BeatRows()
        self.unreadable: list[StoredFile] = []
        self.rows.record |= {
            "revision": custody.revision,
            "held": custody.held,
            "retain_until": custody.retain_until,
            "notes": json.dumps(custody.notes),
        }

    def add_container(self, file: StoredFile, part: Part | None) -> None:
        """A damaged container still gets its row, so that its stretch reads as damaged and never as a gap."""
        record, parts = self.rows.record, self.rows.parts
        gap = [[parts[-1]["stop"], file.start]] if parts and parts[-1]["stop"] < file.start else []
        row = {"position": len(parts), "file": file.name, "sha256": file.sha256, "size": file.size}
        row |= {"start": file.start, "stop": file.stop, "first_label": file.start, "last_label": file.stop}
        parts.append(row | {"content": "", "parameters": "[]"})
        record["stored_bytes"] += file.size
        record["duration"] = max(record["duration"], file.stop)
        with suppress(DamageError):
            if part is not None:
                # Read first, so that a part whose errors are unknown never shows as having none.
                measures = part.measures
                self._add_manifest(part, parts[-1])
                if measures:
                    self._add_measures(measures)
                self._add_annotations(part, parts[-1], gap)
                return
        self.unreadable.append(file)
        beat_summary.add_part(self.beats, [], [])

    def _add_manifest(self, part: Part, row: Row) -> None:
        record, manifest = self.rows.record, part.manifest
        if record["codec"] == UNKNOWN:
            bound = part.bound
            record |= bound.to_json() | {
                "max_error": None if bound.max_error is None else str(bound.max_error)
            }
            record |= {
                "exact": bound.is_exact,
                "codec": manifest["codec"],
                "format": manifest["input"]["format"],
            }
            record["id"] = manifest["record"]["name"] + record["suffix"]
            self._identify(manifest["record"])
            self.rows.channels = [
                _blank_channel(place, channel) for place, channel in enumerate(part.channels)
            ]
        record["source_bits"] += manifest["source_bits"]
        record["stream_bytes"] += part.container.stream_bytes
        row["content"] = manifest["input"]["content"][:32]
        row["parameters"] = json.dumps(
            [group["parameters"] for group in manifest["groups"]], separators=(",", ":")
        )
        for channel_row, channel in zip(self.rows.channels, part.channels, strict=True):
            if channel.info.length:
                _extend_channel(channel_row, channel)

    def _add_annotations(self, part: Part, row: Row, gap: list[list[int]]) -> None:
        annotators, blind = part.annotations
        row["first_label"], row["last_label"] = label_span(part) or (row["start"], row["stop"])
        beat_summary.add_part(self.beats, annotators, gap + blind)

    def _add_measures(self, measures: Measures) -> None:
        for row, measured in zip(self.rows.channels, measures.channels, strict=True):
            errors = reduce(Errors.joined, measured.spans, Errors(*json.loads(row["error_sums"] or "[]")))
            prd = errors.prd(self.rows.record["prd_kind"])
            row |= {"peak_error": errors.peak, "prd": prd if math.isfinite(prd) else None}
            row["error_sums"] = json.dumps(errors)

    def add_note(self, file: StoredFile, data: bytes | None) -> None:
        if data is not None and sha256(data) == file.sha256:
            self._identify(json.loads(data))
        else:
            self.unreadable.append(file)

    def _identify(self, fields: dict[str, Any]) -> None:
        record = self.rows.record
        if "patient" in fields:
            record["patient"] = fields["patient"]
        if fields.get("start") is not None:
            start = datetime.fromisoformat(fields["start"])
            record["start"] = fields["start"]
            record["start_wall"], record["zone_seconds"] = wall_microseconds(start), zone_seconds(start)


def label_span(part: Part) -> tuple[int, int] | None:
    """The microseconds of the part's first and last label, which may lie outside its samples."""
    with suppress(DamageError):
        annotators = [each for each in part.annotations[0] if len(each)]
        ends = [
            time
            for each in annotators
            for time in beat_summary.microseconds(each.tick[[0, -1]], each.rate).tolist()
        ]
        return (min(ends), max(ends)) if ends else None
    return None


def readable_part(store: Store, key: str, file: StoredFile) -> Part | None:
    try:
        return Part.open(store, key, file.name)
    except DamageError:
        return None


def project(store: Store, custody: Custody) -> Projection:
    projection = Projection(custody)
    for file in custody.containers:
        projection.add_container(file, readable_part(store, custody.key, file))
    for file in custody.notes:
        projection.add_note(file, store.read(file.name))
    return projection


def _blank_record(custody: Custody) -> Row:
    stored = int(datetime.fromisoformat(custody.stored_at).timestamp())
    return {
        "number": custody.number,
        "key": custody.key,
        "id": f"unreadable-{custody.key}",
        "suffix": custody.suffix,
        "stored_at": custody.stored_at,
        "format": UNKNOWN,
        "codec": UNKNOWN,
        "exact": False,
        "prd_kind": "mean",
        # Ingest decodes and hashes everything, so it counts as the first check.
        "hashed_at": stored,
        "verified_at": stored,
        **dict.fromkeys(("duration", "source_bits", "stream_bytes", "stored_bytes"), 0),
        **dict.fromkeys(("patient", "start", "start_wall", "zone_seconds", "max_error", "max_prd", "ratio")),
    }


def _blank_channel(position: int, channel: PartChannel) -> Row:
    info = channel.info
    return {
        "position": position,
        "name": index_text(info.name),
        "unit": index_text(info.unit),
        "rate": str(info.rate),
        "length": 0,
        "resolution": info.resolution,
        "marker": info.marker,
        "calibrations": json.dumps([[0, info.gain, info.baseline]]),
        "max_error": channel.max_error,
        "peak_error": 0,
        "prd": 0.0,
        "error_sums": None,
    }


def _extend_channel(row: Row, channel: PartChannel) -> None:
    row["length"] = channel.first + channel.info.length
    calibrations = json.loads(row["calibrations"])
    for first, *scale in channel.info.calibrations:
        if scale != calibrations[-1][1:]:
            calibrations.append([channel.first + first, *scale])
    row["calibrations"] = json.dumps(calibrations)
    if row["max_error"] is not None and channel.max_error is not None:
        row["max_error"] = max(row["max_error"], channel.max_error)
