"""Archives written by earlier releases open whole and decode to the same integers."""

import hashlib
import json
import shutil
import sqlite3
import zlib
from contextlib import closing

import pytest

import ecgarchive
import reference.__main__
from tests.golden_digest import digest
from tests.support import CHECKED, ROOT, run_python, snapshot

GOLDEN = ROOT / "tests" / "golden" / "format-1"
EXPECTED = json.loads((GOLDEN / "expected.json").read_text())
NAMES = ("beat", "papers", "custody")


@pytest.fixture
def copies(tmp_path):
    """Opening an archive may migrate its index, so the committed ones are never opened."""
    return shutil.copytree(GOLDEN, tmp_path / "golden")


def test_no_file_is_missing_or_changed():
    found = {
        path.relative_to(GOLDEN).as_posix(): hashlib.sha256(data).hexdigest()
        for path, data in snapshot(GOLDEN).items()
        if path.name != "expected.json"
    }
    assert found == EXPECTED["files"] and len(found) == 83


@pytest.mark.parametrize("name", NAMES)
def test_it_opens_verifies_and_reindexes(copies, name):
    expected = EXPECTED["archives"][name]
    with ecgarchive.open(copies / name) as archive:
        assert digest(archive) == expected["records"]
        assert archive.verify(head=expected["head"]).problems == []
        assert archive.audit().ok
        (archive.path / "index.sqlite").unlink()
        assert archive.reindex().ok and digest(archive) == expected["records"]


@pytest.mark.parametrize(
    "settings",
    [CHECKED, {"NUMBA_DISABLE_JIT": "1"}, {"ECGARCHIVE_THREADS": "1"}, {"ECGARCHIVE_THREADS": "5"}],
    ids=["generic processor", "interpreter", "one thread", "many threads"],
)
def test_it_decodes_the_same_however_it_is_run(copies, settings):
    printed = run_python("-m", "tests.golden_digest", *(copies / name for name in NAMES), **settings)
    assert json.loads(printed) == [EXPECTED["archives"][name]["records"] for name in NAMES]


def test_the_reference_decoder_reads_the_default_codec():
    containers = sorted((GOLDEN / "beat").rglob("*.h5"))
    assert [reference.__main__.main([str(path)]) for path in containers] == [0] * 39


def test_its_parity_restores_every_file(copies):
    paths = [path for path in (copies / "custody").glob("containers/*/*") if path.suffix != ".parity"]
    for path in paths:
        path.write_bytes(bytes(100) + path.read_bytes()[100:])
    with ecgarchive.open(copies / "custody") as archive:
        assert len(archive.repair().written) == len(paths) > 5
        assert digest(archive) == EXPECTED["archives"]["custody"]["records"]


def test_a_newer_container_is_refused_and_left_untouched(copies):
    for path in (copies / "papers").rglob("*.h5"):
        data = path.read_bytes()
        directory = data[:8] + b"\2\0" + data[10:508]
        path.write_bytes(directory + zlib.crc32(directory).to_bytes(4, "little") + data[512:])
    (copies / "papers" / "lock").touch()
    before = snapshot(copies)
    with ecgarchive.open(copies / "papers") as archive:
        for operation in (lambda: archive.read("dpcm-prd"), archive.audit, archive.reindex):
            with pytest.raises(ecgarchive.VersionError, match="newer release"):
                operation()
    assert snapshot(copies) == before


def test_a_newer_index_is_refused_and_left_untouched(copies):
    with closing(sqlite3.connect(copies / "custody" / "index.sqlite")) as index, index:
        index.execute("UPDATE alembic_version SET version_num = '0099'")
    before = snapshot(copies)
    for create in (False, True):
        with pytest.raises(ecgarchive.VersionError, match="newer release"):
            ecgarchive.open(copies / "custody", create=create)
    assert snapshot(copies) == before
