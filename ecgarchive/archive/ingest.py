"""Stores a source as a new record, or as further parts of an old one."""

from __future__ import annotations

import json
import os
import secrets
from collections.abc import Callable
from dataclasses import asdict, replace
from datetime import datetime
from fractions import Fraction
from pathlib import Path
from typing import Any

from ecgarchive.archive.appending import Placement, place_after
from ecgarchive.archive.catalog.record import Record, custody_of, record_of
from ecgarchive.archive.details import keeps_exact
from ecgarchive.archive.parts.cutting import content_hash, file_hash, survey
from ecgarchive.archive.parts.documents import Stretch, merged, within
from ecgarchive.archive.parts.labelling import Labeller, around_events
from ecgarchive.archive.parts.sealing import Draft
from ecgarchive.archive.parts.writing import PartWriter
from ecgarchive.archive.repository import NewFiles, Repository, Transaction, is_plain_text
from ecgarchive.archive.request import LONGEST_ID, IngestRequest, unit_warnings
from ecgarchive.archive.storage.store import sha256
from ecgarchive.channels import Channel
from ecgarchive.codecs.registry import DEFAULT_CODEC
from ecgarchive.errors import DamageError, SourceError, UsageError
from ecgarchive.formats import open_source
from ecgarchive.index import records
from ecgarchive.recording import Source

Progress = Callable[[float], None]
"""Called with the share of the work that is done."""
_SURVEY_SHARE = 0.15


def ingest(
    repository: Repository,
    source: str | os.PathLike[str] | Source,
    request: IngestRequest,
    progress: Progress | None = None,
) -> Record:
    repository.prepare_to_write()
    if isinstance(source, str | os.PathLike):
        source = open_source(Path(source), request.reading)
    elif not hasattr(source, "info"):
        raise UsageError(f"A source is a path or an ecgarchive.Recording, not a {type(source).__name__}.")
    return _Ingest(repository, source, request, progress or (lambda done: None)).run()


