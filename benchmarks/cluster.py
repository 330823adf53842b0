"""A cube larger than the workers' memory, a million chunks, and what the scheduler has to bear.

python -m benchmarks.cluster [PART ...] [--gigabytes N] [--chunks N]

The parts are start, chunks, save, memory, traffic and core.
"""

import argparse
import itertools
import logging
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp
from distributed import Client, LocalCluster, SchedulerPlugin
from tornado.iostream import IOStream

import dcur
from dcur.engine.workers.placement import build_core
from dcur.linalg.cores import intersection_core

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
BANDS, MATERIALS, NOISE = 200, 12, 0.01
_PATTERN = np.random.default_rng(0).random((16, 4), np.float32)


def scene_chunk(block_info):
    """Random mixtures of a few spectra, plus noise."""
    where = block_info[None]
    spectra = np.random.default_rng(0).random((MATERIALS, BANDS), np.float32)
    rng = np.random.default_rng([1, *where["chunk-location"]])
    chunk = rng.random(where["chunk-shape"], np.float32)
    chunk *= NOISE
    chunk += rng.random((*chunk.shape[:-1], MATERIALS), np.float32) @ spectra
    return chunk


def scene(tiles, side):
    """A lazy float32 cube of ``tiles`` chunks, each ``side`` × ``side`` pixels."""
    chunks = (*((side,) * count for count in tiles), (BANDS,))
    return da.map_blocks(scene_chunk, chunks=chunks, meta=np.zeros((0, 0, 0), np.float32))


class Census(SchedulerPlugin):
    def __init__(self):
        self.tasks = self.lost_workers = 0

    def update_graph(self, scheduler, *, tasks, **_):
        self.tasks += len(tasks)

    def remove_worker(self, scheduler, worker, **_):
        self.lost_workers += 1


@contextmanager
def two_small_workers():
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1GB", **LOOPBACK}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        census = Census()
        cluster.scheduler.add_plugin(census)
        yield client, census


def peak_megabytes():
    """The high-water mark of this process. Unlike getrusage, it is not inherited."""
    status = Path("/proc/self/status").read_text()
    return round(int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6)


def memory(gigabytes):
    cube = scene((max(1, round(gigabytes / 0.8)), 25), 200)
    with two_small_workers() as (client, census), tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        fit = dcur.cur(cube, 16)
        fitted, tasks = time.perf_counter(), census.tasks
        fit.save(Path(folder, "fit.zarr"))
        saved = time.perf_counter()
        peaks = sorted(client.run(peak_megabytes).values())
        measured = dcur.load(Path(folder, "fit.zarr")).measure_error(cube)
        print(f"cube {cube.shape}, {cube.nbytes / 1e9:.1f} GB in {cube.npartitions} chunks")
        print(f"  fit {fitted - started:.0f} s, {fit.provenance['passes']} passes, {tasks} tasks")
        print(f"  save {saved - fitted:.0f} s, C is {fit.C.nbytes / 1e9:.1f} GB")
        print(f"  error {fit.error:.6f}, from the store {measured:.6f}, SVD {fit.svd_error:.6f}")
        print(f"  peak of the workers {peaks} MB, of client and scheduler {peak_megabytes()} MB")
        print(f"  workers lost or restarted: {census.lost_workers}")
        assert not census.lost_workers


class Started(Exception):
    pass


def first_read(block_id=None):
    raise Started(time.time())


def constant_chunk(block_id=None):
    return _PATTERN * (1 + block_id[0] % 7)


def _million(make, shape, count):
    sizes = (shape[0],) * count, (shape[1],)
    return da.map_blocks(make, chunks=sizes, meta=np.zeros((0, 0), np.float32))


def start(count):
    """Chunks of 128 MB, each a block of its own. The first read ends the fit."""
    data = _million(first_read, (160_000, BANDS), count)
    with two_small_workers() as (client, census):
        client.run(logging.disable)
        started, worked = time.time(), time.process_time()
        try:
            dcur.cur(data, 16)
        except Started as read:
            print(
                f"{count:,} chunks, {data.nbytes / 1e12:.0f} TB: {census.tasks:,} tasks; the first "
                f"read came after {read.args[0] - started:.1f} s and "
                f"{time.process_time() - worked:.1f} s of CPU; peak of client and scheduler "
                f"{peak_megabytes()} MB"
            )


