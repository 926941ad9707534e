"""Many processes and many threads on one archive."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import ecgarchive
from benchmarks.faults.children import start
from benchmarks.faults.oracle import leftovers, state_of
from ecgarchive.formats import export
from ecgarchive.synthetic import synthetic_ecg
from tests.archive.helpers import add, messages, stored_files


def ingest_files(path, files):
    with ecgarchive.open(path, create=True) as archive:
        return [
            (record.id, record.skipped) for file in files for record in [archive.ingest(file, codec="dpcm")]
        ]


@pytest.fixture
def files(tmp_path):
    paths = [tmp_path / f"r{seed}.hea" for seed in range(4)]
    for seed, path in enumerate(paths):
        export(synthetic_ecg(5, seed=seed), path)
    return paths


def assert_each_stored_once(archive, results, files):
    stored = sorted(name for result in results for name, skipped in result if not skipped)
    assert stored == sorted(record.id for record in archive.records()) == [file.stem for file in files]
    assert len(stored_files(archive)) == len(files) and archive.verify().ok


def test_processes_ingest_the_same_files_while_another_reads_and_verifies(any_vault, files):
    # Spawned, as the object store's threads do not survive a fork.
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        writers = [pool.submit(ingest_files, any_vault.path, files) for _ in range(2)]
        while not all(writer.done() for writer in writers):
            for record in any_vault.records():
                wanted = synthetic_ecg(5, seed=int(record.id[1])).channels[0].digital
                assert np.array_equal(any_vault.read(record.id).channels[0].digital, wanted)
            assert not messages(any_vault.verify())
            time.sleep(0.1)
    assert_each_stored_once(any_vault, [writer.result() for writer in writers], files)


def test_processes_race_to_make_the_archive(vault, tmp_path, files):
    ingest_files(vault.path, files[:1])
    waits = [start(lambda: ingest_files(tmp_path / "new", files)) for _ in range(4)]
    results = [wait().result() for wait in waits]
    with ecgarchive.open(tmp_path / "new") as archive:
        assert_each_stored_once(archive, results, files)
        assert [entry["action"] for entry in archive.log()].count("init") == 1
        assert not leftovers(archive)


def test_checks_and_copies_see_no_damage_while_records_change(vault, tmp_path):
    add(vault, "kept")
    vault.protect()
    expected = state_of(vault)["kept"]

    def churn():
        with ecgarchive.open(vault.path) as archive:
            for turn in range(5):
                add(archive, f"r{turn}")
                archive.amend(f"r{turn}", patient="P")
                archive.recompress(f"r{turn}", max_error=2, allow_loss=True)
                archive.delete(patient="P")
                if turn % 2:
                    archive.reindex()

    checks = (
        vault.verify,
        vault.audit,
        vault.repair,
        vault.protect,
        lambda: vault.mirror(tmp_path / "mirror"),
    )
    wait = start(churn)
    with ThreadPoolExecutor(1) as pool:
        writer = pool.submit(wait)
        while not writer.done():
            for check in checks:
                report = check()
                assert report.ok, messages(report)
    writer.result().result()
    assert state_of(vault) == {"kept": expected} and not leftovers(vault)


def test_threads_share_one_archive_while_a_record_is_recompressed(any_vault):
    source = synthetic_ecg(30)
    any_vault.ingest(source, codec="dpcm", record_id="a")

    def read(second):
        window = any_vault.read("a", second, second + 2)
        wanted = source.channels[1].digital[second * 360 : (second + 2) * 360]
        assert np.abs(window.channels[1].digital - wanted).max() <= (window.record.bound.max_error or 0)

    with ThreadPoolExecutor(8) as pool:
        work = [pool.submit(any_vault.recompress, "a", max_error=2, allow_loss=True)]
        work += [pool.submit(add, any_vault, "b") for _ in range(2)]
        work += [pool.submit(read, turn % 28) for turn in range(100)]
    results = [each.result() for each in work]
    assert sorted(record.skipped for record in results[1:3]) == [False, True]
    assert any_vault.verify().ok


def test_of_two_appends_at_one_place_only_one_is_taken(vault):
    add(vault, "a")

    def append(seed):
        try:
            return vault.ingest(synthetic_ecg(5, seed=seed), append_to="a", start=5).duration
        except ecgarchive.UsageError:
            return None

    with ThreadPoolExecutor(2) as pool:
        assert set(pool.map(append, (1, 2))) == {10, None}
    assert vault.verify().ok and not leftovers(vault)
