"""Lazy data is known again when it is made alike, and not after its steps or its file changed."""

import hashlib
import json
import os
import subprocess
import sys

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr
from distributed import Client

import dcur
from dcur.engine.identity import identity
from dcur.problem.problem import Problem
from tests.support import Counted

VALUES = np.random.default_rng(0).random((40, 6))
CHUNKS = (10, 6)


def known_as(data):
    return identity(Problem.parse(data, "dim_1").A.source)


def write(folder, values):
    """Write the values in several formats."""
    np.save(folder / "a.npy", values)
    dataset = xr.DataArray(values, name="a").to_dataset()
    dataset.to_netcdf(folder / "new.nc")
    os.replace(folder / "new.nc", folder / "a.nc")
    dataset["a"].encoding = {"chunks": CHUNKS}
    dataset.to_zarr(folder / "a.zarr", mode="w", consolidated=False)


def with_xarray(path, **options):
    with xr.open_dataset(path, chunks={"dim_0": 10}, **options) as dataset:
        return dataset["a"]


OPENERS = {
    "npy": lambda folder: dcur.open(folder / "a.npy", chunks=CHUNKS),
    "netcdf": lambda folder: dcur.open(folder / "a.nc", chunks=CHUNKS),
    "zarr": lambda folder: dcur.open(folder / "a.zarr", chunks=CHUNKS),
    "xarray netcdf": lambda folder: with_xarray(folder / "a.nc"),
    "xarray zarr": lambda folder: with_xarray(folder / "a.zarr", engine="zarr", consolidated=False),
    "inlined": lambda folder: with_xarray(folder / "a.nc", inline_array=True),
    "h5py": lambda folder: da.from_array(h5py.File(folder / "a.nc")["a"], CHUNKS),
    "delayed": lambda folder: da.from_delayed(
        dask.delayed(np.load)(folder / "a.npy"), VALUES.shape, float
    ).rechunk(CHUNKS),
}


def capped(limit):
    return lambda chunk: np.minimum(chunk, limit)


# None of these changes a value, so no read could tell them apart.
STEPS = [
    lambda x: x,
    lambda x: x.clip(max=10),
    lambda x: x.clip(max=11),
    lambda x: x.where(x < 10),
    lambda x: x.where(x < 10, x.mean("dim_0")),
    lambda x: x.fillna(0),
    lambda x: x.isel(dim_0=np.arange(40)[::-1]).isel(dim_0=slice(None, None, -1)),
    lambda x: xr.concat([x[:20], x[20:] * 1], "dim_0"),
    lambda x: x.copy(data=x.data.map_blocks(capped(10))),
    lambda x: x.copy(data=x.data.map_blocks(capped(11))),
    lambda x: x.copy(data=x.data.map_blocks(lambda chunk: chunk + 0)),
    lambda x: x.copy(data=x.data.map_blocks(lambda chunk: chunk - 0)),
    lambda x: x.copy(data=x.data.map_overlap(np.abs, 1, boundary="reflect")),
    lambda x: x.rolling(dim_0=1).mean(),
    lambda x: xr.Dataset({"a": x, "b": x[0]}),
]


def all_identities(folder):
    stepped = [step(OPENERS["npy"](folder)) for step in STEPS]
    return [known_as(data) for data in (*stepped, *(own(folder) for own in OPENERS.values()))]


def test_each_step_counts(tmp_path):
    write(tmp_path, VALUES)
    first, second = (
        [known_as(step(OPENERS["npy"](tmp_path)))["steps"] for step in STEPS] for _ in range(2)
    )
    assert first == second
    assert len(set(first)) == len(STEPS)


@pytest.mark.parametrize("opener", OPENERS)
def test_a_rewritten_file_counts(opener, tmp_path):
    write(tmp_path, VALUES)
    data = OPENERS[opener](tmp_path)
    before = known_as(data)
    assert known_as(data) == known_as(OPENERS[opener](tmp_path)) == before
    write(tmp_path, VALUES)
    assert known_as(OPENERS[opener](tmp_path))["files"] != before["files"]


@pytest.mark.parametrize("opened", [dcur.open, da.from_zarr])
def test_a_rewritten_remote_chunk_counts(opened, tmp_path):
    url = f"memory://{tmp_path.name}/a.zarr"
    array = zarr.create_array(url, data=VALUES, chunks=CHUNKS)
    before = known_as(opened(url))
    assert known_as(opened(url)) == before
    array[0, 0] = 7
    assert known_as(opened(url))["files"] != before["files"]


def with_one_change():
    """Return values that differ only in a chunk that is not among those read."""
    changed = VALUES.copy()
    changed[0, 0] = 7
    return changed


