import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# The test processes, and the workers that they start, already fill the cores. More BLAS threads
# would only wait for one another. This holds in every process that has yet to import NumPy.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

# Left to its defaults, an idle Dask process spends about 4% of a core on watching itself, and the
# tests keep a cluster for the whole session.
os.environ.update(
    DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL="10s",
    DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL="1s",
    DASK_DISTRIBUTED__WORKER__MEMORY__MONITOR_INTERVAL="1s",
    DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED="False",
)

settings.register_profile(
    "repeatable",
    max_examples=40,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("repeatable")


def pytest_collection_finish():
    """Spare the garbage collector from scanning the imported modules again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("DCUR_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the public data sets: set DCUR_DATA to their folder")
    return Path(folder)
