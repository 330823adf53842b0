"""`Completion.fill` on slabs that the fit has not seen."""

import shutil

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import dcur
from tests.models.completion.support import field

OLD = 36  # maps in the archive


def worst(filled, truth):
    """The largest error, which is NaN if a gap is left."""
    return np.abs(np.asarray(filled) - np.asarray(truth)).max()


TRUTH, CLOUDED = field()


@pytest.fixture(scope="module")
def model():
    return dcur.complete(CLOUDED[:OLD], 3, dim="time")


def test_the_posterior_is_that_of_a_ridge_regression(model):
    slab = CLOUDED[OLD].values.ravel()
    seen = ~np.isnan(slab)
    F = np.asarray(model._product.tensors[0]).reshape(3, -1).T[seen]
    w, (energy,), *_ = np.linalg.lstsq(F, slab[seen])
    noise = energy / (seen.sum() - 3)

    posterior = model._new_slabs(CLOUDED[OLD:], None)
    np.testing.assert_allclose(posterior.coefficients[0] * posterior.unit, w, rtol=1e-3)
    np.testing.assert_allclose(posterior.noise[0] * posterior.unit**2, noise, rtol=0.3)
    expected = float(posterior.noise[0]) * np.linalg.inv(F.T @ F)
    np.testing.assert_allclose(posterior.covariances[0], expected, atol=0.01 * expected.max())


def test_with_smoothing_it_is_generalised_least_squares():
    eddies = gaussian_filter(np.random.default_rng(3).normal(size=TRUTH.shape), (0, 3, 3))
    clouded = CLOUDED + 0.3 * eddies / eddies.std()
    model = dcur.complete(clouded[:OLD], 3, dim="time", smooth=("lat", "lon"))
    smoothing = model._filler.smoothing
    steps = [
        np.diff(np.eye(120).reshape(10, 12, 120), axis=axis).reshape(-1, 120) for axis in (0, 1)
    ]
    pairs = zip(smoothing.reaches[1:], steps, strict=True)
    L = np.vstack([np.eye(120), *(smoothing.gain**0.5 * reach * D for reach, D in pairs)])
    slab = clouded[OLD].values.ravel()
    L = L[~L[:, np.isnan(slab)].any(axis=1)]
    F = np.asarray(model._product.tensors[0]).reshape(3, -1).T
    w = np.linalg.lstsq(L @ F, L @ np.nan_to_num(slab))[0]

    posterior = model._new_slabs(clouded[OLD:].chunk(lat=4, lon=5), None)
    found = posterior.coefficients[0] * posterior.unit
    np.testing.assert_allclose(found, w, atol=1e-3 * np.linalg.norm(w))


@pytest.mark.parametrize("times", [slice(OLD, None), slice(30, 40), slice(6, None), [40, 2], 40])
def test_any_slabs_come_back_with_their_own_labels(model, times):
    given = CLOUDED.isel(time=times)
    filled = model.fill(given.T)
    assert worst(filled, TRUTH.isel(time=times)) < 0.05
    xr.testing.assert_identical(filled.where(given.notnull()), given)


def test_a_map_needs_no_time_and_no_labels(model):
    expected = model.fill(CLOUDED[40]).drop_vars("time")
    xr.testing.assert_identical(model.fill(CLOUDED[40].drop_vars("time")), expected)
    xr.testing.assert_identical(model.fill(CLOUDED[40].values), expected)


@pytest.mark.parametrize("options", [{}, {"center": 0, "scale": 0, "rank": 4}, {"outliers": True}])
def test_unlabelled_slabs_of_the_fitted_shape_are_told_by_their_values(options):
    truth, clouded = (own.values for own in field(count=40))
    model = dcur.complete(clouded[:20], dim=0, **{"rank": 3} | options)
    assert worst(model.fill(clouded[20:]), truth[20:]) < 0.1
    last_is_new = [*range(19), 39]
    assert worst(model.fill(clouded[last_is_new]), truth[last_is_new]) < 0.1
    for fitted in (clouded[:20], da.from_array(clouded[:20], (5, 5, 12))):
        np.testing.assert_array_equal(model.fill(fitted), model.fill(fitted, new_slabs=False))

    lazy = da.from_array(clouded[20:], (5, 10, 12))
    with pytest.warns(UserWarning, match="look like new slabs"):
        model.fill(lazy).compute()
    assert worst(model.fill(lazy, new_slabs=True), truth[20:]) < 0.1


