"""Refusals of units, calendars, zones and coordinates, mended by doing as they say."""

import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dcur
from tests.support import low_rank

VALUES = low_rank((48, 20), 2)
needs_nco = pytest.mark.skipif(not shutil.which("ncap2"), reason="needs NCO")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def field(calendar="noleap", dims=("time", "y", "x")):
    times = xr.date_range("2001-01-01", periods=48, freq="MS", calendar=calendar, use_cftime=True)
    coords = {"time": times, dims[1]: np.arange(4.0) * 20, dims[2]: np.arange(5.0) * 20}
    return xr.DataArray(VALUES.reshape(48, 4, 5), coords, dims, "heat", {"units": "K"})


def quoted(pattern, message):
    """Return the words of the command in a message."""
    return shlex.split(re.search(pattern, message)[0])


def follow_and_predict(run, fitted, given, pattern, change=lambda text: text, dim="time"):
    """Check that ``given`` is refused, and that the command which is named makes it ``fitted``."""
    sensors = dcur.apps.Sensors(2, dim=dim).fit(fitted)
    sensors.save("fit.zarr")
    given.to_netcdf("IN.nc")
    message = run("predict fit.zarr IN.nc -o predicted.nc", status=2)
    subprocess.run(quoted(pattern, change(message)), check=True)
    run("predict fit.zarr OUT.nc -o predicted.nc")
    np.testing.assert_allclose(dcur.open("predicted.nc"), sensors.predict(sensors.pick(fitted)))


@pytest.mark.end_to_end
@pytest.mark.parametrize(("ours", "theirs"), [("noleap", "360_day"), ("standard", "noleap")])
def test_another_calendar(run, ours, theirs):
    def with_this_python(message):
        return message.replace("python -c", f"{shlex.quote(sys.executable)} -c")

    command = r"(?<=command line: ).*"
    follow_and_predict(run, field(ours), field(theirs), command, with_this_python, dim="x")


@needs_nco
def test_another_unit(run):
    def filled_in(message):
        return message.replace("NAME", "heat").replace("A*", "1*").replace("+B", "+273.15")

    celsius = (field() - 273.15).assign_attrs(units="degC")
    follow_and_predict(run, field(), celsius, r"ncap2 .*", filled_in)


@needs_nco
def test_other_places(run):
    north = np.arange(20.0).reshape(4, 5)
    fitted, moved = (field().assign_coords(lat=(("y", "x"), north + shift)) for shift in (0, 1))
    follow_and_predict(run, fitted, moved, r"ncks .*")


@pytest.mark.parametrize("program", ["warp", "edit-info"])
def test_another_crs(run, program):
    rasterio = pytest.importorskip("rasterio")
    from rasterio.rio.main import main_group

    # The two differ by their false northing alone.
    northing = 10_000_000 if program == "warp" else 0
    for path, code, top in [("FITTED.tif", 32633, 5000), ("IN.tif", 32733, 5000 + northing)]:
        ground = {"crs": f"EPSG:{code}", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, top)}
        with rasterio.open(path, "w", "GTiff", 5, 4, 48, dtype="float64", **ground) as file:
            file.write(VALUES.reshape(48, 4, 5))
    run("sensors FITTED.tif -n 2 -o fit.zarr")
    message = run("pick fit.zarr IN.tif -o picked.nc", status=2)
    _, *arguments = quoted(rf"rio {program} .*?FITTED.tif", message)
    main_group(arguments, standalone_mode=False)
    run(f"pick fit.zarr {'OUT' if program == 'warp' else 'IN'}.tif -o picked.nc")
    expected = dcur.load("fit.zarr").pick(dcur.open("FITTED.tif"))
    np.testing.assert_allclose(dcur.open("picked.nc"), expected.transpose(..., "fiber"))


def test_later_times_without_a_zone(run):
    times = pd.date_range("2025-01-01", periods=48, freq="h", name="time")
    table = pd.DataFrame(VALUES, times, [f"s{number}" for number in range(20)])
    table[:24].tz_localize("Europe/Oslo").to_csv("first.csv")
    table[24:].to_csv("later.csv")
    run("summarize first.csv --max-rank 3 -o first.zarr")
    update = "summarize later.csv --update first.zarr -o both.zarr"
    assert "new times with an offset from UTC, such as the +01:00" in run(update, status=2)
    table[24:].to_csv("later.csv", date_format="%Y-%m-%dT%H:%M+01:00")
    run(update)


def test_latitudes_that_have_another_name_or_are_lengths(run):
    field().to_netcdf("unnamed.nc")
    fit = "--dim time --rank 2"
    assert "(--dims)" in run(f"fit unnamed.nc {fit} --weights coslat", status=2)
    run(f"fit unnamed.nc {fit} --weights coslat --dims time,lat,lon")

    lengths = field(dims=("time", "lat", "lon"))
    lengths["lat"].attrs["units"] = "km"
    lengths.to_netcdf("lengths.nc")
    assert "(--spacing lat=D)" in run(f"fit lengths.nc {fit} --spacing km=30", status=2)
    run(f"fit lengths.nc {fit} --spacing lat=30")
    assert "(--weights FILE)" in run(f"fit lengths.nc {fit} --weights coslat", status=2)
    (lengths["lat"] + 1).rename("weight").to_netcdf("weights.nc")
    run(f"fit lengths.nc {fit} --weights weights.nc")


def test_groups_of_times(run):
    field().to_netcdf("a.nc")
    fit = "fit a.nc --rank 2"
    assert "(--dim time)" in run(f"{fit} --center time.month", status=2)
    assert "(--center time.month)" in run(f"{fit} --dim time --center time.mon", status=2)
    run(f"{fit} --dim time --center time.month")
    assert "(--labels x=FILE)" in run(f"{fit} --center x.month", status=2)
    with open("dates.txt", "w") as file:
        file.write("2025-01-01\n2025-01-02\n2025-01-03\n2025-02-01\n2025-02-02\n")
    run(f"{fit} --center x.month --labels x=dates.txt")
