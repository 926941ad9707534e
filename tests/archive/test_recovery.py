"""Reindex and repair."""

import shutil

import pytest

import ecgarchive
from benchmarks.faults.corruptions import regions
from benchmarks.faults.oracle import leftovers, state_of
from ecgarchive import DamageError, UsageError
from ecgarchive.index.database import reset_tables
from ecgarchive.synthetic import synthetic_ecg
from tests.archive.helpers import (
    add,
    command,
    containers,
    log_lines,
    messages,
    spoil,
    spoil_entry,
    store_of,
    stored_files,
    write_log,
)


def live_a_life(archive):
    archive.protect(7)
    add(archive, "a", patient="wrong")
    archive.ingest(synthetic_ecg(5, seed=1), append_to="a", start=10)
    archive.amend("a", patient="still wrong", start="2031-05-04T10:00")
    archive.hold("a")
    archive.hold("a", release=True)
    archive.recompress("a", max_error=2, allow_loss=True)
    archive.ingest(synthetic_ecg(5, seed=2), append_to="a", start=20)
    archive.amend("a", patient="right")
    archive.ingest(synthetic_ecg(5, seed=3), append_to="a")
    archive.hold("a", until="2900-01-01")
    archive.hold("a", until="2950-01-01")
    for seed in (4, 5):
        archive.ingest(synthetic_ecg(5, seed=seed), codec="dpcm", patient=f"P{seed}")
    archive.hold("synthetic")
    add(archive, "gone")
    archive.delete("gone")
    return state_of(archive)


def test_reindex_keeps_holds_corrections_and_deletions(any_vault):
    expected, events = live_a_life(any_vault), any_vault.find(rate_above=30)
    with any_vault._repository.database.writing() as connection:
        reset_tables(connection)
    assert not any_vault.records()
    report = any_vault.reindex()
    assert (report.ok, report.records, report.adopted) == (True, 3, 0)
    assert (
        state_of(any_vault) == expected and any_vault.find(rate_above=30) == events and any_vault.verify().ok
    )


@pytest.mark.parametrize("content", [None, b"", b"not a database" * 500], ids=["lost", "empty", "garbage"])
def test_commands_name_reindex_when_the_index_is_of_no_use(vault, content):
    add(vault, "a")
    index = vault.path / "index.sqlite"
    index.unlink()
    if content is not None:
        index.write_bytes(content)
    for name in ("list", "verify", "protect"):
        assert "reindex" in command(name, vault.path, status=1)
    assert "1 record" in command("reindex", vault.path)
    command("verify", vault.path)


def test_the_files_alone_are_enough(vault):
    expected = live_a_life(vault)
    for name in ("index.sqlite", "log.jsonl"):
        (vault.path / name).unlink()
    report = vault.reindex()
    assert not messages(report) and report.adopted == 3
    assert state_of(vault) == expected and vault.verify().ok
    assert containers(vault, add(vault, "new").id)[0] + ".parity" in stored_files(vault)


def test_any_one_lost_entry_but_a_deletion_changes_no_record(vault, tmp_path):
    expected, lines = live_a_life(vault), log_lines(vault)
    for lost in range(len(lines) - 1):
        with ecgarchive.open(shutil.copytree(vault.path, tmp_path / str(lost))) as copy:
            write_log(copy, lines[:lost] + lines[lost + 1 :])
            with pytest.raises(DamageError, match="accept-log-damage"):
                copy.reindex()
            assert not messages(copy.reindex(accept_log_damage=True)), lines[lost]
            assert state_of(copy) == expected, lines[lost]
            assert not messages(copy.verify(quick=True)), lines[lost]


def test_an_old_index_catches_up(vault):
    old = (vault.path / "index.sqlite").read_bytes()
    expected = live_a_life(vault)
    vault.close()
    (vault.path / "index.sqlite").write_bytes(old)
    with ecgarchive.open(vault.path) as archive:
        assert state_of(archive) == expected and archive.verify().ok


