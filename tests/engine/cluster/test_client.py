"""What runs where under a Client, and which data it takes."""

import os
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from distributed import Client, SchedulerPlugin, wait
from rich.progress import Progress

import dcur
from dcur import progress_bars
from dcur.engine.cluster import running as cluster
from dcur.engine.graphs import GraphBuilder
from dcur.engine.source import Source
from dcur.store.export import export
from tests.engine.cluster.support import VALUES, ReadLog, assert_same_fit, cube, tapped, wait_until
from tests.support import low_rank


def on_threads(data, rank=4, **options):
    with dask.config.set(scheduler="threads"):
        return dcur.cur(data, rank, **options)


def test_only_workers_read_and_no_more_than_threads_do(client, tmp_path):
    here, there = ReadLog(tmp_path / "threads"), ReadLog(tmp_path / "workers")
    with dask.config.set(scheduler="threads"):
        dcur.cur(tapped(cube(), here), 4).save(tmp_path / "a.zarr")
    fit = dcur.cur(tapped(cube(), there), 4)
    assert len(there.readers) == 8
    fit.save(tmp_path / "b.zarr")
    assert set(here.readers) == {os.getpid()}
    assert set(there.readers) <= set(client.run(os.getpid).values())
    assert len(there.readers) == len(here.readers) == 16


def test_the_client_gets_only_summaries(client, tmp_path, monkeypatch):
    data = da.random.default_rng(0).random((400_000, 20), chunks=(50_000, 20))
    received, run = [], cluster.run_on_cluster

    def measured(*args):
        values = run(*args)
        received.append(len(pickle.dumps(values)))
        return values

    monkeypatch.setattr(cluster, "run_on_cluster", measured)
    fit = dcur.cur(data, 4)
    fit.save(tmp_path / "fit.zarr")
    assert 0 < sum(received) < fit.C.nbytes / 10
    np.testing.assert_array_equal(dcur.load(tmp_path / "fit.zarr").C, data[:, fit.indices["dim_1"]])


def test_chunks_that_cross_approximation_keeps_stay_on_the_workers(client, monkeypatch):
    data = da.random.default_rng(0).random((2000, 2000), chunks=1000)
    received, run = [], cluster.run_on_cluster

    def measured(*args):
        values = run(*args)
        received.extend(getattr(value, "nbytes", 0) for value in values)
        return values

    monkeypatch.setattr(cluster, "run_on_cluster", measured)
    fit = dcur.cur(data, 4, method="cross")
    assert 0 < sum(received) < data.nbytes / 50
    assert fit.provenance["passes"] <= 1


def test_data_in_memory_stays_here_but_its_core_does_not(client, monkeypatch):
    monkeypatch.delattr(cluster, "run_on_cluster")
    fit = dcur.cur(VALUES, 4)
    assert fit.provenance["core_built_on"] == "scheduler"
    assert_same_fit(fit, on_threads(VALUES))


def test_the_scheduler_in_force_is_used(two_workers, tmp_path):
    def readers_and_place():
        log = ReadLog(tmp_path / str(len(os.listdir(tmp_path))))
        fit = dcur.cur(tapped(cube(), log), 4)
        return os.getpid() in log.readers, fit.provenance["core_built_on"]

    with Client(two_workers, set_as_default=False) as client:
        with client.as_current():
            assert readers_and_place() == (False, "scheduler")
        with dask.config.set(scheduler=client):
            assert readers_and_place() == (False, "scheduler")
    with Client(two_workers), dask.config.set(scheduler="threads"):
        assert readers_and_place() == (True, "client")


def test_fits_can_run_as_tasks_on_every_thread(client):
    def fit(seed):
        return dcur.cur(cube(), 4, method="norm", seed=seed).indices

    found = client.gather(client.map(fit, range(2)))
    with dask.config.set({"scheduler": "threads", "dcur.blocks.smallest": "8 MiB"}):
        np.testing.assert_equal(found, [fit(0), fit(1)])


def persisted(folder):
    data = (cube() + 0).persist()
    wait(data.data)
    return data


def rechunked(folder):
    return cube((24, 20, 2)).data.rechunk((6, 10, 16), method="p2p")


def stored(folder, name):
    if name.endswith(".nc"):
        cube().compute().to_netcdf(folder / name)
    else:
        cube().to_dataset().to_zarr(folder / name, consolidated=False, zarr_format=int(name[0]))
    return folder / name


SOURCES = {
    "persisted": persisted,
    "from a persisted array": lambda folder: persisted(folder).chunk(y=8) * 1,
    "peer-to-peer": rechunked,
    "peer-to-peer from zarr": lambda folder: da.from_zarr(stored(folder, "3.zarr"), "cube").rechunk(
        (8, 20, 8), method="p2p"
    ),
    "xarray netcdf": lambda folder: xr.open_dataarray(stored(folder, "a.nc"), chunks={"y": 6}),
    "xarray zarr": lambda folder: xr.open_zarr(stored(folder, "3.zarr"), consolidated=False).cube,
    "dask zarr 2": lambda folder: da.from_zarr(stored(folder, "2.zarr"), "cube"),
    "function": lambda folder: dcur.from_function(
        lambda y, x, band: VALUES[y, x, band],
        {dim: np.arange(n) for dim, n in cube().sizes.items()},
        chunks=10,
    ),
    "open h5py dataset": lambda folder: da.from_array(
        h5py.File(stored(folder, "a.nc"))["cube"], 10
    ),
    "dcur netcdf": lambda folder: dcur.open(stored(folder, "a.nc"), chunks=10),
    "dcur zarr": lambda folder: dcur.open(stored(folder, "3.zarr"), chunks=10),
}


