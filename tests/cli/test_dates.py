"""Tables whose labels are ISO dates."""

import json

import numpy as np
import pandas as pd
import pytest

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
