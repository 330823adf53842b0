import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import dcur
from dcur.io import describe


@pytest.fixture
def weather(cube):
    variables = {
        "wind": (("time", "level", "x"), cube),
        "rain": (("x", "time"), cube[:, 0].T, {"units": "mm"}),
        "a,b": (("time", "x"), cube[:, 1]),
        "still": (("level", "x"), cube[0]),
    }
    return xr.Dataset(variables, {"time": np.arange(6), "day": ("time", np.arange(6) + 10)})


def test_several_names_give_a_dataset(tmp_path, weather, reads):
    weather.to_netcdf(path := tmp_path / "w.nc")
    opened = dcur.open(path, ["wind", "rain"], {"level": 2}, dim="time")
    assert not reads
    assert opened.wind.chunksizes["level"] == (2, 2, 2, 1)
    xr.testing.assert_identical(opened.compute(), weather[["wind", "rain"]])
    assert list(dcur.open(path, "rain, wind")) == ["rain", "wind"]
    assert list(dcur.open(path, ["rain"]).data_vars) == ["rain"]
    assert list(describe(path, "rain,wind")["variables"]) == ["rain", "wind"]
    labelled = dcur.open(path, ["wind", "rain"], labels={"level": list("abcdefg")})
    assert labelled.level.values[-1] == "g"


def test_a_name_may_hold_a_comma(tmp_path, weather):
    weather.to_netcdf(path := tmp_path / "w.nc")
    xr.testing.assert_identical(dcur.open(path, "a,b").compute(), weather["a,b"])
    assert list(dcur.open(path, "rain,a,b")) == ["rain", "a,b"]


def test_several_variables_of_several_files(tmp_path, weather):
    for name, part in [("b", slice(0, 2)), ("a", slice(2, 6))]:
        weather.isel(time=part).to_netcdf(tmp_path / f"{name}.nc")
    opened = dcur.open(tmp_path / "*.nc", ["wind", "rain"])
    xr.testing.assert_identical(opened.compute(), weather[["wind", "rain"]])


def test_bad_lists_of_variables(tmp_path, weather, refusal):
    weather.to_netcdf(path := tmp_path / "w.nc")
    assert "no variable 'snow'" in refusal(path, "rain,snow")
    assert "twice" in refusal(path, ["rain", "/rain"])
    assert "list of names" in refusal(path, [])
    assert "'still': There is no dimension 'time'" in refusal(path, "rain,still", dim="time")


def test_unnamed_dimensions_share_only_the_slabs(tmp_path, cube, refusal):
    with h5py.File(path := tmp_path / "a.h5", "w") as root:
        root["top/v"], root["deep/v"] = cube[0], cube
    opened = dcur.open(path, ["top/v", "deep/v"])
    assert opened.top_v.dims == ("dim_0", "dim_1")
    assert opened.deep_v.dims == ("deep_v_dim_0", "deep_v_dim_1", "dim_1")
    assert_array_equal(opened.deep_v, cube)
    assert "differ in the length" in refusal(path, ["top/v", "deep/v"], dim=0)


def test_grids_of_one_name_are_not_aligned(tmp_path, cube):
    def field(start):
        coords = {"x": np.arange(7) + start, "time": np.arange(5), "height": start}
        return xr.DataArray(cube[start], coords, ("x", "time"))

    groups = {"a": field(0).to_dataset(name="u"), "b": field(3).to_dataset(name="v")}
    xr.DataTree.from_dict(groups).to_netcdf(tmp_path / "t.nc")
    opened = dcur.open(tmp_path / "t.nc", ["a/u", "b/v"])
    assert_array_equal(opened.v, cube[3])
    assert (opened.v_x[0], opened.x[0], opened.v_height, opened.height) == (3, 0, 3, 0)


def test_dim_may_name_a_coordinate(tmp_path, weather):
    weather.to_netcdf(path := tmp_path / "w.nc")
    by_day = dcur.open(path, "wind", {"day": 2}, dim="day")
    assert by_day.chunks == dcur.open(path, "wind", {"time": 2}, dim="time").chunks
    assert by_day.dims == weather.wind.dims
