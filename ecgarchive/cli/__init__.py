"""The commands: they parse, call and print. Each imports what it needs only when it runs."""

from __future__ import annotations

import atexit
import gc
import logging
import sys
from collections.abc import Callable
from typing import Annotated

import typer

import ecgarchive
from ecgarchive.cli import checking, custody, demo, reading, recovery, searching, storing, viewing
from ecgarchive.cli.failures import reporting_failures

app = typer.Typer(
    help="Archive ECG recordings compactly, read any window back, and prove the error bound.",
    epilog="Exit status: 0 fine, 1 damage or a broken bound, 2 wrong use or bad input, "
    "3 the environment failed.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)

_COMMANDS: dict[str, Callable[..., None]] = {
    "demo": demo.demo,
    "init": storing.init,
    "ingest": storing.ingest,
    "read": reading.read,
    "export": reading.export,
    "beats": reading.beats,
    "plot": viewing.plot,
    "serve": viewing.serve,
    "list": searching.list_records,
    "info": searching.info,
    "find": searching.find,
    "stats": searching.stats,
    "verify": checking.verify,
    "audit": checking.audit,
    "log": checking.log,
    "protect": recovery.protect,
    "mirror": recovery.mirror,
    "repair": recovery.repair,
    "reindex": recovery.reindex,
    "recompress": storing.recompress,
    "amend": custody.amend,
    "hold": custody.hold,
    "delete": custody.delete,
}
for _name, _command in _COMMANDS.items():
    app.command(_name)(reporting_failures(_command))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"ecgarchive {ecgarchive.__version__}")
        raise typer.Exit


@app.callback()
def _start(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    logging.basicConfig(format="%(message)s")


def main() -> None:
    # Most of a short command is spent importing, which leaves no garbage worth looking for, now or at exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if sys.argv[1:] and sys.argv[1] in _COMMANDS and sys.argv[1] != "demo":
        # typer would prepare the options of every command.
        app.registered_commands = [each for each in app.registered_commands if each.name == sys.argv[1]]
    app(prog_name="ecgarchive")
