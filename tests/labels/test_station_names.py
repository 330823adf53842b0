"""Sensors go by their names: in readings, among the dead, in print and in the commands."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

import dcur
from dcur.apps import Sensors
from tests.cli.commands import invoke
from tests.support import Counted, low_rank

VALUES = low_rank((30, 20), 6, noise=0.05)
NAMES = np.array([f"DE{number}" for number in range(20)])
IDS = np.arange(20)[::-1] + 2
X, Y = np.random.default_rng(0).random((2, 20))
KINDS = {
    "names": ({"station": NAMES}, NAMES),
    "identifiers": ({"station": IDS}, IDS),
    "identifiers as text": ({"station": IDS}, IDS.astype(str)),
    "names beside an index": ({"station": IDS, "name": ("station", NAMES)}, NAMES),
    "names without an index": ({"name": ("station", NAMES.astype("S"))}, NAMES),
    "mesh": ({}, np.arange(20)),
}


@cache
def network(kind):
    """The data, its sensors, and their labels."""
    coords, labels = KINDS[kind]
    coords = coords | {"x": ("station", X), "y": ("station", Y)}
    data = xr.DataArray(VALUES, coords, ("time", "station"), name="pm10")
    sensors = Sensors(4, dim="time").fit(data)
    return data, sensors, labels[sensors.indices["station"]]


def without_the_second(sensors):
    """The prediction from plain readings in their order, of which one is NaN."""
    readings = VALUES[:, sensors.indices["station"]] * [1, np.nan, 1, 1]
    return sensors.predict(xr.DataArray(readings, dims=("time", "fiber"))).values


@pytest.mark.parametrize("kind", KINDS)
def test_readings_come_in_any_order_and_absent_sensors_are_dead(kind):
    data, sensors, labels = network(kind)
    expected = without_the_second(sensors)
    living = [3, 0, 2]
    at = sensors.indices["station"][living]
    table = pd.DataFrame(VALUES[:, at], columns=labels[living])
    picked = sensors.pick(data).isel(fiber=living)
    for readings in (table, table.to_dict("list"), data.isel(station=at), picked):
        assert_allclose(sensors.predict(readings), expected)
    for readings in (table.loc[5], table.loc[5].to_dict()):
        assert_allclose(sensors.predict(readings), expected[5])
    whole = pd.DataFrame(VALUES, columns=pd.Index(KINDS[kind][1], name="station")).iloc[:, ::-1]
    assert_allclose(sensors.predict(whole), sensors.predict(data))


def test_lazy_readings_of_the_living_stay_lazy():
    _, sensors, labels = network("names")
    counted = Counted(VALUES[:, sensors.indices["station"][[3, 0, 2]]], (10, 3))
    readings = xr.DataArray(counted.lazy, {"station": labels[[3, 0, 2]]}, ("time", "station"))
    predicted = sensors.predict(readings)
    assert counted.passes == 0
    assert_allclose(predicted, without_the_second(sensors))


def test_a_dataset_may_lack_a_station():
    data, _, _ = network("names")
    both = xr.Dataset({"a": data, "b": data[::-1]})
    sensors = Sensors(4, dim="time").fit(both)
    dead = sensors.selected["station"][0]
    expected = sensors.predict(both.where(both.station != dead))
    xr.testing.assert_allclose(sensors.predict(both.drop_sel(station=dead)), expected)
    flags = sensors.selected["station"] == dead
    xr.testing.assert_equal(sensors.uncertainty_without([dead]), sensors.uncertainty_without(flags))


def test_doubtful_readings_are_refused():
    data, sensors, labels = network("names")
    for readings, message in [
        ({labels[0]: 1.0, labels[1].lower(): 2.0}, "no place of the fitted data"),
        (pd.Series([1.0, 2.0], labels[[0, 0]]), "repeat"),
        (data.drop_sel(station=labels), "lack"),
        ({labels[0]: "high"}, "real number"),
        ({}, "a key for each place"),
        (data[:, 1:].assign_coords(x=data.x[1:] + 1), "elsewhere"),
    ]:
        with pytest.raises(dcur.InputError, match=message):
            sensors.predict(readings)
    with pytest.raises(dcur.InputError, match="count from 0"):
        Sensors(4, dim=0, keep={"dim_1": 1}).fit(VALUES).predict(pd.DataFrame(VALUES[:, :4]))
    fit = dcur.cur(data, 3, dim="time")
    with pytest.raises(dcur.InputError, match="lack"):
        fit.predict_slabs(data.drop_sel(station=fit.selected["station"][0]))


def test_the_dead_go_by_name_and_bare_integers_count():
    _, sensors, names = network("names beside an index")
    ids = sensors.selected["station"]
    expected = sensors.uncertainty_without(np.array([False, True, False, False]))
    for dead in ([1], names[1], [names[1]], [str(ids[1])], {"station": ids[1]}, {"name": names[1]}):
        xr.testing.assert_equal(sensors.uncertainty_without(dead), expected)
    for dead, message in [([99], "go in a dict"), (["Ulm"], "no sensor"), ({"id": 1}, "'station'")]:
        with pytest.raises(dcur.InputError, match=message):
            sensors.uncertainty_without(dead)


def test_names_are_shown():
    pytest.importorskip("matplotlib")
    _, sensors, names = network("names without an index")
    assert ", ".join(names) in repr(sensors)
    assert names[0] in sensors._repr_html_()
    assert [picture.draw() for picture in sensors._pictures(None)]
    written = {each.get_text() for each in sensors.plot()[0].texts}
    assert written == {f"{rank}: {name}" for rank, name in enumerate(names, 1)}


@pytest.mark.parametrize("kind", ["identifiers", "names beside an index", "mesh"])
def test_the_command_predicts_from_the_living(kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _, sensors, labels = network(kind)
    sensors.save("s.zarr")
    table = pd.DataFrame(VALUES[:, sensors.indices["station"]], columns=labels).iloc[:, [3, 0, 2]]
    dcur.export(table.rename_axis(index="time").rename(index="t{}".format), "living.csv")
    invoke("predict s.zarr living.csv -o out.nc")
    assert_allclose(xr.load_dataarray("out.nc").transpose("time", ...), without_the_second(sensors))


def test_a_column_of_identifiers_is_not_taken_for_readings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data, sensors, ids = network("identifiers")
    sensors.save("s.zarr")
    data[5].sel(station=ids[::-1]).to_series().to_csv("rows.csv")
    with pytest.raises(dcur.InputError, match="--index station"):
        invoke("predict s.zarr rows.csv -o out.nc")
    invoke("predict s.zarr rows.csv --index station -o out.nc")
    assert_allclose(xr.load_dataarray("out.nc").squeeze(), sensors.predict(data[5]))


def test_the_commands_take_positions_and_straight_lines(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    network("mesh")[0].to_netcdf("mesh.nc")
    Path("keep.csv").write_text(f"note,y,x\nold,{Y[4]:.2f},{X[4]:.2f}\n")
    for keep in ("keep.csv", f"x={X[4]:.2f},y={Y[4]:.2f}"):
        flags = f"--keep {keep} --spacing x+y=0.4 -o fit.zarr --overwrite"
        invoke(f"fit mesh.nc --dim time --rank 3 {flags}")
        fit = dcur.load("fit.zarr")
        assert fit.rules["keep"]["station"] == [4]
        assert pdist(np.column_stack([X, Y])[fit.indices["station"]]).min() >= 0.4
