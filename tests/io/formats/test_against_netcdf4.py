"""Files written by netCDF4 over its options, compared with what it reads back."""

import shutil
import warnings

import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

import dcur
from dcur.io import internals

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

TYPES = ["i1", "u1", "i2", "u2", "i4", "u4", "i8", "f4", "f8"]


def write(path, stored, fill=None, written=None, form="NETCDF4", storage=None, **attrs):
    with netCDF4.Dataset(path, "w", format=form) as root:
        dims = [root.createDimension(f"d{i}", n).name for i, n in enumerate(stored.shape)]
        variable = root.createVariable("v", stored.dtype, dims, fill_value=fill, **storage or {})
        variable.set_auto_maskandscale(False)
        variable[:written] = stored[:written]
        variable.setncatts(attrs)
    return path


def read_back(path):
    with netCDF4.Dataset(path) as root, warnings.catch_warnings(action="ignore"):
        return np.ma.filled(root["v"][:].astype(float), np.nan)


def random_variable(rng):
    """Stored numbers, a fill value or None, and attributes."""
    dtype = np.dtype(str(rng.choice(TYPES)))
    stored = rng.integers(0 if dtype.kind == "u" else -100, 100, (7, 9)).astype(dtype)
    stored[0, 0] = netCDF4.default_fillvals[dtype.str[1:]] if rng.random() < 0.5 else 1
    is_unsigned = dtype.kind == "i" and rng.random() < 0.3
    ends = np.sort(rng.choice(stored[1], 2).view(f"u{dtype.itemsize}" if is_unsigned else dtype))
    low, high = ends.view(dtype)
    options = {
        "scale_factor": rng.choice([np.float32, np.float64])(rng.choice([0.01, -2.5, 1])),
        "add_offset": rng.choice([np.float32, np.float64])(rng.choice([273.15, -7])),
        "missing_value": rng.choice(stored[2], rng.integers(1, 3)),
        "valid_range": np.array([low, high]),
        "valid_min": rng.choice(stored[3]),
        "valid_max": high,
    }
    attrs = {key: value for key, value in options.items() if rng.random() < 0.35}
    if is_unsigned:
        attrs["_Unsigned"] = str(rng.choice(["true", "True"]))
    return stored, stored[4, 0] if rng.random() < 0.5 else None, attrs


@pytest.mark.parametrize("seed", range(6))
def test_netcdf_and_hdf5_are_read_as_netcdf4_reads_them(tmp_path, seed):
    rng = np.random.default_rng(seed)
    for case in range(25):
        stored, fill, attrs = random_variable(rng)
        form = str(rng.choice(["NETCDF4", "NETCDF3_64BIT_DATA"]))
        paths = [write(tmp_path / f"{case}.nc", stored, fill, 6, form, **attrs)]
        if form == "NETCDF4":
            paths.append(shutil.copy(paths[0], tmp_path / f"{case}.h5"))
        for path in paths:
            opened = dcur.open(path, chunks=(4, 9))
            assert_array_equal(opened.astype(float), read_back(paths[0]), f"{case} {fill} {attrs}")
            if {"scale_factor", "add_offset", "_Unsigned"} & attrs.keys():
                assert not opened.attrs


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_follows_the_same_attributes(tmp_path, version):
    rng = np.random.default_rng(version)
    for case in range(20):
        stored, _, attrs = random_variable(rng)
        # JSON has only doubles, and Zarr has no default fill.
        attrs |= {key: float(attrs[key]) for key in ("scale_factor", "add_offset") if key in attrs}
        fill = stored.dtype.type(101)
        stored[0, :2] = fill
        expected = read_back(write(tmp_path / f"{case}.nc", stored, fill, **attrs))
        raw = xr.DataArray(stored, name="v", attrs={**attrs, "_FillValue": fill})
        raw.to_dataset().to_zarr(tmp_path / f"{case}.zarr", zarr_format=version)
        assert_array_equal(dcur.open(tmp_path / f"{case}.zarr").astype(float), expected, str(attrs))


def test_the_same_holds_in_memory(tmp_path):
    values = np.random.default_rng(0).integers(0, 200, (30, 12)).astype("i2")
    values[:3], values[3] = -9, 999
    path = write(tmp_path / "a.nc", values, -9, valid_max=np.int16(200))
    expected = dcur.cur(read_back(path), 3)
    with netCDF4.Dataset(path) as root, xr.open_dataarray(path, mask_and_scale=False) as raw:
        for data in (root["v"], list(root["v"][:]), raw.chunk(7), raw.compute()):
            fit = dcur.cur(data, 3)
            assert fit.error == pytest.approx(expected.error, rel=1e-4)
            assert np.isnan(fit.C[:4]).all()


