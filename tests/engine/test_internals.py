"""One test for each private name that the engine relies on, so that a change fails by name."""

import asyncio
import operator

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client

from dcur.engine import internals
from dcur.engine.internals import Alias, DataNode, List, Task, TaskRef


class Sliced:
    shape, dtype, ndim = (4, 6), np.dtype(float), 2

    def __getitem__(self, key):
        return np.ones(self.shape)[key]


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
    with Client(n_workers=1, processes=False, set_as_default=False, **options) as client:
        yield client


def test_dask_task_spec_nodes():
    task = Task("total", sum, List(TaskRef("a"), Alias("b"), DataNode(None, 4)))
    assert task.dependencies == {"a", "b"}
    assert task({"a": 1, "b": 2}) == 7


def test_dask_convert_legacy_graph():
    nodes = internals.as_nodes({"a": 1, "b": (operator.add, "a", "far"), "far": TaskRef("far")})
    assert set(nodes) == {"a", "b"}
    assert nodes["b"]({"a": nodes["a"]({}), "far": 2}) == 3


def test_dask_data_producer():
    task = Task("a", round, 1.26, ndigits=1)
    assert not task.data_producer
    assert internals.queued(task).data_producer
    assert internals.queued(task)({}) == 1.3


def test_dask_barrier_key_prefix():
    for method in ("p2p", "tasks"):
        array = da.ones((4, 4), chunks=(1, 4)).rechunk((4, 1), method=method)
        nodes = internals.as_nodes(dict(array.dask))
        assert any(map(internals.is_pinned, nodes.values())) == (method == "p2p")


def test_dask_original_key_prefix():
    source = Sliced()
    array = da.from_array(source, 2)
    assert internals.sliced_object(array) == (source, (0, 1))
    assert internals.sliced_object(array + 1) is None


def test_dask_original_key_prefix_deep_in_a_graph():
    source = Sliced()
    ((_, found),) = internals.sliced_objects(da.from_array(source, 2).mean(axis=0) + 1)
    assert found is source


def test_dask_collection_annotations():
    array = da.ones((4, 6), chunks=2, dtype="f4").sum(axis=0)
    assert internals.layer_shape(array.dask.layers[array.name]) == ((6,), "f4")


def test_dask_blockwise_cull():
    array = da.ones((4, 6), chunks=2)
    ((key, task),) = internals.blockwise_tasks(array.dask.layers[array.name], [(1, 2)]).items()
    assert key == (array.name, 1, 2)
    np.testing.assert_array_equal(task({}), np.ones((2, 2)))


def test_dask_transpose_layer():
    source = Sliced()
    assert internals.sliced_object(da.from_array(source, 2).T) == (source, (1, 0))


def test_dask_rechunk_key_prefix():
    source = Sliced()
    assert internals.sliced_object(da.from_array(source, 2).rechunk(-1)) == (source, (0, 1))


def test_dask_meta():
    meta = internals.meta_of(da.ones((3, 3), dtype="f4"))
    assert (type(meta), meta.size, meta.dtype) == (np.ndarray, 0, "f4")


def test_dask_array_expr_enabled():
    assert internals.plans_queries() is False


def test_dask_callback_tuples():
    done = []
    dask.get(
        {"a": (abs, -1)}, "a", callbacks=[(None, None, None, lambda *a: done.append(a[:2]), None)]
    )
    assert done == [("a", 1)]


def test_xarray_data_and_in_memory(tmp_path):
    xr.DataArray(np.ones((2, 2)), name="a").to_netcdf(tmp_path / "a.nc")
    with xr.open_dataarray(tmp_path / "a.nc") as array:
        assert not isinstance(internals.held_values(array.variable), np.ndarray)
        assert not internals.is_in_memory(array.variable)
        assert internals.is_in_memory(array.load().variable)


def test_xarray_zarr_array_wrapper():
    store, packing = zarr.storage.MemoryStore(), {"dtype": "i2", "scale_factor": 0.5}
    encoding = {"a": {"chunks": (2,), "_FillValue": -1, **packing}}
    xr.Dataset({"a": ("x", np.ones(4))}).to_zarr(store, encoding=encoding, consolidated=False)
    source, _ = internals.sliced_object(xr.open_zarr(store, consolidated=False).a.data)
    assert isinstance(internals.zarr_array_behind(source), zarr.Array)
    other = internals.with_zarr_array(source, np.array([2, 4, -1, 8], "i2"))
    np.testing.assert_array_equal(other[1:], [2, np.nan, 4])
    np.testing.assert_array_equal(source[1:], [1, 1, 1])


def test_distributed_thread_state(client):
    assert not internals.in_worker_task()
    assert client.submit(internals.in_worker_task).result()


def test_zarr_core_sync():
    loops = []

    class Store(zarr.storage.MemoryStore):
        async def get(self, *args, **kwargs):
            loops.append(asyncio.get_running_loop())
            return await super().get(*args, **kwargs)

    async def loop():
        return asyncio.get_running_loop()

    zarr.create_array(Store(), shape=(1,), dtype="f4")[:]
    assert loops[-1] is internals.on_zarr_loop(loop())


def test_dask_blockwise_step():
    array = da.ones((4, 6), chunks=2)
    total = array + 7
    task, arguments, axes, new_axes = internals.blockwise_step(total.dask.layers[total.name])
    assert task.func is operator.add
    assert arguments[0] == (array.name, axes)
    assert "7" in repr((task, arguments[1:]))
    assert not new_axes


def test_fsspec_find_behind_zarr():
    array = zarr.create_array(
        "memory://listed/a.zarr", data=np.ones(4), chunks=(2,), overwrite=True
    )
    names = [entry["name"].partition("a.zarr/")[2] for entry in internals.remote_listing(array)]
    assert sorted(names) == ["c/0", "c/1", "zarr.json"]
