import logging
import os
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import psycopg
import pytest
from sqlalchemy import make_url

import ecgarchive
from ecgarchive.archive import reindex
from ecgarchive.archive.opening import open_repository
from ecgarchive.errors import ArchiveError, DamageError, StorageError, UsageError, VersionError
from ecgarchive.index import records
from tests.scale.examples import assert_holds, race, store, write_sources
from tests.services import wait_for
from tests.support import snapshot

OTHERS = "FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()"


@pytest.fixture
def sql(postgres_url):
    with psycopg.connect(postgres_url, autocommit=True) as connection:
        yield connection.execute


@pytest.fixture
def vault(tmp_path, postgres_url):
    with ecgarchive.init(tmp_path / "vault", index=postgres_url) as archive:
        store(archive, 0, patient="P")
        yield archive


def drop_connections(sql):
    sql(f"SELECT pg_terminate_backend(pid, 10000) {OTHERS} AND backend_type = 'client backend'")


def answers(archive):
    return [each.to_json() for each in archive.records()], archive.find(label="V"), archive.trend("r0")


def test_init_keeps_the_index_on_the_server_alone(vault, sql, command):
    assert not (vault.path / "index.sqlite").exists()
    assert sql("SELECT id FROM records").fetchall() == [("r0",)]
    assert "r0" in command("list", vault.path)


def test_moving_from_sqlite_gives_the_same_answers(tmp_path, postgres_url, command):
    with ecgarchive.open(tmp_path / "vault", create=True) as archive:
        for seed in range(4):
            store(archive, seed, patient=f"P{seed % 2}", start="2024-01-01T10:00+01:00")
        archive.hold("r1")
        archive.delete("r2")
        before = answers(archive)
    assert before[1]
    assert "3 records" in command("init", archive.path, "--index", postgres_url)
    assert not (archive.path / "index.sqlite").exists()
    with ecgarchive.open(archive.path) as moved:
        assert answers(moved) == before
        assert_holds(moved, [0, 1, 3])
    (archive.path / "settings.json").write_text('{"index": null, "store": null}')
    command("reindex", archive.path)
    with ecgarchive.open(archive.path) as back:
        assert answers(back) == before


@pytest.mark.parametrize(
    "harm",
    ["UPDATE records SET duration = 1", "DROP TABLE channels", "ALTER TABLE parts DROP COLUMN size"],
)
def test_reindex_in_place_mends_the_tables(vault, sql, harm):
    before = answers(vault)
    sql(harm)
    with pytest.raises(DamageError, match="reindex"):
        vault.records()
    assert vault.reindex().ok
    assert answers(vault) == before


def test_readers_keep_the_old_rows_during_a_reindex(vault, sql, monkeypatch):
    seen, real = [], reindex.replace_record

    def look_first(*arguments):
        seen.extend(sql("SELECT id FROM records").fetchall())
        real(*arguments)

    sql("SET lock_timeout = '2s'")
    monkeypatch.setattr(reindex, "replace_record", look_first)
    assert vault.reindex().ok
    assert seen == [("r0",)]


def test_two_folders_write_at_once(tmp_path, postgres_url, s3_url):
    with (
        ecgarchive.init(tmp_path / "one", index=postgres_url, store=s3_url) as one,
        ecgarchive.init(tmp_path / "two", index=postgres_url, store=s3_url) as two,
    ):
        race(one, two)
        assert_holds(two, range(4))


def test_a_writer_waits_for_the_lock_on_the_server(vault, sql):
    other_machine = open_repository(vault.path).database
    with ThreadPoolExecutor(1) as thread:
        with other_machine.exclusive():
            waiting = thread.submit(store, vault, 1)
            wait_for(lambda: sql(f"SELECT 1 {OTHERS} AND wait_event = 'advisory'").fetchall())
            assert len(vault.records()) == 1
            with pytest.raises(StorageError, match="Another machine"), other_machine.exclusive(wait=False):
                pass
        assert waiting.result().id == "r1"


def test_idle_connections_that_drop_are_made_again(vault, sql):
    drop_connections(sql)
    store(vault, 1)
    assert_holds(vault, [0, 1])


@pytest.mark.parametrize("moment", ["before the log", "after the log"])
def test_a_connection_dropped_in_mid_commit_leaves_all_or_nothing(vault, sql, monkeypatch, caplog, moment):
    owner, name = (records, "save") if moment == "before the log" else (vault._repository.store, "append_log")
    real = getattr(owner, name)

    def then_drop(*arguments):
        real(*arguments)
        monkeypatch.undo()
        drop_connections(sql)

    monkeypatch.setattr(owner, name, then_drop)
    with pytest.raises(StorageError, match="The index cannot be used"):
        store(vault, 1)
    assert_holds(vault, [0] if moment == "before the log" else [0, 1])
    assert not [each for each in caplog.records if each.levelno >= logging.WARNING]


