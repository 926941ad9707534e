"""Checks an archive: its log, every record's files, and the index against both."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from ecgarchive.archive.catalog.custody import History
from ecgarchive.archive.checking import Check, Findings, check_record, index_file_faults
from ecgarchive.archive.problems import Problem, Report
from ecgarchive.archive.repository import PAGE, Repository, head_of
from ecgarchive.archive.storage.log import RESTORE_LOG
from ecgarchive.archive.storage.store import FILES, claim_of, exists
from ecgarchive.archive.workers import Workers
from ecgarchive.errors import ArchiveError, DamageError, StorageError, UsageError
from ecgarchive.index import records
from ecgarchive.index.database import REBUILD
from ecgarchive.index.records import Row
from ecgarchive.times import Time, now, parse_duration

Counter = Callable[[int, int], None]
"""Called with the number of records done, and of all."""


@dataclass
class Verification(Report):
    quick: bool
    records: int = 0
    """How many were checked."""
    checked_bytes: int = 0
    head: str = ""
    """The hash of the log's last entry."""
    problems: list[Problem] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def verify(
    repository: Repository,
    record_ids: Sequence[str],
    quick: bool,
    older_than: Time | None,
    kept_head: str | None,
    workers: Workers,
    progress: Counter | None = None,
) -> Verification:
    report = Verification(quick)
    due = None if older_than is None else now().timestamp() - parse_duration(older_than)
    kept_head = kept_head and kept_head.strip().lower()
    if kept_head is not None and not re.fullmatch("[0-9a-f]{16,64}", kept_head):
        raise UsageError(
            "--head takes the hash that `audit` or `log` printed, or its first 16 digits or more."
        )
    try:
        with suppress(DamageError):
            repository.catch_up()
        history = read_history(repository, report, kept_head)
        listed = {row["key"]: row for row in listed_records(repository, record_ids)}
        keys = list(dict.fromkeys([*listed, *(() if record_ids else history.records)]))
        if due is not None:
            column = "hashed_at" if quick else "verified_at"
            keys = [key for key in keys if key not in listed or _is_due(listed[key][column], due)]
        _check_records(repository, history, keys, listed, report, workers, progress)
        if not record_ids:
            _look_for_strays(repository, history, report)
            report.problems += [Problem(fault) for fault in ([] if quick else index_file_faults(repository))]
    except DamageError as error:
        report.problems.append(Problem(str(error)))
    return report


def _is_due(checked: object, due: float) -> bool:
    """A time in the future, from a wrong clock or a flipped bit, must not put a check off."""
    return not (isinstance(checked, int) and due < checked <= now().timestamp())


def read_history(repository: Repository, report: Verification, kept_head: str | None = None) -> History:
    """The log up to the index's place in it. Entries past that are commits still under way."""
    state, history = repository.state(), History(repository.store)
    head, watched = head_of(state), [kept_head] if kept_head else []
    met = history.read(head.number, watched)
    faults = list(history.scan.breaks)
    if not faults and history.scan.head != head:
        faults = History(repository.store).read_against(head)
        if not faults:
            raise DamageError(records.LOST_PLACE)
    if not faults and history.parity != state["parity"]:
        report.problems.append(Problem(f"The index and the log differ on how much parity is kept. {REBUILD}"))
    if not faults:
        try:
            if repository.is_behind() and repository.head() == head:
                report.notes.append(
                    "The log is ahead of the index, and what it adds was not checked. "
                    "The next command that can write will catch up."
                )
        except DamageError:
            faults.append(f"The log is damaged after entry {head.number}.")
    report.problems += [Problem(f"{fault} {RESTORE_LOG}") for fault in faults]
    if kept_head and not met:
        report.problems.append(
            Problem(f"No entry of the log has the hash {kept_head}: the history is not the one you kept.")
        )
    elif kept_head and not met[kept_head]:
        report.problems.append(
            Problem(f"The log's chain is broken before {kept_head}, so that history cannot be shown whole.")
        )
    elif kept_head:
        report.notes.append(f"The history up to {kept_head} is unchanged.")
    report.notes += history.scan.accepted
    report.head = history.scan.head.hash
    return history


