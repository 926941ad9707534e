"""A seeded slice of the fault campaign, and the order of writes that a power cut depends on."""

import re
import shutil

import pytest

import ecgarchive
from benchmarks.faults.children import in_child
from benchmarks.faults.corruptions import CODINGS, KINDS, corrupt_containers, corrupt_others
from benchmarks.faults.crashes import OPERATIONS, crash
from benchmarks.faults.injection import KILL, Injector
from benchmarks.faults.oracle import leftovers
from ecgarchive.archive.repository import Transaction
from ecgarchive.archive.storage.folder_store import FolderStore
from ecgarchive.container import reader
from tests.archive.helpers import add, stored_files


@pytest.mark.parametrize("operation", OPERATIONS)
def test_a_crash_or_a_failing_disk_loses_nothing(operation, tmp_path):
    tally = crash(operation, tmp_path, seed=1, share=0.015, random_kills=1)
    assert not tally.violations and tally.outcomes.total() >= 4


@pytest.mark.parametrize("coding", CODINGS)
def test_a_damaged_container_is_reported_never_misread_and_repaired(coding, tmp_path):
    tally = corrupt_containers(coding, tmp_path, seed=1, count=24)
    assert not tally.violations and tally.outcomes.total() == 24


@pytest.mark.parametrize("kind", KINDS)
def test_other_damage_is_reported_never_misread_and_repaired(kind, tmp_path):
    tally = corrupt_others(kind, tmp_path, seed=1, count=6)
    assert not tally.violations and tally.outcomes.total() == 6


def test_the_campaign_notices_a_reader_that_checks_nothing(tmp_path, monkeypatch):
    real = reader.Container.blocks

    def trusting(*arguments):
        blocks, damaged = real(*arguments)
        return blocks, damaged & False

    monkeypatch.setattr(reader.Container, "blocks", trusting)
    assert corrupt_containers("dpcm", tmp_path, seed=1, count=24).violations


def test_the_campaign_notices_leftovers(tmp_path, monkeypatch):
    monkeypatch.setattr(Transaction, "remove_abandoned", lambda _: None)
    assert crash("ingest", tmp_path, seed=1, share=0.06, random_kills=0).violations


def steps_of(work):
    def traced():
        injector = Injector().install()
        work()
        return injector.steps

    return in_child(traced).result()


def kill_at(work, archive, call, subject):
    """Finds the step in a copy of the archive, and then dies there in the archive itself."""
    rehearsal = shutil.copytree(archive.path, archive.path.with_name("rehearsal"))
    steps = steps_of(lambda: work(ecgarchive.open(rehearsal)))
    at = next(number for number, step in enumerate(steps) if step[0] == call and subject in step[1])
    ending = in_child(lambda: (Injector(KILL, at).install(), work(ecgarchive.open(archive.path))))
    assert ending.signal


def test_each_write_is_durable_before_the_next_depends_on_it(vault):
    add(vault, "a")
    steps = steps_of(lambda: vault.recompress("a", max_error=2, allow_loss=True))
    order = (
        r"fsync \S+/pending\n",
        r"rest of write \S+\.new\nfsync \S+\.new\n",
        r"replace \S+\.h5\nfsync \S+/containers/\w\w\n",
        r"rest of write \S+/log\.jsonl\nfsync \S+/log\.jsonl\nSQL commit",
        r"unlink \S+\.h5\n",
        r"fsync \S+/containers/\w\w\n",
    )
    assert re.search(".*".join(order), "".join(f"{call} {subject}\n" for call, subject in steps), re.DOTALL)


def test_a_dead_writers_entry_is_made_durable_before_it_is_acted_on(vault):
    add(vault, "a")
    kill_at(lambda archive: archive.delete("a"), vault, "fsync", "log.jsonl")
    calls = [step for step in steps_of(lambda: ecgarchive.open(vault.path)) if step[0] in ("fsync", "unlink")]
    assert calls[0] == ("fsync", str(vault.path / "log.jsonl"))
    assert not vault.records() and not stored_files(vault)


def test_a_damaged_index_never_makes_committed_files_pass_for_leftovers(vault):
    add(vault, "a")
    files = stored_files(vault)
    (vault.path / "pending" / next(iter(files)).rpartition("/")[2].removesuffix("-0.h5")).touch()
    with vault._repository.database.writing() as connection:
        connection.run("UPDATE records SET key = 'other'")
    add(vault, "b")
    assert files.items() <= stored_files(vault).items()


def test_a_file_that_vanishes_before_its_commit_is_not_acknowledged(vault, monkeypatch):
    add(vault, "a")
    before = stored_files(vault)
    monkeypatch.setattr(FolderStore, "write", lambda *_: None)
    with pytest.raises(ecgarchive.StorageError, match="vanished"):
        vault.recompress("a", max_error=2, allow_loss=True)
    assert stored_files(vault) == before and vault.verify().ok


def test_clearing_up_takes_a_draft_without_its_marker_and_leaves_strangers_alone(vault):
    add(vault, "a")
    folder = next(iter(stored_files(vault))).split("/")[1]
    for name in ("0123456789abcdef.new", folder):
        (vault.path / "pending" / name).write_text("x")
    add(vault, "b")
    assert leftovers(vault) == {f"pending/{folder}"} and vault.verify().ok