@pytest.mark.parametrize("word", ["TRUE", "true ", "tRue"])
def test_unsigned_in_any_case(tmp_path, word):
    path = write(tmp_path / "a.nc", np.array([[1, -56]], "i1"), _Unsigned=word)
    assert_array_equal(dcur.open(path).values, np.array([[1, 200]], "u1"), strict=True)


def test_factors_written_as_text(tmp_path, refusal):
    counts = np.full((2, 3), 40, "i2")
    assert_array_equal(dcur.open(write(tmp_path / "a.nc", counts, scale_factor="0.25")), 10)
    for wrong in ["a quarter", [1.0, 2.0, 3.0], np.nan]:
        message = refusal(write(tmp_path / "b.nc", counts, add_offset=wrong))
        assert "add_offset" in message
        assert "corrupt" not in message


def test_a_range_of_another_type_is_never_passed_over_in_silence(tmp_path):
    counts = np.array([[-5, 50, 500]], "i2")
    for ends, said in [([0.5, 99.5], "not applied"), ([0.0, 100.0], "packed integers")]:
        path = write(tmp_path / "a.nc", counts, scale_factor=0.1, valid_range=ends)
        with pytest.warns(UserWarning, match=said):
            assert_array_equal(dcur.open(path), read_back(path))


def test_plain_integers_stay_integers_only_where_no_gap_can_hide(tmp_path, reads):
    large = np.ones((1100, 500), "i2")
    opened = dcur.open(write(tmp_path / "large.nc", large, written=1000))
    assert not reads
    assert np.isnan(opened.values).sum() == 100 * 500
    assert dcur.open(write(tmp_path / "small.nc", large[:9])).dtype == np.int16


def test_an_axis_keeps_labels_outside_its_valid_range(tmp_path):
    lon = ("lon", np.array([0, 200], "i4"), {"valid_range": np.array([-180, 180], "i4")})
    xr.Dataset({"v": (("y", "lon"), np.eye(2))}, {"lon": lon}).to_netcdf(tmp_path / "a.nc")
    assert_array_equal(dcur.open(tmp_path / "a.nc").lon.values, lon[1], strict=True)


def test_a_zarr_fill_of_zero_is_a_gap_under_an_offset_alone(tmp_path):
    attrs = {"_ARRAY_DIMENSIONS": ["y", "x"], "add_offset": 200.0}
    counts = np.array([[0, 80]], "u1")
    zarr.create_array(tmp_path / "a", data=counts, zarr_format=2, fill_value=0, attributes=attrs)
    assert_array_equal(dcur.open(tmp_path / "a"), [[np.nan, 280]])


def test_private_name_netcdf4_python_lock_is_what_xarray_holds(tmp_path):
    with xr.backends.NetCDF4DataStore.open(write(tmp_path / "a.nc", np.eye(2))) as store:
        assert store.lock is internals.netcdf_lock()


def test_a_missing_time_in_a_model_calendar_gets_no_date(tmp_path):
    time = ("time", [1, np.nan], {"units": "days since 2000-01-01", "calendar": "noleap"})
    xr.Dataset({"v": (("time", "x"), np.eye(2))}, {"time": time}).to_netcdf(tmp_path / "a.nc")
    assert_array_equal(dcur.open(tmp_path / "a.nc").time, [1, np.nan])


@pytest.mark.parametrize("link", ["../../grid/lat", "./../../grid/lat", "/grid/lat", "grid/lat"])
def test_a_coordinate_in_another_group(tmp_path, link):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("site", 2)
        file.createDimension("time", 3)
        file.createVariable("grid/lat", "f8", "site")[:] = [10, 20]
        file.createVariable("level/two/heat", "f8", ("site", "time")).coordinates = link
    assert dcur.open(tmp_path / "a.nc").lat.values.tolist() == [10, 20]


@pytest.mark.parametrize("over", [(), ("time",)])
def test_a_variable_with_the_name_of_a_dimension_that_it_lacks(tmp_path, cube, over):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("time", 7)
        file.createDimension("level", 5)
        file.createVariable("level", "f8", over)[...] = 3
        file.createVariable("heat", "f8", ("time", "level"))[:] = cube[0]
    opened = dcur.open(tmp_path / "a.nc")
    assert opened.level_value.dims == over
    np.testing.assert_allclose(dcur.cur(opened, 5, dim="time").reconstruct(), cube[0], atol=1e-9)
