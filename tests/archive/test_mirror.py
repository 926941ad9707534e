"""Second copies."""

import pytest

import ecgarchive
from benchmarks.faults.oracle import leftovers, state_of
from ecgarchive import DamageError, UsageError
from ecgarchive.archive import mirror as mirroring
from tests.archive.helpers import (
    add,
    command,
    containers,
    log_lines,
    messages,
    spoil,
    spoil_entry,
    stored_files,
)
from tests.support import snapshot


@pytest.fixture
def copy(vault, tmp_path):
    """The mirror of a vault with records a and b."""
    for name in "ab":
        add(vault, name, patient=f"PATIENT-{name}")
    assert vault.mirror(tmp_path / "mirror").ok
    with ecgarchive.open(tmp_path / "mirror") as archive:
        yield archive


def assert_alike(archive, copy):
    assert state_of(copy) == state_of(archive) and stored_files(copy) == stored_files(archive)
    assert list(copy.log()) == list(archive.log()) and copy.verify().ok


def change_everything(archive):
    archive.protect()
    archive.amend("a", patient="Q")
    archive.recompress("a", max_error=2, allow_loss=True)
    archive.hold("a")
    archive.delete("b")
    add(archive, "c")


def test_a_mirror_follows_every_change_and_copies_only_what_is_new(any_vault, tmp_path):
    for name in "ab":
        add(any_vault, name, patient=f"PATIENT-{name}")
    place = tmp_path / "mirror"
    assert command("mirror", any_vault.path, place, "--json")["copied"] == 2
    change_everything(any_vault)
    assert [any_vault.mirror(place).copied for _ in range(2)] == [4, 0]
    with ecgarchive.open(place) as copy:
        assert_alike(any_vault, copy)
    assert not any(b"PATIENT-b" in data for data in snapshot(place).values())


def test_a_mirror_on_object_storage_repairs_and_replaces_the_archive(vault, s3_url, tmp_path):
    for name in "ab":
        add(vault, name)
    assert vault.mirror(s3_url).ok
    change_everything(vault)
    assert vault.mirror(s3_url).ok
    with ecgarchive.init(tmp_path / "joined", store=s3_url) as joined:
        assert_alike(vault, joined)
    spoil(vault, containers(vault, "c")[0], 0, 3000)
    spoil_entry(vault, "hold")
    assert vault.repair(s3_url).ok and vault.verify().ok


@pytest.mark.parametrize("on_s3", [False, True])
def test_records_may_change_in_the_middle_of_a_run(vault, tmp_path, monkeypatch, request, on_s3):
    for name in "ab":
        add(vault, name)
    place = request.getfixturevalue("s3_url") if on_s3 else tmp_path / "mirror"
    real, changes = mirroring.intact_bytes, [change_everything]

    def interrupted(store, file):
        if changes:
            changes.pop()(vault)
        return real(store, file)

    monkeypatch.setattr(mirroring, "intact_bytes", interrupted)
    assert not messages(vault.mirror(place))
    with ecgarchive.init(tmp_path / "mirror", store=place if on_s3 else None) as copy:
        assert_alike(vault, copy)


def test_damage_is_never_copied_over_a_good_file(vault, copy):
    whole = stored_files(copy)
    spoil(vault, containers(vault, "a")[0])
    (vault.path / containers(vault, "b")[0]).unlink()
    assert command("mirror", vault.path, copy.path, status=1).count("repair --from") == 2
    assert stored_files(copy) == whole
    spoil_entry(vault, "ingest")
    with pytest.raises(DamageError, match="left as it is"):
        vault.mirror(copy.path)
    assert copy.verify().ok


def test_damage_in_the_mirror_is_mended(vault, copy):
    spoil(copy, containers(copy, "a")[0])
    spoil_entry(copy, "ingest")
    with copy._repository.database.writing() as connection:
        connection.run("UPDATE records SET codec = 'other'")
    assert vault.mirror(copy.path).copied == 1
    assert_alike(vault, copy)


def test_a_mirror_that_was_repaired_by_itself_can_still_be_updated(vault, copy):
    spoil(copy, containers(copy, "a")[0])
    assert copy.repair(vault.path).ok and vault.mirror(copy.path).ok
    assert_alike(vault, copy)


def test_the_last_whole_version_of_a_record_is_kept(vault, copy):
    before = state_of(copy)
    for error in (1, 3):
        vault.recompress("a", max_error=error, allow_loss=True)
    spoil(vault, containers(vault, "a")[0])
    assert "not brought up to date" in messages(vault.mirror(copy.path))
    assert state_of(copy) == before and copy.verify().ok
    vault.delete("a")
    assert vault.mirror(copy.path).ok and not leftovers(copy)
    assert_alike(vault, copy)


def test_one_damaged_record_does_not_keep_the_others_from_a_new_mirror(vault, copy, tmp_path):
    vault.recompress("a", max_error=1, allow_loss=True)
    spoil(vault, containers(vault, "a")[0])
    add(vault, "c")
    assert [problem.record for problem in vault.mirror(tmp_path / "new").problems] == ["a"]
    with ecgarchive.open(tmp_path / "new") as new:
        assert new.verify(["b", "c"]).ok and log_lines(new) == log_lines(vault)


def test_a_destination_with_anything_of_its_own_is_left_alone(vault, copy, tmp_path):
    add(copy, "own")
    (tmp_path / "papers").mkdir()
    (tmp_path / "papers" / "letter").write_text("x")
    before = snapshot(tmp_path)
    for place in (
        copy.path,
        tmp_path / "papers",
        tmp_path / "papers" / "letter",
        vault.path,
        vault.path / "in",
    ):
        with pytest.raises(UsageError):
            vault.mirror(place)
    assert snapshot(tmp_path) == before
