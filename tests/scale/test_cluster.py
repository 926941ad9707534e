import os
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

import ecgarchive
from ecgarchive.archive import workers
from ecgarchive.archive.recompress import Recompression, recompress
from ecgarchive.archive.request import coding_of
from ecgarchive.errors import StorageError
from ecgarchive.synthetic import synthetic_ecg
from tests.scale.examples import assert_holds, store, write_sources
from tests.scale.proxies import Relay
from tests.services import DaskCluster, wait_for


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, s3_endpoint):
    """Started after the S3 server, whose credentials the workers inherit."""
    with DaskCluster(tmp_path_factory.mktemp("dask")) as running:
        yield running


@pytest.fixture
def scheduler(cluster):
    cluster.scale_to(2)
    return cluster.address


@pytest.fixture
def vault(tmp_path):
    with ecgarchive.open(tmp_path / "vault", create=True) as archive:
        yield archive


def test_each_bulk_command_runs_on_the_workers(tmp_path, scheduler, command, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_sources(tmp_path / "sources", 5)
    on_cluster = "--scheduler", scheduler
    with monkeypatch.context() as patch:
        patch.setattr(workers, "_guarded", lambda *_: pytest.fail("a task ran in the client"))
        command("ingest", "vault", "sources", "--codec", "dpcm", *on_cluster)
        command("verify", "vault", *on_cluster)
        command("audit", "vault", "--against", "sources", *on_cluster)
        command("recompress", "vault", "r1", "r2", "--max-error", 2, "--yes", *on_cluster)
    with ecgarchive.open("vault") as archive:
        assert {record.id for record in archive.records(exact=False)} == {"r1", "r2"}
        assert len({entry["user"] for entry in archive.log()}) == 1
        here, there = (archive.audit(against="sources", scheduler=each) for each in (None, scheduler))
        assert there.ok and [each.to_json() for each in there.records] == [e.to_json() for e in here.records]
    next(archive.path.rglob("*.h5")).unlink()
    assert "missing" in command("verify", "vault", *on_cluster, status=1)


def test_postgresql_and_s3_together_with_a_bad_file(tmp_path, scheduler, postgres_url, s3_url):
    sources = write_sources(tmp_path / "sources", 4)
    (sources / "r3.dat").write_bytes(b"cut")
    secret = os.environ["PGPASSWORD"]
    with (
        ecgarchive.init(
            tmp_path / "vault", index=f"{postgres_url}?password={secret}", store=s3_url
        ) as archive,
        Relay(scheduler) as relay,
    ):
        outcomes = list(archive.ingest_all(sources, scheduler=relay.address, codec="dpcm"))
        assert sorted(outcome.status for outcome in outcomes) == ["failed", "stored", "stored", "stored"]
        assert_holds(archive, range(3))
    assert b"r3.hea" in relay.carried and secret.encode() not in relay.carried


def test_no_samples_pass_through_the_scheduler(vault, tmp_path, scheduler):
    sources = write_sources(tmp_path / "sources", 1, seconds=1200)
    steps = [
        lambda at: next(vault.ingest_all(sources, scheduler=at, codec="dpcm")).record,
        lambda at: vault.verify(scheduler=at).ok,
        lambda at: vault.audit(against=sources, scheduler=at).ok,
        lambda at: vault.audit("r0", against=synthetic_ecg(1200), scheduler=at).records,
        lambda at: next(vault.recompress_all("r0", max_error=1, allow_loss=True, scheduler=at)).record,
    ]
    for step in steps:
        with Relay(scheduler) as relay:
            assert step(relay.address)
        assert 0 < len(relay.carried) < vault.record("r0").stream_bytes / 4


def test_tasks_are_submitted_in_bounded_batches(vault, scheduler):
    store(vault, 0)
    taken = []

    def jobs():
        for _ in range(50):
            taken.append(Recompression("r0", coding_of(), dry_run=True))
            yield taken[-1]

    results = workers.Workers(scheduler=scheduler).run(vault._repository, recompress, jobs())
    ahead = [len(taken) - done for done, _ in enumerate(results)]
    assert len(ahead) == 50 and max(ahead) == 2 * workers.TASKS_PER_THREAD


def test_a_worker_without_the_archive_ends_the_command(vault, scheduler, monkeypatch, tmp_path):
    store(vault, 0)
    ecgarchive.init(tmp_path / "another").close()
    real = workers._Invitation
    for seen, reason in (("absent", "does not exist"), ("another", "another archive")):
        monkeypatch.setattr(workers, "_Invitation", lambda _, *rest, seen=seen: real(tmp_path / seen, *rest))
        with pytest.raises(StorageError, match=f"every worker needs the same archive.*{reason}"):
            vault.audit(scheduler=scheduler)


def test_a_worker_killed_in_mid_ingest_loses_nothing(vault, tmp_path, cluster, scheduler):
    sources = write_sources(tmp_path / "sources", 6)

    def writer():
        """A worker that has published a container, but not committed it."""
        claims = tuple(path.name.rpartition("-")[0] for path in vault.path.rglob("*.h5"))
        for worker in cluster.workers:
            if any(file.path.endswith(claims) for file in psutil.Process(worker.pid).open_files()):
                return worker
        return None

    with ThreadPoolExecutor(1) as thread:
        with vault._repository.locked():
            outcomes = thread.submit(list, vault.ingest_all(sources, scheduler=scheduler, codec="dpcm"))
            victim = wait_for(writer)
            victim.kill()
            victim.wait()
        assert [outcome.status for outcome in outcomes.result()] == ["stored"] * 6
    assert_holds(vault, range(6))
    assert len(list(vault.path.rglob("*.h5"))) == 6 and not list((vault.path / "pending").iterdir())


def test_a_scheduler_with_no_workers_or_that_goes_away(vault, tmp_path, monkeypatch, command):
    store(vault, 0)
    monkeypatch.setattr(workers, "CONNECT_SECONDS", 3)
    with DaskCluster(tmp_path) as empty, Relay(empty.address) as relay, ThreadPoolExecutor(1) as thread:
        with monkeypatch.context() as patch:
            patch.setattr(workers, "SECONDS_WITHOUT_WORKERS", 0.5)
            assert "no worker" in command("verify", vault.path, "--scheduler", empty.address, status=3)
        waiting = thread.submit(vault.verify, scheduler=relay.address)
        wait_for(lambda: b"_run_on_worker" in relay.carried)
        empty.scheduler.kill()
        with pytest.raises(StorageError, match="has gone"):
            waiting.result(120)


def test_a_scheduler_that_is_not_there(vault, dead_port, monkeypatch, command):
    monkeypatch.setattr(workers, "CONNECT_SECONDS", 0.3)
    for address in (f"tcp://127.0.0.1:{dead_port}", f"nonsense://127.0.0.1:{dead_port}", "127.0.0.1:port"):
        assert "Cannot reach" in command("verify", vault.path, "--scheduler", address, status=3)
    assert "--scheduler takes" in command("verify", vault.path, "--scheduler", "", status=2)
