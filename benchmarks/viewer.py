"""The server on a 24-hour record: the trend needs no decoding, and a window costs little more than nothing.

python -m benchmarks.viewer [--codec NAME] [--max-error N] [--archive FOLDER]
"""

import argparse
import http.client
import json
import os
import random
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

import httpx

import ecgarchive
from benchmarks.common import machine, print_table, seconds
from benchmarks.long_records import long_record
from ecgarchive.web.guard import new_token

TARGET, ROUNDS = 5, 400
Client = Callable[[str], bytes]


@contextmanager
def clients(archive: Path) -> Iterator[dict[str, Client]]:
    """A server of its own, as users start it, and two ways to ask it over a kept connection."""
    token = new_token()
    command = [
        sys.executable,
        "-m",
        "ecgarchive",
        "serve",
        archive,
        "--port",
        "0",
        "--access-log",
        os.devnull,
    ]
    environment, headers = os.environ | {"ECGARCHIVE_TOKEN": token}, {"Authorization": f"Bearer {token}"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as server:
        try:
            address = server.stdout.readline().split()[-1]
            with (
                httpx.Client(base_url=address, headers=headers, timeout=300, trust_env=False) as usual,
                closing(http.client.HTTPConnection(urlsplit(address).netloc)) as bare,
            ):

                def ask_bare(path: str) -> bytes:
                    bare.request("GET", path, headers=headers)
                    response = bare.getresponse()
                    if response.status != 200:
                        raise SystemExit(f"{path}: {response.read()}")
                    return response.read()

                yield {
                    "httpx": lambda path: usual.get(path).raise_for_status().content,
                    "http.client": ask_bare,
                }
        finally:
            server.terminate()


def window_row(ask: Client, duration: float) -> list[str]:
    """The two kinds of request alternate, so that both meet the same load."""
    places, empty, window = random.Random(0), [], []
    ask("/api/window?record=day")
    for _ in range(ROUNDS):
        path = f"/api/window?record=day&start={places.uniform(0, duration - 10):.3f}"
        empty.append(seconds(lambda: ask("/api/status")))
        window.append(seconds(lambda path=path: ask(path)))
    nothing, something = statistics.median(empty), statistics.median(window)
    ratio = something / nothing
    return [
        f"{nothing * 1000:.2f}",
        f"{something * 1000:.2f}",
        f"{ratio:.1f}",
        "met" if ratio < TARGET else "MISSED",
    ]


def trend_row(archive: Path) -> list[object]:
    """With the containers moved away there is nothing to decode, so the answer can only be the index's."""
    containers, away = archive / "containers", archive / "containers-away"
    containers.rename(away)
    try:
        with clients(archive) as ways:
            ask, path = ways["httpx"], "/api/trend?record=day"
            minutes = json.loads(ask(path))["minutes"]
            taken = seconds(lambda: ask(path), 15)
    finally:
        away.rename(containers)
    return [len(minutes), sum(minute["beats"] for minute in minutes), f"{taken * 1000:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--codec")
    parser.add_argument("--max-error")
    parser.add_argument("--archive", type=Path, help="Keep the archive here, and use it again.")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.archive or Path(scratch, "archive")
        with ecgarchive.open(folder, create=True) as archive:
            if not archive.records():
                source = long_record(1, Path(scratch))
                archive.ingest(source, record_id="day", codec=options.codec, max_error=options.max_error)
            record = archive.record("day")
        print(f"{machine()}\n{record.duration / 3600:.1f} hours, {record.codec}, {record.promise}")
        with clients(folder) as ways:
            rows = [[name, *window_row(ask, record.duration)] for name, ask in ways.items()]
        columns = ("Client", "Empty request, ms", "10 s window, ms", "Ratio", f"Under {TARGET}")
        print_table(f"Median of {ROUNDS} windows at random places", columns, rows)
        print_table("The trend, with no container in reach", ("Minutes", "Beats", "ms"), [trend_row(folder)])


if __name__ == "__main__":
    main()