def test_a_lost_correction_leaves_the_patient_unknown_not_wrong(vault, tmp_path):
    add(vault, "a", patient="wrong", start="2031-05-04T10:00")
    vault.amend("a", patient="right")
    vault.mirror(tmp_path / "mirror")
    next(vault.path.rglob("*.json")).unlink()
    assert not vault.reindex().ok and vault.record("a").patient == "right"
    (vault.path / "index.sqlite").unlink()
    assert not vault.reindex().ok
    assert vault.record("a").patient is None and vault.record("a").start.year == 2031
    assert vault.repair(tmp_path / "mirror").ok and vault.record("a").patient == "right"


def test_reindex_remembers_whose_a_lost_container_was(vault):
    add(vault, "a", patient="P")
    (vault.path / containers(vault, "a")[0]).unlink()
    assert [problem.record for problem in vault.reindex().problems] == ["a"]
    assert vault.delete(patient="P") and vault.verify().ok


@pytest.mark.parametrize("region", ["directory", "annotations", "measures"])
def test_repair_completes_an_index_that_was_built_from_damaged_files(vault, region):
    before = add(vault, "a", max_error=2).to_json()
    vault.protect()
    (name,) = containers(vault, "a")
    spoil(vault, name, regions(store_of(vault).read(name))[region][5])
    (vault.path / "index.sqlite").unlink()
    assert not vault.reindex().ok
    assert vault.repair().ok and vault.verify().ok and vault.record("a").to_json() == before


def test_repair_from_a_mirror_says_what_it_could_not_restore(any_vault, tmp_path):
    lost, mendable = (containers(any_vault, add(any_vault, name).id)[0] for name in "ab")
    whole = stored_files(any_vault)
    any_vault.mirror(tmp_path / "mirror")
    store_of(any_vault).remove([lost])
    spoil(any_vault, mendable)
    (tmp_path / "mirror" / lost).write_bytes(b"rot")
    assert "no parity; try --from" in command("repair", any_vault.path, status=1)
    report = command("repair", any_vault.path, "--from", tmp_path / "mirror", "--json", status=1)
    assert [each["record"] for each in report["written"] + report["problems"]] == ["b", "a"]
    assert stored_files(any_vault) == {mendable: whole[mendable]}
    assert [entry["action"] for entry in any_vault.log("b")] == ["ingest", "repair"]


def test_log_index_and_containers_all_come_back_from_a_mirror(vault, tmp_path):
    expected, log = live_a_life(vault), log_lines(vault)
    vault.mirror(tmp_path / "mirror")
    for name in ("index.sqlite", "log.jsonl", containers(vault, "a")[0]):
        (vault.path / name).unlink()
    assert vault.repair(tmp_path / "mirror").ok
    assert state_of(vault) == expected and log_lines(vault)[: len(log)] == log and not leftovers(vault)


def test_an_older_mirror_mends_the_log_and_brings_back_nothing_deleted(vault, tmp_path):
    add(vault, "a")
    vault.mirror(tmp_path / "mirror")
    add(vault, "b")
    vault.delete("a")
    log = log_lines(vault)
    spoil_entry(vault, "ingest")
    assert vault.repair(tmp_path / "mirror").ok and log_lines(vault) == log
    spoil_entry(vault, "delete")
    assert not vault.repair(tmp_path / "mirror").ok and len(stored_files(vault)) == 1


def test_the_log_of_another_archive_is_not_taken(vault, tmp_path):
    add(vault, "a")
    with ecgarchive.open(tmp_path / "other", create=True) as other:
        add(other, "a")
    for name in ("index.sqlite", "log.jsonl"):
        (vault.path / name).unlink()
    with pytest.raises(UsageError, match="not a mirror"):
        vault.repair(tmp_path / "other")


def test_files_of_a_deleted_record_that_a_backup_puts_back_are_removed_again(vault):
    add(vault, "a")
    files = stored_files(vault)
    vault.delete("a")
    store_of(vault).write(*files.popitem())
    assert "is there again" in messages(vault.verify())
    assert vault.reindex().ok and not vault.records() and not stored_files(vault)
