"""Audits records, finding each one's original among the files given."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

from ecgarchive.archive.audit_record import AuditJob, audit_record
from ecgarchive.archive.audit_results import Audit, RecordAudit
from ecgarchive.archive.details import source_documents
from ecgarchive.archive.parts.cutting import file_hash
from ecgarchive.archive.problems import Problem
from ecgarchive.archive.repository import Repository
from ecgarchive.archive.verify import Counter, Verification, listed_records, read_history
from ecgarchive.archive.workers import Workers
from ecgarchive.errors import ArchiveError, DamageError, NotFoundError, SourceError
from ecgarchive.formats import discover
from ecgarchive.recording import Source
from ecgarchive.times import now

Original = str | os.PathLike[str] | Source


class _Originals:
    def __init__(self, given: Sequence[Original]) -> None:
        paths = [Path(each) for each in given if isinstance(each, str | os.PathLike)]
        for path in paths:
            if not (path.exists() or path.with_name(path.name + ".hea").exists()):
                raise SourceError(f"{path} does not exist.")
        self.all: list[Path | Source] = [each for each in given if not isinstance(each, str | os.PathLike)]
        self.all += [found.path for found in discover(paths) if found.skipped is None]
        self.named_outright = not any(path.is_dir() for path in paths)
        self._by_name: dict[str, list[Path | Source]] = defaultdict(list)
        for each in self.all:
            self._by_name[each.stem if isinstance(each, Path) else each.info.name].append(each)

    @cached_property
    def _by_hash(self) -> dict[str, Path]:
        return {file_hash(each): each for each in self.all if isinstance(each, Path) and each.is_file()}

    def of(self, document: dict[str, Any]) -> Path | Source | None:
        """By name and content; else by content, for a renamed file; else by name, for an altered one."""
        wanted = document["files"][0] if document["files"] else {"name": "", "sha256": ""}
        named = self._by_name.get(Path(wanted["name"]).stem or document["name"], [])
        for each in named:
            if not isinstance(each, Path) or (each.is_file() and file_hash(each) == wanted["sha256"]):
                return each
        same_kind = (
            each for each in named if isinstance(each, Path) and each.name in (wanted["name"], each.stem)
        )
        return self._by_hash.get(wanted["sha256"]) or next(same_kind, None)


def audit(
    repository: Repository,
    record_ids: Sequence[str],
    against: Sequence[Original],
    workers: Workers,
    progress: Counter | None = None,
) -> Audit:
    log = Verification(quick=True)
    history = read_history(repository, log)
    listed = {row["key"]: row["id"] for row in listed_records(repository, record_ids)}
    if not record_ids:
        history.read(repository.head().number)
        lost = [key for key in history.records if key not in listed and not repository.rows("key", key)]
        log.problems += [Problem("the record is in the log but not in the index", f"<{key}>") for key in lost]
    ids = list(listed.values())
    jobs = (
        _with_originals(repository, ids, _Originals(against), bool(record_ids), log.notes)
        if against
        else None
    )
    results: dict[str, RecordAudit] = {}
    for job, result in workers.run(repository, audit_record, jobs or map(AuditJob, ids)):
        if isinstance(result, NotFoundError) and not record_ids:
            continue
        if isinstance(result, ArchiveError):
            raise result
        results[job.record_id] = result
        if progress:
            progress(len(results), len(ids))
    audited = [results[record_id] for record_id in ids if record_id in results]
    head = history.scan.head
    return Audit(
        time=now(),
        head=head.hash,
        log_entries=head.number,
        records=audited,
        problems=log.problems,
        notes=log.notes,
    )


def _with_originals(
    repository: Repository, ids: list[str], originals: _Originals, named: bool, notes: list[str]
) -> list[AuditJob]:
    jobs, without = [], []
    for record_id in ids:
        try:
            documents = source_documents(repository, repository.record(record_id))
        except DamageError:
            jobs.append(AuditJob(record_id))
            continue
        found = tuple(original for document in documents if (original := originals.of(document)) is not None)
        if len(found) < len(documents):
            # With one record and just its number of files, there is no doubt about what is meant.
            meant = len(ids) == 1 and originals.named_outright and len(originals.all) == len(documents)
            found = tuple(originals.all) if meant else ()
        if not found:
            without.append(record_id)
        jobs.append(AuditJob(record_id, found))
    if without and (named or len(without) == len(ids)):
        raise NotFoundError(
            f"The original of record {without[0]!r} is not among the files given with --against. "
            "A record that was "
            "appended to needs all of its files; `ecgarchive info` names them."
        )
    if without:
        notes.append(
            f"No original was found for {len(without)} of {len(ids)} records; they were audited as stored."
        )
    return jobs
