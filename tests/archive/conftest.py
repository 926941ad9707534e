import pytest

import ecgarchive
from ecgarchive.archive.parts import cutting


@pytest.fixture
def vault(tmp_path):
    """An empty archive in a plain folder."""
    with ecgarchive.open(tmp_path / "vault", create=True) as archive:
        yield archive


@pytest.fixture(params=["folder", "postgres", "s3"])
def any_vault(request, tmp_path):
    """An empty archive of each kind."""
    options = {}
    if request.param == "postgres":
        options["index"] = request.getfixturevalue("postgres_url")
    if request.param == "s3":
        options["store"] = request.getfixturevalue("s3_url")
    with ecgarchive.init(tmp_path / "vault", **options) as archive:
        yield archive


@pytest.fixture
def short_parts(monkeypatch):
    """Parts of one minute for two leads at 360 Hz."""
    monkeypatch.setattr(cutting, "PART_SAMPLES", 45_000)
