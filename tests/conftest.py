import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.properties import USUAL_CASES

settings.register_profile(
    "quick",
    max_examples=USUAL_CASES,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("DCUR_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the public data sets: set DCUR_DATA to their folder")
    return Path(folder)
