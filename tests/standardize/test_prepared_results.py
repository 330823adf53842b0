"""A prepared fit takes and gives the data's own units."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from typer.testing import CliRunner

import dcur
from dcur.cli import app
from tests.prepared import by_hand, error_by_hand, field

SPACE = ("lat", "lon")
CASES = [
    {"center": "time"},
    {"center": "time.month", "scale": "time", "weights": "lat"},
    {"center": SPACE, "scale": SPACE},
    {"center": ..., "scale": ..., "weights": "time"},
    {"weights": "lat"},
]


def fitted(case, data, rank=6, decompose=dcur.cur):
    if over := case.get("weights"):
        case = {**case, "weights": xr.ones_like(data[over], float).cumsum() ** 2}
    return decompose(data, rank, dim="time", **case), case


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("is_lazy", [False, True])
def test_factors_errors_and_predictions(case, is_lazy):
    data = field(masked=True)
    fit, options = fitted(case, data.chunk(lat=4) if is_lazy else data)
    rebuilt = fit.reconstruct().compute()
    np.testing.assert_array_equal(fit.C, data.isel(time=fit.indices["time"]))
    np.testing.assert_array_equal(fit.R.T, data.values[:, fit.indices["lat"], fit.indices["lon"]])
    assert fit.measure_error(data) == pytest.approx(fit.error)
    other = data + np.random.default_rng(0).standard_normal(data.shape)
    gains, mean = by_hand(data, **options)[2], by_hand(data, **options)[1]
    expected = (
        (((other - rebuilt) * gains) ** 2).sum() / (((other - mean) * gains) ** 2).sum()
    ) ** 0.5
    assert fit.measure_error(other) == pytest.approx(float(expected))
    estimate = fit.estimate_error(data, 20_000)
    assert estimate.value == pytest.approx(fit.error, rel=0.1)
    for values in (data, fit.R):
        np.testing.assert_allclose(fit.predict_slabs(values), rebuilt)
    for values in (data, fit.C, data.values):
        np.testing.assert_allclose(fit.predict_fibers(values), rebuilt)
    part = {"lat": [4, 1], "lon": slice(2, 5)}
    np.testing.assert_allclose(fit.predict_fibers(data.isel(part)), rebuilt.isel(part))


def test_the_factors_multiply_to_the_reconstruction():
    data = field()
    fit = dcur.cur(data, 5, dim="time", center="time", scale="time", weights="coslat")
    C, R = (fit.C - fit.mean).values, (fit.R - fit.R.mean("time")).values
    product = np.einsum("sij,sf,ft->tij", C, fit.U.values, R) + fit.mean.values
    np.testing.assert_allclose(product, fit.reconstruct())
    xr.testing.assert_allclose(fit.mean, data.mean("time"))
    xr.testing.assert_allclose(fit.scale, data.std("time"))
    xr.testing.assert_allclose(fit.weights, np.cos(np.deg2rad(data.lat)))
    raw = dcur.cur(data, 5, dim="time")
    assert raw.mean is raw.scale is raw.weights is None


@pytest.mark.parametrize("case", CASES[:4])
def test_new_slabs_and_new_fibers_are_predicted(case):
    data = field((72, 10, 12), noise=0.001)
    fit, _ = fitted(case, data.isel(time=slice(60)), rank=9)
    new = data.isel(time=slice(60, None))
    spread = float((data - data.mean("time")).std())
    assert abs(fit.predict_slabs(new) - new).max() < 0.05 * spread
    assert abs(fit.predict_slabs(new.isel(time=3)) - new.isel(time=3)).max() < 0.05 * spread
    fit, _ = fitted(case, data.isel(lon=slice(9)), rank=9)
    new = data.isel(lon=slice(9, None))
    assert ((fit.predict_fibers(new) - new) ** 2).mean() ** 0.5 < 0.05 * spread


def test_a_group_that_the_fit_has_not_seen_is_refused():
    data = field()
    fit = dcur.cur(
        data.where(data.time.dt.month != 7, drop=True), 4, dim="time", center="time.month"
    )
    with pytest.raises(dcur.InputError, match=r"no mean for time\.month = 7"):
        fit.predict_slabs(data)
    with pytest.raises(dcur.InputError, match="with the coordinate 'time'"):
        fit.predict_slabs(data.values[0])


def test_a_climatology_can_be_given():
    data = field()
    climate = data.groupby("time.month").mean()
    fits = [dcur.cur(data, 4, dim="time", center=c) for c in (climate, "time.month")]
    xr.testing.assert_allclose(*(fit.reconstruct() for fit in fits))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("decompose", [dcur.cur, dcur.cx])
def test_it_is_saved_whole_in_format_2(case, decompose, tmp_path):
    data = field(masked=True)
    fit, _ = fitted(case, data, decompose=decompose)
    fit.save(tmp_path / "fit.zarr")
    loaded = dcur.load(tmp_path / "fit.zarr")
    assert xr.open_zarr(tmp_path / "fit.zarr", consolidated=False).attrs["dcur_format"] == 2
    assert repr(loaded) == repr(fit)
    xr.testing.assert_allclose(loaded.reconstruct(), fit.reconstruct())
    xr.testing.assert_allclose(loaded.predict_fibers(data + 1), fit.predict_fibers(data + 1))
    assert loaded.measure_error(data) == pytest.approx(fit.error)
    for name in ("mean", "scale", "weights"):
        if getattr(fit, name) is not None:
            xr.testing.assert_identical(getattr(loaded, name), getattr(fit, name))


def test_a_raw_fit_is_still_saved_in_format_1(tmp_path):
    dcur.cur(field(offset=280), 3, dim="time").save(tmp_path / "fit.zarr")
    assert xr.open_zarr(tmp_path / "fit.zarr", consolidated=False).attrs["dcur_format"] == 1


def test_a_sparse_fit_is_saved_and_predicts(tmp_path):
    matrix = sp.random_array((80, 30), density=0.2, format="csr", random_state=0)
    dcur.cur(matrix, 5, center=0, scale=0).save(tmp_path / "fit.zarr")
    fit = dcur.load(tmp_path / "fit.zarr")
    np.testing.assert_allclose(fit.predict_fibers(matrix), fit.reconstruct(), atol=1e-12)
    np.testing.assert_allclose(fit.predict_slabs(matrix), fit.reconstruct(), atol=1e-12)


def test_the_repr_says_what_the_error_is_relative_to():
    data = field(offset=280)
    fit = dcur.cur(data, 3, dim="time", center="time", weights="coslat")
    assert "relative to  the anomalies about the mean over time, weighted by coslat" in repr(fit)
    assert "--center" not in repr(fit)
    assert "--center" not in repr(dcur.cur(data - data.mean("time"), 3, dim="time"))


@pytest.mark.parametrize("chunks", [{}, {"time": 5}, {"lat": 2}])
def test_a_mean_that_hides_the_error_is_pointed_out(chunks):
    data = field(offset=280)
    fit = dcur.cur(data.chunk(chunks), 3, dim="time")
    true = float(
        np.linalg.norm(data - fit.reconstruct()) / np.linalg.norm(data - data.mean("time"))
    )
    (line,) = [line for line in repr(fit).splitlines() if "--center time" in line]
    assert f"the error is {true:.2g}" in line


def test_the_note_is_printed_beside_json_too(tmp_path):
    field(offset=300).to_netcdf(tmp_path / "sst.nc")
    arguments = ["fit", str(tmp_path / "sst.nc"), "--dim", "time", "--rank", "3", "--json"]
    assert "--center time" in CliRunner().invoke(app, arguments).stderr
    assert "--center" not in CliRunner().invoke(app, [*arguments, "--center", "time"]).stderr


def test_the_pictures_of_the_error_are_of_the_prepared_data():
    data, options = field(), {"center": "time", "scale": "time"}
    fit = dcur.cur(data, 4, dim="time", **options)
    prepared, _, gains = by_hand(data, **options)
    expected = (
        (((data - fit.reconstruct()) * gains) ** 2).sum(SPACE) / (prepared**2).sum(SPACE)
    ) ** 0.5
    np.testing.assert_allclose(fit.plot.error_per_slab(data).lines[0].get_ydata(), expected)
    ours, best = (line.get_ydata()[-1] for line in fit.plot.error_by_rank(data).lines[:2])
    assert (ours, best) == pytest.approx((fit.error, fit.svd_error), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (
            {"center": True},
            r"center='time' for one figure for each fiber, or center=\('lat', 'lon'\)",
        ),
        ({"center": "lat"}, "does not say which"),
        ({"center": "depth"}, "does not say which|not a"),
        ({"scale": "time.month"}, "does not say which"),
        ({"weights": xr.DataArray(np.arange(7.0) - 1, dims="lat")}, "not negative"),
        ({"weights": xr.DataArray(np.full(7, np.nan), dims="lat")}, "fillna"),
        ({"weights": xr.DataArray(np.zeros(7), dims="lat")}, "zero throughout"),
        ({"weights": xr.DataArray(np.ones(7), {"lat": np.arange(7)})}, "labels 'lat'"),
        ({"weights": xr.DataArray(np.ones(3), dims="depth")}, "has dimensions"),
        ({"weights": xr.ones_like(field())}, "runs over both"),
        ({"weights": "area"}, "not a coordinate"),
        ({"center": field().mean("time").where(lambda m: m.lat > 0)}, "NaN where the data has"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(dcur.InputError, match=words):
        dcur.cur(field(), 3, dim="time", **options)


def test_a_table_is_prepared_by_its_own_labels():
    table = pd.DataFrame(field().values[:, 0] * np.logspace(0, 8, 9), columns=list("abcdefghi"))
    weights = pd.Series(np.arange(1.0, 10), table.columns)
    fit = dcur.cx(table, 3, center=0, scale=0, weights=weights)
    plain = dcur.cx((table - table.mean()) / table.std(ddof=0) * weights**0.5, 3)
    assert fit.error == pytest.approx(plain.error)


@pytest.mark.parametrize("weights", ["coslat", "area", "area.nc"])
def test_the_command_line(weights, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = field()
    area = np.cos(np.deg2rad(data.lat)) * xr.ones_like(data.lon)
    xr.Dataset({"sst": data, "area": area}).to_netcdf("in.nc")
    area.rename("w").to_netcdf("area.nc")
    flags = (
        f"in.nc --var sst --dim time --rank 4 --center time.month --scale ... --weights {weights}"
    )
    done = CliRunner().invoke(app, f"fit {flags} --json -o fit.zarr")
    assert done.exit_code == 0, done.exception
    options = {"center": "time.month", "scale": ..., "weights": area}
    expected = error_by_hand(data, dcur.load("fit.zarr").reconstruct(), **options)
    assert json.loads(done.stdout)["error"] == pytest.approx(expected)
    scores = json.loads(CliRunner().invoke(app, f"scores {flags} --json").stdout)
    best = dcur.leverage_scores(data, 4, dim="time", **options).slabs.max()
    assert scores["slabs"][0]["score"] == pytest.approx(float(best))
