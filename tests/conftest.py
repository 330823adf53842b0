import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# The test processes, and the workers that they start, already fill the cores. More BLAS threads
# would only wait for one another. This holds in every process that has yet to import NumPy.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

settings.register_profile(
    "repeatable",
    max_examples=40,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("repeatable")


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("DCUR_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the public data sets: set DCUR_DATA to their folder")
    return Path(folder)