def in_zarr(values):
    return da.from_zarr(zarr.create_array({}, data=values, chunks=CHUNKS))


def in_zarr_through_xarray(values):
    store = zarr.storage.MemoryStore()
    xr.DataArray(values, name="a").chunk(dim_0=10).to_zarr(store, consolidated=False)
    return xr.open_zarr(store, consolidated=False)["a"]


def persisted(values):
    """Return a persisted array whose keys say nothing of its values."""
    return da.from_array(values, CHUNKS, name=False).map_blocks(np.copy).persist()


@pytest.mark.parametrize("held", [in_zarr, in_zarr_through_xarray, persisted])
def test_every_value_in_memory_counts(held):
    before = known_as(held(VALUES))
    assert known_as(held(VALUES)) == before != known_as(held(with_one_change()))
    assert not before["unwatched"]


@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
def test_every_value_on_a_cluster_counts(kind, tmp_path):
    def fit(values):
        data = da.from_array(values, CHUNKS, name=False).map_blocks(kind).persist()
        return [dcur.cx(data, 2, checkpoint=tmp_path).error for _ in range(2)]

    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, threads_per_worker=1, **local):
        assert fit(VALUES) == fit(VALUES)
        with pytest.raises(dcur.InputError, match="its values differ"):
            fit(with_one_change())


def test_files_and_steps_leave_nothing_unwatched(tmp_path):
    write(tmp_path, VALUES)
    assert not [name for record in all_identities(tmp_path) for name in record["unwatched"]]


class Backend(xr.backends.BackendArray):
    shape, dtype = VALUES.shape, VALUES.dtype

    def __getitem__(self, key):
        return VALUES[key.tuple]


def test_a_reader_for_xarray_without_a_file_is_unwatched():
    lazy = xr.core.indexing.LazilyIndexedArray(Backend())
    data = xr.DataArray(xr.Variable(("dim_0", "dim_1"), lazy)).chunk(dim_0=10)
    assert known_as(data)["unwatched"] == ["a reader for xarray of the class Backend"]


def test_a_store_that_forbids_listing_is_unwatched(tmp_path, monkeypatch):
    def forbid(array):
        raise PermissionError

    url = f"memory://{tmp_path.name}/a.zarr"
    zarr.create_array(url, data=VALUES, chunks=CHUNKS)
    assert not known_as(dcur.open(url, chunks=CHUNKS))["unwatched"]
    monkeypatch.setattr("dcur.engine.identity.remote_listing", forbid)
    assert known_as(da.from_zarr(url))["unwatched"] == ["a remote store that cannot be listed"]


class Versioned(Counted):
    def __dask_tokenize__(self):
        return hashlib.md5(self.array).hexdigest()


@pytest.mark.filterwarnings("error::UserWarning")
def test_an_unknown_array_warns_at_resumption_unless_it_has_a_token(tmp_path):
    dcur.cx(Counted(VALUES, CHUNKS).lazy, 2, checkpoint=tmp_path / "plain")
    with pytest.warns(UserWarning, match="class Counted.*delete the checkpoint"):
        dcur.cx(Counted(with_one_change(), CHUNKS).lazy, 2, checkpoint=tmp_path / "plain")
    for _ in range(2):
        dcur.cx(Versioned(VALUES, CHUNKS).lazy, 2, checkpoint=tmp_path / "token")
    with pytest.raises(dcur.InputError, match="other data"):
        dcur.cx(Versioned(with_one_change(), CHUNKS).lazy, 2, checkpoint=tmp_path / "token")


def test_a_checkpoint_refuses_other_steps_and_a_new_one_serves(tmp_path):
    spiked = VALUES.copy()
    spiked[0, 0] = 1e3
    data = da.from_array(spiked, CHUNKS)
    dcur.cx(data, 2, checkpoint=tmp_path / "first")
    with pytest.raises(dcur.InputError, match=r"the steps that compute it.*another checkpoint"):
        dcur.cx(data.clip(0, 1), 2, checkpoint=tmp_path / "first")
    fit = dcur.cx(data.clip(0, 1), 2, checkpoint=tmp_path / "second")
    assert fit.error == pytest.approx(dcur.cx(spiked.clip(0, 1), 2).error)


@pytest.mark.end_to_end
def test_another_process_agrees(tmp_path):
    write(tmp_path, VALUES)
    script = (
        "import json, pathlib, sys; from tests.engine.test_identity import all_identities;"
        "print(json.dumps(all_identities(pathlib.Path(sys.argv[1]))))"
    )
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    command = [sys.executable, "-c", script, str(tmp_path)]
    printed = subprocess.run(command, env=environment, capture_output=True, check=True).stdout
    assert json.loads(printed) == all_identities(tmp_path)
