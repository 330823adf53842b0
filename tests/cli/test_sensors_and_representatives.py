import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from dcur.apps import Sensors, representatives
from tests.models.sensors.support import ocean


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_sensors_from_file_to_file(run):
    past, future = ocean()[:48], ocean()[48:54]
    past.to_dataset().assign(open_sea=past.lon > 104).to_netcdf("past.nc")
    future.to_netcdf("future.nc")
    printed = run(
        "sensors past.nc --var sst --dim time -n 5 --center time.month --weights coslat "
        "--noise 0.1 --allow open_sea --keep lat=10,lon=110 --spacing km=400 "
        "-o s.zarr --table s.csv --uncertainty error.nc"
    )
    rules = {"allow": past.lon > 104, "keep": {"lat": [10], "lon": [110]}, "spacing": {"km": 400}}
    options = {"center": "time.month", "weights": "coslat", "noise": 0.1}
    sensors = Sensors(5, dim="time", **rules, **options).fit(past)
    assert printed == run("info s.zarr") == f"{sensors}\n"
    assert json.loads(run("info s.zarr --json"))["held_out_rmse"] == pytest.approx(
        sensors.held_out_rmse
    )
    assert pd.read_csv("s.csv")["lon"].tolist() == sensors.selected["lon"].tolist()
    xr.testing.assert_allclose(xr.load_dataarray("error.nc"), sensors.uncertainty, atol=1e-6)

    run("predict s.zarr future.nc -o from_maps.nc")
    xr.testing.assert_allclose(xr.load_dataarray("from_maps.nc"), sensors.predict(future))
    run("pick s.zarr future.nc -o readings.csv")
    table, readings = pd.read_csv("readings.csv", index_col="time"), sensors.pick(future).copy()
    assert "lat=10 lon=110" in table
    table.iloc[2, 1] = readings[1, 2] = np.nan
    table.iloc[:, ::-1].to_csv("reordered.csv")
    table.set_axis(list("abcde"), axis=1).to_csv("renamed.csv")
    run("predict s.zarr reordered.csv -o reordered.nc")
    with pytest.warns(UserWarning, match="taken in order"):
        run("predict s.zarr renamed.csv -o renamed.nc")
    for name in ("reordered", "renamed"):
        xr.testing.assert_allclose(xr.load_dataarray(f"{name}.nc"), sensors.predict(readings))
    table.rename(columns={table.columns[0]: "misspelt"}).to_csv("short.csv")
    assert "no column" in run("predict s.zarr short.csv -o short.nc", 2)
    assert "dcur predict" in run("reconstruct s.zarr -o all.nc", 2)


def test_representative_days_from_a_table_of_hours(run):
    hours = pd.date_range("2020", periods=24 * 20, freq="h", name="time")
    table = pd.DataFrame(np.random.default_rng(0).random((480, 2)), hours, ["sun", "load"])
    table.to_csv("hours.csv")
    printed = run(
        "representatives hours.csv --dim time --period 24 -n 3 --scale time --keep time=2020-01-05 "
        "-o days.csv --assignment which.csv --json"
    )
    options = {"period": 24, "scale": "time", "keep": {"time": ["2020-01-05"]}}
    found = representatives(table, 3, dim="time", **options)
    assert json.loads(printed)["counts"] == found.counts.values.tolist()
    days = pd.read_csv("days.csv", parse_dates=["time"])
    assert days["weight"].sum() == 480
    assert_allclose(
        days[["sun", "load"]], table.loc[days["time"] + pd.to_timedelta(days["step"], "h")]
    )
    which = pd.read_csv("which.csv", parse_dates=["representative"])
    assert (which["representative"] == found.assignment.values).all()


@pytest.mark.filterwarnings("ignore:Some periods along")
@pytest.mark.parametrize("source", ["hours.csv", "hours.nc --var sun,load"])
def test_days_by_the_clock_keep_their_totals(run, source):
    hours = pd.date_range("2020-03-15", periods=24 * 30, freq="h", name="time")
    table = pd.DataFrame(np.random.default_rng(0).random((720, 2)), hours, ["sun", "load"])
    table.to_xarray().to_netcdf("hours.nc")
    if source == "hours.csv":
        table.index = hours.tz_localize("UTC").tz_convert("Europe/Vienna")
        table.to_csv(source)
    run(
        f"representatives {source} --period 1D -n 6 --scale range --extremes load=max --totals "
        "--keep time=2020-03-20T12:00 -o days.csv --assignment which.nc --output-weights w.csv "
        "--quality quality.csv --save days.zarr"
    )
    options = {"extremes": {"load": "max"}, "keep": {"time": "2020-03-20"}, "totals": True}
    found = representatives(table, 6, period="1D", scale="range", **options)
    days = pd.read_csv("days.csv")
    assert_allclose(days["weight"] @ days[["sun", "load"]], table.sum())
    assert_allclose(pd.read_csv("w.csv")["weight"], found.weights)
    assert_allclose(pd.read_csv("quality.csv", index_col="series"), found.quality(), atol=1e-9)
    run(f"predict days.zarr {source} -o again.nc")
    xr.testing.assert_equal(xr.load_dataset("again.nc"), xr.load_dataset("which.nc"))
    run(f"pick days.zarr {source} -o picked.nc")
    assert xr.load_dataset("picked.nc").sizes["time"] == 6
    run("reconstruct days.zarr --flat -o year.nc")
    year = xr.load_dataset("year.nc")
    assert_allclose(
        year.to_dataarray().squeeze().transpose("time", ...), found.reconstruct(flat=True)
    )
