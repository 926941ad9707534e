"""What is special to PostgreSQL: its URLs, which may hold secrets, and sharing a server with others."""

from __future__ import annotations

import re

from sqlalchemy import URL, Engine, create_engine, make_url
from sqlalchemy.exc import ArgumentError

from ecgarchive.errors import UsageError, missing_extra
from ecgarchive.index.connection import Connection, one_of
from ecgarchive.index.layout import COLUMNS

_SECRET_OPTION = re.compile("password|secret|^scram_", re.IGNORECASE)
# The keep-alives notice a dead network within two minutes; the system's own take hours.
_DEFAULTS = {"connect_timeout": "15", "keepalives_idle": "60", "keepalives_interval": "5"}


def _parsed(url: str) -> URL:
    try:
        parsed = make_url(url)
    except (ArgumentError, ValueError):
        parsed = None
    # With a stray @, a piece of the password would be taken for the host, and so be shown and saved.
    stray = url.count("@") > 1 or re.search(r"[?&]\w*password=.*@", url)
    if parsed is None or stray or parsed.get_backend_name() not in ("postgresql", "postgres"):
        # The URL is not repeated, as it may hold a password.
        raise UsageError(
            "The index URL must look like postgresql://user@host:5432/database. "
            "Write any @ inside a name or password as %40."
        )
    return parsed.set(drivername="postgresql")


def without_password(url: str) -> str:
    parsed = _parsed(url)
    parsed = parsed.difference_update_query(list(filter(_SECRET_OPTION.search, parsed.query)))
    return parsed._replace(password=None).render_as_string()


def has_password(url: str) -> bool:
    parsed = _parsed(url)
    return parsed.password is not None or any(map(_SECRET_OPTION.search, parsed.query))


def server_engine(url: str) -> Engine:
    parsed = _parsed(url)
    options = {name: value for name, value in _DEFAULTS.items() if name not in parsed.query}
    try:
        return create_engine(
            parsed.set(drivername="postgresql+psycopg"),
            # Transactions are begun by name, so that a single query needs none.
            isolation_level="AUTOCOMMIT",
            max_overflow=-1,
            pool_pre_ping=True,
            hide_parameters=True,
            use_native_hstore=False,
            # A prepared statement would keep a plan made for other values, or for smaller tables.
            connect_args={**options, "client_encoding": "utf8", "prepare_threshold": None},
        )
    except ImportError:
        raise missing_extra("A PostgreSQL index", "postgres") from None


def own_tables(connection: Connection) -> set[str]:
    """Those of the index that exist. Another program's tables of the same names must never be emptied."""
    names = [*COLUMNS, "alembic_version"]
    found = connection.run(
        "SELECT relname, attname FROM pg_class JOIN pg_attribute ON attrelid = pg_class.oid "
        f"WHERE relname {one_of(names)} AND pg_table_is_visible(pg_class.oid)",
        *names,
    ).fetchall()
    tables = {table for table, _ in found}
    if tables and not {("state", "log_hash"), ("records", "seal")}.intersection(found):
        raise UsageError(
            f"That database has tables that are not an archive's: {', '.join(sorted(tables))}. "
            "Give the index an empty database of its own."
        )
    return tables
