"""Drive inside/job.py, which fits and then saves over an older result, on one shared cluster."""

import os
import uuid

from tests.containers.cluster import (
    WORKERS,
    Cluster,
    ObjectStore,
    assert_holds,
    local_fit,
    open_to_all,
    shared_folder,
    write_cube,
)
from tests.containers.hosts import source
from tests.containers.support import wait_for

OLD_RANK = 2
# Dask's own limits are 5 minutes and 30 s.
SOON_GIVEN_UP = {
    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "20s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "20s",
}


class Site:
    """A cluster with a shared disk and an object store."""

    def __init__(self, network, folder):
        self.network, self.disk = network, folder / "disk"
        self.disk.mkdir()
        self.cluster = Cluster(network, mounts=shared_folder(self.disk), env=SOON_GIVEN_UP)
        for name in WORKERS:
            self.cluster.add_worker(name)
        self.bucket = ObjectStore(network)


class Job:
    def __init__(self, site, *, on_s3=False, env=None):
        self._site, self._on_s3, self._name = site, on_s3, f"job-{uuid.uuid4().hex[:8]}"
        self._signals, self._data = site.disk / f"{self._name}-signals", site.disk / self._name
        self._signals.mkdir()
        write_cube(self._data / "cube.zarr")
        local_fit(OLD_RANK).save(self._data / "fit.zarr")
        open_to_all(self._signals)
        open_to_all(self._data)
        if on_s3:
            site.bucket.upload(self._data)
        place = f"{'s3://bucket' if on_s3 else '/disk'}/{self._name}"
        paths = [f"/disk/{self._signals.name}", f"{place}/cube.zarr", f"{place}/fit.zarr"]
        command = ["python", "-c", source("job.py"), *paths]
        self.client = site.cluster.start(self._name, *command, env=env)

    def start_again(self):
        for file in self._signals.iterdir():
            file.unlink()
        self.client.docker("start")

    def halt_in(self, step):
        """Begin a step with all workers present. Return the name of the one that halts in it."""
        self._site.cluster.await_workers()
        self.allow(step)
        return os.readlink(self._await(f"{step}.held"))

    def allow(self, step):
        self._signal(f"{step}.begin")

    def order(self, step, order="go on"):
        self._signal(f"{step}.order", order)

    def finish(self, step):
        self._await(f"{step}.done")

    def pass_through(self, *steps):
        for step in steps:
            self.halt_in(step)
            self.order(step)
            self.finish(step)

    def assert_succeeds(self):
        assert self.client.docker("wait") == "0", self.client.logs()
        assert not list(self._assert_store_holds(local_fit()).rglob("dcur_saving"))

    def assert_fails(self, message):
        assert self.client.docker("wait") == "1", self.client.logs()
        assert message in (self._signals / "error").read_text()
        self._assert_store_holds(local_fit(OLD_RANK))

    def _assert_store_holds(self, expected):
        folder = self._data
        if self._on_s3:
            folder = self._site.bucket.download(self._name, self._site.disk.parent)
        assert sorted(os.listdir(folder)) == ["cube.zarr", "fit.zarr"]
        assert_holds(folder / "fit.zarr", expected)
        return folder

    def _signal(self, name, text=""):
        draft = self._signals / "draft"
        draft.write_text(text)
        draft.chmod(0o644)
        draft.rename(self._signals / name)

    def _await(self, name):
        def arrived():
            is_running = self.client.inspect()["State"]["Running"]
            is_there = os.path.lexists(self._signals / name)
            assert is_there or is_running, self.client.logs()
            return is_there

        wait_for(arrived, name)
        return self._signals / name
