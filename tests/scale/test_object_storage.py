import os
from urllib.parse import urlsplit

import pytest
from botocore.retries.standard import ExponentialBackoff
from moto.core import DEFAULT_ACCOUNT_ID
from moto.s3.models import s3_backends

import ecgarchive
from ecgarchive.archive.parts import cutting
from ecgarchive.archive.storage.object_store import ObjectStore, checked_store_url
from ecgarchive.archive.storage.store import LogConflict
from ecgarchive.errors import DamageError, StorageError, UsageError
from ecgarchive.synthetic import synthetic_ecg
from tests.scale.examples import assert_holds, race, store
from tests.scale.proxies import break_off, ignore_condition, lose_answer, refuse

ALWAYS = 1000


@pytest.fixture(autouse=True)
def no_waiting_between_attempts(monkeypatch):
    monkeypatch.setattr(ExponentialBackoff, "delay_amount", lambda *_: 0)


@pytest.fixture
def vault(tmp_path, proxied_url):
    with ecgarchive.init(tmp_path / "vault", store=proxied_url) as archive:
        store(archive, 0)
        yield archive


@pytest.fixture
def objects(proxied_url):
    return ObjectStore(proxied_url)


def test_the_folder_holds_neither_containers_nor_log(vault, objects):
    assert {path.name for path in vault.path.iterdir()} == {
        "settings.json",
        "index.sqlite",
        "lock",
        "pending",
    }
    assert [name.split("/")[0] for name in objects.names("")] == ["containers", "log", "log"]


def test_a_window_fetches_only_its_own_bytes(vault, proxy, monkeypatch):
    monkeypatch.setattr(cutting, "PART_SAMPLES", 5 * 60 * 720)
    source = synthetic_ecg(600)
    record = vault.ingest(source)
    vault.read(record.id, 295, 305)
    for start, parts in ((100, 1), (295, 2), (590, 1)):
        with proxy.counting() as exchanges:
            window = vault.read(record.id, start, start + 10)
        assert [each.status for each in exchanges] == [206] * parts
        assert sum(each.size for each in exchanges) < record.stream_bytes / 5
        assert (window.channels[1].digital == source.channels[1].digital[start * 360 :][:3600]).all()


def test_a_second_machine_joins_and_each_sees_the_other(vault, proxied_url, tmp_path, command):
    assert "1 record" in command("init", tmp_path / "second", "--store", proxied_url)
    with ecgarchive.open(tmp_path / "second") as second:
        store(second, 1)
        store(vault, 2)
        second.delete("r0")
    for path in (vault.path, second.path):
        with ecgarchive.open(path) as archive:
            assert_holds(archive, [1, 2])


def test_writers_with_no_lock_in_common_keep_the_chain_whole(tmp_path, proxied_url):
    with (
        ecgarchive.init(tmp_path / "one", store=proxied_url) as one,
        ecgarchive.init(tmp_path / "two", store=proxied_url) as two,
    ):
        race(one, two)
    for path in (one.path, two.path):
        with ecgarchive.open(path) as archive:
            assert_holds(archive, range(4))


def test_writers_in_one_folder_keep_the_chain_whole(tmp_path, proxied_url):
    with ecgarchive.init(tmp_path, store=proxied_url) as one, ecgarchive.open(tmp_path) as two:
        race(one, two)
        assert_holds(one, range(4))


@pytest.mark.parametrize("rival_seed", [1, 2], ids=["the same record", "another record"])
def test_the_loser_of_a_place_in_the_log_decides_anew(vault, proxy, proxied_url, tmp_path, rival_seed):
    def overtake(handler):
        store(rival, rival_seed)
        handler.answer(*handler.forward())

    with ecgarchive.init(tmp_path / "rival", store=proxied_url) as rival:
        proxy.fail("PUT", "/log/", overtake)
        with proxy.counting() as exchanges:
            assert store(vault, 1).skipped == (rival_seed == 1)
    assert 412 in [each.status for each in exchanges]
    assert_holds(vault, {0, 1, rival_seed})


def test_a_mirror_restores_the_archive_and_follows_deletions(tmp_path, proxied_url, objects):
    with ecgarchive.open(tmp_path / "vault", create=True) as archive:
        store(archive, 0)
        store(archive, 1)
        assert archive.mirror(proxied_url).copied == 2
        for container in archive.path.rglob("*.h5"):
            container.unlink()
        assert archive.repair(proxied_url).ok
        archive.delete("r0")
        assert archive.mirror(proxied_url).copied == 0
        assert_holds(archive, [1])
    assert len(list(objects.names("containers/"))) == 1
    with ecgarchive.init(tmp_path / "after the fire", store=proxied_url) as recovered:
        assert_holds(recovered, [1])


def test_listings_go_on_past_a_thousand_keys(objects, proxy, proxied_url):
    names = [f"log/{number:012}.json" for number in range(1, 1051)]
    for name in [*names, "log/", "logs-of-something-else"]:
        s3_backends[DEFAULT_ACCOUNT_ID]["aws"].put_object(
            urlsplit(proxied_url).netloc, f"ecg/{name}", name.encode()
        )
    with proxy.counting() as exchanges:
        assert list(objects.names("log/")) == names
    assert len(exchanges) == 2
    assert list(objects.names("log/", after=names[9])) == names[10:]
    assert [line.text.decode() for line in objects.log_lines(1030)] == names[1030:]


