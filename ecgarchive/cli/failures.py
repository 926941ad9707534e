"""Turns expected failures into a message and an exit status."""

from __future__ import annotations

import os
import signal
import sys
from collections.abc import Callable
from functools import wraps
from typing import Any

import typer

from ecgarchive.cli.output import tell
from ecgarchive.errors import ArchiveError, StorageError


def reporting_failures(command: Callable[..., None]) -> Callable[..., None]:
    @wraps(command)
    def run(*arguments: Any, **options: Any) -> None:
        try:
            command(*arguments, **options)
            sys.stdout.flush()
        except ArchiveError as error:
            tell(f"Error: {error}")
            raise typer.Exit(error.exit_status) from None
        except BrokenPipeError:
            # The reader, such as `head`, has had enough.
            _drop_output()
            raise typer.Exit(128 + signal.SIGPIPE) from None
        except OSError as error:
            tell(f"Error: {error.strerror or error}" + (f": {error.filename}" if error.filename else ""))
            _drop_output()
            raise typer.Exit(StorageError.exit_status) from None

    return run


def _drop_output() -> None:
    """Python would otherwise fail once more when it flushes at exit."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
