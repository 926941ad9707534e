import shlex

import pytest
from typer.testing import CliRunner

from ecgarchive.cli import app
from ecgarchive.formats import export
from ecgarchive.synthetic import synthetic_ecg


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a command line in a folder that holds a.hea and b.hea, and checks its exit status."""
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate("ab"):
        export(synthetic_ecg(70, seed=seed), tmp_path / f"{name}.hea")

    def run(line, status=0, **options):
        result = CliRunner().invoke(app, shlex.split(line), catch_exceptions=False, **options)
        assert result.exit_code == status, result.output
        return result

    return run
