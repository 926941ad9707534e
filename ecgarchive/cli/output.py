"""Tables and JSON on standard output; progress, warnings and questions on standard error."""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import Any

import typer

from ecgarchive.errors import UsageError

# Text from files must not move the cursor, start an escape sequence or turn the line around.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(value: object, stream: Any = None) -> str:
    text = _UNPRINTABLE.sub(lambda match: match[0].encode("unicode_escape").decode(), str(value))
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def say(text: object = "") -> None:
    print(printable(text))


def tell(text: object) -> None:
    print(printable(text, sys.stderr), file=sys.stderr)


def warn(messages: Iterable[str], about: str | None = None) -> None:
    for message in messages:
        tell(f"Warning: {about}: {message}" if about else f"Warning: {message}")


def print_json(document: Any) -> None:
    print(json.dumps(document, indent=2, allow_nan=False))


class JsonList:
    """Prints an object with one long list, item by item."""

    def __init__(self, name: str) -> None:
        self._before = f'{{\n  "{name}": ['
        self._empty = True

    def add(self, item: Any) -> None:
        print(self._before if self._empty else ",", json.dumps(item, allow_nan=False), sep="\n    ", end="")
        self._empty = False

    def close(self, rest: dict[str, Any]) -> None:
        fields = "".join(f",\n  {json.dumps(name)}: {json.dumps(value)}" for name, value in rest.items())
        print((self._before if self._empty else "\n  ") + "]" + fields + "\n}")


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A heading that ends in > is aligned right. Nothing is wrapped or cut, so that ids can be copied."""
    cells = [[column.removesuffix(">") for column in columns]]
    cells += [["-" if cell is None else printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        aligned = (
            cell.rjust(width) if column.endswith(">") else cell.ljust(width)
            for cell, width, column in zip(row, widths, columns, strict=True)
        )
        print("  ".join(aligned).rstrip())


def print_fields(fields: dict[str, object]) -> None:
    width = max(map(len, fields))
    for name, value in fields.items():
        if value is not None:
            say(f"{name:<{width}}  {value}")


def size_text(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.2f} TB"


def clock_text(clock: datetime | None) -> str | None:
    return (
        None
        if clock is None
        else clock.isoformat(timespec="milliseconds" if clock.microsecond else "seconds")
    )


def number_text(value: float | None, form: str = ".3g") -> str | None:
    return None if value is None else format(value, form)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def confirm(question: str, yes: bool) -> None:
    """Returns only if the user agrees, now or through --yes."""
    if yes:
        return
    try:
        agreed = typer.confirm(printable(question, sys.stderr), err=True)
    except typer.Abort:
        tell("")
        agreed = False
    if not agreed:
        raise UsageError("Not confirmed, so nothing was changed. Give --yes to confirm without being asked.")


def no_progress(done: float, total: float) -> None:
    pass


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float, float], None]]:
    """Gives a function to call with the work done and the work in all. Shown only on a terminal."""
    if not sys.stderr.isatty():
        yield no_progress
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    columns = TextColumn(label), BarColumn(), TaskProgressColumn(), TimeRemainingColumn()
    console = Console(stderr=True, soft_wrap=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
