"""`keep` by position and `spacing` in a straight line, on stations, meshes and projected grids."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy.spatial.distance import pdist

import dcur
from dcur.apps import Sensors
from tests.support import low_rank

RNG = np.random.default_rng(0)
VALUES = low_rank((20, 60), 8, noise=0.05)
LAT = RNG.uniform(65, 80, 60)
LON = RNG.uniform(-30, 30, 60)
X, Y = RNG.random((2, 60))


def places(**coords):
    coords = {
        name: ("place", *own) if isinstance(own, tuple) else ("place", own)
        for name, own in coords.items()
    }
    return xr.DataArray(VALUES, coords, ("time", "place"))


def kept(data, keep):
    return dcur.cur(data, 1, dim="time", keep=keep).indices


def haversine(lat, lon):
    north, east = np.deg2rad([LAT - lat, LON - lon])
    cosines = np.cos(np.deg2rad(LAT)) * np.cos(np.deg2rad(lat))
    return np.sin(north / 2) ** 2 + cosines * np.sin(east / 2) ** 2


def test_the_nearest_station_is_by_great_circle_in_either_convention():
    flat = places(lat=LAT, lon=LON)
    curved = xr.DataArray(VALUES.reshape(20, 6, 10), dims=("time", "j", "i")).assign_coords(
        lat=(("j", "i"), LAT.reshape(6, 10)), lon=(("i", "j"), LON.reshape(6, 10).T % 360)
    )
    differs_from_flat_map = False
    for lat, lon in zip(LAT[:12] + 0.5, LON[:12] - 1.5, strict=True):
        expected = haversine(lat, lon).argmin()
        differs_from_flat_map |= expected != np.hypot(LAT - lat, LON - lon).argmin()
        assert kept(flat, {"lon": lon % 360, "lat": lat})["place"] == expected
        found = kept(curved, {"lat": [lat], "lon": [lon]})
        assert 10 * found["j"] + found["i"] == expected
    assert differs_from_flat_map


def test_a_grid_takes_longitudes_in_either_convention():
    coords = {"time": range(20), "lat": range(6), "lon": np.arange(10) * 36.0}
    assert kept(xr.DataArray(VALUES.reshape(20, 6, 10), coords), {"lat": 2, "lon": -36})["lon"] == 9


def test_nodes_are_kept_by_position_and_stations_by_names_in_bytes():
    keep = {"x": X[[7, 3]] + 1e-3, "y": Y[[7, 3]]}
    sensors = Sensors(3, dim="time", keep=keep).fit(places(x=X, y=Y))
    assert sorted(sensors.rules["keep"]["place"]) == [3, 7]
    names = np.array([f"s{number}" for number in range(60)], "S")
    assert kept(places(name=names), {"name": "s41"})["place"] == 41


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": {"lat": 10, "lon": 70}}, "far from every place.* km"),
        ({"keep": {"x": 500, "y": 500}}, "far from every place"),
        ({"keep": {"lat": 100, "lon": 0}}, "beyond a pole"),
        ({"keep": {"lat": np.nan, "lon": 0}}, "no distance"),
        ({"keep": {"lat": "north", "lon": 0}}, "not all are numbers"),
        ({"keep": {"x": [0, 1], "y": [0, 1, 1]}}, "pair up"),
        ({"spacing": {("lat", "lon"): 1}}, 'Use "km"'),
        ({"spacing": {("x", "x"): 1}}, "twice"),
        ({"spacing": {("x", "depth"): 1}}, "their units are"),
        ({"spacing": {("x", "time"): 1}}, "on one side"),
        ({"spacing": {"x+w": 1}}, "'w', which is no coordinate"),
    ],
)
def test_what_is_no_position_or_line_is_refused(options, message):
    data = places(lat=LAT, lon=LON, x=(X, {"units": "m"}), y=Y, depth=(X, {"units": "ft"}))
    with pytest.raises(dcur.InputError, match=message):
        dcur.cur(data, 3, dim="time", **options)


@pytest.mark.parametrize("spacing", [{("x", "y"): 300}, {"x+y": 300}, {"km": 0.3}])
def test_spacing_in_a_straight_line_holds_and_is_saved(spacing, tmp_path):
    data = places(x=(1000 * X, {"units": "m"}), y=(1000 * Y, {"units": "metre"}))
    points = np.column_stack([X, Y])
    assert pdist(points[dcur.cur(data, 6, dim="time").indices["place"]]).min() < 0.3
    fit = dcur.cur(data, 6, dim="time", spacing=spacing)
    for number, model in enumerate([fit, Sensors(6, dim="time", spacing=spacing).fit(data)]):
        assert pdist(points[model.indices["place"]]).min() >= 0.3
        model.save(tmp_path / f"{number}.zarr")
        assert dcur.load(tmp_path / f"{number}.zarr").rules == {"spacing": spacing}
    in_km = data.assign_coords(y=("place", Y, {"units": "km"}))
    again = dcur.cur(in_km, 6, dim="time", spacing={"km": 0.3})
    assert_array_equal(again.indices["place"], fit.indices["place"])


def test_a_diagonal_counts_in_full_and_km_needs_a_unit():
    grid = xr.DataArray(VALUES.reshape(20, 6, 10), dims=("time", "y", "x"))
    keep = {"y": [0, 3], "x": [0, 4]}
    dcur.cur(grid, 2, dim="time", keep=keep, spacing={("x", "y"): 5})
    with pytest.raises(dcur.InputError, match="closer than spacing"):
        dcur.cur(grid, 2, dim="time", keep=keep, spacing={("x", "y"): 5.01})
    with pytest.raises(dcur.InputError, match=r"x\+y=D"):
        dcur.cur(places(x=X, y=Y), 2, dim="time", spacing={"km": 1})
