import csv
import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from typer.testing import CliRunner

import dcur
from dcur.cli import app
from dcur.plot.report import report_html
from tests.prepared import weather
from tests.support import Counted, low_rank, optimal_error, separate_blocks


def cube(**options):
    values = low_rank((9, 8, 14), 10, noise=0.02, decay=0.7, **options)
    coords = {"y": np.arange(9) * 2.0, "x": list("abcdefgh"), "band": np.arange(14) + 400}
    array = xr.DataArray(values, coords, name="scene")
    return array.assign_coords(height=(("y", "x"), np.arange(72.0).reshape(9, 8)))


def check_against_numpy(fit, matrix):
    rows, columns = (
        fit.table(s)[d].to_numpy() for s, d in (("fibers", "dim_0"), ("slabs", "dim_1"))
    )
    assert sorted(rows) == list(fit.indices["dim_0"])
    assert sorted(columns) == list(fit.indices["dim_1"])
    for side, order in (("slabs", columns), ("fibers", rows)):

        def error(some, side=side):
            return optimal_error(matrix, *((rows, some) if side == "slabs" else (some, columns)))

        exact = [error(order[: k + 1]) for k in range(len(order))]
        np.testing.assert_allclose(fit.table(side).error, exact, rtol=1e-6)
        for k in range(len(order)):
            assert all(exact[k] <= error([*order[:k], later]) + 1e-9 for later in order[k:])


