import json
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

import dcur
from dcur.cli.app import app
from dcur.plot.report import report_html


@pytest.fixture(scope="module")
def data():
    x, y, time = np.ix_(np.linspace(0, 1, 11), np.arange(4), np.arange(6))
    coords = {
        "x": np.linspace(1, 0, 11),
        "site": list("abcd"),
        "time": pd.date_range("2020", periods=6),
    }
    values = np.sin(x + y + time)[..., None] * [1, 2] + 3
    return xr.DataArray(values, coords, [*coords, "plain"], "heat", {"units": "K"})


@pytest.fixture(scope="module")
def fit(data):
    return data.dcur.tt_cross(tol=1e-12)


def test_the_cores_multiply_to_the_data(fit, data):
    assert fit.cores[1].dims == ("rank_1", "site", "rank_2")
    product = xr.dot(*fit.cores, dim=[f"rank_{n}" for n in range(5)])
    xr.testing.assert_allclose(product, data)
    xr.testing.assert_allclose(fit.reconstruct(), data)
    assert (fit.reconstruct().name, fit.reconstruct().units) == ("heat", "K")
    assert set(fit.selected["site"]) <= set("abcd")


def test_at(fit, data):
    one = fit.at(x=0.1 + 0.2, site="c", time="2020-01-03", plain=1)
    xr.testing.assert_allclose(one, data[7, 2, 2, 1])
    paired = fit.at({"x": [0, 1]}, site=["d", "a"])
    point = {"x": [10, 0], "site": [3, 0]}
    xr.testing.assert_allclose(
        paired, data.isel({d: xr.Variable("point", point[d]) for d in point})
    )
    outer = {"x": xr.DataArray([0.0, 1.0], dims="u"), "site": xr.DataArray(["b"], dims="v")}
    xr.testing.assert_allclose(fit.at(outer), data.sel(outer))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"x": 0.33}, "0.33 are labels of 'x'"),
        ({"x": np.nan}, "labels of 'x'"),
        ({"site": "z"}, "labels of 'site'"),
        ({"plain": 2}, "labels of 'plain'"),
        ({"depth": 0}, "not a dimension"),
        ({"x": [0, 1], "site": ["a"]}, "same length"),
    ],
)
def test_at_refuses_what_is_not_there(fit, labels, message):
    with pytest.raises(dcur.InputError, match=message):
        fit.at(labels)


@pytest.mark.parametrize("dims", [None, "x", "plain", ["site", "time"], ("plain", "x")])
def test_sum(fit, data, dims):
    xr.testing.assert_allclose(fit.sum(dims), data.sum(dims))


def test_weighted_sum(fit, data):
    expected = (data * data.x**2).sum(["x", "site"])
    for weights in (data.x**2, [data.x, data.x], {"x": data.x.values**2}):
        xr.testing.assert_allclose(fit.sum(["x", "site"], weights), expected)
    for weights, message in [
        ({"site": [1] * 4}, "not summed"),
        ({"x": [1, 2]}, "shape"),
        (data.x[::-1], "labels"),
        (np.ones(11), "name its one dimension"),
    ]:
        with pytest.raises(dcur.InputError, match=message):
            fit.sum("x", weights)


def test_an_integral_in_forty_dimensions():
    nodes, weights = np.polynomial.legendre.leggauss(12)
    fit = dcur.tt_cross(dcur.from_function(lambda *x: np.cos(sum(x)), [nodes] * 40), tol=1e-12)
    integral = fit.sum(weights=dict.fromkeys(fit.dims, weights))
    assert float(integral) == pytest.approx((2 * np.sin(1)) ** 40, rel=1e-8)
    assert fit.sum("dim_0").chunks
    assert "<img" in report_html(fit)


def test_saving_and_loading(fit, tmp_path):
    fit.save(tmp_path / "fit.zarr")
    loaded = dcur.load(tmp_path / "fit.zarr")
    xr.testing.assert_identical(loaded.reconstruct(), fit.reconstruct())
    assert (repr(loaded), loaded.provenance) == (repr(fit), fit.provenance)
    np.testing.assert_equal(loaded.indices, fit.indices)
    plain = xr.open_zarr(tmp_path / "fit.zarr")
    assert plain.attrs["dcur_format"] == 2
    xr.testing.assert_equal(plain.core_1, fit.cores[1])


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def test_the_command_line(data, tmp_path):
    source, store, rebuilt = (tmp_path / name for name in ("in.nc", "fit.zarr", "out.nc"))
    data.to_netcdf(source)
    outputs = ["-o", store, "--report", tmp_path / "fit.html", "--json"]
    printed = run("fit", source, "--method", "tt", "--tol", 1e-9, "--probes", 100, *outputs)
    assert json.loads(printed)["provenance"]["tol_met"]
    run("reconstruct", store, "-o", rebuilt)
    xr.testing.assert_allclose(xr.load_dataarray(rebuilt), data)
    assert "1, 2, 1" in run("fit", source, "--method", "tt", "--rank", "1,2,1")
    for flag, value in [("--dim", "x"), ("--center", "x"), ("--slabs", 2), ("--core", "optimal")]:
        with pytest.raises(dcur.InputError, match=f"{flag} does not apply to --method tt"):
            run("fit", source, "--method", "tt", "--rank", 2, flag, value)
    for method in ("auto", "fstd"):
        with pytest.raises(dcur.InputError, match="--max-evaluations does not apply"):
            run("fit", source, "--method", method, "--rank", 2, "--max-evaluations", 99)


def test_the_first_saved_train_still_opens(tmp_path):
    stores = Path(__file__).parents[2] / "store/stores"
    with tarfile.open(stores / "format-2-train.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    fit = dcur.load(tmp_path / "train.zarr")
    site, x, step = np.ix_(np.arange(3), np.arange(4) / 2, np.arange(5) / 3)
    rebuilt = fit.reconstruct()
    np.testing.assert_allclose(rebuilt, np.sin(site + x + step), atol=1e-12)
    assert (rebuilt.name, rebuilt.dims, rebuilt.units) == ("heat", ("site", "x", "step"), "K")
    assert float(fit.at(site="b", x=0.5, step=3)) == pytest.approx(np.sin(2.5))
    assert (fit.ranks, fit.provenance["tol_met"]) == ((2, 2), True)
    assert fit.error_estimate.high < 1e-9
