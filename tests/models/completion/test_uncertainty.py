"""The standard errors of filled values, against the true errors."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dcur
from benchmarks.filling import interval_figures
from benchmarks.gaps import clouds, scattered
from tests.models.completion.support import weather
from tests.support import Counted


def noisy(shape=(400, 48), deviations=0.1, seed=0):
    """Rank 3 with entries of variance 3, and Gaussian noise."""
    rng = np.random.default_rng([seed, 7])
    signal = rng.normal(size=(shape[0], 3)) @ rng.normal(size=(3, shape[1]))
    return signal + deviations * rng.normal(size=shape)


def hide(full, hidden=None):
    return np.where(scattered(full.shape) if hidden is None else hidden, np.nan, full)


def figures(model, gappy, full):
    gaps = np.isnan(np.asarray(gappy))
    errors = np.asarray(model.fill(gappy)) - np.asarray(full)
    return interval_figures(errors[gaps], np.asarray(model.uncertainty(gappy))[gaps])


def test_it_finds_the_noise_of_each_fiber_and_slab():
    deviations = 0.1 * np.outer(np.geomspace(0.5, 2, 400), np.geomspace(0.5, 2, 48))
    full = noisy(deviations=deviations)
    gappy = hide(full)
    model = dcur.complete(gappy, 3)
    ratios = (model.uncertainty(gappy).values / deviations)[np.isnan(gappy)]
    assert 0.95 < np.median(ratios) < 1.2
    assert np.log(ratios).std() < 0.2  # one figure for all would give 0.57
    assert 0.87 < figures(model, gappy, full)[0] < 0.93


@pytest.mark.parametrize("pattern", [scattered, clouds])
def test_smoothed_values_are_covered(pattern):
    full = weather((24, 24, 48))
    gappy = hide(full, pattern(full.shape))
    model = dcur.complete(gappy, 2, dim=0, smooth=(1, 2))
    coverage, ratio = figures(model, gappy, full)
    assert 0.85 < coverage < 0.95
    assert ratio > 1.5
    pieces = model.uncertainty(da.from_array(gappy, (7, 12, 24)))
    assert_allclose(pieces, model.uncertainty(gappy), rtol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"center": "time"},
        {"center": "time", "scale": "time"},
        {"center": "time.month"},
        {"scale": "site"},
    ],
    ids=str,
)
def test_it_is_in_the_units_of_the_data(options):
    times = np.arange("2020-01-01", "2020-02-18", dtype="M8[D]").astype("M8[ns]")
    full = xr.DataArray(280 + 1000 * noisy(), {"time": times}, ("site", "time"))
    gappy = full.where(~scattered(full.shape))
    assert 0.85 < figures(dcur.complete(gappy, 4, **options), gappy, full)[0] < 0.95


@pytest.mark.parametrize("options", [{}, {"center": 1}, {"center": 1, "scale": 1}], ids=str)
@pytest.mark.parametrize("count", [1, 2])
def test_a_fiber_with_few_observations_is_never_confident(options, count):
    full = noisy((600, 100))
    hidden = scattered(full.shape, 0.2)
    hidden[:20] = np.arange(100) // count != np.arange(20)[:, None]
    gappy = hide(full, hidden)
    model = dcur.complete(gappy, 3, **options)
    errors = (model.fill(gappy).values - full)[:20][hidden[:20]]
    stated = model.uncertainty(gappy).values
    assert interval_figures(errors, stated[:20][hidden[:20]])[0] > 0.8
    assert np.median(stated[:20]) > 3 * np.median(stated[20:][hidden[20:]])


def test_cur_plus_tells_noisy_fibers_and_new_sparse_ones():
    full = noisy((400, 100), 0.05 * np.geomspace(0.3, 3, 400)[:, None])
    hidden = scattered(full.shape, 0.9)
    hidden[::8] = hidden[:, ::4] = False
    gappy = hide(full, hidden)
    model = dcur.complete(da.from_array(gappy, (150, 40)), 3, method="cur+")
    coverage, ratio = figures(model, gappy, full)
    assert 0.85 < coverage < 0.95
    assert ratio > 3
    sparse = hide(full[:100], np.arange(100) != np.arange(100)[:, None])
    assert figures(model, sparse, full[:100])[0] > 0.8


@pytest.mark.parametrize("options", [{}, {"center": 1}, {"scale": 0}], ids=str)
def test_new_slabs_are_covered_without_the_archive(options, tmp_path):
    by_slab = np.repeat([0.1, 1], [120, 10])  # the last are far noisier than any in the archive
    full = noisy((400, 130), np.outer(np.geomspace(0.5, 2, 400), by_slab))
    hidden = scattered(full.shape)
    hidden[:4, :100] = np.arange(100) != np.arange(4)[:, None]
    hidden[:4, 100:] = True
    gappy = hide(full, hidden)
    archive = Counted(gappy[:, :100], (200, 50))
    model = dcur.complete(archive.lazy, 3, **options)
    model.save(tmp_path / "model.zarr")
    before = archive.passes
    model = dcur.load(tmp_path / "model.zarr")
    coverage, ratio = figures(model, gappy[:, 100:120], full[:, 100:120])
    assert 0.85 < coverage < 0.95
    assert ratio > 1.5
    assert 0.85 < figures(model, gappy[:, 120:], full[:, 120:])[0] < 0.95
    stated = model.uncertainty(gappy[:, 100]).values
    assert_array_equal(stated > 0, hidden[:, 100])
    assert stated[:4].min() > 3 * np.median(stated[hidden[:, 100]])
    assert archive.passes == before


def test_replaced_outliers_have_an_error_and_widen_no_other():
    full = noisy((200, 48))
    is_wrong = scattered(full.shape, 0.02, seed=5)
    gappy = hide(full + 30 * is_wrong)
    model = dcur.complete(gappy, 3, outliers=True)
    stated = model.uncertainty(gappy).values
    assert_array_equal(stated > 0, np.isnan(gappy) | model.outliers(gappy).values)
    assert stated[is_wrong].min() > 0
    assert 0.85 < figures(model, gappy, full)[0] < 0.95


def test_it_is_lazy_zero_where_observed_and_nan_where_nothing_is_filled():
    gappy = hide(noisy((100, 30))).astype("f4")
    gappy[7] = gappy[:, 3] = np.nan
    model = dcur.complete(xr.DataArray(gappy, attrs={"units": "K", "valid_min": 270}), 3)
    source = Counted(gappy, (50, 10))
    stated = model.uncertainty(source.lazy)
    assert source.passes == 0
    assert (stated.dtype, stated.attrs) == (np.float32, {"units": "K"})
    values = stated.values
    assert source.passes == 1
    assert_array_equal(values == 0, ~np.isnan(gappy))
    assert_array_equal(np.isnan(values), np.isnan(model.fill(gappy)))


def test_each_variable_is_covered_and_a_store_keeps_it(tmp_path):
    values = noisy((600, 48), np.repeat([0.05, 0.3], 300)[:, None])
    full = xr.Dataset(
        {"a": (("x", "time"), values[:300]), "b": (("time", "y"), 1000 * values[300:].T)}
    )
    gappy = full.map(lambda own: own.copy(data=hide(own.values)))
    model = dcur.complete(gappy, 3, dim="time")
    for name in full:
        assert 0.85 < figures(model, gappy[name], full[name])[0] < 0.95
    model.save(tmp_path / "model.zarr")
    loaded = dcur.load(tmp_path / "model.zarr")
    xr.testing.assert_allclose(loaded.uncertainty(gappy), model.uncertainty(gappy))


def test_bounded_values_are_covered():
    full = np.maximum(noisy((200, 30)), 0)
    gappy = hide(full)
    assert 0.85 < figures(dcur.complete(gappy, 4, bounds=(0, None)), gappy, full)[0] < 0.95


def test_complex_values_have_real_errors():
    full = noisy((200, 30)) + 1j * noisy((200, 30), seed=1)
    gappy = hide(full)
    model = dcur.complete(gappy, 6)
    assert model.uncertainty(gappy).dtype == float
    assert 0.85 < figures(model, gappy, full)[0] < 0.95


@pytest.mark.parametrize("full", [noisy((60, 30), 0), np.zeros((60, 30))], ids=["exact", "zero"])
def test_exact_data_has_next_to_no_error(full):
    gappy = hide(full)
    assert dcur.complete(gappy, 3).uncertainty(gappy).values.max() < 1e-6


def test_a_fit_without_held_out_errors_refuses():
    hidden = np.ones((40, 30), bool)
    hidden[:5] = hidden[:, :5] = False
    gappy = hide(noisy((40, 30)), hidden)
    with pytest.raises(dcur.InputError, match=r"too few entries.*refinement"):
        dcur.complete(gappy, 3, method="cur+").uncertainty(gappy)
    assert np.isfinite(dcur.complete(gappy, 3, method="refinement").uncertainty(gappy)).all()
