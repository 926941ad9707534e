import sqlite3
import subprocess
import sys
from contextlib import closing
from datetime import datetime, timedelta

import pytest
from alembic.script import ScriptDirectory
from sqlalchemy import inspect

import ecgarchive
from ecgarchive.index import layout, migrating, selection
from ecgarchive.index.schema import metadata
from ecgarchive.synthetic import synthetic_ecg
from tests.scale.examples import store
from tests.support import snapshot


@pytest.fixture(params=["sqlite", "postgres"])
def vault(request, tmp_path):
    index = request.getfixturevalue("postgres_url") if request.param == "postgres" else None
    with ecgarchive.init(tmp_path / "vault", index=index) as archive:
        yield archive


def test_the_migrations_make_the_tables_of_the_schema(vault):
    with vault._repository.database.writing() as connection:
        assert migrating.is_newest_schema(connection)
        # Alembic's comparison leaves out primary keys.
        for name, table in metadata.tables.items():
            key = inspect(connection.pooled).get_pk_constraint(name)["constrained_columns"]
            assert key == table.primary_key.columns.keys()
        connection.run("DROP INDEX records_by_start")
        assert not migrating.is_newest_schema(connection)


def test_the_layout_is_that_of_the_schema_and_the_newest_migration():
    assert ScriptDirectory.from_config(migrating.alembic_config()).get_heads() == [layout.REVISION]
    assert {name: tuple(table.c.keys()) for name, table in metadata.tables.items()} == layout.COLUMNS
    columns = [column for table in metadata.tables.values() for column in table.c]
    assert tuple(column.name for column in columns if column.type.python_type is bool) == layout.BOOLEANS


def test_a_newer_sqlite_index_is_refused_and_untouched(tmp_path, command):
    ecgarchive.init(tmp_path).close()
    with closing(sqlite3.connect(tmp_path / "index.sqlite")) as connection, connection:
        connection.execute("UPDATE alembic_version SET version_num = '0002'")
    before = snapshot(tmp_path)
    for name in ("list", "reindex", "verify", "init"):
        assert "newer release" in command(name, tmp_path, status=2)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("few", [5000, 1], ids=["through the index", "by a scan"])
def test_filters_by_time_choose_the_same_records_either_way(vault, monkeypatch, few):
    monkeypatch.setattr(selection, "_FEW", few)
    starts = [
        "2024-03-01T12:00",
        "2024-03-02T02:00+14:00",
        "2024-03-01T00:00-12:00",
        "2020-01-01T12:00",
        None,
    ]
    for seed, start in enumerate(starts):
        store(vault, seed, start=start, patient="P" if seed < 2 else None)
    vault.ingest(synthetic_ecg(10, seed=9), append_to="r3", start="2024-03-01T12:00:02")

    def ids(start, stop=None, **more):
        return [record.id for record in vault.records(start=start, stop=stop, **more)]

    noon = datetime.fromisoformat("2024-03-01T12:00:05Z")
    assert ids(noon, noon + timedelta(seconds=1)) == ["r0", "r1", "r2", "r3"]
    assert ids(noon, noon + timedelta(seconds=1), patient="P") == ["r0", "r1"]
    assert ids(noon, after="r1", limit=1) == ["r2"]
    assert ids(noon + timedelta(seconds=5)) == ["r3"]
    assert ids("2024-03-01T12:00:05", "2024-03-01T13:00") == ["r0", "r3"]
    assert ids(None, "2024-03-01T12:00") == ["r2", "r3"]
    assert {each.record for each in vault.find(rate_above=1, start=noon, patient="P")} == {"r0", "r1"}


def test_a_limit_past_any_integer_is_no_error(vault):
    store(vault, 0)
    assert len(vault.records(max_error=10**30)) == 1


def test_reading_a_sqlite_archive_does_not_load_sqlalchemy(tmp_path):
    with ecgarchive.init(tmp_path) as archive:
        store(archive, 0)
    script = "import sys; sys.modules['sqlalchemy'] = None; from ecgarchive.cli import main; main()"
    subprocess.run([sys.executable, "-c", script, "read", tmp_path, "r0"], check=True, capture_output=True)
