"""Tables whose labels are ISO dates."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dcur
from tests.support import low_rank

MONTHS = pd.date_range("2020", periods=48, freq="MS", name="time")


@pytest.fixture
def table(tmp_path, monkeypatch):
    """Return a table with dates, which months.csv holds with labels such as 2020-01."""
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(low_rank((48, 6), 3, noise=0.1), MONTHS, list("abcdef"))
    table.to_csv("months.csv", date_format="%Y-%m")
    return table


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--center time.month", {"center": "time.month"}),
        ("--spacing time=400D", {"spacing": {"time": "400D"}}),
    ],
)
def test_fit_takes_options_that_need_a_calendar(run, table, flags, options):
    record = json.loads(run(f"fit months.csv --dim time --rank 3 {flags} -o fit.zarr --json"))
    expected = dcur.cur(table, 3, dim="time", **options)
    assert record["indices"]["time"] == expected.indices["time"].tolist()
    assert record["error"] == pytest.approx(expected.error)
    run("pick fit.zarr months.csv -o few.csv")
    few = pd.read_csv("few.csv", index_col=0)
    np.testing.assert_allclose(few, table.iloc[expected.indices["time"]])


def test_the_other_commands_centre_by_month(run, table):
    options = {"dim": "time", "center": "time.month"}
    flags = "months.csv --dim time --center time.month --json"
    highest = json.loads(run(f"scores {flags} --rank 2"))["slabs"][0]["score"]
    assert highest == pytest.approx(float(dcur.leverage_scores(table, 2, **options).slabs.max()))
    run(f"summarize {flags} -o all.zarr")
    record = json.loads(run("fit all.zarr --rank 2 --data months.csv --json"))
    assert record["error"] == pytest.approx(dcur.cur(dcur.summarize(table, **options), 2).error)
    gappy = table.mask(np.eye(48, 6, dtype=bool))
    gappy.to_csv("months.csv", date_format="%Y-%m")
    run(f"complete {flags} --rank 2 -o filled.csv")
    expected = dcur.complete(gappy, 2, **options).fill(gappy)
    np.testing.assert_allclose(pd.read_csv("filled.csv", index_col=0), expected)


def test_labels_stay_text_where_no_option_needs_a_calendar(run, table):
    flags = "--dim time --rank 2 --center time --keep time=2021-03"
    record = json.loads(run(f"fit months.csv {flags} -o fit.zarr --json"))
    labels = MONTHS[record["indices"]["time"]].strftime("%Y-%m").tolist()
    assert "2021-03" in labels
    assert record["selected"]["time"] == labels
    run("pick fit.zarr months.csv -o few.csv")
    assert pd.read_csv("few.csv")["time"].tolist() == labels


def test_the_picks_of_a_fit_with_dates_are_found_in_text(run, table):
    flags = "fit months.csv --dim time --json"
    old = json.loads(run(f"{flags} --rank 2 --spacing time=400D -o fit.zarr"))
    new = json.loads(run(f"{flags} --rank 3 --keep fit.zarr"))
    assert set(old["indices"]["time"]) < set(new["indices"]["time"])
    assert set(new["selected"]["time"]) < set(MONTHS.strftime("%Y-%m"))


SPRING = pd.date_range("2025-03-10", periods=48, tz="Europe/Vienna", name="time")
SPELLINGS = {
    "months": MONTHS.strftime("%Y-%m"),
    "utc": MONTHS.strftime("%Y-%m-%dT%H:%MZ"),
    "daylight saving": SPRING.astype(str),
    "360 days": [f"2001-{month:02}-{day:02}" for month in (2, 3) for day in range(7, 31)],
}


@pytest.mark.parametrize("labels", SPELLINGS.values(), ids=SPELLINGS)
def test_times_go_out_as_they_came_in(run, table, labels):
    table.set_axis(pd.Index(labels, name="time")).to_csv("in.csv")
    run("sensors in.csv --dim time -n 2 --center time.month -o s.zarr")
    run("pick s.zarr in.csv -o readings.csv")
    run("predict s.zarr readings.csv -o out.csv")
    assert pd.read_csv("out.csv")["time"].tolist() == list(labels)


@pytest.mark.parametrize(
    "times",
    [SPRING, MONTHS.to_period(), pd.Index(MONTHS.date, name="time")],
    ids=lambda t: t.dtype.name,
)
def test_parquet_keeps_its_kind_of_time(run, table, times):
    table.set_axis(times).mask(np.eye(48, 6, dtype=bool)).to_parquet("in.parquet")
    run("complete in.parquet --rank 2 -o out.parquet")
    pd.testing.assert_index_equal(pd.read_parquet("out.parquet").index, times)


@pytest.mark.parametrize(
    "times",
    [
        SPRING,
        MONTHS.to_period(),
        xr.date_range(
            "2001", periods=48, freq="5D", calendar="noleap", use_cftime=True, name="time"
        ),
    ],
    ids=["zone", "periods", "no leap years"],
)
def test_a_model_finds_its_times_in_a_csv_file(run, table, times):
    table = table.set_axis(times)
    fit = dcur.cx(table, 3, dim="time")
    fit.save("fit.zarr")
    dcur.export(table.iloc[::-1], "in.csv")
    run("pick fit.zarr in.csv -o few.csv")
    np.testing.assert_allclose(dcur.open("few.csv"), table.iloc[fit.indices["time"]])


@pytest.mark.parametrize("zone", ["UTC", "Europe/Vienna"])
def test_a_model_with_times_in_utc_and_no_zone_matches_zoned_parquet(run, table, zone):
    fit = dcur.cx(table.set_axis(SPRING.tz_convert(None)), 3, dim="time")
    fit.save("fit.zarr")
    table.set_axis(SPRING.tz_convert(zone)).to_parquet("in.parquet")
    run("pick fit.zarr in.parquet -o few.csv")
    np.testing.assert_allclose(dcur.open("few.csv"), table.iloc[fit.indices["time"]])


def test_times_across_daylight_saving_reach_netcdf_as_times(run, table):
    table.set_axis(SPRING).to_csv("in.csv")
    run("complete in.csv --rank 2 -o out.nc")
    np.testing.assert_array_equal(xr.load_dataset("out.nc").time, SPRING.tz_convert(None))


def test_the_hours_of_a_workbook_go_out_in_one_format(run, table):
    hours = pd.date_range("2025", periods=48, freq="h", name="time")
    table.set_axis(hours).to_excel("in.xlsx")
    run("complete in.xlsx --rank 2 -o out.csv")
    assert pd.read_csv("out.csv")["time"].tolist() == hours.strftime("%F %T").tolist()


def test_an_assignment_spells_both_its_columns_as_the_input_does(run, table):
    run("representatives months.csv --dim time -n 2 --assignment which.csv")
    which = pd.read_csv("which.csv")
    assert set(which["representative"]) < set(which["time"]) == set(MONTHS.strftime("%Y-%m"))
