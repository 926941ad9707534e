"""Audits one record: from what was measured at ingest, or by measuring again against the original."""

from __future__ import annotations

from dataclasses import dataclass, field
from fractions import Fraction
from functools import reduce
from itertools import pairwise
from pathlib import Path
from typing import Any

from ecgarchive.archive.audit_results import SOURCE, STORED, Change, ChannelAudit, MinuteErrors, RecordAudit
from ecgarchive.archive.catalog.custody import StoredFile
from ecgarchive.archive.catalog.record import Record, custody_of, rows_of_record
from ecgarchive.archive.checking import sample_problems
from ecgarchive.archive.originals import open_original
from ecgarchive.archive.parts.cutting import survey
from ecgarchive.archive.parts.documents import ChannelMeasures, Spread, Stretch, merged
from ecgarchive.archive.parts.measuring import broken_bounds, broken_promises, measure_channels
from ecgarchive.archive.parts.part import Part, PartChannel
from ecgarchive.archive.problems import Problem
from ecgarchive.archive.repository import Repository
from ecgarchive.archive.storage.store import sha256
from ecgarchive.channels import Channel, ChannelInfo
from ecgarchive.errors import DamageError
from ecgarchive.measures import Errors, span_edges
from ecgarchive.recording import Source


@dataclass(frozen=True)
class AuditJob:
    record_id: str
    originals: tuple[Path | Source, ...] = ()
    """One for each file that the record was made from, or none."""


@dataclass
class _Tally:
    """One channel, over the parts so far."""

    info: ChannelInfo
    errors: Errors = field(default_factory=Errors)
    physical: float = 0.0
    minutes: list[MinuteErrors] = field(default_factory=list)
    fidelity: dict[str, Spread] = field(default_factory=dict)
    upper_limit: bool = False
    unchanged: bool = True
    within_bound: bool = True

    def add(self, channel: PartChannel, measured: ChannelMeasures, kind: str) -> None:
        info = channel.info
        self.errors = reduce(Errors.joined, measured.spans, self.errors)
        self.physical = max([self.physical, *(span.peak / info.least_gain for span in measured.spans)])
        times = (
            (span_edges(channel.first, info.length, info.rate) + channel.first) / float(info.rate)
        ).tolist()
        for ends, span in zip(pairwise(times), measured.spans, strict=True):
            if span.samples:
                self.minutes.append(MinuteErrors(*ends, span.peak, span.prd(kind)))
        for name, spread in measured.fidelity.items():
            self.fidelity[name] = self.fidelity[name].joined(spread) if name in self.fidelity else spread
        self.upper_limit |= measured.upper_limit

    def result(self, promised: int | None, kind: str) -> ChannelAudit:
        return ChannelAudit(
            name=self.info.name,
            unit=self.info.unit,
            max_error=promised,
            peak_error=self.errors.peak,
            peak_error_physical=self.physical,
            prd=self.errors.prd(kind),
            worst_prd=max((minute.prd for minute in self.minutes), default=0.0),
            upper_limit=self.upper_limit,
            unchanged=self.unchanged,
            within_bound=self.within_bound,
            fidelity={name: Change(spread.median, spread.worst) for name, spread in self.fidelity.items()},
            minutes=self.minutes,
        )


def audit_record(repository: Repository, job: AuditJob) -> RecordAudit:
    while True:
        try:
            record = repository.record(job.record_id)
        except DamageError as error:
            return RecordAudit(id=job.record_id, record=None, problems=[Problem(str(error), job.record_id)])
        result = _Auditor(repository, record, job.originals).run()
        # Containers that vanished because the record was just recompressed are no damage.
        if (
            result.ok
            or custody_of(repository.record(job.record_id)).containers == custody_of(record).containers
        ):
            return result


