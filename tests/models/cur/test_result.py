import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dcur
from tests.support import Counted, low_rank, relative_error, short_blocks


def cube(noise=0.0, dtype=float):
    coords = {
        "time": pd.date_range("2020", periods=14),
        "y": np.arange(9) * 0.5,
        "depth": (("y", "x"), np.arange(99.0).reshape(9, 11)),
        "site": "north",
    }
    values = low_rank((9, 14, 11), 3, noise=noise, axis=1, dtype=dtype)
    return xr.DataArray(values, coords, ("y", "time", "x"), "sst", {"units": "K"})


def test_factors_are_labelled_selections_of_the_data():
    data = cube()
    fit = dcur.cur(data.chunk(y=4, time=5), 3, dim="time")
    assert fit.C.dims == ("y", "slab", "x")
    assert (fit.U.dims, fit.R.dims) == (("slab", "fiber"), ("fiber", "time"))
    at = {d: xr.Variable("slab" if d == "time" else "fiber", i) for d, i in fit.indices.items()}
    xr.testing.assert_identical(fit.C.compute(), data.isel(time=at["time"]))
    xr.testing.assert_identical(fit.R, data.isel(y=at["y"], x=at["x"]).transpose("fiber", ...))
    np.testing.assert_array_equal(fit.selected["time"], data.time[fit.indices["time"]])
    np.testing.assert_array_equal(fit.selected["x"], fit.indices["x"])
    np.testing.assert_allclose(np.einsum("ysx,sf,ft->ytx", fit.C, fit.U, fit.R), data)
    assert set(fit.provenance) == {"method", "seed", "passes", "version", "core_built_on"}


@pytest.mark.parametrize(("dtype", "rebuilt"), [("f4", "f4"), ("c8", "c8"), ("i2", "f8")])
def test_reconstruction_is_lazy_and_labelled_like_the_data(dtype, rebuilt):
    data = cube(dtype=dtype)
    data.encoding = {"dtype": "int16", "scale_factor": 0.01}
    approximation = dcur.cur(data, 3, dim="time").reconstruct()
    assert approximation.chunks is not None
    assert approximation.dtype == approximation.values.dtype == rebuilt
    assert not approximation.encoding
    xr.testing.assert_identical(approximation.copy(data=data.values), data)


def test_building_results_reads_nothing():
    source = Counted(cube(0.1).values, (4, 5, 6))
    dcur.slab_norms(source.lazy), dcur.fiber_norms(source.lazy, dim=1)
    assert source.passes == 0
    fit = dcur.cur(source.lazy, 3, dim=1)
    before = source.passes
    fit.reconstruct(), fit.C, fit.U, fit.R, fit.selected, repr(fit)
    fit.predict_slabs(np.ones(3)), fit.predict_fibers(source.lazy)
    assert source.passes == before


@pytest.mark.parametrize("chunks", [(4, 14, 6), (4, 3, 6)])
def test_measure_error_takes_one_pass(chunks):
    source = Counted(cube(0.1).values, chunks)
    fit = dcur.cur(source.lazy, 3, dim=1, method="norm")
    before = source.passes
    assert fit.error is None
    error = fit.measure_error(source.lazy)
    assert source.passes == pytest.approx(before + 1)
    assert error == pytest.approx(relative_error(source.array, fit.reconstruct()))


def test_measure_error_aligns_or_refuses():
    data = cube(0.1)
    fit = dcur.cur(data, 3, dim="time")
    assert fit.measure_error(data.transpose()) == pytest.approx(fit.error)
    for other, message in [
        (data.isel(y=slice(None, None, -1)), "labels"),
        (data[1:], "shape"),
        (data.rename(x="lon"), "dimensions"),
    ]:
        with pytest.raises(dcur.InputError, match=message):
            fit.measure_error(other)
    with pytest.raises(dcur.InputError, match="where the fit has none"):
        dcur.cur(data.where(data.depth > 0), 3, dim="time").measure_error(data)


def test_a_coordinate_that_is_no_index_counts_as_labels():
    wavelengths = ("band", np.linspace(400, 900, 12))
    data = xr.DataArray(low_rank((30, 12), 3), {"wavelength": wavelengths}, ("pixel", "band"))
    fit, reversed_ = dcur.cur(data, 3), data.sortby("wavelength", ascending=False)
    with pytest.raises(dcur.InputError, match="'wavelength'"):
        fit.measure_error(reversed_)
    xr.testing.assert_allclose(fit.predict_fibers(reversed_), data)


def test_estimates_cover_the_true_error():
    values = low_rank((300, 80), 6, noise=0.2)
    fit = dcur.cur(values, 6)
    estimates = [fit.estimate_error(values, 500, seed=seed) for seed in range(100)]
    assert 88 <= sum(e.low <= fit.error <= e.high for e in estimates) <= 100
    assert max(e.high / e.low for e in estimates) < 1.5


