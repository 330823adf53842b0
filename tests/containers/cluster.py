"""A Dask cluster of containers, a cube to fit on it, and the right answer."""

import functools
import json
import uuid

import numpy as np
import xarray as xr
import yaml

import dcur
from tests.containers.hosts import UNPRIVILEGED
from tests.containers.support import PATIENCE, ROOT, docker, wait_for
from tests.support import low_rank

WORKERS = ("worker1", "worker2")
S3 = {
    "AWS_ENDPOINT_URL": "http://s3:9000",
    "AWS_ACCESS_KEY_ID": "dummy-key",
    "AWS_SECRET_ACCESS_KEY": "dummy-secret",
    "AWS_EC2_METADATA_DISABLED": "true",
}
_SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


@functools.cache
def cube():
    values = low_rank((256, 1024, 12), 5, noise=0.05, decay=0.7)
    return xr.DataArray(values, dims=("y", "x", "band"), name="cube")


@functools.cache
def local_fit(rank=4):
    return dcur.cur(cube(), rank)


def write_cube(path):
    # At rank 4 each chunk gives a MiB of C, enough to be stored by itself.
    cube().chunk(y=32).to_zarr(path, consolidated=False, encoding={"cube": {"compressors": None}})


def assert_holds(store, expected):
    found = dcur.load(store)
    np.testing.assert_equal(found.indices, expected.indices)
    np.testing.assert_array_equal(found.C, expected.C)
    np.testing.assert_allclose(found.reconstruct(), expected.reconstruct(), atol=1e-8)
    np.testing.assert_allclose(found.error, expected.error, rtol=1e-8)


def open_to_all(path):
    for member in [path, *path.rglob("*")]:
        member.chmod(0o777)


def shared_folder(path):
    """Docker's flags to mount ``path`` under its own name at the root, for any user to write."""
    open_to_all(path)
    return ["--volume", f"{path}:/{path.name}"]


class Cluster:
    """A scheduler and workers, which restart as those of docker-compose.yml do."""

    def __init__(self, network, *, protocol="tcp", mounts=(), env=None, files=None):
        self._network, self._mounts, self._files = network, mounts, files
        self.address = f"{protocol}://scheduler:8786"
        self._env = {
            "DASK_SCHEDULER_ADDRESS": self.address,
            "DASK_DCUR__CLUSTER__TIMEOUT": f"{PATIENCE}s",
            **S3,
            **(env or {}),
        }
        listening = ["--protocol", protocol, "--port", 8786, "--no-dashboard"]
        self.scheduler = self.start("scheduler", "dask", "scheduler", *listening)
        self.workers = {}

    def start(self, name, *command, flags=(), env=None):
        """A host with the cluster's image, folders and settings."""
        flags, env = [*UNPRIVILEGED, *self._mounts, *flags], {**self._env, **(env or {})}
        return self._network.host(name, *command, flags=flags, env=env, files=self._files)

    def add_worker(self, name, *options):
        command = ["dask", "worker", "--nthreads", 1, "--memory-limit", "1GB", "--no-dashboard"]
        flags = ["--restart", _SERVICES["worker"]["restart"]]
        self.workers[name] = self.start(name, *command, *options, flags=flags)

    def worker_addresses(self):
        """Empty while the scheduler does not answer."""
        url = "http://127.0.0.1:8787/json/identity.json"
        ask = f"import urllib.request as u; print(u.urlopen('{url}').read().decode())"
        ran = self.scheduler.run("python", "-I", "-S", "-c", ask, check=False)
        return set() if ran.returncode else set(json.loads(ran.stdout)["workers"])

    def await_workers(self):
        """The workers' addresses, once all are there."""

        def all_there():
            addresses = self.worker_addresses()
            return len(addresses) == len(self.workers) and addresses

        return wait_for(all_there, "all workers")


class ObjectStore:
    """An S3 server with the bucket ``bucket``. Files go in and out by its own container."""

    def __init__(self, network):
        serve = ["/opt/s3/bin/moto_server", "--host", "0.0.0.0", "--port", 9000]
        self._host = network.host("s3", *serve, image=network.images.tools, flags=[], env=S3)
        self._host.await_log("Running on")
        self._call("s3.mkdir('bucket')")

    def upload(self, folder):
        """Copy a folder into the bucket, under its own name."""
        name = folder.name
        docker("cp", folder, f"{self._host.container}:/tmp/{name}")
        self._call(f"s3.put('/tmp/{name}/', 'bucket/{name}/', recursive=True)")

    def download(self, name, folder):
        """A new copy of a folder of the bucket."""
        copy = f"/tmp/{uuid.uuid4().hex}"
        self._call(f"s3.get('bucket/{name}/', '{copy}/', recursive=True)")
        return self._host.fetch(copy, folder)

    def _call(self, code):
        self._host.run("python", "-c", f"import s3fs; s3 = s3fs.S3FileSystem(); {code}")
