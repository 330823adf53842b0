import dask
import h5netcdf.legacyapi
import netCDF4
import numpy as np
import pytest
import sparse
import xarray as xr
from numpy.testing import assert_array_equal

from dcur.labels.gaps import gaps_as_nan, keeping_mask, with_gaps_as_nan
from dcur.labels.packing import Packing

COUNTS = np.array([[1, -9999], [3, 4]], "i2")
GAPPY = np.array([[1, np.nan], [3, 4]], "f4")


@pytest.mark.parametrize("key", ["_FillValue", "missing_value", "nodata", "nodatavals"])
@pytest.mark.parametrize("chunks", [None, 1])
def test_a_marker_among_the_attributes(key, chunks):
    attrs = {key: (-9999.0, -9999.0) if key == "nodatavals" else -9999, "scale_factor": 2.0}
    data = xr.DataArray(COUNTS.astype(">i2"), attrs=attrs)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        masked = with_gaps_as_nan(data.chunk(chunks) if chunks else data)
    assert_array_equal(masked.values, GAPPY, strict=True)
    assert np.isnan(masked.attrs[key]).all()
    assert with_gaps_as_nan(masked) is masked
    assert (data.attrs, data[0, 1]) == (attrs, -9999)


def test_data_without_gaps_is_left_alone():
    for attrs in [{}, {"_FillValue": 7}, {"nodata": None}, {"valid_range": [2, 3]}]:
        data = xr.DataArray(COUNTS, attrs=attrs)
        assert with_gaps_as_nan(data) is data


def test_sparse_data_stays_sparse():
    data = xr.DataArray(sparse.COO.from_numpy(COUNTS), attrs={"missing_value": -9999})
    assert_array_equal(with_gaps_as_nan(data).data.todense(), GAPPY)


def test_a_range_in_packed_units_leaves_unpacked_data():
    attrs = {"scale_factor": 0.5, "valid_range": np.array([0, 9], "i2"), "units": "K"}
    decoded = xr.decode_cf(xr.Dataset({"v": (("y", "x"), COUNTS, attrs)})).v
    assert with_gaps_as_nan(decoded).attrs == {"units": "K"}
    assert with_gaps_as_nan(decoded.drop_encoding()).attrs == {"units": "K"}


def test_every_way_to_mark_a_gap_gives_nan(tmp_path):
    marked = xr.DataArray(COUNTS, name="v", attrs={"_FillValue": -9999})
    marked.to_netcdf(tmp_path / "a.nc")
    masked = np.ma.masked_equal(COUNTS, -9999)
    for data in (marked, masked, list(masked)):
        assert_array_equal(gaps_as_nan(data), GAPPY)
    assert gaps_as_nan(COUNTS) is COUNTS
    with h5netcdf.legacyapi.Dataset(tmp_path / "a.nc", "r") as root:
        assert_array_equal(gaps_as_nan(root["v"]), GAPPY)
    with netCDF4.Dataset(tmp_path / "a.nc") as root:
        root.set_auto_mask(False)
        assert_array_equal(gaps_as_nan(root["v"]), GAPPY)
        assert not root["v"].mask


def test_a_list_of_masked_rows():
    assert keeping_mask(list(np.ma.masked_equal(COUNTS, -9999))).mask.sum() == 1


@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_tiles_cover_any_layout(dtype):
    stored = np.random.default_rng(0).integers(0, 50, (70, 60, 80)).astype(dtype)
    packing = Packing(stored.dtype, (7,), high=45, scale=np.float32(0.5), offset=np.float32(3))
    for part in (stored, stored.T, stored[::2, 3:, ::-1]):
        expected = np.where((part == 7) | (part > 45), np.nan, part * 0.5 + 3)
        assert_array_equal(packing.unpack(part), expected)
    if dtype == "f4":
        assert_array_equal(packing.unpack(part, part), expected)