def test_ranges_at_and_past_the_end(objects):
    objects.write("a", b"0123456789")
    found = [objects.read_range("a", *ends) for ends in ((2, 4), (8, 20), (10, 20), (3, 3))]
    assert found == [b"23", b"89", b"", b""]
    assert objects.read("b") is None and objects.read_range("b", 0, 1) is None


@pytest.mark.parametrize(
    "fault", [refuse(500, "InternalError"), refuse(503, "SlowDown"), lose_answer], ids=["500", "503", "lost"]
)
def test_passing_faults_are_ridden_out(vault, proxy, fault):
    for method, path in (("PUT", ".h5"), ("PUT", "/log/"), ("GET", ".h5"), ("GET", "list-type")):
        proxy.fail(method, path, fault, times=2)
    assert not store(vault, 1).skipped
    assert not proxy.faults
    assert [entry["action"] for entry in vault.log()] == ["init", "ingest", "ingest"]
    assert_holds(vault, [0, 1])


def test_a_body_that_breaks_off_is_fetched_again(vault, proxy):
    proxy.fail("GET", ".h5", break_off)
    assert_holds(vault, [0])
    assert not proxy.faults


def test_a_409_is_tried_again_and_a_taken_place_is_not(objects, proxy):
    proxy.fail("PUT", "/log/", refuse(409, "ConditionalRequestConflict"), times=2)
    objects.append_log(0, b"ours")
    with pytest.raises(LogConflict):
        objects.append_log(0, b"theirs")
    assert [line.text for line in objects.log_lines()] == [b"ours"]


@pytest.mark.parametrize(("fault", "seeds"), [(refuse(500, "InternalError"), [0]), (lose_answer, [0, 1])])
def test_a_commit_that_keeps_failing_leaves_all_or_nothing(vault, proxy, fault, seeds):
    proxy.fail("PUT", "/log/", fault, ALWAYS)
    with pytest.raises(StorageError):
        store(vault, 1)
    assert_holds(vault, seeds)


def test_a_server_without_conditional_writes_is_refused(tmp_path, proxy, proxied_url, objects):
    proxy.fail("PUT", "/log/", ignore_condition, ALWAYS)
    with pytest.raises(StorageError, match="ignores If-None-Match"):
        ecgarchive.init(tmp_path, store=proxied_url)
    assert not list(objects.names(""))


FAILURES = {
    "denied": refuse(403, "AccessDenied"),
    "no bucket": refuse(404, "NoSuchBucket"),
    "a gateway's 404": refuse(404, None),
    "an unknown code": refuse(400, "XMinioServerNotInitialized"),
    "500": refuse(500, "InternalError"),
    "cut off": break_off,
}


@pytest.mark.parametrize("failure", FAILURES)
def test_a_failing_server_is_never_reported_as_damage(vault, proxy, command, failure):
    proxy.fail("GET", ".h5", FAILURES[failure], ALWAYS)
    for name, *rest in (["read", "r0"], ["verify"], ["audit"], ["reindex"], ["repair"]):
        output = command(name, vault.path, *rest, status=3)
        assert "Cannot read s3://" in output and "damage" not in output
    proxy.faults.clear()
    assert_holds(vault, [0])


@pytest.mark.parametrize("absent", ["bucket", "server"])
def test_a_store_that_is_not_there_is_a_failure(
    vault, proxy, proxied_url, dead_port, command, tmp_path, absent
):
    if absent == "bucket":
        wrong = proxied_url.replace("s3://test-", "s3://absent-")
    else:
        wrong = proxied_url.replace(proxy.endpoint, f"http://127.0.0.1:{dead_port}")
    outputs = [command("init", tmp_path / "new", "--store", wrong, status=3)]
    outputs.append(command("mirror", vault.path, wrong, status=3))
    settings = vault.path / "settings.json"
    settings.write_text(settings.read_text().replace(proxied_url, wrong))
    outputs += [command(name, vault.path, status=3) for name in ("list", "verify", "reindex")]
    assert all("Cannot list s3://" in output and "damage" not in output for output in outputs)
    assert not (tmp_path / "new").exists()


def test_a_lost_object_is_damage(vault, objects, command):
    objects.remove(list(objects.names("containers/")))
    with pytest.raises(DamageError, match="missing"):
        vault.read("r0")
    command("verify", vault.path, status=1)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_process_makes_its_own_connection(objects):
    objects.write("a", b"data")
    if not (child := os.fork()):
        try:
            os._exit(objects.read("a") != b"data")
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.parametrize(
    "url",
    [
        "s3://key:sesame@bucket/ecg",
        "s3://bucket/ecg?secret=sesame",
        "s3://bucket/ecg?endpoint=http://key:sesame%40127.0.0.1",
        "s3://bucket/ecg?endpoint=",
        "s3://bucket/ecg?endpoint=127.0.0.1",
        "s3://[bucket/ecg",
        "s3:///ecg",
        "gs://bucket/ecg",
    ],
)
def test_a_bad_url_is_refused_and_not_repeated(url):
    with pytest.raises(UsageError, match="s3://bucket/prefix") as caught:
        checked_store_url(url)
    assert "sesame" not in str(caught.value)
