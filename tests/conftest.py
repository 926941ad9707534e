import pytest
from hypothesis import HealthCheck, settings

from tests.services import postgres_url, s3_endpoint, s3_url  # noqa: F401
from tests.support import DATA, require

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings."""
    require(DATA.is_dir(), "the real recordings in ../shared/data are absent")
    return DATA
