"""One model for all the variables of a Dataset."""

import tarfile
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import dcur
from tests.support import Counted


def weather(noise=0.0, smooth_noise=0.0):
    """Three patterns in time, shared by maps, by stations and by a single series."""
    rng = np.random.default_rng(0)
    patterns = rng.normal(size=(30, 3))

    def variable(*shape):
        values = np.tensordot(patterns, rng.normal(size=(3, *shape)), 1)
        rough = rng.normal(size=values.shape)
        smooth = scipy.ndimage.gaussian_filter(rough, (0, *[3] * len(shape)))
        return values + noise * rng.normal(size=values.shape) + smooth_noise * smooth / smooth.std()

    variables = {
        "heat": (("y", "time", "x"), variable(14, 12).transpose(1, 0, 2)),
        "flow": (("time", "station"), variable(40)),
        "index": ("time", variable()),
    }
    return xr.Dataset(variables, {"time": np.arange(30.0), "y": np.arange(14.0)}, {"site": "bay"})


def thinned(data, share=0.2):
    rng = np.random.default_rng(1)
    return data.map(lambda a: a.where(rng.random(a.shape) > share), keep_attrs=True)


def error_in_gaps(filled, gappy, truth):
    """The root-mean-square error in the gaps of one variable, over its spread."""
    return (
        np.sqrt(np.mean((filled - truth).values[np.isnan(gappy.values)] ** 2)) / truth.values.std()
    )


@pytest.mark.parametrize("chunks", [None, {"y": 5, "x": 7, "station": 15}, {"time": 11, "x": 7}])
@pytest.mark.parametrize("options", [{}, {"center": "time"}, {"scale": "time"}, {"scale": False}])
def test_each_variable_helps_to_fill_the_others(chunks, options):
    truth = weather()
    gappy = thinned(truth)
    gappy["flow"][7] = np.nan  # a whole slab, which this variable alone could not fill
    given = gappy if chunks is None else gappy.chunk(chunks)
    # A mean of the observed values is not the true one, which takes one more component.
    model = dcur.complete(given, 3 + ("center" in options), dim="time", **options)
    filled = model.fill(given)
    assert bool(filled.chunks) == (chunks is not None)
    xr.testing.assert_identical(filled.where(gappy.notnull()).compute(), gappy)
    xr.testing.assert_allclose(filled, truth, atol=1e-3)
    xr.testing.assert_allclose(model.reconstruct(), truth, atol=1e-3)


def test_some_variables_and_other_fibers_can_be_filled():
    truth = weather()
    gappy = thinned(truth)
    model = dcur.complete(gappy.isel(station=slice(30)), 3, dim="time")
    xr.testing.assert_allclose(model.fill(gappy["flow"][:, 30:]), truth["flow"][:, 30:], atol=1e-4)
    xr.testing.assert_allclose(model.fill(gappy[["index"]]), truth[["index"]], atol=1e-4)
    with pytest.raises(dcur.InputError, match="In the variable 'heat'"):
        model.fill(gappy.isel(time=slice(20)), new_slabs=False)


def test_by_default_the_units_of_a_variable_change_nothing():
    truth = weather(noise=0.05)
    rng = np.random.default_rng(2)
    # The stations get a pattern of their own, which the maps could swamp.
    truth["flow"] += 2 * np.outer(rng.normal(size=30), rng.normal(size=40))
    units = xr.Dataset({"heat": 1e5, "flow": 1e-3, "index": 1.0})
    gappy = thinned(truth)

    def filled(units, **options):
        return dcur.complete(gappy * units, 4, dim="time", **options).fill(gappy * units) / units

    balanced = filled(units)
    xr.testing.assert_allclose(balanced, filled(1), atol=1e-6)
    assert error_in_gaps(balanced["flow"], gappy["flow"], truth["flow"]) < 0.05
    assert error_in_gaps(filled(units, scale=False)["flow"], gappy["flow"], truth["flow"]) > 0.3


@pytest.mark.parametrize("center", [None, "time"])
def test_an_offset_does_not_shrink_a_variable(center):
    gappy = thinned(weather(noise=0.05))
    gappy["flow"] += 290
    counted = Counted(gappy["flow"].values, (30, 15))
    model = dcur.complete(
        gappy.assign(flow=gappy["flow"].copy(data=counted.lazy)), 4, dim="time", center=center
    )
    assert counted.passes == model.provenance["passes"]
    anomalies = gappy if center is None else gappy - gappy.mean(center)
    xr.testing.assert_allclose(model.scale, anomalies.std())


