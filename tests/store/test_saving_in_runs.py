"""Past ``dcur.blocks.tasks`` chunks, a save works through runs of them."""

from collections import Counter
from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client, SchedulerPlugin

import dcur
from dcur.engine.lazy import take_slabs
from dcur.engine.writing import write
from tests.engine.cluster.support import ReadLog, local_cluster, tapped
from tests.support import Counted, Tasks, low_rank

VALUES = low_rank((400, 12), 4, noise=0.05)
FEW_TASKS = {"dcur.blocks.tasks": 8}


def files(folder):
    found = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder): path.read_bytes() for path in found}


@pytest.mark.parametrize("stored_whole", [True, False])
@pytest.mark.parametrize("chunks", [(4, 12), (8, 2)])
def test_runs_change_the_number_of_tasks_and_nothing_else(
    chunks, stored_whole, tmp_path, monkeypatch
):
    if not stored_whole:
        monkeypatch.setattr("dcur.engine.writing._LEAST_BYTES", 1)
    data = Counted(VALUES, chunks)
    fit = dcur.cur(data.lazy, 3)
    counts, reads = [], []
    for most in (8192, 8):
        data.corners.clear()
        with dask.config.set({"dcur.blocks.tasks": most}), Tasks() as tasks:
            fit.save(tmp_path / f"{most}.zarr")
        counts.append(tasks.most)
        reads.append(sorted(data.corners))
    assert files(tmp_path / "8.zarr") == files(tmp_path / "8192.zarr")
    assert reads[0] == reads[1]
    assert counts[1] < counts[0] / 5


@pytest.mark.parametrize("most", [2, 100])
@pytest.mark.parametrize(("largest", "most_reads"), [("1 MiB", 1), (8, 4)])
@pytest.mark.parametrize("sizes", [(4, 3), (7, 5), (1, 2), (60, 12), (33, 7)])
def test_each_stored_chunk_is_written_once_whatever_the_chunks(sizes, largest, most_reads, most):
    values = VALUES[:60]
    data = Counted(values, ((2, 0, 3, 1) * 10, (3, 1, 4, 4)))
    target = np.full(values.shape, np.nan)
    with dask.config.set({"dcur.blocks.tasks": most, "dcur.blocks.largest": largest}):
        seen = write(data.lazy, sizes, target, "writing", lambda _, corner: tuple(corner))
    np.testing.assert_array_equal(target, values)
    assert sorted(seen) == [(i, j) for i in range(0, 60, sizes[0]) for j in range(0, 12, sizes[1])]
    assert max(Counter(data.corners).values()) <= most_reads


@pytest.mark.parametrize("is_dataset", [False, True])
def test_changed_data_is_refused(is_dataset, tmp_path):
    values = VALUES.copy()
    data = xr.DataArray(Counted(values, (8, 12)).lazy, dims=("pixel", "band"))
    fit = dcur.cur(xr.Dataset({"a": data, "b": data**2}) if is_dataset else data, 3, dim="band")
    with dask.config.set(FEW_TASKS):
        fit.save(tmp_path / "same.zarr")
        values[200] += 1
        with pytest.raises(dcur.InputError, match="has changed"):
            fit.save(tmp_path / "changed.zarr")


@pytest.mark.parametrize("chunks", [(8, 12), (8, 2)])
@pytest.mark.parametrize(
    "opened", [partial(dcur.open, chunks=(8, 2)), lambda path: xr.open_zarr(path)["v"]]
)
def test_the_fit_of_a_store_is_saved_in_runs(opened, chunks, tmp_path):
    stored = xr.DataArray(da.from_array(VALUES, chunks), dims=("pixel", "band"), name="v")
    stored.to_dataset().to_zarr(tmp_path / "in.zarr", zarr_format=2)
    fit = dcur.cur(opened(tmp_path / "in.zarr"), 3)
    with dask.config.set(FEW_TASKS), Tasks() as tasks:
        fit.save(tmp_path / "fit.zarr")
    assert tasks.most < 20
    np.testing.assert_array_equal(dcur.load(tmp_path / "fit.zarr").C, fit.C)


def test_an_export_of_a_file_goes_in_runs(tmp_path):
    np.save(tmp_path / "in.npy", VALUES)
    data = dcur.open(tmp_path / "in.npy", chunks=(4, 12)).rename("v")
    with dask.config.set(FEW_TASKS), Tasks() as tasks:
        dcur.export(data.T, tmp_path / "out.zarr")
    assert tasks.most < 20
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "out.zarr")["v"], VALUES.T)


def test_a_million_chunks_make_a_small_graph():
    def read():
        raise EOFError

    data = da.map_blocks(read, chunks=((10**5,) * 10**6, (200,)), meta=np.zeros((0, 0), "f4"))
    slabs = take_slabs(data, np.arange(16), 1)
    with Tasks() as tasks, pytest.raises(EOFError):
        write(slabs, slabs.chunksize, None, "writing")
    assert 1000 < tasks.most < 11_000


def test_a_cluster_gets_few_tasks_and_reads_each_chunk_once(tmp_path):
    class Census(SchedulerPlugin):
        tasks = 0

        def update_graph(self, scheduler, *, tasks, **_):
            self.tasks += len(tasks)

    log = ReadLog(tmp_path / "reads")
    values = da.random.default_rng(0).random((24, 20, 16), chunks=(2, 2, 16))
    data = xr.DataArray(values, dims=("y", "x", "band"))
    fit = dcur.cur(tapped(data, log), 3, dim="band")
    before = len(log.readers)
    with local_cluster(1) as cluster, Client(cluster), dask.config.set(FEW_TASKS):
        cluster.scheduler.add_plugin(census := Census())
        fit.save(tmp_path / "fit.zarr")
    assert len(log.readers) - before == 120
    assert census.tasks < 20
    saved = dcur.load(tmp_path / "fit.zarr")
    np.testing.assert_array_equal(saved.C, data.isel(band=fit.indices["band"]))
