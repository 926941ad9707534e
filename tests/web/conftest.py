import os
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

import ecgarchive
from ecgarchive.synthetic import synthetic_ecg
from tests.display.samples import MARKUP, damage, hostile_recording


@pytest.fixture(scope="session")
def stocked(tmp_path_factory):
    """An archive, with the awkward id of one record and the damaged range of another."""
    with ecgarchive.open(tmp_path_factory.mktemp("web") / "vault", create=True) as archive:
        source = synthetic_ecg(700)
        for channel in source.channels:
            channel.valid[360 * 100 : 360 * 102] = False
            channel.digital[360 * 200 : 360 * 204] = 0
        archive.ingest(
            source, codec="dpcm", max_error=2, record_id="long", patient="p1", start="2031-05-04T10:00"
        )
        awkward = f"../a b/%2F?&#+é {MARKUP}"
        archive.ingest(hostile_recording(), codec="dpcm", record_id=awkward, patient=MARKUP)
        archive.ingest(synthetic_ecg(60, seed=2), codec="dpcm", record_id="hurt")
        yield SimpleNamespace(archive=archive, awkward=awkward, lost=damage(archive, "hurt"))


@pytest.fixture(scope="session")
def serving():
    """Runs `ecgarchive serve` on a free port, and gives what it printed."""

    @contextmanager
    def serve(folder, *options, **variables):
        command = [sys.executable, "-m", "ecgarchive", "serve", folder, "--port", "0", *options]
        environment = {name: value for name, value in os.environ.items() if name != "ECGARCHIVE_TOKEN"}
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, text=True, env=environment | variables
        ) as server:
            try:
                address, token = (server.stdout.readline().split(maxsplit=1)[1].strip() for _ in range(2))
                yield SimpleNamespace(address=address, token=token)
            finally:
                server.terminate()

    return serve
