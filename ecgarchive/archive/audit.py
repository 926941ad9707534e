"""Audits records, finding each one's original among the files given."""

from __future__ import annotations

from collections.abc import Sequence

from ecgarchive.archive.audit_record import AuditJob, audit_record
from ecgarchive.archive.audit_results import Audit, RecordAudit
from ecgarchive.archive.details import source_documents
from ecgarchive.archive.originals import Original, OriginalFiles
from ecgarchive.archive.problems import Problem
from ecgarchive.archive.repository import Repository
from ecgarchive.archive.verify import Counter, Verification, listed_records, read_history
from ecgarchive.archive.workers import Workers
from ecgarchive.errors import ArchiveError, DamageError, NotFoundError
from ecgarchive.times import now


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
        _with_originals(repository, ids, OriginalFiles(against), bool(record_ids), log.notes)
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
    repository: Repository, ids: list[str], originals: OriginalFiles, named: bool, notes: list[str]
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
