"""Makes the tables, through Alembic."""

from __future__ import annotations

import threading
from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext

from ecgarchive.index.connection import Connection
from ecgarchive.index.layout import REVISION
from ecgarchive.index.schema import metadata, state
from ecgarchive.index.server import own_tables

_MIGRATING = threading.Lock()
_BEFORE_ANY_ENTRY = {"log_number": 0, "log_hash": "", "log_position": 0, "parity": 0, "retired": "[]"}


def alembic_config(connection: Connection | None = None) -> Config:
    package = Path(__file__).resolve().parents[1]
    # A wheel has the folder inside the package, a checkout beside it.
    folder = next(path for path in (package / "migrations", package.parent / "migrations") if path.is_dir())
    config = Config(attributes={"connection": connection and connection.pooled})
    config.set_main_option("script_location", str(folder).replace("%", "%%"))
    return config


def migrate(connection: Connection) -> None:
    _make_durable(connection)
    # Alembic keeps its context in a global.
    with _MIGRATING:
        command.upgrade(alembic_config(connection), "head")


def is_newest_schema(connection: Connection) -> bool:
    from alembic.autogenerate import compare_metadata

    # Tables that users have put beside the index are none of its business.
    options = {"include_name": lambda name, kind, _: kind != "table" or name in metadata.tables}
    context = MigrationContext.configure(connection.pooled, opts=options)
    return context.get_current_heads() == (REVISION,) and not compare_metadata(context, metadata)


def reset(connection: Connection) -> None:
    assert connection.pooled is not None
    if connection.on_server and own_tables(connection) and is_newest_schema(connection):
        # Dropping or truncating would make readers wait, and then show those under way empty tables.
        _make_durable(connection)
        for table in reversed(metadata.sorted_tables):
            connection.run(f"DELETE FROM {table.name}")
        connection.insert(state.name, [{"id": 1, **_BEFORE_ANY_ENTRY}])
        return
    metadata.drop_all(connection.pooled)
    connection.run("DROP TABLE IF EXISTS alembic_version")
    migrate(connection)


def _make_durable(connection: Connection) -> None:
    """Unlike a commit of the archive, this is not done again from the log if the server loses it."""
    if connection.on_server:
        connection.run("SET LOCAL synchronous_commit TO DEFAULT")
