"""Commands for looking at an ECG."""

from __future__ import annotations

import logging
import os
import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

import ecgarchive
from ecgarchive.cli import options as o
from ecgarchive.cli.output import counted, say, tell, warn
from ecgarchive.errors import DamageError, missing_extra

TOKEN_VARIABLE = "ECGARCHIVE_TOKEN"


def plot(
    archive: o.ArchivePath,
    record: o.RecordId,
    output: Annotated[Path, Option("-o", "--output", metavar="FILE", help="A .png, .svg or .pdf file.")],
    start: o.From = None,
    stop: Annotated[
        str | None,
        Option("--to", metavar="TIME", help="The end of the range; by default 10 s after its start."),
    ] = None,
    channels: o.Channels = None,
    source: Annotated[
        str | None,
        Option(
            metavar="NAME", help="Whose beat labels: detected, or an annotator. By default imported ones."
        ),
    ] = None,
    against: Annotated[
        list[Path] | None,
        Option(
            metavar="SOURCE", help="Overlay this original, and draw the error inside its bound. Repeatable."
        ),
    ] = None,
    strips: Annotated[bool, Option("--strips", help="A row for each of 12 leads, instead of 3x4.")] = False,
    force: o.Force = False,
) -> None:
    """Draw a window on ECG paper, at 25 mm/s and 10 mm/mV."""
    from ecgarchive.display.plot import write_plot

    with ecgarchive.open(archive) as opened:
        plotted = write_plot(
            opened,
            record,
            output,
            start,
            stop,
            channels or None,
            source=source,
            against=against or (),
            strips=strips,
            force=force,
        )
    warn(plotted.warnings)
    tell(f"Wrote {output}" + f" ({counted(plotted.pages, 'page')})" * (plotted.pages > 1))
    for problem in plotted.problems:
        tell(f"PROBLEM: {problem}")
    if plotted.problems:
        raise typer.Exit(DamageError.exit_status)


def serve(
    archive: o.ArchivePath,
    host: Annotated[str, Option(metavar="ADDRESS", help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, Option(metavar="N", min=0, max=65535, help="0 takes any free port.")] = 8000,
    access_log: Annotated[
        Path | None,
        Option(metavar="FILE", help="Append the log of reads here, instead of to standard error."),
    ] = None,
) -> None:
    """Serve the viewer and a read-only HTTP API.

    Both need a token: that in the environment variable ECGARCHIVE_TOKEN, or else a new one, which is printed.
    """
    try:
        from ecgarchive.web import server
        from ecgarchive.web.app import create_app
        from ecgarchive.web.guard import ACCESS_LOG, new_token
    except ModuleNotFoundError as error:
        raise missing_extra("`ecgarchive serve`", "web") from error

    given = os.environ.get(TOKEN_VARIABLE)
    token = new_token() if given is None else given
    with ecgarchive.open(archive) as opened:
        app = create_app(opened, token)
        handler = logging.FileHandler(access_log, encoding="utf-8") if access_log else logging.StreamHandler()
        ACCESS_LOG.addHandler(handler)
        ACCESS_LOG.setLevel(logging.INFO)
        ACCESS_LOG.propagate = False
        with server.listen(host, port) as listener:
            if not server.is_loopback(listener):
                warn(["other machines can connect, and plain HTTP hides nothing. Add a TLS proxy."])
            say(f"Viewer: {server.address_of(listener)}")
            say(f"Token:  {token if given is None else f'as in {TOKEN_VARIABLE}'}")
            sys.stdout.flush()
            server.run(app, listener)
