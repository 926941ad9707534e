"""A real PostgreSQL server, moto's S3 server and a Dask cluster, on loopback, for tests and benchmarks."""

import json
import logging
import os
import secrets
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import cache

import pytest
from sqlalchemy import make_url

from tests.support import require


@contextmanager
def new_database(server):
    import psycopg

    name = f"test_{secrets.token_hex(6)}"
    with psycopg.connect(server, autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
        try:
            yield make_url(server).set(database=name).render_as_string(hide_password=False)
        finally:
            connection.execute(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture
def postgres_url():
    """A new, empty database."""
    server = os.environ.get("ECGARCHIVE_TEST_POSTGRES")
    require(server, "no PostgreSQL server; run the tests through scripts/with-postgres")
    with new_database(server) as url:
        yield url


@contextmanager
def moto_server():
    import botocore.session
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        # With credentials given, and the metadata service off, no client looks for them elsewhere.
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_ACCESS_KEY_ID", "test")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "test")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setenv("AWS_CONFIG_FILE", os.devnull)
        patch.setenv("AWS_SHARED_CREDENTIALS_FILE", os.devnull)
        patch.delenv("AWS_PROFILE", raising=False)
        patch.setenv("NO_PROXY", "127.0.0.1")
        patch.setenv("no_proxy", "127.0.0.1")
        # Otherwise every new client parses the description of S3 again, which is most of a test's time.
        patch.setattr(botocore.session, "create_loader", cache(botocore.session.create_loader))
        try:
            yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        finally:
            server.stop()


def new_bucket(endpoint):
    import boto3

    bucket = f"test-{secrets.token_hex(6)}"
    boto3.client("s3", endpoint_url=endpoint).create_bucket(Bucket=bucket)
    return bucket


@pytest.fixture(scope="session")
def s3_endpoint():
    with moto_server() as endpoint:
        yield endpoint


@pytest.fixture
def s3_url(s3_endpoint):
    """A prefix in a new, empty bucket."""
    return f"s3://{new_bucket(s3_endpoint)}/ecg?endpoint={s3_endpoint}"


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError
        time.sleep(0.02)
    return found


class DaskCluster:
    """A scheduler and one-thread workers, each a process of its own that works in `folder`."""

    def __init__(self, folder):
        self._folder, self.workers = folder, []
        contact = folder / f"scheduler-{secrets.token_hex(4)}.json"
        self.scheduler = self._start("scheduler", "--port", "0", "--scheduler-file", contact)
        wait_for(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        self.address = json.loads(contact.read_text())["address"]

    def _start(self, role, *arguments):
        # Even with no dashboard there is a status server, which would listen on every interface.
        local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
        one_thread = dict.fromkeys(("ECGARCHIVE_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
        with (self._folder / f"{role}.log").open("ab") as log:
            return subprocess.Popen(
                [sys.executable, "-m", f"distributed.cli.dask_{role}", *local, *arguments],
                cwd=self._folder,
                env=os.environ | one_thread | {"DASK_TEMPORARY_DIRECTORY": str(self._folder)},
                stdout=log,
                stderr=log,
            )

    def scale_to(self, count):
        """Starts workers in place of those that have died, and waits for them."""
        import distributed

        self.workers = [worker for worker in self.workers if worker.poll() is None]
        while len(self.workers) < count:
            self.workers.append(self._start("worker", self.address, "--nthreads", "1", "--no-nanny"))
        with distributed.Client(self.address, set_as_default=False) as client:
            wait_for(lambda: len(client.nthreads()) == count)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in (*self.workers, self.scheduler):
            process.kill()
            process.wait()
