"""Lazy data is known again when it is made alike, and not after its steps or its file changed."""

import json
import os
import subprocess
import sys

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr

import dcur
from dcur.engine.identity import identity
from dcur.problem.problem import Problem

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
