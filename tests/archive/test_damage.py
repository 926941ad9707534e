"""What verify reports of damage, and what read does with it."""

import sqlite3
from contextlib import closing
from datetime import timedelta

import numpy as np
import pytest

import ecgarchive
from benchmarks.faults.corruptions import regions
from ecgarchive import DamageError
from ecgarchive.archive import verify as verifying
from ecgarchive.archive.parts.part import Part
from ecgarchive.times import now
from tests.archive.helpers import add, command, containers, messages, spoil, store_of
from tests.support import snapshot


def edit(archive, statement):
    with closing(sqlite3.connect(archive.path / "index.sqlite")) as connection, connection:
        connection.execute(statement)


def test_a_damaged_block_is_located_and_the_rest_stays_readable(any_vault):
    add(any_vault, "a", 120)
    whole = any_vault.read("a").channels[0].digital
    (name,) = containers(any_vault, "a")
    stream = max(
        (at for region, at in regions(store_of(any_vault).read(name)).items() if "stream" in region), key=len
    )
    spoil(any_vault, name, stream[len(stream) // 2])
    (problem,) = any_vault.verify().problems
    assert (problem.record, problem.file) == ("a", name) and 0 < problem.start < problem.stop < 120
    with pytest.raises(DamageError, match=r"'a' is damaged.*repair"):
        any_vault.read("a")
    before = any_vault.read("a", 0, int(problem.start)).channels[0].digital
    after = any_vault.read("a", int(problem.stop) + 1).channels[0].digital
    assert np.array_equal(before, whole[: before.size]) and np.array_equal(after, whole[-after.size :])


def test_a_lost_part_is_damage_and_never_a_gap_even_after_reindex(vault, short_parts):
    add(vault, "a", 180)
    (vault.path / containers(vault, "a")[1]).unlink()
    (vault.path / "index.sqlite").unlink()
    assert not vault.reindex().ok
    with pytest.raises(DamageError, match="0:01:00 to 0:02:00"):
        vault.read("a", 70, 80)
    assert vault.read("a", 130, 140).channels[0].valid.all()


def test_swapping_containers_under_an_open_reader_gives_no_wrong_patient(vault):
    one, other = (vault.path / containers(vault, add(vault, name).id)[0] for name in "ab")
    vault.read("a")
    first, second = one.read_bytes(), other.read_bytes()
    one.write_bytes(second)
    other.write_bytes(first)
    for name in "ab":
        with pytest.raises(DamageError):
            vault.read(name)
    assert messages(vault.verify(quick=True)).count("another container is in its place") == 2


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE records SET max_error = '1'",
        "UPDATE channels SET max_error = 1",
        "UPDATE channels SET calibrations = '[[0, 100.0, 0]]'",
        "UPDATE patients SET id = 'Q'",
        "UPDATE records SET held = 1",
    ],
)
def test_an_edited_row_is_reported_and_not_used(vault, statement):
    add(vault, "a", max_error=3, patient="P")
    edit(vault, statement)
    assert "reindex" in command("verify", vault.path, status=1)
    assert "reindex" in command("verify", vault.path, "--quick", status=1)
    assert "altered" in command("read", vault.path, "a", status=1)
    command("reindex", vault.path)
    assert vault.verify().ok and vault.record("a").bound.max_error == 3


def test_a_bound_edited_with_its_seal_is_still_found(vault):
    add(vault, "a", max_error=3)
    edit(vault, "UPDATE records SET max_error = '1'")
    edit(vault, f"UPDATE records SET seal = '{vault._repository.rows('id', 'a').seal()}'")
    assert "max_error" in messages(vault.verify())


@pytest.mark.parametrize("change", ["log_number = 9", "log_position = 5", "retired = '[\"log.jsonl\"]'"])
def test_an_index_that_lost_its_place_stops_writers_and_does_not_accuse_the_log(vault, change):
    add(vault, "a")
    edit(vault, f"UPDATE state SET {change}")
    with pytest.raises(DamageError):
        add(vault, "b")
    assert "index has lost its place" in messages(vault.verify())
    assert vault.reindex().ok and not vault.verify().notes


@pytest.mark.parametrize(
    ("whole", "flipped"),
    [(b"0001", b"0000"), (b"REFERENCES patients (number)", b"REFERENCES patients (numbes)")],
)
def test_damage_that_sqlite_itself_overlooks_is_found_and_repaired(vault, whole, flipped):
    add(vault, "a", patient="P")
    vault.close()
    index = vault.path / "index.sqlite"
    index.write_bytes(index.read_bytes().replace(whole, flipped))
    assert "reindex" in command("verify", vault.path, status=1)
    assert "the index" in command("repair", vault.path)
    command("delete", vault.path, "a", "--yes")


def test_quick_decodes_nothing_yet_finds_any_changed_byte(vault, monkeypatch):
    add(vault, "a")
    with monkeypatch.context() as patch:
        patch.delattr(Part, "decode_group")
        assert vault.verify(quick=True).ok
    spoil(vault, containers(vault, "a")[0], 520)
    assert not vault.verify(quick=True).ok


def test_older_than_checks_what_is_due(vault, monkeypatch):
    for name in "ab":
        add(vault, name)

    def checked(days, **options):
        monkeypatch.setattr(verifying, "now", lambda: now() + timedelta(days))
        return vault.verify(older_than="30d", **options).records

    assert [checked(29), checked(31, quick=True), checked(31, quick=True)] == [0, 2, 0]
    assert [checked(31), checked(32)] == [2, 0]
    spoil(vault, containers(vault, "a")[0])
    # The damaged record stays due. So does one whose last check lies in the future.
    assert [checked(62), checked(63), checked(0)] == [2, 1, 2]


def test_verify_changes_nothing_but_the_index(vault):
    add(vault, "a")
    vault.protect()
    spoil(vault, containers(vault, "a")[0])
    before = snapshot(vault.path)
    assert not vault.verify().ok
    assert {path.name for path, data in snapshot(vault.path).items() if before.get(path) != data} <= {
        "index.sqlite"
    }


def test_a_file_that_the_disk_cannot_read_is_damage_to_that_file_alone(vault):
    for name in "ab":
        add(vault, name)
    path = vault.path / containers(vault, "a")[0]
    path.unlink()
    path.mkdir()
    report = vault.verify()
    assert report.records == 2 and [problem.record for problem in report.problems] == ["a"]
    with pytest.raises(ecgarchive.ArchiveError):
        vault.read("a")
