"""`complete(..., bounds=)`."""

import numpy as np
import pytest
import xarray as xr

import dcur
from dcur.cli import parsing
from dcur.store import result_store


def shares(seed=0, shape=(300, 24)):
    """Values of which many lie at 0 or 1, and the same with gaps."""
    rng = np.random.default_rng(seed)
    latent = rng.standard_normal((shape[0], 2)) @ rng.standard_normal((2, shape[1]))
    coords = {"time": xr.date_range("2000", periods=shape[1], freq="2QS")}
    full = xr.DataArray(np.clip(latent / 2, 0, 1), coords, ("site", "time"), "share")
    return full, full.where(rng.random(shape) > 0.3)


def rmse(filled, full, gappy):
    return float(np.sqrt(((filled - full).where(gappy.isnull()) ** 2).mean()))


@pytest.mark.parametrize("bounds", [(0, None), (None, 1), (0, 1)])
def test_the_fill_and_the_reconstruction_are_the_free_ones_clipped(bounds):
    _, gappy = shares()
    free = dcur.complete(gappy, 3)
    fit = dcur.complete(gappy.chunk(site=110, time=7), 3, bounds=bounds)
    assert free.fill(gappy).min() < -0.05
    assert free.fill(gappy).max() > 1.05
    xr.testing.assert_allclose(fit.fill(gappy), free.fill(gappy).clip(*bounds))
    rebuilt = free.reconstruct().clip(*bounds)
    xr.testing.assert_allclose(fit.reconstruct(), rebuilt)
    error = float(np.sqrt(((rebuilt - gappy) ** 2).sum() / (gappy**2).sum()))
    assert fit.measure_error(gappy) == pytest.approx(error)
    assert fit.provenance["passes"] == free.provenance["passes"] + 1


@pytest.mark.parametrize(
    "options", [{}, {"center": "time", "scale": "site"}, {"center": "time.month"}]
)
def test_the_held_out_error_falls_as_the_true_error_does(options):
    full, gappy = shares(shape=(300, 64))
    fits = [dcur.complete(gappy + 5, 5, bounds=bounds, **options) for bounds in (None, (5, 6))]
    free, bounded = (rmse(fit.fill(gappy + 5) - 5, full, gappy) for fit in fits)
    assert bounded < 0.95 * free
    claimed = fits[1].held_out_rmse / fits[0].held_out_rmse
    assert claimed == pytest.approx(bounded / free, abs=0.025)


def test_cur_plus_is_bounded_too():
    full, gappy = shares()
    gappy[:40] = full[:40]
    gappy[:, :6] = full[:, :6]
    free, fit = (dcur.complete(gappy, 3, method="cur+", bounds=b) for b in (None, (0, 1)))
    xr.testing.assert_allclose(fit.fill(gappy), free.fill(gappy).clip(0, 1))
    assert fit.held_out_rmse < free.held_out_rmse
    assert fit.estimate_error(full).value == pytest.approx(fit.measure_error(full), rel=0.04)


def test_each_variable_has_its_own_bounds_which_are_saved(tmp_path):
    data = xr.Dataset({"a": shares(0)[1], "b": shares(1)[1].astype("f4") / 10, "c": shares(2)[1]})
    dcur.complete(data, 4, bounds={"a": (0, None), "b": (0, 0.1)}).save(tmp_path / "fit.zarr")
    fit = dcur.load(tmp_path / "fit.zarr")
    assert result_store.read(tmp_path / "fit.zarr", None).format == 3
    assert "a at least 0; b at least 0 and at most 0.1" in repr(fit)
    for made in (fit.fill(data).compute(), fit.reconstruct().compute()):
        assert made.a.min() == made.b.min() == 0 > made.c.min()
        assert made.b.max() == np.float32(0.1)
        assert made.b.dtype == np.float32


def test_an_observed_value_outside_is_refused_in_the_fit_and_in_later_data():
    _, gappy = shares()
    wrong = gappy.copy()
    wrong[5, 5] = -0.25
    wrong[200, 5] = -9
    with pytest.raises(dcur.InputError, match=r"'share' holds .* -9, below its lower bound of 0"):
        dcur.complete(wrong.chunk(site=100), 2, bounds=(0, 1))
    fit = dcur.complete(wrong.where(wrong >= 0.0), 2, bounds=(0, 1))
    with pytest.raises(dcur.InputError, match="above its upper bound of 1"):
        fit.fill(gappy * 2)


@pytest.mark.parametrize(
    "bounds", [0, (0,), (1, 0), (0, 0), (np.nan, 1), ("0", 1), "01", {"other": (0, 1)}]
)
def test_bounds_that_mean_nothing_are_refused(bounds):
    with pytest.raises(dcur.InputError, match="bounds"):
        dcur.complete(shares()[1], 2, bounds=bounds)


def test_the_imputer_keeps_to_them_even_in_a_feature_never_seen():
    pytest.importorskip("sklearn")
    table = shares()[1].to_numpy() + 1
    table[:, 0] = np.nan
    with pytest.warns(UserWarning, match="no observed value"):
        filled = dcur.apps.Imputer(2, bounds=(1, 2)).fit_transform(table)
    assert (filled.min(), filled.max()) == (1, 2)


def test_the_flag_takes_one_pair_or_one_for_each_variable():
    assert parsing.bounds(["0,"]) == (0, None)
    assert parsing.bounds(["rain=,5", "ice=-1,1e2"]) == {"rain": (None, 5), "ice": (-1, 100)}
    for texts in (["0"], ["a,b"], ["0,1,2"], ["0,", "a=0,"], ["a=0,", "a=1,"]):
        with pytest.raises(dcur.InputError, match="--bounds"):
            parsing.bounds(texts)


def test_new_slabs_keep_to_them():
    _, gappy = shares()
    old, new = gappy[:, :20], gappy[:, 20:]
    free, fit = (dcur.complete(old, 3, bounds=bounds) for bounds in (None, (0, 1)))
    assert free.fill(new).min() < 0
    xr.testing.assert_allclose(fit.fill(new.chunk(site=70)), free.fill(new).clip(0, 1))
    xr.testing.assert_allclose(fit.fill(new[:, 0]), free.fill(new[:, 0]).clip(0, 1))
    with pytest.raises(dcur.InputError, match="below its lower bound"):
        fit.fill(new - 1)