def chunks(count):
    """A whole fit, of chunks that cost next to nothing. A task has as many as in `start`."""
    data = _million(constant_chunk, _PATTERN.shape, count)
    with two_small_workers() as (_, census), dask.config.set({"dcur.blocks.smallest": 1}):
        started, worked = time.perf_counter(), time.process_time()
        dcur.cur(data, 2)
        seconds = time.process_time() - worked
        print(
            f"{count:,} chunks fitted in {time.perf_counter() - started:.0f} s by "
            f"{census.tasks:,} tasks; CPU in client and scheduler {1000 * seconds / count:.3f} ms "
            f"a chunk, {1000 * seconds / census.tasks:.1f} ms a task; peak {peak_megabytes()} MB"
        )


def save(count):
    """The save of the fit in `chunks`, which reads every chunk again for C."""
    data = _million(constant_chunk, _PATTERN.shape, count)
    with (
        two_small_workers() as (_, census),
        dask.config.set({"dcur.blocks.smallest": 1}),
        tempfile.TemporaryDirectory() as folder,
    ):
        fit = dcur.cur(data, 2)
        started, worked, before = time.perf_counter(), time.process_time(), census.tasks
        fit.save(Path(folder, "fit.zarr"))
        seconds = time.process_time() - worked
        print(
            f"{count:,} chunks saved in {time.perf_counter() - started:.0f} s by "
            f"{census.tasks - before:,} tasks; CPU in client and scheduler "
            f"{1000 * seconds / count:.3f} ms a chunk; peak {peak_megabytes()} MB"
        )


def sparse_chunk(block_id=None):
    return sp.random_array((10_000, BANDS), density=0.05, rng=block_id[0], format="csr")


def traffic():
    """The bytes that client and scheduler receive during a fit and its save."""

    def dense(times):
        return scene((2 * times, 1), 150)

    def sparse(times):
        sizes = (10_000,) * 2 * times, (BANDS,)
        return da.map_blocks(sparse_chunk, chunks=sizes, meta=sp.csr_array((0, 0)))

    cases = {"default": (dense, "auto"), "sparse": (sparse, "auto"), "cross": (dense, "cross")}
    received, read = [], IOStream.read_from_fd

    def counted(stream, buffer):
        received.append((count := read(stream, buffer)) or 0)
        return count

    with (
        mock.patch.object(IOStream, "read_from_fd", counted),
        two_small_workers(),
        tempfile.TemporaryDirectory() as folder,
    ):
        for (name, (make, method)), times in itertools.product(cases.items(), (1, 10)):
            received.clear()
            fit = dcur.cur(make(times), 8, method=method)
            fit.save(Path(folder, f"{name}{times}.zarr"))
            entries = fit.C.size * (0.05 if make is sparse else 1)
            print(f"{name}, {entries:,.0f} entries in C: {sum(received) / 1e6:.2f} MB received")


def core():
    intersection = np.random.default_rng(0).standard_normal((2400, 2400))
    with (
        LocalCluster(n_workers=0, **LOOPBACK) as cluster,
        Client(cluster),
        Client(cluster.scheduler_address, set_as_default=False) as other,
        ThreadPoolExecutor() as pool,
    ):
        started, waits = time.perf_counter(), []
        building = pool.submit(build_core, intersection_core, intersection)
        while not building.done():
            asked = time.perf_counter()
            other.nthreads()
            waits.append(time.perf_counter() - asked)
            time.sleep(0.02)
        print(
            f"core from {intersection.nbytes / 1e6:.0f} MB built on the {building.result()[1]} in "
            f"{time.perf_counter() - started:.1f} s; another client got {len(waits)} answers, "
            f"median {1000 * np.median(waits):.0f} ms, slowest {1000 * max(waits):.0f} ms"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--gigabytes", type=float, default=20)
    parser.add_argument("--chunks", type=int, default=10**6)
    arguments = parser.parse_args()
    parts = {
        "start": lambda: start(arguments.chunks),
        "chunks": lambda: chunks(arguments.chunks),
        "save": lambda: save(arguments.chunks),
        "memory": lambda: memory(arguments.gigabytes),
        "traffic": traffic,
        "core": core,
    }
    for name in arguments.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
