import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from opendp.mod import enable_features

from dptraj_opendp.audit.attacks.replays import substitutes

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
enable_features("contrib", "honest-but-curious")


@pytest.fixture
def short_fits():
    """Cut the generator's slowest loops short, for tests that do not judge its accuracy."""
    with substitutes.short_fits():
        yield


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("DPTRAJ_DATA")
    if not folder:
        pytest.skip("set DPTRAJ_DATA to the folder that holds data/ and inputs/")
    return Path(folder)
