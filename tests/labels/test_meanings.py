"""Options and later data go by what coordinates and labels mean, and not by position."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dcur
from dcur.apps import Sensors

RNG = np.random.default_rng(0)
NAMES = [f"s{number}" for number in range(20)]
VALUES = RNG.normal(size=(12, 3)) @ RNG.normal(size=(3, 20)) + 0.1 * RNG.normal(size=(12, 20))
LAT = np.linspace(-10, 80, 20)
LON = RNG.uniform(0, 300, 20)


def stations(unit="degrees", factor=1.0):
    coords = {
        "lat": ("station", LAT * factor, {"units": unit}),
        "lon": ("station", LON * factor, {"units": unit}),
        "name": ("station", NAMES),
    }
    return xr.DataArray(VALUES, coords, ("time", "station"))


def test_radians_give_what_degrees_give():
    rules = {"dim": "time", "weights": "coslat", "spacing": {"km": 3000}}
    radians = stations("radian", np.pi / 180)
    assert_allclose(dcur.cur(radians, 3, **rules).weights, np.cos(np.deg2rad(LAT)))
    found, expected = (Sensors(3, **rules).fit(data) for data in (radians, stations()))
    assert_array_equal(found.indices["station"], expected.indices["station"])
    assert_allclose(found.uncertainty, expected.uncertainty, rtol=1e-5)


@pytest.mark.parametrize("option", [{"weights": "coslat"}, {"spacing": {"km": 5}}])
def test_a_length_is_no_latitude(option):
    with pytest.raises(dcur.InputError, match="'km', a length"):
        dcur.cur(stations("km"), 3, dim="time", **option)


def test_center_and_scale_use_a_coordinate_of_values():
    sizes = RNG.uniform(1, 5, 20)
    data = stations().assign_coords(size=("station", sizes))
    assert_allclose(dcur.cx(data, 2, dim="time", scale="size").scale, sizes)
    assert_allclose(dcur.cx(data, 2, dim="time", center="size").mean, sizes)
    grown = dcur.summarize(data[:, :10], dim="time", scale="size").update(data[:, 10:])
    assert_allclose(dcur.cx(grown, 2).scale, sizes)


def test_a_coordinate_of_labels_stands_for_its_dimension():
    data = stations().assign_coords(size=("station", RNG.uniform(1, 5, 20)))
    for dim, name in [("time", "name"), ("time", "lat"), ("size", "size")]:
        assert_allclose(dcur.cx(data, 2, dim=dim, center=name).mean, VALUES.mean(axis=1))
    summary = dcur.summarize(data[:6], dim="size", center="size").update(data[6:], along="time")
    assert_allclose(dcur.cx(summary, 2).mean, VALUES.mean(axis=1))
    with pytest.raises(dcur.InputError, match="does not say"):
        dcur.cx(data.assign_coords(batch=data.station % 2), 2, dim="time", scale="batch")


@pytest.mark.parametrize("labelled", ["by an index", "by a coordinate"])
def test_pandas_is_matched_by_label(labelled):
    data = stations()
    data = data.assign_coords(station=NAMES) if labelled == "by an index" else data
    weights = pd.Series(np.arange(1.0, 21), NAMES)
    assert_allclose(dcur.cx(data, 2, dim="time", weights=weights[::-1]).weights, weights)
    with pytest.raises(dcur.InputError, match="labels"):
        dcur.cx(data, 2, dim="time", weights=weights.rename({"s3": "other"}))

    sensors = Sensors(3, dim="time").fit(data)
    table = pd.DataFrame(VALUES, columns=NAMES)
    chosen = [NAMES[at] for at in sensors.indices["station"]]
    others = [name for name in NAMES if name not in chosen][:3]
    assert_allclose(sensors.predict(table[chosen[::-1]]), sensors.predict(data))
    assert_allclose(sensors.predict(table.loc[4, chosen[::-1]]), sensors.predict(data[4]))
    for readings in (table[others], table.loc[4, others]):
        with pytest.raises(dcur.InputError, match="lack"):
            sensors.predict(readings)


@pytest.mark.parametrize("form", ["Series", "DataArray"])
@pytest.mark.parametrize("option", ["weights", "allow", "cost", "target"])
def test_an_option_is_put_in_the_order_of_the_labels(option, form):
    order = np.random.default_rng(0).permutation(20)
    data = xr.DataArray(VALUES, {"station": order}, ("time", "station"))
    values = np.arange(20) % 3 == 0 if option == "allow" else np.arange(1.0, 21) ** 2
    given = pd.Series(values) if form == "Series" else xr.DataArray(values, {"station": range(20)})
    rest = {"dim": "time", **({"budget": 60} if option == "cost" else {})}
    fit, by_label, by_position = (
        dcur.cur(data, 3, **{option: each}, **rest) for each in (given, values[order], values)
    )
    assert fit.error == by_label.error != by_position.error


def test_a_series_of_other_integers_is_refused_and_identifiers_need_no_index():
    numbers = np.arange(120, 100, -1)
    data = xr.DataArray(VALUES, {"number": ("station", numbers)}, ("time", "station"))
    weights = pd.Series(np.arange(1.0, 21))
    with pytest.raises(dcur.InputError, match="pass plain values"):
        dcur.cx(data.assign_coords(station=numbers), 2, dim="time", weights=weights)
    assert_allclose(dcur.cx(data, 2, dim="time", weights=weights).weights, weights)
    by_number = weights.set_axis(numbers).sort_index()
    assert_allclose(dcur.cx(data, 2, dim="time", weights=by_number).weights, weights)


@pytest.mark.parametrize("dropped", [["name"], ["lat", "lon"]])
def test_readings_from_other_places_are_refused(dropped):
    data = stations().drop_vars(dropped)
    sensors = Sensors(3, dim="time").fit(data)
    assert_allclose(sensors.predict(sensors.pick(data)), sensors.predict(data))
    assert_allclose(sensors.predict(sensors.pick(data)[::-1]), sensors.predict(data))
    others = data.drop_isel(station=sensors.indices["station"])[:, :3].rename(station="fiber")
    with pytest.raises(dcur.InputError, match=r"elsewhere|lack"):
        sensors.predict(others)


def test_another_crs_is_refused_and_another_spelling_is_not():
    pyproj = pytest.importorskip("pyproj")

    def scene(code, version="WKT2_2019"):
        crs = ((), 0, {"crs_wkt": pyproj.CRS(code).to_wkt(version)})
        coords = {"y": 5e6 - 30.0 * np.arange(4), "x": 5e5 + 30.0 * np.arange(5), "crs": crs}
        return xr.DataArray(VALUES.reshape(12, 4, 5), coords, ("band", "y", "x"))

    fit = dcur.cur(scene(32633), 3, dim="band")
    assert_allclose(fit.measure_error(scene(32633, "WKT1_ESRI")), fit.error)
    for call in (fit.measure_error, fit.predict_slabs):
        with pytest.raises(dcur.InputError, match=r"another CRS .*drop_vars\('crs'\)"):
            call(scene(32634))
    assert_allclose(fit.measure_error(scene(32634).drop_vars("crs")), fit.error)
    assert_allclose(fit.predict_fibers(scene(32634)), fit.predict_fibers(scene(32633)))


@pytest.mark.parametrize(("budget", "count"), [(16, 16), (99, 20)])
def test_a_budget_buys_more_sensors_than_there_are_slabs(budget, count):
    sensors = Sensors(dim="time", cost=np.ones(20), budget=budget).fit(stations())
    assert len(sensors.indices["station"]) == count


def test_keep_finds_a_station_by_two_coordinates():
    data = stations()
    data = data.assign_coords(lat=data.station // 5 * 10.0, lon=data.station % 5 * 10.0)
    fit = dcur.cur(data, 2, dim="time", keep={"lat": [10, 30], "lon": [20, 0]})
    assert set(fit.indices["station"]) == {7, 15}
