"""Checks one record against what the log says of it. Only reads."""

from __future__ import annotations

from dataclasses import dataclass, field

from ecgarchive.archive.catalog.custody import Custody, StoredFile
from ecgarchive.archive.catalog.projection import Projection
from ecgarchive.archive.parts.part import DamagedBlocks, Part
from ecgarchive.archive.problems import Problem
from ecgarchive.archive.repository import Repository
from ecgarchive.archive.storage.parity import parity_is_whole
from ecgarchive.archive.storage.store import is_bad_medium, parity_name, sha256
from ecgarchive.errors import DamageError, StorageError, VersionError
from ecgarchive.index import beats, records
from ecgarchive.index.beats import BeatRows
from ecgarchive.index.database import REBUILD
from ecgarchive.index.layout import REVISION
from ecgarchive.index.records import RecordRows
from ecgarchive.measures import sample_hash

_REINDEX = "; `ecgarchive reindex` rebuilds the index"


@dataclass(frozen=True)
class Check:
    custody: Custody
    quick: bool
    protected: bool
    """Whether the archive keeps parity."""


@dataclass
class Findings:
    problems: list[Problem] = field(default_factory=list)
    checked_bytes: int = 0
    without_parity: int = 0


def indexed(
    repository: Repository, custody: Custody, with_beats: bool = True
) -> tuple[RecordRows | None, BeatRows | None]:
    """What the index has of a record. Beats that cannot be read are None."""
    with repository.database.reading() as connection:
        rows = records.load(connection, "key", custody.key)
        try:
            return rows, beats.load(connection, custody.number) if with_beats else None
        except (ValueError, TypeError):
            return rows, None


def index_file_faults(repository: Repository) -> list[str]:
    """A flipped bit in a table's definition can pass SQLite's own check, and still stop every write."""
    faults = repository.database.faults()
    if repository.database.revision() != REVISION:
        faults.append(f"The index is damaged: it has no known version. {REBUILD}")
    if repository.database.file and not faults:
        try:
            with repository.database.reading() as connection:
                dangling = connection.value("PRAGMA foreign_key_check")
        except StorageError:
            dangling = "some"
        if dangling:
            faults.append(f"The index is damaged: its tables do not fit together. {REBUILD}")
    return faults


def check_record(repository: Repository, check: Check) -> Findings:
    custody = check.custody
    rows, beat_rows = indexed(repository, custody, with_beats=not check.quick)
    name = str(rows.record["id"]) if rows else f"<{custody.key}>"
    channels = tuple(str(row["name"]) for row in rows.channels) if rows else ()
    findings, projection = Findings(), Projection(custody)
    for file in custody.files:
        try:
            data = repository.store.read(file.name)
            intact = data is not None and sha256(data) == file.sha256
            findings.checked_bytes += len(data or b"")
            if file in custody.notes:
                projection.add_note(file, data)
                if not intact:
                    findings.problems.append(Problem.in_file("a note is missing or damaged", name, file))
            elif not (intact and check.quick):
                part = Part.in_memory(data, custody.key, file.name)
                findings.problems += _container_problems(part, intact, name, file, channels)
                projection.add_container(file, part)
            if data is not None and intact and check.protected:
                _check_parity(repository, file, data, name, findings)
        except (DamageError, VersionError, StorageError) as error:
            if isinstance(error, StorageError) and not is_bad_medium(error):
                raise
            findings.problems.append(Problem.in_file(str(error), name, file, channels))
            projection.unreadable.append(file)
    # What a damaged container would give is unknown, so then only the log's side can be compared.
    derived = None if check.quick or projection.unreadable else projection
    findings.problems += [
        Problem(fault + _REINDEX, name) for fault in index_faults(rows, beat_rows, custody, derived)
    ]
    return findings


def _container_problems(
    part: Part, intact: bool, record: str, file: StoredFile, channels: tuple[str, ...]
) -> list[Problem]:
    problems = sample_problems(part, record, file)
    if not intact and not problems:
        message = "the file does not match its SHA-256, though all its samples still decode as stored"
        problems.append(Problem.in_file(message, record, file, channels))
    return problems


def sample_problems(part: Part, record: str, file: StoredFile) -> list[Problem]:
    """Decodes everything, and compares it with the hashes taken at ingest."""
    problems = []
    for group, members in enumerate(part.groups):
        names = tuple(part.channels[position].info.name for position in members)
        try:
            decoded = part.decode_group(group)
        except DamagedBlocks as error:
            rate = part.channels[members[0]].info.rate
            problems += [
                Problem(str(error), record, names, float(first / rate), float(stop / rate), file.name)
                for first, stop, damaged in error.runs
                if damaged
            ]
            continue
        changed = [
            each.name for at, each in decoded.items() if sample_hash(each) != part.channels[at].decoded_sha256
        ]
        if changed:
            problems.append(Problem.in_file("the samples are not those stored", record, file, tuple(changed)))
    return problems


def _check_parity(
    repository: Repository, file: StoredFile, data: bytes, record: str, findings: Findings
) -> None:
    parity = repository.store.read(parity_name(file.name))
    if parity is None:
        findings.without_parity += 1
    elif not parity_is_whole(parity, data):
        findings.problems.append(
            Problem("a parity file is damaged; the samples are whole", record, file=parity_name(file.name))
        )


def index_faults(
    rows: RecordRows | None, beat_rows: BeatRows | None, custody: Custody, derived: Projection | None
) -> list[str]:
    if rows is None:
        return ["the record is in the log but not in the index"]
    faults = []
    if derived is not None:
        expected = derived.rows
        if rows.record["id"] == f"{expected.record['id']}-{custody.key[:6]}":
            expected.record["id"] = rows.record["id"]
        fields = [name for name, value in expected.sealed.items() if rows.record[name] != value]
        fields += [name for name in ("channels", "parts") if getattr(rows, name) != getattr(expected, name)]
        fields += ["beats"] * (beat_rows != derived.beats)
        if fields:
            faults.append(f"the index differs from the containers and the log in: {', '.join(fields)}")
    if not faults and rows.seal() != rows.record["seal"]:
        faults.append("the record's index entry has been altered")
    if not faults and Custody.of(rows) != custody:
        faults.append("the index differs from the log")
    return faults
