"""Clusters and processes on loopback, and data that tells where it was read."""

import logging
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import dask.array as da
import numpy as np
import psutil
import xarray as xr
from distributed import LocalCluster

from tests.support import low_rank

HOST = "127.0.0.1"
VALUES = low_rank((24, 20, 16), 5, noise=0.05, decay=0.7)
DCUR = [sys.executable, "-m", "dcur"]
DASK = [sys.executable, "-m", "dask"]
WITHOUT_DCUR = ["--preload", "import sys; sys.modules['dcur'] = None"]
_TEST_PROCESS = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
_PORTS = iter(range(21_000 + _TEST_PROCESS, 32_000, 64))


def cube(chunks=(6, 10, 16), values=VALUES):
    return xr.DataArray(da.from_array(values, chunks), dims=("y", "x", "band"), name="cube")


def local_cluster(workers, **options):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host=HOST,
        protocol="tcp",
        dashboard_address=f"{HOST}:0",
        scheduler_kwargs={"dashboard": False, **options.pop("scheduler_kwargs", {})},
        silence_logs=options.pop("silence_logs", logging.CRITICAL),
        **options,
    )


def free_port():
    """A port that stays free until a server binds it.

    A port that the system hands out may go to any other socket once it is released. These lie
    under that range, and no two test processes draw the same one.
    """
    for port in _PORTS:
        with socket.socket() as probe, suppress(OSError):
            probe.bind((HOST, port))
            return port
    raise OSError("No free port is left for the tests.")


@contextmanager
def process(command, **options):
    """A process that is ended afterwards, with any children."""
    with subprocess.Popen([str(word) for word in command], text=True, **options) as started:
        try:
            yield started
        finally:
            if started.poll() is None:
                for member in [*psutil.Process(started.pid).children(recursive=True), started]:
                    with suppress(psutil.NoSuchProcess):
                        member.kill()


def worker_process(address, *flags, **options):
    place = ["--host", HOST, "--dashboard-address", f"{HOST}:0", "--no-dashboard"]
    command = [*DASK, "worker", address, *place, "--nthreads", 1, "--no-nanny", *flags]
    return process(command, **options)


@contextmanager
def scheduler_process(*flags, protocol="tcp", **options):
    """Yield the address and the process."""
    port = free_port()
    place = ["--host", HOST, "--port", port, "--dashboard-address", f"{HOST}:0", "--no-dashboard"]
    command = [*DASK, "scheduler", *place, "--protocol", protocol, *flags]
    with process(command, **options) as started:
        yield f"{protocol}://{HOST}:{port}", started


def run(command, env=None, **options):
    words, env = [str(word) for word in command], {**os.environ, **(env or {})}
    return subprocess.run(words, capture_output=True, text=True, timeout=180, env=env, **options)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)


def tapped(data, tap):
    """The same data, calling ``tap(block_id)`` wherever a chunk is read."""

    def read(chunk, block_id=None):
        tap(block_id)
        return chunk

    return data.copy(data=data.data.map_blocks(read, meta=data.data._meta))


class ReadLog:
    """A tap that notes in a file which process read each chunk."""

    def __init__(self, path):
        self.path = path
        path.touch()

    def __call__(self, block_id):
        with self.path.open("a") as file:
            file.write(f"{os.getpid()}\n")

    @property
    def readers(self):
        return [int(line) for line in self.path.read_text().split()]


def assert_same_fit(found, expected):
    np.testing.assert_equal(found.indices, expected.indices)
    assert (found.error is None) == (expected.error is None)
    np.testing.assert_allclose(found.error or 0, expected.error or 0, rtol=1e-9)
