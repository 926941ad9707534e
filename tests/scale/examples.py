"""Small recordings for these tests, which are about where things are kept rather than how they are coded."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ecgarchive.formats import export
from ecgarchive.synthetic import synthetic_ecg


def store(archive, seed, **options):
    """As record r0, r1 and so on."""
    return archive.ingest(synthetic_ecg(10, seed=seed), codec="dpcm", record_id=f"r{seed}", **options)


def write_sources(folder, count, seconds=10):
    folder.mkdir()
    for seed in range(count):
        export(synthetic_ecg(seconds, seed=seed), folder / f"r{seed}.hea")
    return folder


def assert_holds(archive, seeds, seconds=10):
    """Exactly these records, with their samples, and nothing wrong."""
    assert sorted(record.id for record in archive.records()) == sorted(f"r{seed}" for seed in seeds)
    for seed in seeds:
        pairs = zip(
            archive.read(f"r{seed}").channels, synthetic_ecg(seconds, seed=seed).channels, strict=True
        )
        assert all(np.array_equal(read.digital, made.digital) for read, made in pairs)
    report = archive.verify()
    assert (report.problems, report.notes) == ([], [])


def race(first, second):
    """Both store the same four records, from opposite ends."""

    def work(archive, seeds):
        return [store(archive, seed) for seed in seeds]

    with ThreadPoolExecutor(2) as threads:
        results = list(threads.map(work, (first, second), ([0, 1, 2, 3], [3, 2, 1, 0])))
    assert sum(not record.skipped for records in results for record in records) == 4
    assert [entry["number"] for entry in first.log()] == [1, 2, 3, 4, 5]
