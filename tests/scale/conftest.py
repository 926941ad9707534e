import socket

import pytest
from typer.testing import CliRunner

from ecgarchive.cli import app
from tests.scale.proxies import S3Proxy
from tests.services import new_bucket


@pytest.fixture
def command():
    """Runs a command, checks its exit status, and gives all that it printed."""

    def command(*arguments, status=0):
        result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result.output

    return command


@pytest.fixture
def proxy(s3_endpoint):
    with S3Proxy(s3_endpoint) as running:
        yield running


@pytest.fixture
def proxied_url(proxy, s3_endpoint):
    return f"s3://{new_bucket(s3_endpoint)}/ecg?endpoint={proxy.endpoint}"


@pytest.fixture
def dead_port():
    """Held, so that nothing else takes it, but never listened on."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield held.getsockname()[1]