def test_as_many_new_fibers_are_not_taken_for_new_slabs():
    truth, clouded = (own.values for own in (TRUTH, CLOUDED))
    model = dcur.complete(clouded[:, :5], 3, dim=0)
    assert worst(model.fill(clouded[:, 5:]), truth[:, 5:]) < 0.05


def test_other_places_and_units_are_refused(model):
    new = CLOUDED[OLD:]
    for wrong, cause in [
        (new.assign_coords(lon=new.lon + 1), "labels 'lon'"),
        (new[0].sortby("lat", ascending=False), "labels 'lat'"),
        (new[0].assign_attrs(units="degC"), "degC"),
        (new[:, 1:], "shape"),
        (new[0].rename(lat="depth"), "dimensions"),
    ]:
        with pytest.raises(dcur.InputError, match=cause):
            model.fill(wrong)


@pytest.mark.parametrize(
    "options",
    [
        {"center": "time"},
        {"center": "time", "scale": "time", "weights": "coslat"},
        {"center": ("lat", "lon"), "scale": ("lat", "lon"), "rank": 4},
        {"center": ..., "scale": ..., "smooth": ("time", "lat", "lon")},
    ],
)
def test_standardized_fits(options):
    options = {"rank": 4} | options
    model = dcur.complete(CLOUDED[:OLD] + 5, dim="time", **options)
    assert worst(model.fill(CLOUDED[OLD:] + 5), TRUTH[OLD:] + 5) < 0.1


def test_each_slab_gets_the_mean_of_its_group():
    seasons = xr.DataArray(np.random.default_rng(1).normal(size=(12, 10, 12)) * 10)
    seasons = seasons.rename(dim_0="month", dim_1="lat", dim_2="lon")
    seasons["month"] = np.arange(1, 13)
    cycle = seasons.sel(month=TRUTH.time.dt.month).values
    model = dcur.complete((CLOUDED + cycle)[:OLD], 3, dim="time", center=seasons)
    for times in (slice(38, None), 40):
        assert worst(model.fill((CLOUDED + cycle)[times]), (TRUTH + cycle)[times]) < 0.05
    with pytest.raises(dcur.InputError, match="coordinate 'time'"):
        model.fill(CLOUDED[40].drop_vars("time"))


def test_a_given_mean_of_each_slab_is_not_guessed():
    model = dcur.complete(CLOUDED[:OLD], 3, dim="time", center=TRUTH[:OLD, 0, 0].reset_coords().sst)
    with pytest.raises(dcur.InputError, match="no mean for other slabs"):
        model.fill(CLOUDED[OLD:])


def test_bounds_hold_in_new_slabs():
    model = dcur.complete(CLOUDED[:OLD].clip(0), 3, dim="time", bounds=(0, None))
    assert model.fill(CLOUDED[OLD:].clip(0)).values.min() == 0


def test_slabs_in_units_of_their_own():
    units = 10.0 ** np.random.default_rng(0).integers(-3, 4, (42, 1, 1))
    units[-2:, 0, 0] = 1e-9, 1e9
    model = dcur.complete((CLOUDED * units)[:OLD], 3, dim="time", scale=("lat", "lon"))
    assert worst(model.fill((CLOUDED * units)[OLD:]) / units[OLD:], TRUTH[OLD:]) < 0.05


