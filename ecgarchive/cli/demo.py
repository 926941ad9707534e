"""A first look, on a synthetic ECG."""

from __future__ import annotations

import contextlib
import shlex
import sys
import tempfile
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument

from ecgarchive.cli.output import say
from ecgarchive.errors import UsageError

_STEPS = (
    "ingest vault synthetic.hea --max-error 10uV --id near-lossless --patient demo",
    "ingest vault synthetic.hea --id exact --patient demo",
    "list vault",
    "read vault exact --from 1:00 --to 1:00.02",
    "verify vault",
    "audit vault near-lossless --against synthetic.hea",
)


def demo(
    folder: Annotated[
        Path | None, Argument(metavar="[FOLDER]", help="Keep the files here, in a new or empty folder.")
    ] = None,
) -> None:
    """Make a synthetic ECG, store it exact and near-lossless, read a window, verify and audit."""
    from ecgarchive.cli import app
    from ecgarchive.formats import export
    from ecgarchive.synthetic import synthetic_ecg

    if folder is not None:
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise UsageError(f"{folder} is not an empty folder. Name a new one.")
        folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as temporary, contextlib.chdir(folder or temporary):
        export(synthetic_ecg(seconds=300), Path("synthetic.hea"))
        say("Wrote synthetic.hea: five minutes of synthetic two-lead ECG, which comes from no person.")
        for step in _STEPS:
            say()
            say(f"$ ecgarchive {step}")
            sys.stdout.flush()
            if status := app(shlex.split(step), prog_name="ecgarchive", standalone_mode=False):
                raise typer.Exit(status)
    say()
    say(
        f"The files are in {folder}."
        if folder
        else "The files were temporary. `ecgarchive demo FOLDER` keeps them."
    )