def test_nothing_is_written_once_the_lock_is_lost(vault, sql):
    def step(transaction):
        drop_connections(sql)
        transaction.commit("protect", parity=5)

    with pytest.raises(StorageError):
        vault._repository.transact(step)
    assert [entry["action"] for entry in vault.log()] == ["init", "ingest"]


def test_a_server_that_is_away_is_no_damage(vault, postgres_url, dead_port, command):
    settings = vault.path / "settings.json"
    settings.write_text(settings.read_text().replace(f":{make_url(postgres_url).port}/", f":{dead_port}/"))
    for name in ("list", "verify", "reindex"):
        assert "cannot be used" in command(name, vault.path, status=3)


def test_a_newer_index_is_refused_and_untouched(vault, sql, postgres_url, command, tmp_path):
    sql("UPDATE alembic_version SET version_num = '0002'")
    # xmin changes with any write to a row.
    rows = "SELECT xmin::text FROM records UNION ALL SELECT xmin::text FROM alembic_version"
    before = sql(rows).fetchall(), snapshot(vault.path)
    for line in (["list"], ["reindex"], ["verify"], ["init", "--index", postgres_url]):
        assert "newer release" in command(line[0], vault.path, *line[1:], status=2)
    with pytest.raises(VersionError):
        store(vault, 1)
    assert (sql(rows).fetchall(), snapshot(vault.path)) == before


def test_the_database_of_another_archive_is_refused(vault, postgres_url, tmp_path):
    with pytest.raises(UsageError, match="another archive"):
        ecgarchive.init(tmp_path / "other", index=postgres_url)
    assert_holds(vault, [0])


def test_the_tables_of_another_program_are_left_alone(tmp_path, postgres_url, sql):
    sql("CREATE TABLE patients AS SELECT 'Ada' AS name")
    with ecgarchive.open(tmp_path / "vault", create=True) as archive:
        store(archive, 0)
        with pytest.raises(UsageError, match="not an archive's: patients"):
            ecgarchive.init(archive.path, index=postgres_url)
        assert_holds(archive, [0])
    assert sql("SELECT name FROM patients").fetchall() == [("Ada",)]


@contextmanager
def failure_shown():
    """A list that afterwards holds the traceback."""
    shown = []
    with pytest.raises(ArchiveError) as caught:
        yield shown
    shown += traceback.format_exception(caught.value)


def with_password(url, password, where):
    parsed = make_url(url)
    parsed = parsed.set(password=password) if where == "login" else parsed.set(query={"password": password})
    return parsed.render_as_string(hide_password=False)


@pytest.mark.parametrize("where", ["login", "query"])
def test_a_password_is_used_but_never_kept_or_shown(
    tmp_path, postgres_url, monkeypatch, caplog, command, where
):
    secret = os.environ["PGPASSWORD"]
    monkeypatch.delenv("PGPASSWORD")
    caplog.set_level(logging.DEBUG)
    for name in ("sqlalchemy.engine", "sqlalchemy.pool", "psycopg", "alembic"):
        caplog.set_level(logging.DEBUG, name)
    url, path = with_password(postgres_url, secret, where), tmp_path / "vault"
    shown = [command("init", path, "--index", url), command("list", path, status=3)]
    assert "was not saved" in shown[0] and "PGPASSWORD" in shown[1]
    with ecgarchive.init(path, index=url) as archive:
        sources = write_sources(tmp_path / "sources", 2)
        outcomes = archive.ingest_all(sources, jobs=2 if where == "login" else 1, codec="dpcm")
        assert [outcome.status for outcome in outcomes] == ["stored"] * 2
        archive.mirror(tmp_path / "mirror")
        shown += [repr(archive), repr(archive._repository.settings)]
    with failure_shown() as wrong:
        ecgarchive.init(tmp_path / "other", index=with_password(postgres_url, f"{secret}-wrong", where))
    assert "password authentication failed" in wrong[-1]
    assert secret not in "".join([*shown, *wrong, caplog.text])
    assert not any(secret.encode() in data for data in snapshot(tmp_path).values())


@pytest.mark.parametrize(
    "pattern",
    [
        "postgresql://u:{0}@127.0.0.1:{1}/db",
        "postgresql://u:x@{0}@127.0.0.1:{1}/db",
        "postgresql://u:x@127.0.0.1:{1}/{0}@127.0.0.1:{1}/db",
        "postgresql://127.0.0.1:{1}/db?password=x@127.0.0.1:{1}/{0}",
        "postgresql://u@127.0.0.1:{1}/db?sslpassword={0}",
        "postgresql://u:{0}@127.0.0.1:port/db",
        "mysql://u:{0}@127.0.0.1:{1}/db",
        "host=127.0.0.1 port={1} password={0}",
    ],
)
def test_a_bad_url_does_not_give_its_password_away(tmp_path, dead_port, pattern):
    secret = "sesame"
    with failure_shown() as shown:
        ecgarchive.init(tmp_path / "vault", index=pattern.format(secret, dead_port))
    assert secret not in "".join(shown)
    assert not (tmp_path / "vault").exists()
