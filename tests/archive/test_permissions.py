"""Private archives, shared ones, and read-only ones."""

import os
import stat
import tempfile
from pathlib import Path

import pytest

import ecgarchive
from benchmarks.faults.children import in_child
from benchmarks.faults.oracle import state_of
from ecgarchive import StorageError, UsageError
from tests.archive.helpers import add, command
from tests.support import snapshot

OWNER, COLLEAGUE, STRANGER, GROUP = 61001, 61002, 61003, 61000
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as several users")


def work_on(archive, name):
    add(archive, name)
    archive.protect()
    archive.hold(name)
    assert archive.reindex().ok and archive.verify().ok and archive.audit().ok


@pytest.fixture
def place(vault):
    """A path that every user can reach. Other users may not be able to read the code, so it is loaded now."""
    work_on(vault, "warm-up")
    assert state_of(vault) and vault.repair().ok and vault.mirror(vault.path.with_name("mirror")).ok
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o777)
        yield Path(folder) / "vault"


def as_user(user, path, work, groups=()):
    def run():
        if os.geteuid() == 0:
            os.setgroups(groups)
            os.setgid(user)
            os.setuid(user)
        os.umask(0o077)
        with ecgarchive.open(path) as archive:
            return work(archive)

    return in_child(run).result()


def modes(path):
    return {stat.S_IMODE(each.stat().st_mode) for each in (path, *path.rglob("*"))}


@pytest.mark.parametrize("umask", [0, 0o027])
def test_an_archive_and_its_mirror_are_private_whatever_the_umask(tmp_path, umask):
    before = os.umask(umask)
    try:
        (tmp_path / "vault").mkdir(0o777)
        with ecgarchive.open(tmp_path / "vault", create=True) as archive:
            work_on(archive, "a")
            archive.mirror(tmp_path / "mirror")
    finally:
        os.umask(before)
    assert modes(tmp_path / "vault") == modes(tmp_path / "mirror") == {0o700, 0o600}


def test_a_read_only_archive_is_read_verified_audited_and_mirrored(place):
    with ecgarchive.open(place, create=True) as archive:
        work_on(archive, "a")
        add(archive, "b")
        expected = state_of(archive)
    for path in (place, *place.rglob("*")):
        path.chmod(0o555 if path.is_dir() else 0o444)
    before = snapshot(place)

    def look(archive):
        assert state_of(archive) == expected and list(archive.log())
        assert archive.verify().ok and archive.verify(quick=True, older_than=0).ok and archive.audit().ok
        assert archive.mirror(place.with_name("mirror")).ok
        for write in (
            lambda: add(archive, "c"),
            lambda: archive.delete("b"),
            archive.reindex,
            archive.protect,
        ):
            with pytest.raises(StorageError, match="Permission denied"):
                write()

    as_user(STRANGER, place, look)
    assert snapshot(place) == before


def test_sharing_covers_old_and_new_files(place):
    with ecgarchive.open(place, create=True) as archive:
        add(archive, "old")
        command("init", place, "--group", os.getgid())
        work_on(archive, "new")
    assert modes(place) == {0o2770, 0o660}


@as_root
def test_members_of_the_group_work_together_and_others_stay_out(place):
    ecgarchive.init(place, group=str(GROUP)).close()
    as_user(OWNER, place, lambda archive: add(archive, "a").id, [GROUP])
    as_user(COLLEAGUE, place, lambda archive: (add(archive, "b").id, archive.delete("a")), [GROUP])
    assert as_user(OWNER, place, lambda archive: archive.verify(), [GROUP]).records == 1
    with pytest.raises(StorageError, match="Permission denied"):
        as_user(STRANGER, place, state_of)
    assert modes(place) == {0o2770, 0o660}


@as_root
def test_root_does_not_lock_the_owner_out(place):
    place.mkdir()
    os.chown(place, OWNER, OWNER)
    with ecgarchive.open(place, create=True) as archive:
        work_on(archive, "a")
    assert as_user(OWNER, place, lambda archive: add(archive, "b") and archive.verify()).ok


def test_an_unknown_group_makes_nothing(tmp_path):
    with pytest.raises(UsageError, match="no group"):
        ecgarchive.init(tmp_path / "vault", group="no-such-group")
    assert not (tmp_path / "vault").exists()
