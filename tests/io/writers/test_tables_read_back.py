"""Labels stay labels, in the tables that dcur writes and in those of other programs."""

import numpy as np
import openpyxl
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


@pytest.mark.parametrize("name", ["depth", "depth (m)"])
@pytest.mark.parametrize("inner", [[3, 1, 2], [0.5, 1.5, -2.5]])
def test_a_later_level_of_numbers_reads_back_as_labels(tmp_path, inner, name):
    rows = pd.MultiIndex.from_product([["a", "b"], inner], names=["site", name])
    dcur.export(pd.DataFrame(VALUES, rows, ["u", "v,1", "w"]), tmp_path / "t.csv")
    again = dcur.open(tmp_path / "t.csv")
    assert_array_equal(again, VALUES)
    assert again[name].values.tolist() == list(map(str, inner * 2))
    assert pd.read_csv(tmp_path / "t.csv", index_col=[0, 1]).index.equals(rows)


def test_labels_that_a_file_cannot_mark_are_warned_of(tmp_path):
    table = pd.DataFrame(VALUES, pd.Index(np.arange(6) / 4, name="depth m"), ["u 1", "v", "w"])
    dcur.export(table, tmp_path / "t.csv")
    assert_array_equal(dcur.open(tmp_path / "t.csv"), VALUES)
    with pytest.warns(UserWarning, match="cannot show which columns are labels"):
        dcur.export(table.set_axis(list("uvw"), axis=1), tmp_path / "u.csv")
    assert_array_equal(dcur.open(tmp_path / "u.csv", header=True, index=0), VALUES)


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


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("names", [["region", "kind"], [None, None]])
@pytest.mark.parametrize("levels", [[["n", "s"], ["sun", "load"]], [[2020, 2021], [1, 2]]])
@pytest.mark.parametrize(
    "rows",
    [
        pd.Index(CODES),
        pd.Index(CODES, name="well"),
        pd.MultiIndex.from_product([["a", "b"], [3, 1, 2]], names=["site", "depth"]),
        pd.MultiIndex.from_product([["a", "b"], [3, 1, 2]]),
    ],
)
def test_the_levels_of_columns_that_pandas_merges_are_labels(tmp_path, rows, levels, names):
    columns = pd.MultiIndex.from_product(levels, names=names)
    values = VALUES[:, [0, 1, 2, 0]].round(6)
    pd.DataFrame(values, rows, columns).to_excel(tmp_path / "t.xlsx")
    table = dcur.open(tmp_path / "t.xlsx")
    assert_array_equal(table, values)
    assert table.dims[0] == (rows.names[0] or "dim_0")
    assert table["dim_1"].values.tolist() == [f"{upper}_{lower}" for upper, lower in columns]
    upper = table[names[0] or "dim_1_level_0"]
    assert upper.values.tolist() == [str(label) for label, _ in columns]


def sheet(path, rows, merged):
    workbook = openpyxl.Workbook()
    for row in rows:
        workbook.active.append(row)
    for cells in merged.split():
        workbook.active.merge_cells(cells)
    workbook.save(path)
    return path


BODY = [["a", 1.5, 2, 3, 4], ["b", 5, 6.5, 7, 8]]
GROUPS = ["site", "n", None, "s", None]


@pytest.mark.parametrize(
    ("header", "merged", "labels"),
    [
        ([GROUPS, [None, 1, 2, 1, 2]], "A1:A2 B1:C1 D1:E1", "n_1 n_2 s_1 s_2"),
        ([["Yields"], GROUPS, [None, 1, 2, 3, 4]], "A1:E1 B2:C2 D2:E2", "1 2 3 4"),
        ([["site", "n", None, "x", "y"], [None, "u", "v"]], "A1:A2 B1:C1 D1:D2 E1:E2", "u v x y"),
        ([[None, "n", None, "s"], ["site", *"uvuv"]], "B1:C1 D1:E1", "n_u n_v s_u s_v"),
        ([["Yields"], ["site", *"uvwx"]], "A1:E1", "u v w x"),
    ],
)
def test_headings_that_are_merged_across_columns(tmp_path, header, merged, labels):
    table = dcur.open(sheet(tmp_path / "t.xlsx", header + BODY, merged))
    assert table.values.tolist() == [row[1:] for row in BODY]
    assert table["dim_1"].values.tolist() == labels.split()
    assert table["site"].values.tolist() == ["a", "b"]


def test_numbers_below_merged_headings_are_refused_if_they_may_be_either(tmp_path):
    path = sheet(tmp_path / "t.xlsx", [GROUPS, ["month", 1, 2, 1, 2], *BODY], "B1:C1 D1:E1")
    with pytest.raises(dcur.InputError, match=r"row 2 lies below merged.*header=True.*skip_rows=1"):
        dcur.open(path)
    assert dcur.open(path, header=True, skip_rows=1).values.tolist() == [row[1:] for row in BODY]
    as_data = dcur.open(path, header=True)
    assert (as_data.shape, as_data["dim_1"].values.tolist()) == ((3, 4), list("nnss"))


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