class _Auditor:
    def __init__(self, repository: Repository, record: Record, originals: tuple[Path | Source, ...]) -> None:
        self.repository, self.record, self.originals = repository, record, list(originals)
        self.method = SOURCE if originals else STORED
        self.tallies = [_Tally(info) for info in record.channels]
        self.problems: list[Problem] = []
        self.sources: list[dict[str, Any]] = []
        self.exact: list[Stretch] = []
        self.original: Source | None = None

    def run(self) -> RecordAudit:
        record, custody = self.record, custody_of(self.record)
        for file in custody.containers:
            try:
                data = self.repository.store.read(file.name)
                self._audit_part(
                    Part.in_memory(data, custody.key, file.name), file, sha256(data or b"") == file.sha256
                )
            except DamageError as error:
                self._fail(str(error), file, self.tallies)
                self.original = None
                for tally in self.tallies:
                    tally.unchanged = False
        wanted = record.bound.ratio
        if wanted is not None and record.ratio and record.ratio < wanted * (1 - 1e-12):
            self.problems.append(
                Problem(f"the ratio is {record.ratio:.4g} where {wanted:g} is promised", record.id)
            )
        promised = [row["max_error"] for row in rows_of_record(record).channels]
        return RecordAudit(
            id=record.id,
            record=record,
            method=self.method,
            channels=[
                tally.result(steps, record.bound.prd_kind)
                for tally, steps in zip(self.tallies, promised, strict=True)
            ],
            exact_regions=[(float(start), float(stop)) for start, stop in merged(self.exact)],
            sources=self.sources,
            containers=[{"name": file.name, "sha256": file.sha256} for file in custody.containers],
            problems=self.problems,
        )

    def _fail(self, message: str, file: StoredFile, tallies: list[_Tally]) -> None:
        self.problems.append(
            Problem.in_file(message, self.record.id, file, tuple(each.info.name for each in tallies))
        )
        for tally in tallies:
            tally.within_bound = False

    def _audit_part(self, part: Part, file: StoredFile, intact: bool) -> None:
        bound = self.record.bound
        if str(part.bound) != str(bound) or len(part.channels) != len(self.tallies):
            raise DamageError(f"the index promises {bound}, but the container {part.bound}")
        if document := part.container.document("source"):
            self.sources += document["files"]
            self.original = self._open_original(document) if self.originals else None
        damage = sample_problems(part, self.record.id, file)
        if not intact and not damage:
            self.problems.append(Problem.in_file("the file does not match its SHA-256", self.record.id, file))
        self.problems += damage
        for tally in self.tallies:
            if any(tally.info.name in problem.channels for problem in damage):
                tally.unchanged = tally.within_bound = False
        exact = part.measures.exact if part.measures else []
        self.exact += exact
        if self.original is not None and not damage:
            measured, faults = self._measure_again(self.original, part, exact)
        elif part.measures:
            measured = part.measures.channels
            pairs = zip(measured, part.channels, strict=True)
            faults = [broken_bounds(each.spans, bound.steps(channel.info), bound) for each, channel in pairs]
        else:
            measured = []
            unequal = [
                channel.source_sha256 != channel.decoded_sha256 or not bound.is_exact
                for channel in part.channels
            ]
            faults = [["is not exact, and its errors were not stored"] * each for each in unequal]
        for tally, channel, each in zip(self.tallies, part.channels, measured, strict=False):
            tally.add(channel, each, bound.prd_kind)
        for tally, found in zip(self.tallies, faults, strict=True):
            for fault in found:
                self._fail(f"the channel {fault}", file, [tally])

    def _open_original(self, document: dict[str, Any]) -> Source | None:
        """None where it is so unlike what was ingested that nothing can be measured."""
        original = open_original(self.originals.pop(0), document)
        if survey(original, Fraction(0)).samples != document["samples_sha256"]:
            message = f"the samples or calibration of {original.info.name} are not those that were ingested"
            self.problems.append(Problem(message, self.record.id))
        if [info.rate for info in original.info.channels] != [tally.info.rate for tally in self.tallies]:
            self.method = STORED
            return None
        return original

    def _measure_again(
        self, original: Source, part: Part, exact: list[Stretch]
    ) -> tuple[list[ChannelMeasures], list[list[str]]]:
        pieces = original.read(*(Fraction(part.manifest["input"][end]) for end in ("start", "stop")))
        decoded = part.decode()
        if list(map(len, pieces)) != list(map(len, decoded)):
            return [], [["has another length in the original"]] * len(decoded)
        sources = [
            Channel.of(ours.info, theirs.digital, theirs.valid, ours.first)
            for ours, theirs in zip(decoded, pieces, strict=True)
        ]
        bound = self.record.bound
        beats = None if bound.is_exact else part.detected_beats
        measured = measure_channels(sources, decoded, beats)
        triples = zip(sources, decoded, measured, strict=True)
        return measured, [
            broken_promises(source, result, each.spans, bound, exact) for source, result, each in triples
        ]
