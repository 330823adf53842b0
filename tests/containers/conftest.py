"""Tests in containers. They need a Docker engine on this machine, Debian, and root.

DCUR_CONTAINERS=1 turns them on. DCUR_CONTAINERS_KEEP=FOLDER keeps the downloads in that folder,
and the images in the engine, for the next run.
"""

import hashlib
import os
import shutil
import uuid
from pathlib import Path

import pytest

from tests.containers.hosts import Network
from tests.containers.images import built

collect_ignore_glob = [] if os.environ.get("DCUR_CONTAINERS") == "1" else ["*"]
KEEP = os.environ.get("DCUR_CONTAINERS_KEEP")


@pytest.fixture(scope="session")
def download_folder(tmp_path_factory):
    folder = Path(KEEP).resolve() if KEEP else tmp_path_factory.mktemp("downloads")
    folder.mkdir(parents=True, exist_ok=True)
    yield folder
    if not KEEP:
        shutil.rmtree(folder)


@pytest.fixture(scope="session")
def images(download_folder):
    unique = hashlib.sha256(bytes(download_folder)).hexdigest() if KEEP else uuid.uuid4().hex
    with built(f"dcur-test-{unique[:12]}", download_folder, keep=bool(KEEP)) as images:
        yield images


@pytest.fixture
def network(images):
    with Network(images) as network:
        yield network