def test_outliers_are_replaced_and_pull_nothing():
    wrong = (np.random.default_rng(2).random(TRUTH.shape) < 0.08) & CLOUDED.notnull()
    spoiled = CLOUDED + 30 * wrong
    model = dcur.complete(spoiled[:OLD], 3, dim="time", outliers=True)
    for new in (spoiled[OLD:], spoiled[OLD:].chunk(time=4, lon=5)):
        assert worst(model.fill(new), TRUTH[OLD:]) < 0.05
        np.testing.assert_array_equal(model.outliers(new), wrong[OLD:])


@pytest.mark.parametrize("method", ["cur+", "refinement"])
def test_exact_complex_data(method):
    rng = np.random.default_rng(0)
    left, right = (rng.normal(size=(n, 2)) + 1j * rng.normal(size=(n, 2)) for n in (60, 25))
    truth = left @ right.T
    gappy = np.where(rng.random(truth.shape) < 0.3, np.nan, truth)
    gappy[:6], gappy[:, :6] = truth[:6], truth[:, :6]
    model = dcur.complete(gappy[:, :20], 2, method=method)
    assert worst(model.fill(gappy[:, 20:]), truth[:, 20:]) < 1e-6
    assert worst(model.fill(gappy[:, 20]), truth[:, 20]) < 1e-6


def test_all_variables_inform_the_coefficients():
    def both(maps):
        return xr.Dataset({"sst": maps, "line": TRUTH.mean("lat") * 1e3, "index": TRUTH[:, 0, 0]})

    truth = both(TRUTH.reset_coords(drop=True))
    model = dcur.complete(both(CLOUDED).isel(time=slice(OLD)), 3, dim="time")
    for times in (slice(OLD, None), 40):
        new = both(CLOUDED * np.nan).isel(time=times)
        filled = model.fill(new)
        assert filled.sizes == new.sizes
        assert worst(filled.sst, truth.sst[times]) < 0.2


def test_a_slab_with_too_few_observations_is_left_and_named(model):
    new = CLOUDED[OLD:].copy()
    new[[1, 3]] = np.nan
    new[1, 0, :3] = TRUTH[OLD + 1, 0, :3]
    for given in (new, new.chunk(lat=4)):
        with pytest.warns(UserWarning, match="time = 2023-02-01, 2023-04-01 stay missing"):
            filled = model.fill(given).compute()
        xr.testing.assert_identical(filled[[1, 3]], new[[1, 3]])
        assert worst(filled[[0, 2, 4, 5]], TRUTH[OLD:][[0, 2, 4, 5]]) < 0.05


def test_a_place_that_the_fit_never_saw_keeps_its_values_and_its_gaps():
    model = dcur.complete(CLOUDED[:OLD].where(CLOUDED.lon > 0), 3, dim="time", smooth="lon")
    filled = model.fill(CLOUDED[OLD:])
    xr.testing.assert_identical(filled[..., 0], CLOUDED[OLD:, :, 0])
    assert worst(filled[..., 1:], TRUTH[OLD:, :, 1:]) < 0.05


def test_a_saved_model_is_lazy_and_needs_no_archive(tmp_path):
    CLOUDED[:OLD].to_dataset().to_zarr(tmp_path / "archive.zarr", consolidated=False)
    archive = xr.open_zarr(tmp_path / "archive.zarr", consolidated=False).sst.chunk(lat=4)
    fitted = dcur.complete(archive, 4, dim="time", center="time", smooth=("lat", "lon"))
    expected = fitted.fill(CLOUDED[OLD:]).compute()
    fitted.save(tmp_path / "model.zarr")
    shutil.rmtree(tmp_path / "archive.zarr")

    reads = []

    def read(block):
        reads.append(block.shape)
        return block

    values = da.from_array(CLOUDED[OLD:].values, (4, 5, 12))
    new = CLOUDED[OLD:].copy(data=values.map_blocks(read, meta=np.zeros((0, 0, 0))))
    filled = dcur.load(tmp_path / "model.zarr").fill(new)
    assert not reads
    np.testing.assert_allclose(filled.values, expected, atol=1e-9)
    assert len(reads) == values.npartitions
    assert worst(expected, TRUTH[OLD:]) < 0.1