@pytest.mark.parametrize("is_sampled", [False, True])
def test_each_variable_is_smoothed_along_the_dimensions_that_it_has(is_sampled, monkeypatch):
    if is_sampled:
        monkeypatch.setattr("dcur.models.completion.sample._MOST_WANTED_ROWS", 80)
    truth = weather(smooth_noise=0.5)
    gappy = thinned(truth)
    lazy = gappy.chunk(y=5, x=7, station=15)
    plain = dcur.complete(lazy, 3, dim="time").fill(gappy)

    def gain(model, name):
        errors = [
            error_in_gaps(own[name], gappy[name], truth[name]) for own in (model.fill(gappy), plain)
        ]
        return errors[0] / errors[1]

    on_maps = dcur.complete(lazy, 3, dim="time", smooth=("y", "x"))
    assert set(on_maps.reach) == {"y", "x"}
    assert gain(on_maps, "heat") < 0.6
    assert gain(on_maps, "flow") == pytest.approx(1, abs=0.1)
    everywhere = dcur.complete(lazy, 3, dim="time", smooth=("y", "x", "station"))
    assert max(gain(everywhere, "heat"), gain(everywhere, "flow")) < 0.7
    # Time only counts, so the values must tell that these are the fitted slabs.
    filled = everywhere.fill(gappy)
    xr.testing.assert_allclose(filled, everywhere.fill(gappy, new_slabs=False))
    missed = (filled - truth).where(gappy.isnull())
    squares = np.concatenate([np.ravel(own**2) for own in missed.values()])
    assert everywhere.held_out_rmse == pytest.approx(np.sqrt(np.nanmean(squares)), rel=0.3)


@pytest.mark.parametrize("smooth", ["variable", "depth", 1])
def test_smoothing_along_what_is_no_one_dimension_is_refused(smooth):
    with pytest.raises(dcur.InputError, match="does not name dimensions"):
        dcur.complete(thinned(weather()), 3, dim="time", smooth=smooth)


def test_outliers_are_marked_and_replaced_in_each_variable():
    truth = weather(noise=0.01)
    spoilt = thinned(truth, 0.05)
    spoilt["heat"][3, 4, 5] = 40
    spoilt["flow"][8, 9] = -40
    model = dcur.complete(spoilt.chunk(time=11), 3, dim="time", outliers=True)
    marked = model.outliers(spoilt)
    assert np.argwhere(marked["heat"].values).tolist() == [[3, 4, 5]]
    assert np.argwhere(marked["flow"].values).tolist() == [[8, 9]]
    xr.testing.assert_allclose(model.fill(spoilt), truth, atol=0.08)


def test_a_variable_of_little_weight_is_filled_and_does_not_steer_the_model():
    truth = weather()
    gappy = thinned(truth)
    gappy["flow"] += np.random.default_rng(3).normal(size=(30, 40))
    filled = dcur.complete(gappy, 3, dim="time", weights={"flow": 1e-9}).fill(gappy)
    assert_allclose(filled["heat"], truth["heat"], atol=1e-3)
    assert filled["flow"].notnull().all()


def test_cur_plus_names_the_whole_fibers_that_it_used():
    truth = weather()[["heat", "flow"]]
    is_whole = (truth.time < 6) | (truth.y > 10)
    gappy = thinned(truth, 0.5)
    gappy["heat"] = truth["heat"].where(is_whole, gappy["heat"])
    gappy["flow"][:6] = truth["flow"][:6]
    model = dcur.complete(gappy.chunk(y=5, x=7), 3, dim="time", method="cur+")
    assert set(model.selected["variable"]) == {"heat"}
    assert set(model.selected["y"]) == {11, 12, 13}
    xr.testing.assert_allclose(model.fill(gappy), truth, atol=1e-6)


def test_the_first_saved_joint_model_still_fills(tmp_path):
    stores = Path(__file__).parents[2] / "store/stores"
    with tarfile.open(stores / "dataset-completion.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    model = dcur.load(tmp_path / "fit.zarr")
    gappy, filled = (xr.load_dataset(tmp_path / f"{name}.nc") for name in ("gappy", "filled"))
    xr.testing.assert_allclose(model.fill(gappy), filled, atol=1e-5)
    assert_array_equal(list(model.reach), ["y", "x"])
