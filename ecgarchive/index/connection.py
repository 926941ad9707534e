"""Runs statements straight on the driver's connection, alike for SQLite and PostgreSQL."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from itertools import chain
from operator import itemgetter
from typing import TYPE_CHECKING, Any

from ecgarchive.index.layout import BOOLEANS

if TYPE_CHECKING:
    import sqlalchemy

Row = dict[str, Any]
_WORTH_A_COPY = 4


class Connection:
    """In a statement, each ? stands for one of the values that follow it."""

    def __init__(self, driver: Any, pooled: sqlalchemy.Connection | None = None) -> None:
        self.driver = driver
        self.pooled = pooled
        """The same connection as SQLAlchemy knows it. One that only reads SQLite has none."""
        self.on_server = pooled is not None and pooled.dialect.name == "postgresql"

    def run(self, statement: str, *values: object) -> Any:
        return self.driver.execute(statement.replace("?", "%s") if self.on_server else statement, values)

    def value(self, statement: str, *values: object) -> Any:
        """The first column of the first row, or None."""
        found = self.run(statement, *values).fetchall()
        return found[0][0] if found else None

    def rows(self, statement: str, *values: object) -> list[Row]:
        return _named(self.run(statement, *values))

    def select(self, query: sqlalchemy.SelectBase) -> list[Row]:
        dialect = self.pooled.dialect if self.pooled and self.on_server else _sqlite_dialect()
        compiled = query.compile(dialect=dialect, compile_kwargs={"render_postcompile": True})
        return _named(self.driver.execute(str(compiled), compiled.params))

    def insert(self, table: str, rows: Sequence[Row]) -> None:
        """The rows all have the same two or more columns."""
        if not rows:
            return
        target, values = f"{table} ({', '.join(rows[0])})", map(itemgetter(*rows[0]), rows)
        marks = f"({', '.join('?' * len(rows[0]))})"
        if not self.on_server:
            self.driver.executemany(f"INSERT INTO {target} VALUES {marks}", values)
        elif len(rows) < _WORTH_A_COPY:
            self.run(f"INSERT INTO {target} VALUES {', '.join([marks] * len(rows))}", *chain(*values))
        else:
            with self.driver.cursor().copy(f"COPY {target} FROM STDIN") as copy:
                for row in values:
                    copy.write_row(row)

    def update(self, table: str, changes: Row, condition: str, *values: object) -> None:
        assignments = ", ".join(f"{name} = ?" for name in changes)
        self.run(f"UPDATE {table} SET {assignments} WHERE {condition}", *changes.values(), *values)


def one_of(values: Sequence[object]) -> str:
    return f"IN ({', '.join('?' * len(values))})"


def _named(cursor: Any) -> list[Row]:
    names = [column[0] for column in cursor.description]
    rows = [dict(zip(names, row, strict=True)) for row in cursor.fetchall()]
    # SQLite keeps them as numbers.
    for name in BOOLEANS:
        for row in rows if name in names else ():
            row[name] = bool(row[name])
    return rows


@cache
def _sqlite_dialect() -> sqlalchemy.Dialect:
    from sqlalchemy.dialects import sqlite

    return sqlite.dialect(paramstyle="named")