def listed_records(repository: Repository, record_ids: Sequence[str]) -> Iterator[Row]:
    if record_ids:
        yield from (repository.unchecked_rows(record_id).record for record_id in record_ids)
        return
    after = 0
    while True:
        with repository.database.reading() as connection:
            page = records.brief_page(connection, after, 20 * PAGE)
        if not page:
            return
        yield from page
        after = page[-1]["number"]


def _check_records(
    repository: Repository,
    history: History,
    keys: list[str],
    listed: dict[str, Row],
    report: Verification,
    workers: Workers,
    progress: Counter | None,
) -> None:
    def checks(chosen: Iterable[str]) -> Iterator[Check]:
        return (
            Check(history.records[key], report.quick, bool(history.parity))
            for key in chosen
            if key in history.records
        )

    def settled(check: Check, findings: Findings | ArchiveError) -> Findings:
        """A record that another process changed during its check is checked again as it is now."""
        if isinstance(findings, ArchiveError):
            raise findings
        while findings.problems:
            history.read(repository.head().number)
            custody = history.records.get(check.custody.key)
            if custody == check.custody:
                break
            check = Check(custody or check.custody, check.quick, check.protected)
            findings = check_record(repository, check) if custody else Findings()
        return findings

    history.read(repository.head().number)
    for key in keys:
        if key not in history.records and repository.rows("key", key):
            report.problems.append(
                Problem("the record is in the index but not in the log", str(listed[key]["id"]))
            )
    passed: list[str] = []
    failed: list[str] = []
    without_parity = 0
    for check, result in workers.run(repository, check_record, checks(keys)):
        findings = settled(check, result)
        report.records += 1
        report.checked_bytes += findings.checked_bytes
        report.problems += findings.problems
        without_parity += findings.without_parity
        (failed if findings.problems else passed).append(check.custody.key)
        if len(passed) >= PAGE:
            _remember(repository, passed, failed, report.quick)
        if progress:
            progress(report.records, len(keys))
    _remember(repository, passed, failed, report.quick)
    if without_parity:
        report.notes.append(f"{without_parity} files have no parity yet. Run `ecgarchive protect`.")


def _remember(repository: Repository, passed: list[str], failed: list[str], quick: bool) -> None:
    """Note when records were last found whole. A damaged one stays due; a read-only archive notes nothing."""
    checked = int(now().timestamp())
    if passed or failed:
        # Under the lock, or `reindex` could put a new index beside this write's journal.
        with (
            suppress(StorageError, DamageError),
            repository.locked(),
            repository.database.writing() as connection,
        ):
            records.mark_checked(
                connection, passed, dict.fromkeys(("hashed_at", *["verified_at"] * (not quick)), checked)
            )
            records.mark_checked(connection, failed, {"hashed_at": 0, "verified_at": 0})
    passed.clear()
    failed.clear()


def unlogged_files(repository: Repository, history: History) -> list[str]:
    """Containers and notes that are in no record by the log, and that no writer has claimed."""

    def unknown(names: Iterable[str]) -> list[str]:
        known = {file.name for custody in history.records.values() for file in custody.files}
        return [name for name in names if name not in known]

    found = unknown(name for name in repository.store.names(FILES) if name.endswith((".h5", ".json")))
    # In this order: a writer drops its claim only after its commit.
    claims = set(repository.folder.claims())
    if found:
        history.read()
    return sorted(name for name in unknown(found) if claim_of(name) not in claims)


def _look_for_strays(repository: Repository, history: History, report: Verification) -> None:
    strays = unlogged_files(repository, history)
    retired = set(strays).intersection(history.retired)
    if retired and repository.is_behind():
        # Their removal is under way, or waits for the next writer.
        strays = [name for name in strays if name not in retired]
    for name in strays:
        if not exists(repository.store, name):
            continue
        if name in retired:
            message = "A file that was deleted or replaced is there again. `ecgarchive reindex` removes it."
            report.problems.append(Problem(message, file=name))
        elif repository.settings.store:
            report.notes.append(
                f"{name} is in no record: another machine is writing it, or died while it did."
            )
        else:
            message = (
                "A file belongs to no record. `ecgarchive reindex` takes it in if it is part of a whole one."
            )
            report.problems.append(Problem(message, file=name))
