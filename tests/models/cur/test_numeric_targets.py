"""Slabs for numeric targets, and the regression that a result gives."""

import os

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dcur
from benchmarks import wavelengths
from dcur.apps import CURSelector


def spectra(seed, n=400, noise=1e-4):
    """Peaks on a baseline that dwarfs them, and a property that the faint ones share in."""
    rng = np.random.default_rng(seed)
    peaks = np.exp(-(((np.linspace(0, 1, 120) - rng.random((8, 1))) / 0.05) ** 2))
    amounts = rng.normal(size=(n, 8))
    X = rng.normal(size=(n, 1)) + 0.1 * (0.5 ** np.arange(8) * amounts) @ peaks
    return X + noise * rng.normal(size=X.shape), amounts.sum(axis=1) + rng.normal(size=n)


def least_squares(X, y, weights=None):
    rows = ~np.isnan(y)
    roots = np.sqrt(np.ones(len(y)) if weights is None else weights)[rows]
    F = np.c_[X, np.ones(len(X))]
    return np.linalg.lstsq(F[rows] * roots[:, None], y[rows] * roots)[0]


@pytest.mark.parametrize("seed", range(3))
def test_collinear_bands_predict_nearly_as_well_as_is_possible(seed):
    X, y = spectra(seed, 2400, noise=1e-6)
    fit = dcur.cx(X[:400], 9, center="dim_0", target=y[:400])
    assert np.std(fit.predict_target(X[400:]) - y[400:]) < 1.06  # the noise alone gives 1


def with_gaps(width, seed=0):
    """Three targets of one column each, for which no row has all labels."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(300, width)) * (rng.random((300, width)) < 0.6)
    Y = X[:, [3, 11, 17]] + 0.1 * rng.normal(size=(300, 3))
    Y[np.arange(300), np.arange(300) % 3] = np.nan
    return X, pd.DataFrame(Y, columns=["clay", "carbon", "nitrogen"])


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("width", [30, 1400])
def test_each_target_uses_every_row_that_has_it(width, form):
    X, Y = with_gaps(width)
    fit = dcur.cx(form(X), 3, target=Y)
    assert_array_equal(fit.indices["dim_1"], [3, 11, 17])
    predicted = fit.predict_target(form(X))
    assert list(predicted.target) == list(Y)
    F = np.c_[X[:, [3, 11, 17]], np.ones(300)]
    expected = np.column_stack([F @ least_squares(F[:, :3], Y[name].values) for name in Y])
    assert_allclose(predicted, expected, atol=1e-7)
    relative = np.nanmean((expected - Y.values) ** 2, axis=0) / np.nanvar(Y.values, axis=0)
    assert fit.table()["target_error"].iloc[-1] == pytest.approx(np.sqrt(relative.mean()), 1e-6)


def test_targets_with_gaps_serve_summaries_mixes_and_the_selector(tmp_path):
    X, Y = with_gaps(30)
    Y = Y.values.copy()
    Y[:100] = X[:100, [3, 11, 17]]
    whole = dcur.cx(X, 3, target=Y).table()
    summary = dcur.summarize(X[:100], max_rank=4, grows="dim_0", target=Y[:100])
    summary.update(X[100:], target=Y[100:]).save(tmp_path / "summary.zarr")
    loaded = dcur.load(tmp_path / "summary.zarr").with_data(X)
    pd.testing.assert_frame_equal(dcur.cx(loaded, 3).table(), whole)
    assert {3, 11, 17} <= set(dcur.cur(X, 6, target=Y, mix=0.2).indices["dim_1"])
    assert_array_equal(CURSelector(3, supervised=True).fit(X, Y).get_support(True), [3, 11, 17])


def test_a_target_without_any_label_is_named():
    X, Y = with_gaps(30)
    with pytest.raises(dcur.InputError, match="Column 2 of target has no label"):
        dcur.cx(X, 3, target=Y.assign(carbon=np.nan))


@pytest.mark.parametrize("is_lazy", [False, True])
def test_the_stated_error_is_that_of_the_regression_on_an_image(is_lazy, tmp_path):
    X, y = spectra(0)
    weights = np.random.default_rng(0).random(400)
    y[::7] = np.nan
    coords = {
        "clay": (("y", "x"), y.reshape(20, 20)),
        "area": (("y", "x"), weights.reshape(20, 20)),
    }
    image = xr.DataArray(X.reshape(20, 20, -1), coords, ("y", "x", "band")).transpose("band", ...)
    image = image.chunk(y=7) if is_lazy else image
    options = {"center": ("y", "x"), "scale": ("y", "x"), "weights": "area", "target": "clay"}
    dcur.cur(image, 6, dim="band", **options).save(tmp_path / "fit.zarr")
    fit = dcur.load(tmp_path / "fit.zarr")
    predicted = fit.predict_target(image)
    assert (predicted.dims, bool(predicted.chunks)) == (("y", "x"), is_lazy)
    chosen = X[:, fit.indices["band"]]
    expected = np.c_[chosen, np.ones(400)] @ least_squares(chosen, y, weights)
    assert_allclose(predicted.values.ravel(), expected, atol=1e-2)
    rows = ~np.isnan(y)
    missed = np.average((predicted.values.ravel() - y)[rows] ** 2, weights=weights[rows])
    spread = np.cov(y[rows], aweights=weights[rows], bias=True)
    assert fit.table()["target_error"].iloc[-1] == pytest.approx(np.sqrt(missed / spread), 1e-3)


def test_classes_are_predicted_by_name():
    X, _ = with_gaps(30)
    kinds = np.where(X[:, 4] > 0.3, "high", "low")
    data = xr.DataArray(X, {"kind": ("row", kinds)}, ("row", "column"))
    for target in ("kind", kinds):
        assert (dcur.cx(data, 1, target=target).predict_target(data).values == kinds).mean() > 0.85


@pytest.mark.parametrize(
    ("options", "words"), [({}, "no target"), ({"center": "dim_1", "target": ...}, "of its own")]
)
def test_what_cannot_be_predicted_is_refused(options, words):
    X, y = spectra(0)
    options = {key: y if value is ... else value for key, value in options.items()}
    with pytest.raises(dcur.InputError, match=words):
        dcur.cx(X, 3, **options).predict_target(X)


@pytest.mark.skipif("DCUR_DATA" not in os.environ, reason="needs the public data")
def test_on_soil_spectra_a_target_beats_none():
    methods = (wavelengths.with_target, wavelengths.without_target)
    aimed, blind = wavelengths.errors(methods, 10, splits=2).mean(axis=0)
    assert aimed < blind