@pytest.mark.parametrize("source", SOURCES)
def test_sources(source, client, tmp_path):
    data = SOURCES[source](tmp_path)
    expected = on_threads(cube(data.chunks), method="deim")
    fit = dcur.cur(data, 4, method="deim")
    np.testing.assert_equal(list(fit.indices.values()), list(expected.indices.values()))
    assert fit.measure_error(data) == pytest.approx(expected.error)
    fit.save(tmp_path / "fit.zarr")
    np.testing.assert_array_equal(dcur.load(tmp_path / "fit.zarr").C, expected.C)


def test_sparse_chunks(client, tmp_path):
    matrix = sp.random_array((200, 60), density=0.1, random_state=0).toarray()
    data = da.from_array(matrix, (50, 30)).map_blocks(sp.csr_array)
    fit = dcur.cur(data, 4)
    assert_same_fit(fit, on_threads(data))
    fit.save(tmp_path / "fit.zarr")
    slabs = dcur.load(tmp_path / "fit.zarr").C.data.todense()
    np.testing.assert_array_equal(slabs, matrix[:, fit.indices["dim_1"]])


@pytest.mark.parametrize("name", ["out.zarr", "out.nc"])
def test_workers_write_a_reconstruction(name, client, tmp_path):
    approximation = dcur.cur(cube(), 4).reconstruct()
    export(approximation, f"file://{tmp_path / name}", False)
    np.testing.assert_allclose(xr.load_dataarray(tmp_path / name), approximation)


@pytest.mark.parametrize("kind", [dcur.InputError, TimeoutError, RuntimeError])
def test_an_error_in_a_task_arrives_as_itself(kind, client):
    def fail(block_id):
        raise kind("the cause and the remedy")

    with pytest.raises(kind, match=r"^the cause and the remedy$"):
        dcur.cur(tapped(cube(), fail), 4)
    wait_until(lambda: not client.cluster.scheduler.tasks)


@pytest.fixture
def bars():
    display = Progress(disable=True)
    token = progress_bars._display.set(display)
    yield display
    progress_bars._display.reset(token)


def test_progress_moves_while_a_pass_runs(client, bars, tmp_path):
    go_on = tmp_path / "go on"
    data = tapped(cube(), lambda block_id: block_id == (3, 1, 0) and wait_until(go_on.exists))
    with ThreadPoolExecutor() as pool:
        fitting = pool.submit(copy_context().run, dcur.cur, data, 4)
        try:
            wait_until(lambda: bars.tasks and 0 < bars.tasks[0].completed < 8)
        finally:
            go_on.touch()
        fitting.result()
    assert (bars.tasks[0].completed, bars.tasks[0].total) == (8, 8)


def test_graphs_with_one_label_share_a_bar(bars):
    for label, total in [("reading", 3), ("writing", 1), ("reading", 2)]:
        with progress_bars.track(label, total):
            pass
    shown = [(bar.description, bar.completed, bar.total) for bar in bars.tasks]
    assert shown == [("reading", 5, 5), ("writing", 1, 1)]


class Census(SchedulerPlugin):
    """The number of tasks sent, and the most that were running or held at one time.

    Constants, which depend on nothing, are left out: each worker keeps a copy of every one.
    """

    def __init__(self, scheduler):
        self.scheduler, self.sent, self.peak = scheduler, 0, 0

    def update_graph(self, scheduler, *, tasks, **_):
        self.sent += len(tasks)

    def transition(self, *_, **__):
        workers = self.scheduler.workers.values()
        tasks = [task for w in workers for task in (*w.processing, *w.has_what)]
        self.peak = max(self.peak, sum(bool(task.dependencies) for task in tasks))


@pytest.mark.parametrize("kind", ["generated", "zarr", "many sources"])
def test_tasks_grow_linearly_and_wait_their_turn(kind, client, tmp_path):
    scheduler, counts = client.cluster.scheduler, []
    for count in (40, 160):
        data = da.random.default_rng(0).random((count * 20, 8), chunks=(20, 8))
        if kind != "generated":
            data.to_zarr(tmp_path / f"{count}.zarr")
            data = da.from_zarr(tmp_path / f"{count}.zarr")
        if kind == "many sources":
            parts = [da.from_zarr(tmp_path / f"{count}.zarr", name=f"part-{n}") for n in range(8)]
            step = len(data) // 8
            data = da.concatenate([p[n * step : (n + 1) * step] for n, p in enumerate(parts)])
        wait_until(lambda: not scheduler.tasks)
        census = Census(scheduler)
        scheduler.add_plugin(census, name="census")
        try:
            dcur.cur(data, 2)
        finally:
            scheduler.remove_plugin("census")
        counts.append(census.sent)
    assert 160 < counts[1] <= 4.2 * counts[0]
    assert census.peak < 40


def total(values):
    return values.sum()


def test_a_large_operand_makes_no_large_graph(client):
    operand = np.arange(3_000_000.0)
    builder = GraphBuilder(Source.of(cube().data), "summing")
    with warnings.catch_warnings(action="error"):
        assert builder.run([builder.task(total, builder.value(operand))]) == [operand.sum()]
    wait_until(lambda: not client.cluster.scheduler.tasks)


@pytest.mark.filterwarnings("error:Sending large graph")
def test_wide_data_makes_no_large_graph(client, tmp_path):
    np.save(tmp_path / "wide.npy", low_rank((1500, 3000), 6, noise=0.01))
    data = dcur.open(tmp_path / "wide.npy", chunks=(500, -1))
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "150kB"}):
        fit = dcur.cur(data, 8)
        assert fit.measure_error(data) == pytest.approx(fit.error)
        export(fit.reconstruct(), str(tmp_path / "out.zarr"), False)
    assert_same_fit(fit, on_threads(data, 8))
