"""Smoothing around a full circle of longitude."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import dcur
from dcur.engine.overlaps import map_with_margins
from dcur.labels.frame import Frame
from dcur.models.completion.ordering import is_full_circle
from dcur.models.completion.smoothing import GapStencil, Smoothing
from dcur.store import result_store

DEGREES = np.arange(0, 360, 5.0)
SPACE = ("lat", "lon")


def globe(shape=(14, 10, 72)):
    """A field that is smooth and periodic along lon, and the same with gaps."""
    rng = np.random.default_rng(0)
    rough = gaussian_filter(rng.standard_normal(shape), (0, 0.7, 3), mode="wrap")
    values = 5 * rough + rng.standard_normal((shape[0], 1, 1)) * rng.standard_normal(shape[1:])
    full = xr.DataArray(values, {"time": np.arange(shape[0]), "lon": DEGREES}, ("time", *SPACE))
    return full, full.where(rng.random(shape) > 0.3)


@pytest.fixture(scope="module")
def model():
    return dcur.complete(globe()[1], 1, dim="time", smooth=SPACE)


@pytest.mark.parametrize(
    ("name", "labels", "units", "expected"),
    [
        ("lon", DEGREES, "", True),
        ("lon", (DEGREES[::-1] - 177.5).astype("f4"), "", True),
        ("lon", np.roll(DEGREES, 9), "", True),
        ("lon", np.arange(0, 361, 5), "", True),
        ("lon", np.radians(DEGREES), "", True),
        ("lon", np.radians(np.roll(DEGREES, 9))[::-1], "radians", True),
        ("x", DEGREES, "degrees_east", True),
        ("x", DEGREES, "", False),
        ("lon", DEGREES[1:], "", False),
        ("lon", np.arange(0, 6.3, 0.25), "", False),
        ("lon", np.radians(DEGREES), "degrees_east", False),
        ("lon", np.arange(0, 720, 5), "", False),
    ],
)
def test_which_labels_go_around(name, labels, units, expected):
    array = xr.DataArray(labels, {name: (name, labels, {"units": units})}, name)
    assert is_full_circle(Frame.of(array), name) is expected


@pytest.mark.parametrize(("length", "chunk"), [(5, 2), (40, 40), (90, 7)])
def test_margins_and_the_stencil_of_tuning_solve_the_periodic_equation(length, chunk):
    rng = np.random.default_rng(1)
    residual = np.where(rng.random(length) < 0.5, np.nan, rng.standard_normal(length))
    residual[[0, 1, -1]] = np.nan, 1, np.nan
    gaps = np.isnan(residual)
    identity = np.eye(length)
    equations = 9 * identity - 4 * (np.roll(identity, 1, 0) + np.roll(identity, -1, 0))
    equations[~gaps] = identity[~gaps]
    exact = np.linalg.solve(equations, np.nan_to_num(residual))[gaps]

    smoothing = Smoothing((2.0,))
    lazy = da.from_array(residual, chunk)
    found = map_with_margins(smoothing.corrections, lazy, smoothing.overlaps, [0]).compute()[gaps]
    np.testing.assert_allclose(found, exact, atol=0.01)
    stencil = GapStencil(~gaps, gaps, smoothing.reaches, [0])
    np.testing.assert_allclose(smoothing.interpolate(stencil, residual), found, atol=1e-12)


def test_the_fill_depends_neither_on_the_first_longitude_nor_on_the_chunks(model):
    _, gappy = globe()
    filled = model.fill(gappy)
    turned = gappy.roll(lon=31, roll_coords=True)
    xr.testing.assert_allclose(model.fill(turned).sortby("lon"), filled, atol=1e-6)
    xr.testing.assert_allclose(model.fill(gappy.chunk(lon=7, lat=4, time=5)), filled, atol=1e-6)


def test_the_ends_are_filled_better_and_a_region_does_not_wrap(model):
    full, gappy = globe()
    plain = dcur.complete(gappy.drop_vars("lon"), 1, dim="time", smooth=SPACE)
    errors = [(fit.fill(gappy) - full).isel(lon=[0, -1]).std() for fit in (model, plain)]
    assert errors[0] < 0.9 * errors[1]

    region = gappy.assign_coords(lon=DEGREES / 2)
    changed = region.copy()
    changed[0, :, -1] += 5
    xr.testing.assert_allclose(model.fill(changed)[..., 0], model.fill(region)[..., 0], atol=1e-5)


def test_it_is_saved_in_a_format_that_earlier_releases_refuse(model, tmp_path):
    _, gappy = globe()
    model.save(tmp_path / "fit.zarr")
    assert result_store.read(tmp_path / "fit.zarr", None).format == 3
    xr.testing.assert_allclose(dcur.load(tmp_path / "fit.zarr").fill(gappy), model.fill(gappy))


def test_new_slabs_wrap_too(model):
    _, gappy = globe()
    new = gappy.isel(time=[0, 1]).assign_coords(time=[100, 101])
    new[..., 0] = np.nan
    raised = new.copy()
    raised[..., -1] += 1
    change = model.fill(raised.chunk(lon=10)) - model.fill(new)
    assert change[..., 0].mean() > 0.15 > 3 * abs(change[..., 36].mean())
