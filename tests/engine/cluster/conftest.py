import pytest
from distributed import Client

from tests.engine.cluster.support import local_cluster
from tests.support import separate_blocks


@pytest.fixture(autouse=True)
def _many_tasks():
    with separate_blocks():
        yield


@pytest.fixture(scope="session")
def two_workers():
    with local_cluster(2) as cluster:
        yield cluster


@pytest.fixture
def client(two_workers):
    with Client(two_workers) as client:
        yield client
