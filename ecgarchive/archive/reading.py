"""Reads windows and annotations, keeping records and the heads of containers open between calls."""

from __future__ import annotations

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, Generic, TypeVar

import numpy as np

from ecgarchive.annotations import Annotations
from ecgarchive.archive.catalog.custody import StoredFile
from ecgarchive.archive.catalog.projection import UNKNOWN
from ecgarchive.archive.catalog.record import Record, custody_of, rows_of_record
from ecgarchive.archive.details import REPAIR, label_counts, naming_damage
from ecgarchive.archive.parts.documents import Stretch
from ecgarchive.archive.parts.part import DamagedBlocks, Part
from ecgarchive.archive.repository import Repository, is_plain_text
from ecgarchive.archive.search import no_such_source
from ecgarchive.archive.window import ChannelChoice, Damage, Window, choose_channels
from ecgarchive.channels import Channel, ChannelInfo
from ecgarchive.errors import DamageError, NotFoundError, UsageError
from ecgarchive.index import records
from ecgarchive.times import MICROSECONDS, Time, format_seconds, seconds_into

Value = TypeVar("Value")
_OPEN_RECORDS, _OPEN_PARTS = 256, 128


class _Recent(Generic[Value]):
    """The most recently used values, for any number of threads."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._values: OrderedDict[Any, Value] = OrderedDict()

    def get(self, key: Any) -> Value | None:
        with self._lock:
            if key in self._values:
                self._values.move_to_end(key)
            return self._values.get(key)

    def put(self, key: Any, value: Value) -> Value:
        with self._lock:
            self._values[key] = value
            if len(self._values) > self._size:
                self._values.popitem(last=False)
        return value


class OpenRecord:
    """A record with its parts arranged for look-up by time."""

    def __init__(self, record: Record) -> None:
        rows, custody = rows_of_record(record), custody_of(record)
        self.record, self.seal, self.key, self.files = (
            record,
            rows.record["seal"],
            custody.key,
            custody.containers,
        )
        self._bounds = {
            name: np.array([row[name] for row in rows.parts])
            for name in ("start", "stop", "first_label", "last_label")
        }
        self.unindexed = {row["file"] for row in rows.parts if not row["content"]}
        """Containers that could not be read when the index was built, so that it lacks their lengths and
        gains.
        """
        known = max((channel.duration for channel in record.channels), default=Fraction(0))
        self.duration = (
            known if float(known) == record.duration else Fraction(rows.record["duration"], MICROSECONDS)
        )

    def files_between(self, start: Fraction, stop: Fraction) -> list[StoredFile]:
        first, last = math.floor(start * MICROSECONDS), math.ceil(stop * MICROSECONDS)
        return self._files((self._bounds["stop"] > first) & (self._bounds["start"] < last))

    def files_labelled(self, start: Fraction | None, stop: Fraction | None) -> list[StoredFile]:
        first = -math.inf if start is None else float(start * MICROSECONDS) - 1
        last = math.inf if stop is None else float(stop * MICROSECONDS) + 1
        return self._files((self._bounds["last_label"] >= first) & (self._bounds["first_label"] <= last))

    def _files(self, chosen: Any) -> list[StoredFile]:
        return [self.files[position] for position in chosen.nonzero()[0].tolist()]

    def ends(self, start: Time | None, stop: Time | None) -> tuple[Fraction | None, Fraction | None]:
        first, last = (
            None if time is None else seconds_into(self.record.start, time) for time in (start, stop)
        )
        if first is not None and last is not None and last <= first:
            raise UsageError(
                "The range must end after it begins, "
                f"not run from {format_seconds(first)} to {format_seconds(last)}."
            )
        return first, last

    def stretch(self, start: Time | None, stop: Time | None) -> Stretch:
        """The part of a range that lies inside the record."""
        first, last = self.ends(start, stop)
        if (first is not None and first >= self.duration and (first or self.duration)) or (
            last is not None and last <= 0
        ):
            record = self.record
            clock = (
                f", {record.start.isoformat()} to {record.stop.isoformat()}"
                if record.start and record.stop
                else ""
            )
            raise NotFoundError(
                f"The range lies outside record {record.id!r}, which runs from 0:00:00 to "
                f"{format_seconds(self.duration)} (0 to {record.duration:.10g} s{clock})."
            )
        return max(first or Fraction(0), Fraction(0)), self.duration if last is None else min(
            last, self.duration
        )


class Reader:
    """No decoded sample is kept: every read checks and decodes its blocks anew."""

    def __init__(self, repository: Repository) -> None:
        self.repository = repository
        self._records: _Recent[OpenRecord] = _Recent(_OPEN_RECORDS)
        self._parts: _Recent[Part] = _Recent(_OPEN_PARTS)

    def open(self, record_id: str) -> OpenRecord:
        """Asks the index each time, since another process may have changed or deleted the record."""
        opened = self._records.get(record_id) if is_plain_text(record_id) else None
        if opened is not None:
            with self.repository.database.reading(single=True) as connection:
                if records.seal_of(connection, record_id) == opened.seal:
                    return opened
        return self._records.put(record_id, OpenRecord(self.repository.record(record_id)))

    def with_record(self, record_id: str, work: Callable[[OpenRecord], Value]) -> Value:
        """A container that vanishes because its record was just recompressed is no damage."""
        opened = self.open(record_id)
        while True:
            try:
                return work(opened)
            except DamageError:
                if (again := self.open(record_id)).files == opened.files:
                    raise
                opened = again

    def part(self, opened: OpenRecord, file: StoredFile) -> Part:
        part = self._parts.get(file) or self._parts.put(
            file, Part.open(self.repository.store, opened.key, file.name)
        )
        if file.name in opened.unindexed:
            raise DamageError("its container was unreadable when the index was built")
        return part

    def window(
        self,
        opened: OpenRecord,
        start: Time | None,
        stop: Time | None,
        choice: ChannelChoice,
        mark_damage: bool,
    ) -> Window:
        if opened.record.codec == UNKNOWN:
            raise DamageError(f"No container of record {opened.record.id!r} can be read. {REPAIR}")
        stretch = opened.stretch(start, stop)
        positions = choose_channels(opened.record.channels, choice)
        channels, damaged = self.samples(opened, stretch, positions, mark_damage)
        return Window(opened.record, float(stretch[0]), float(stretch[1]), channels, tuple(damaged))

    def samples(
        self, opened: OpenRecord, stretch: Stretch, positions: Sequence[int], mark_damage: bool = False
    ) -> tuple[list[Channel], list[Damage]]:
        infos = opened.record.channels
        targets = {position: _Target(infos[position], *stretch) for position in positions}
        damaged: list[Damage] = []
        for file in opened.files_between(*stretch):
            try:
                with naming_damage(opened.record, file):
                    found = _read_part(self.part(opened, file), targets)
            except DamageError:
                if not mark_damage:
                    raise
                ends = (
                    max(file.start / MICROSECONDS, float(stretch[0])),
                    min(file.stop / MICROSECONDS, float(stretch[1])),
                )
                found = [Damage(target.info.name, *ends) for target in targets.values()]
            if found and not mark_damage:
                raise _block_damage(opened.record, found)
            damaged += found
        return [targets[position].channel() for position in positions], damaged

    def check(self, opened: OpenRecord, stretch: Stretch, positions: Sequence[int]) -> None:
        """Raise as `samples` would, having read only checksums where all is well."""
        infos = opened.record.channels
        for file in opened.files_between(*stretch):
            with naming_damage(opened.record, file):
                part = self.part(opened, file)
                targets = {position: _Target(infos[position], *stretch) for position in positions}
                found = _read_part(part, targets, decode=False)
            if found:
                raise _block_damage(opened.record, found)

    def annotations(
        self, opened: OpenRecord, start: Fraction | None, stop: Fraction | None
    ) -> dict[str, Annotations]:
        """Of every annotator with labels in a part that the range touches."""
        pieces: dict[str, list[Annotations]] = {}
        for file in opened.files_labelled(start, stop):
            with naming_damage(opened.record, file):
                for annotator in self.part(opened, file).annotations[0]:
                    pieces.setdefault(annotator.source, []).append(annotator.between(start, stop))
        return {source: Annotations.join(each) for source, each in pieces.items()}

    def annotator(
        self, opened: OpenRecord, source: str, start: Time | None, stop: Time | None
    ) -> Annotations:
        if opened.duration:
            opened.stretch(start, stop)
        found = self.annotations(opened, *opened.ends(start, stop))
        if source in found:
            return found[source]
        known = label_counts(self.repository, opened.record)
        if source not in known:
            raise no_such_source(opened.record, source, list(known))
        return Annotations(source, Fraction(1), np.zeros(0, np.int64), np.zeros(0, object))


class _Target:
    """One channel of a window, filled from the parts. What no part fills is a gap."""

    def __init__(self, info: ChannelInfo, start: Fraction, stop: Fraction) -> None:
        self.info, self.first, self.stop = info, info.index_at(start), info.index_at(stop)
        self._digital: Any = None
        self._valid: Any = None

    def _allocate(self) -> None:
        try:
            self._digital = np.full(self.stop - self.first, self.info.fill, dtype=np.int32)
            self._valid = np.zeros(self.stop - self.first, dtype=bool)
        except MemoryError:
            raise UsageError("The range does not fit in memory. Read it in pieces, or export it.") from None

    def put(self, first: int, digital: Any, valid: Any) -> None:
        if digital.size == self.stop - self.first:
            self._digital, self._valid = digital, valid
            return
        if self._digital is None:
            self._allocate()
        place = slice(first - self.first, first - self.first + digital.size)
        self._digital[place], self._valid[place] = digital, True if valid is None else valid

    def channel(self) -> Channel:
        if self._digital is None:
            self._allocate()
        return Channel.of(self.info.cut(self.first, self.stop), self._digital, self._valid, self.first)


def _block_damage(record: Record, found: list[Damage]) -> DamageError:
    names = ", ".join(dict.fromkeys(damage.channel for damage in found))
    start, stop = min(damage.start for damage in found), max(damage.stop for damage in found)
    return DamageError(
        f"Record {record.id!r} is damaged in {names} from {format_seconds(start)} to {format_seconds(stop)}: "
        f"a block fails its checksum. {REPAIR}"
    )


def _read_part(part: Part, targets: dict[int, _Target], decode: bool = True) -> list[Damage]:
    """Fills in what the part has for the targets, and returns what it could not."""
    damaged = []
    for group, members in enumerate(part.groups):
        wanted = [(row, targets[position]) for row, position in enumerate(members) if position in targets]
        if not wanted:
            continue
        extent = part.extent(group)
        first = max(extent[0], min(target.first for _, target in wanted))
        stop = min(extent[1], max(target.stop for _, target in wanted))
        runs = [(first, stop, False)] if first < stop else []
        while runs:
            first, stop, bad = runs.pop(0)
            if bad:
                damaged += [
                    Damage(t.info.name, float(first / t.info.rate), float(stop / t.info.rate))
                    for _, t in wanted
                ]
                continue
            try:
                blocks = part.blocks(group, first, stop)
            except DamagedBlocks as error:
                runs[:0] = error.runs
                continue
            if decode:
                samples, valid = part.decode_blocks(group, blocks, first, stop)
                for row, target in wanted:
                    target.put(first, samples[row], None if valid is None else valid[row])
    return damaged
