"""Fixtures for a real PostgreSQL server and for moto's S3 server, both on loopback."""

import os
import secrets

import pytest
from sqlalchemy import make_url

from tests.support import require


@pytest.fixture
def postgres_url():
    """A new, empty database."""
    server = os.environ.get("ECGARCHIVE_TEST_POSTGRES")
    require(server, "no PostgreSQL server; run the tests through scripts/with-postgres")
    import psycopg

    name = f"test_{secrets.token_hex(6)}"
    with psycopg.connect(server, autocommit=True) as connection:
        connection.execute(f"CREATE DATABASE {name}")
        yield make_url(server).set(database=name).render_as_string(hide_password=False)
        connection.execute(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture(scope="session")
def s3_endpoint():
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        # With credentials given, and the metadata service off, no client looks for them elsewhere.
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_ACCESS_KEY_ID", "test")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "test")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setenv("NO_PROXY", "127.0.0.1")
        yield f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    server.stop()


@pytest.fixture
def s3_url(s3_endpoint):
    """A prefix in a new, empty bucket."""
    import boto3

    bucket = f"test-{secrets.token_hex(6)}"
    boto3.client("s3", endpoint_url=s3_endpoint).create_bucket(Bucket=bucket)
    return f"s3://{bucket}/ecg?endpoint={s3_endpoint}"