@pytest.mark.parametrize("shape", [(60, 20), (12, 1500), (1400, 1300)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_each_row_has_the_error_of_the_picks_down_to_it(shape, dtype):
    if shape[0] > 1000 and dtype is complex:
        shape = (40, 30)
    matrix = low_rank(shape, 8, noise=0.05, decay=0.7, dtype=dtype)
    fit = dcur.cur(matrix, n_slabs=3, n_fibers=4)
    check_against_numpy(fit, matrix)
    assert fit.table().error.iloc[-1] == pytest.approx(fit.error)


@pytest.mark.parametrize("shape", [(50, 30), (20, 1500)])
def test_the_table_of_centred_sparse_data(shape):
    matrix = sp.random_array(shape, density=0.2, random_state=0, format="csr")
    fit = dcur.cur(matrix, 4, center=0)
    check_against_numpy(fit, matrix.toarray() - matrix.mean(axis=0))


def test_a_table_has_every_label_reads_nothing_and_is_saved(tmp_path):
    data = cube()
    counted = Counted(data.values, (3, 4, 14))
    with separate_blocks():
        fit = dcur.cur(data.copy(data=counted.lazy), 4, center="band")
    tables = {side: fit.table(side) for side in ("slabs", "fibers")}
    assert counted.passes == 1
    assert list(tables["slabs"]) == ["band", "error"]
    assert list(tables["fibers"]) == ["y", "x", "height", "error"]
    for row in tables["fibers"].itertuples():
        assert data.height.sel(y=row.y, x=row.x) == row.height
    fit.save(tmp_path / "fit.zarr")
    for side, table in tables.items():
        pd.testing.assert_frame_equal(dcur.load(tmp_path / "fit.zarr").table(side), table)


@pytest.mark.parametrize("decompose", [dcur.cur, dcur.cx])
def test_a_store_from_before_tables_gives_the_same_one(decompose, tmp_path):
    fit = decompose(cube(), 4)
    table = fit.table()
    fit._predates_tables = True
    fit.save(tmp_path / "fit.zarr")
    assert "ranking" not in json.loads(xr.open_zarr(tmp_path / "fit.zarr").attrs["dcur"])["facts"]
    pd.testing.assert_frame_equal(dcur.load(tmp_path / "fit.zarr").table(), table)


@pytest.mark.parametrize("method", ["norm", "linear_time", "cross"])
def test_an_error_that_was_not_measured_is_not_made_up(method, tmp_path):
    fit = dcur.cur(cube(), 2, method=method)
    fit.save(tmp_path / "fit.zarr")
    table = dcur.load(tmp_path / "fit.zarr").table()
    assert sorted(table.band) == list(fit.selected["band"])
    assert table.error.isna().all()


def test_pick_finds_the_picks_by_label_and_stays_lazy():
    data = cube()
    fit, other = (
        dcur.cur(data, 4),
        cube(seed=1).isel(band=slice(None, None, -1), y=slice(None, None, -1)),
    )
    counted = Counted(other.values, (3, 4, 5))
    slabs, fibers = (fit.pick(other.copy(data=counted.lazy), s) for s in ("slabs", "fibers"))
    assert not counted.passes
    xr.testing.assert_identical(slabs, other.sel(band=fit.selected["band"]))
    at = {dim: xr.Variable("fiber", fit.selected[dim]) for dim in ("y", "x")}
    xr.testing.assert_identical(fibers, other.sel(at))
    xr.testing.assert_allclose(fit.predict_fibers(fit.pick(data)), fit.reconstruct())
    xr.testing.assert_allclose(fit.predict_slabs(fit.pick(data, "fibers")), fit.reconstruct())
    np.testing.assert_array_equal(fit.pick(data.values), fit.C)


def test_pick_takes_tables_and_sparse_matrices():
    matrix = sp.random_array((30, 12), density=0.3, random_state=0, format="csr")
    table = pd.DataFrame(matrix.toarray(), columns=list("abcdefghijkl"))
    fit = dcur.cur(table, 3)
    rows, columns = fit.indices.values()
    np.testing.assert_array_equal(fit.pick(table.iloc[:5, ::-1]), table.iloc[:5, columns])
    np.testing.assert_array_equal(fit.pick(matrix).data.todense(), table.iloc[:, columns])
    np.testing.assert_array_equal(fit.pick(matrix, "fibers"), table.iloc[rows])


def test_bad_sides_and_missing_labels_are_refused():
    fit = dcur.cx(data := cube(), 3)
    with pytest.raises(dcur.InputError, match="chooses no fibers"):
        fit.table("fibers")
    with pytest.raises(dcur.InputError, match='Use "slabs" or "fibers"'):
        fit.pick(data, "bands")
    with pytest.raises(dcur.InputError, match="which was chosen"):
        fit.pick(data.drop_sel(band=fit.selected["band"][0]))
    with pytest.raises(dcur.InputError, match="the picks lie along 'band'"):
        fit.pick(data.rename(band="channel"))


def test_the_command_writes_a_table_that_runs_nothing_and_spares_other_files(tmp_path):
    names = ["=1+1", "+a", "-b", "@c"]
    source, target = tmp_path / "data.csv", tmp_path / "picks.csv"
    pd.DataFrame(low_rank((20, 4), 4), columns=names).to_csv(source, index=False)

    def run(path):
        return CliRunner().invoke(app, f"fit {source} --rank 4 --table {path} --overwrite")

    assert run(target).exit_code == run(target).exit_code == 0
    with target.open(newline="") as file:
        header, *rows = csv.reader(file)
    assert [row[:2] for row in rows[3:5]] == [["slabs", "4"], ["fibers", "1"]]
    assert {row[2] for row in rows[:4]} == {f"'{name}" for name in names}
    assert rows[4][3].isdecimal()
    errors = [float(row[header.index("error")]) for row in rows[:4]]
    assert errors == sorted(errors, reverse=True)
    before = source.read_bytes()
    assert run(source).exit_code != 0
    assert source.read_bytes() == before


def test_the_report_shows_the_table():
    fit = dcur.cx(cube(), 3)
    first = next(fit.table().itertuples())
    assert f"<td>1</td><td>{first.band}</td><td>{first.error:.4g}</td>" in report_html(fit)


def test_a_dataset_has_a_table_and_can_be_picked(tmp_path):
    data = weather()
    dcur.cur(data, 12, dim="time", center="time", scale=...).save(tmp_path / "fit.zarr")
    fit = dcur.load(tmp_path / "fit.zarr")
    table, fibers = fit.table("fibers"), fit.pick(data.chunk(), "fibers")
    assert sorted(table["variable"]) == sorted(fit.selected["variable"])
    assert table.level.isna().tolist() == (table["variable"] != "wind").tolist()
    assert table.error.iloc[-1] == pytest.approx(fit.error)
    assert fibers.chunks
    xr.testing.assert_equal(fibers, fit.R)
    xr.testing.assert_identical(fit.pick(data), data.sel(time=fit.selected["time"]))
    assert "<th>variable</th>" in report_html(fit)