def test_an_estimate_reads_only_the_chunks_that_it_samples():
    values = low_rank((300, 80), 6, noise=0.2)
    source = Counted(values, (10, 10))
    fit = dcur.cur(values, 6)
    assert fit.estimate_error(source.lazy, 20) == fit.estimate_error(values, 20)
    assert len(source.corners) <= 20


@pytest.mark.parametrize("axis", [0, 1, 2])
@pytest.mark.parametrize("factor", [1, 1e200, 1e-200, 1j])
def test_norms_equal_numpy(axis, factor):
    values = cube(0.1).values
    values[2, :, 3] = np.nan
    others = tuple(a for a in range(3) if a != axis)
    data = da.from_array(values * factor, (4, 5, 6))
    slabs = np.sqrt(np.nansum(values**2, others)) * abs(factor)
    fibers = np.sqrt(np.nansum(values**2, axis)) * abs(factor)
    fibers[np.isnan(values).all(axis)] = np.nan
    np.testing.assert_allclose(dcur.slab_norms(data, dim=axis), slabs)
    np.testing.assert_allclose(dcur.fiber_norms(data, dim=axis), fibers)


def test_norms_are_labelled():
    data = cube()
    assert dcur.slab_norms(data, dim="time").indexes["time"].equals(data.indexes["time"])
    xr.testing.assert_equal(dcur.fiber_norms(data, dim="time").depth, data.depth)


def test_predict_slabs_from_every_form_of_values():
    data = cube()
    fit = dcur.cur(data[:, :9].chunk(y=4), 3, dim="time")
    later = data[:, 9:]
    sensors = later.isel({d: xr.Variable("fiber", fit.indices[d]) for d in ("y", "x")})
    for values in (later, later.chunk(x=5), later.transpose(), later[::-1], sensors):
        xr.testing.assert_allclose(fit.predict_slabs(values), later)
    for values in (later.values, sensors.transpose("fiber", ...).values):
        np.testing.assert_allclose(fit.predict_slabs(values), later)
    for values in (later[:, 0], later[:, 0].values, sensors.isel(time=0).values):
        np.testing.assert_allclose(fit.predict_slabs(values), later[:, 0])
    for values in (np.ones(4), sensors.isel(fiber=[0, 1]), later.assign_coords(y=later.y + 99)):
        with pytest.raises(dcur.InputError):
            fit.predict_slabs(values)


def test_noise_gives_the_ridge_prediction():
    values = low_rank((80, 30), 9, noise=0.3, dtype=complex)
    fit = dcur.cur(values[:, :20], 6)
    R, new = fit.R.values, values[fit.indices["dim_0"], 20:]
    ridge = R.conj().T @ np.linalg.solve(R @ R.conj().T + 20 * 0.7**2 * np.eye(6), new)
    np.testing.assert_allclose(fit.predict_slabs(new, noise=0.7), fit.reconstruct().values @ ridge)


def test_predict_fibers_from_every_form_of_values():
    data = cube()
    fit = dcur.cur(data[:5], 3, dim="time")
    rest, at = data[5:], fit.indices["time"]
    bands = rest.isel(time=xr.Variable("slab", at))
    for values in (rest, rest.chunk(time=4), rest[:, at], rest[:, at[::-1]], bands):
        xr.testing.assert_allclose(fit.predict_fibers(values), rest)
    for values in (rest.values, bands.values):
        np.testing.assert_allclose(fit.predict_fibers(values), rest)
    np.testing.assert_allclose(fit.predict_fibers(bands.values[0, :, 0]), rest[0, :, 0])
    for values in (np.ones(4), bands.isel(slab=[2, 1, 0]), rest[:, at[:2]]):
        with pytest.raises(dcur.InputError):
            fit.predict_fibers(values)


def test_predictions_keep_their_digits_when_the_core_is_ill_conditioned():
    hilbert = 1 / (np.arange(1, 2001)[:, None] + np.arange(300))
    with short_blocks(hilbert):
        fit = dcur.cur(hilbert, 24)
    assert relative_error(hilbert, fit.reconstruct()) < 1e-12
    assert relative_error(hilbert, fit.predict_slabs(hilbert)) < 1e-12


def test_repr_names_labels_error_and_compression():
    fit = dcur.cur(cube(0.1), 3, dim="time")
    text = repr(fit)
    assert str(fit.selected["time"][0])[:10] in text
    assert f"{fit.error:.4g} (best possible at this rank: {fit.svd_error:.4g})" in text
    assert fit.compression == pytest.approx(9 * 14 * 11 / (99 * 3 + 9 + 3 * 14))
