import pytest

import ecgarchive


@pytest.fixture
def archive(tmp_path):
    with ecgarchive.open(tmp_path / "vault", create=True) as opened:
        yield opened
