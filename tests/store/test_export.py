"""What holds for every format that dcur.export writes."""

from importlib.util import find_spec

import dask.array as da
import netCDF4
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from numpy.testing import assert_array_equal

import dcur


def needing(package, suffix):
    lacks = pytest.mark.skipif(not find_spec(package), reason=f"{package} is not installed")
    return pytest.param(suffix, marks=lacks)


TIF = needing("rasterio", ".tif")
SINGLE = [TIF, ".csv", ".parquet", needing("anndata", ".h5ad")]
VALUES = np.random.default_rng(0).random((6, 4, 3))
FIELDS = xr.Dataset(
    {"air": (("time", "x", "level"), VALUES, {"units": "K"}), "sea": (("x", "time"), VALUES.T[0])},
    {"time": list("abcdef"), "level": [1000, 850, 500], "depth": ("x", [1.0, 2, 3, 4])},
    {"title": "Two fields"},
)


@pytest.mark.parametrize("suffix", [*SINGLE, ".nc"])
def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path, suffix):
    def breaking(chunk, block_id=None):
        if block_id[0]:
            raise OSError("the source is gone")
        return chunk

    path = tmp_path / f"out{suffix}"
    path.write_text("a year of work")
    with pytest.raises(dcur.InputError, match="exists"):
        dcur.export(VALUES, path)
    with pytest.raises(OSError, match="gone"):
        dcur.export(da.from_array(VALUES, 3).map_blocks(breaking, meta=VALUES), path, True)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "a year of work"


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_every_variable_of_a_dataset(tmp_path, suffix):
    for _ in range(2):
        dcur.export(FIELDS.chunk(time=4), tmp_path / f"out{suffix}", overwrite=True)
    with xr.open_dataset(tmp_path / f"out{suffix}") as found:
        xr.testing.assert_equal(found.assign_coords(time=found.time.values.tolist()), FIELDS)
        assert (found.title, found.air.units) == ("Two fields", "K")


@pytest.mark.parametrize("suffix", SINGLE)
def test_formats_of_one_variable(tmp_path, suffix):
    with pytest.raises(dcur.InputError, match="holds one variable, but these are 'air', 'sea'"):
        dcur.export(FIELDS, tmp_path / f"out{suffix}")
    with pytest.raises(dcur.InputError, match="cannot be written to a URL"):
        dcur.export(FIELDS[["sea"]], f"memory://out{suffix}")
    dcur.export(FIELDS[["sea"]].drop_vars("depth"), tmp_path / f"out{suffix}")
    assert_array_equal(dcur.open(tmp_path / f"out{suffix}").shape, FIELDS.sea.shape)


@pytest.mark.parametrize("suffix", [".nc", ".zarr", TIF])
def test_sparse_data_is_written_dense(tmp_path, suffix):
    dcur.export(sp.csr_array(np.eye(5, 4)), tmp_path / f"out{suffix}")
    assert_array_equal(dcur.open(tmp_path / f"out{suffix}"), np.eye(5, 4))


def test_no_range_masks_what_is_written(tmp_path):
    attrs = {"valid_range": [7500, 65535], "valid_min": 7500, "actual_range": [8000, 9000]}
    dcur.export(xr.DataArray(VALUES, name="heat", attrs=attrs), tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert not np.ma.count_masked(file["heat"][:])
        assert not attrs.keys() & file["heat"].ncattrs()
