"""What dcur writes, as each format's own reader finds it."""

import csv

import pandas as pd

from dcur.io.writers.delimited import write_csv


def test_no_cell_of_a_csv_starts_a_formula(tmp_path):
    rows = pd.MultiIndex.from_arrays([["=1+1", "a\r=b"], [-1.5, 2]], names=["@name", "lat"])
    columns = {"+x": [-1, 2], "-3": ["-2+3", " =A1"], "kind": pd.Categorical(["@a", "b"])}
    table = pd.DataFrame(columns, rows)
    before = table.copy()
    write_csv(table, tmp_path / "table.csv")
    with open(tmp_path / "table.csv", newline="") as file:
        assert list(csv.reader(file)) == [
            ["'@name", "lat", "'+x", "-3", "kind"],
            ["'=1+1", "-1.5", "-1", "'-2+3", "'@a"],
            ["a\r=b", "2.0", "2", "' =A1", "b"],
        ]
    pd.testing.assert_frame_equal(table, before)
