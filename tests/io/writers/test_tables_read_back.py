"""Labels stay labels, in the tables that dcur writes and in those of other programs."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import dcur
from dcur.engine import streaming

VALUES = np.random.default_rng(0).normal(size=(6, 3))
CODES = [310, 207, 999, 412, 575, 100]


@pytest.mark.parametrize("values", [VALUES, (VALUES * 9).astype(int), VALUES > 0])
@pytest.mark.parametrize("columns", [["u", "v", "w"], [400, 410, 405]])
@pytest.mark.parametrize("rows", [CODES, np.arange(6) / 4, ["=a", "'=a", "-b", "NO", "007", "c"]])
def test_a_csv_file_reads_back_the_same(tmp_path, values, rows, columns):
    dcur.export(pd.DataFrame(values, pd.Index(rows, name="well"), columns), tmp_path / "t.csv")
    again = dcur.open(tmp_path / "t.csv")
    assert_array_equal(again, values)
    assert again["well"].values.tolist() == list(map(str, rows))
    assert again["dim_1"].values.tolist() == list(map(str, columns))


def test_the_labels_of_a_tensor_do_not_become_data(tmp_path):
    cube = xr.DataArray(VALUES.reshape(2, 3, 3), {"y": [1.5, 2.5]}, ("y", "x", "band"))
    dcur.export(cube, tmp_path / "t.csv")
    assert_array_equal(dcur.open(tmp_path / "t.csv"), VALUES)


def test_an_empty_row_of_a_bare_matrix_is_not_lost(tmp_path):
    values = np.where(np.arange(6)[:, None] == 2, np.nan, VALUES)
    dcur.export(values, tmp_path / "t.csv")
    assert_array_equal(dcur.open(tmp_path / "t.csv"), values)


def test_times_have_one_format_in_all_panels(tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "_BATCH_BYTES", 24)
    monkeypatch.setattr(streaming, "_PANEL_BYTES", 24)
    times = pd.date_range("2020", periods=6, freq="12h", name="time")
    dcur.export(xr.DataArray(pd.DataFrame(VALUES, times)).chunk(time=1), tmp_path / "t.csv")
    assert pd.read_csv(tmp_path / "t.csv")["time"].tolist() == times.strftime("%F %T").tolist()


@pytest.mark.parametrize("outer", [["north", "south"], [2020, 2021]])
def test_a_merged_cell_labels_every_row_that_it_spans(tmp_path, outer):
    rows = pd.MultiIndex.from_product([outer, list("abc")], names=["group", "site"])
    pd.DataFrame(VALUES, rows, list("uvw")).to_excel(tmp_path / "t.xlsx")
    table = dcur.open(tmp_path / "t.xlsx")
    assert table["group"].values.tolist() == np.repeat(outer, 3).astype(str).tolist()
    assert table.shape == (6, 3)


def test_codes_beside_the_labels_are_labels(write):
    table = dcur.open(write("t.csv", "town,zip,shop_id,a,b\nx,01067,4,1.5,2\ny,20095,9,3,4\n"))
    assert table["zip"].values.tolist() == ["01067", "20095"]
    assert table.values.tolist() == [[1.5, 2], [3, 4]]


@pytest.mark.parametrize(
    "rows",
    [
        pd.Index(CODES, name="well"),
        pd.MultiIndex.from_product([["a", "b"], [3, 1, 2]], names=["site", "depth"]),
    ],
)
def test_numbers_that_may_be_labels_are_warned_of(tmp_path, rows):
    pd.DataFrame(VALUES, rows, list("uvw")).to_csv(tmp_path / "t.csv")
    with pytest.warns(UserWarning, match="is read as data"):
        dcur.open(tmp_path / "t.csv")
    assert dcur.open(tmp_path / "t.csv", index=list(rows.names)).shape == (6, 3)


def test_a_zone_outlasts_joining_and_pivoting(tmp_path):
    times = pd.date_range("2025-03-28", periods=6, tz="Europe/Oslo", name="time")
    table = pd.DataFrame(VALUES, times, pd.Index(list("uvw"), name="site"))
    table[:3].to_parquet(tmp_path / "part1.parquet")
    table[3:].to_parquet(tmp_path / "part2.parquet")
    table.stack().rename("t").reset_index().to_parquet(tmp_path / "long.parquet")
    joined = dcur.open(tmp_path / "part*.parquet")
    pivoted = dcur.open(tmp_path / "long.parquet", long=("time", "site", "t"))
    for found in (joined, pivoted):
        assert found.indexes["time"].astype(str).tolist() == times.astype(str).tolist()