class _Ingest:
    def __init__(
        self, repository: Repository, source: Source, request: IngestRequest, progress: Progress
    ) -> None:
        self.repository, self.source, self.request, self.progress = repository, source, request, progress
        start = request.placed_at
        self.info = info = replace(
            source.info,
            patient=request.patient or _as_id(source.info.patient or "") or None,
            start=start if isinstance(start, datetime) else source.info.start,
        )
        if not info.duration and not any(map(len, info.annotations)):
            raise SourceError(
                f"{info.name} has neither samples nor annotations, so there is nothing to store."
            )
        self.target = None if request.append_to is None else repository.record(request.append_to)
        self.name = request.record_id or _as_id(info.name) or "record"
        self.codec, self.bound = request.coding.codec or DEFAULT_CODEC, request.coding.bound
        if self.target:
            self._inherit(self.target)
        self.warnings = unit_warnings(self.bound, info.channels)

    def _inherit(self, target: Record) -> None:
        other_bound = self.bound.is_given and str(self.bound) != str(target.bound)
        if other_bound or self.request.coding.codec not in (None, target.codec):
            raise UsageError(
                f"A record has one codec and bound, and {target.id!r} has {target.codec}, {target.promise}. "
                "Leave those options out, or use `ecgarchive recompress` to change the whole record."
            )
        self.codec, self.bound = target.codec, target.bound
        self.name = target.id.removesuffix(custody_of(target).suffix)

    def run(self) -> Record:
        placement, refusal = Placement(Fraction(0), (0,) * len(self.info.channels)), None
        if self.target:
            try:
                placement = place_after(self.target, self.info, self.request.placed_at)
            except UsageError as error:
                # What has been appended once overlaps itself, and is skipped rather than refused.
                refusal = error
        self.survey = survey(self.source, placement.offset, lambda done: self.progress(done * _SURVEY_SHARE))
        placed = self.request.placed_at
        self.content = content_hash(
            self.info, self.survey.samples, placed if isinstance(placed, Fraction) else None
        )
        if stored := self._stored_already():
            return stored
        if refusal:
            raise refusal
        if not self.target:
            self._free_suffix()
        key = custody_of(self.target).key if self.target else secrets.token_hex(10)
        with self.repository.new_files(key) as files:
            writer = self._write_parts(files, key, placement)
            return self.repository.transact(lambda transaction: self._commit(transaction, files, key, writer))

    def _stored_already(self) -> Record | None:
        """A copy that is less faithful than the one now asked for does not count."""
        with self.repository.database.reading() as connection:
            found = records.with_content(connection, self.content[:32])
        wanted_id = self.request.append_to or self.request.record_id
        for record in map(record_of, found):
            if wanted_id in (None, record.id) and (record.bound.is_exact or self._same_loss(record)):
                self._check_intact(record)
                notice = (
                    f"The same content is already stored in record {record.id!r} ({record.codec}, "
                    f"{record.promise})."
                )
                if (record.codec, str(record.bound)) != (self.codec, str(self.bound)):
                    notice += " Use `recompress` to change that record, or --id to store a second copy."
                return replace(record, skipped=True, warnings=(notice,))
        return None

    def _same_loss(self, record: Record) -> bool:
        if record.bound != self.bound:
            return False
        wanted = [] if self.target else self._exact_stretches(Fraction(0))
        return not wanted or keeps_exact(self.repository, record, wanted)

    def _check_intact(self, record: Record) -> None:
        """Whoever is told that a file is stored may delete it."""
        for file in custody_of(record).containers:
            damaged = sha256(self.repository.store.read(file.name) or b"") != file.sha256
            if damaged and self.repository.keeps(custody_of(record).key, file):
                raise DamageError(
                    f"The same content is stored as record {record.id!r}, but that record is damaged. "
                    "Keep this "
                    "source. Run `ecgarchive repair`, or store it again under another --id."
                )

    def _free_suffix(self) -> str:
        if self.repository.rows("id", self.name) is None:
            return ""
        if self.request.record_id is not None:
            raise UsageError(f"There is a different record {self.name!r} already. Choose another --id.")
        suffix = f"-{self.content[:6]}"
        while self.repository.rows("id", self.name + suffix):
            suffix = f"-{secrets.token_hex(3)}"
        return suffix

    def _exact_stretches(self, offset: Fraction) -> list[Stretch]:
        coding, span = self.request.coding, (offset, offset + self.info.duration)
        stretches = coding.exact_stretches(self.target.start if self.target else self.info.start, span)
        if coding.keep_events:
            stretches += [
                (offset + start, offset + stop) for start, stop in around_events(self.info.annotations)
            ]
        return within(merged(stretches), span)

    def _write_parts(self, files: NewFiles, key: str, placement: Placement) -> PartWriter:
        info, stretches, offset = self.info, self.survey.stretches, placement.offset
        labeller = Labeller(info.annotations, offset)
        exact = self._exact_stretches(offset)
        if self.request.coding.keep_events and not around_events(info.annotations):
            self.warnings.append(
                "--keep-events kept nothing: no abnormal beat or change of rhythm is annotated."
            )
        self.warnings += [*placement.warnings, *dict.fromkeys(self.source.warnings)]
        owner = self.target or info
        identity: dict[str, Any] = {
            "key": key,
            "name": self.name,
            "patient": owner.patient,
        }
        identity["start"] = owner.start and owner.start.isoformat()
        described = {"format": info.format, "content": self.content}
        writer = PartWriter(
            files, "append" if self.target else "ingest", self.codec, self.bound, self.survey.bits
        )
        for number, pieces in enumerate(self.survey.parts(self.source)):
            start, stop = stretches[number]
            channels = [
                self._placed(position, piece, placement, start) for position, piece in enumerate(pieces)
            ]
            until = offset + stretches[number + 1][0] if number + 1 < len(stretches) else None
            annotations, beats = labeller.label(channels, until)
            documents = {"annotations": annotations} | (
                {"source": self._source_document(offset)} if number == 0 else {}
            )
            manifest = {"record": identity, "input": described | {"start": str(start), "stop": str(stop)}}
            # A second's margin, as channels of other rates begin and end a little apart.
            writer.add(
                Draft(
                    channels,
                    manifest,
                    documents,
                    beats,
                    within(exact, (offset + start - 1, offset + stop + 1)),
                )
            )
            self.progress(_SURVEY_SHARE + (1 - _SURVEY_SHARE) * (number + 1) / len(stretches))
            del pieces, channels
        return writer

    def _placed(self, position: int, piece: Channel, placement: Placement, start: Fraction) -> Channel:
        whole = self.info.channels[position]
        first = whole.index_at(start)
        info = whole.cut(first, first + len(piece))
        if self.target and info.marker is None:
            info = replace(info, marker=self.target.channels[position].marker)
        return Channel.of(info, piece.digital, piece.valid, placement.firsts[position] + first)

    def _source_document(self, offset: Fraction) -> dict[str, Any]:
        info, own = self.info, self.source.info
        options = {
            name: value
            for name, value in asdict(self.request.reading).items()
            if value is not None and value is not False
        }
        document = {
            "name": info.name,
            "format": info.format,
            "offset": str(offset),
            "patient": own.patient,
            "start": own.start and own.start.isoformat(),
            "comments": list(info.comments),
            "header": dict(info.header),
            "channels": [dict(channel.header) for channel in info.channels],
            "files": [{"name": path.name, "sha256": file_hash(path)} for path in info.files],
            "samples_sha256": self.survey.samples,
            "read_options": options,
            "warnings": self.warnings,
        }
        # Fractions, dates and NaNs that a header may hold are kept as text.
        return json.loads(json.dumps(document, default=str), parse_constant=str)

    def _commit(self, transaction: Transaction, files: NewFiles, key: str, writer: PartWriter) -> Record:
        if stored := self._stored_already():
            return stored
        if self.target:
            self.repository.require_unchanged(self.target)
            transaction.commit("append", files, record=key, **writer.logged())
        else:
            transaction.commit("ingest", files, record=key, suffix=self._free_suffix(), **writer.logged())
        return replace(self.repository.record_with_key(key), warnings=tuple(self.warnings))


def _as_id(text: str) -> str:
    """A name from a file, made fit to be an id. The source's own text is kept in the container."""
    return "".join(character if is_plain_text(character) else "_" for character in text.strip())[:LONGEST_ID]
