"""Awkward input works with every method; bad input is refused with its cause."""

import tracemalloc

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import dcur
from tests.awkward import AWKWARD, BASE
from tests.support import Counted, low_rank, picks, relative_error, separate_blocks, short_blocks

METHODS = ["auto", "deim", "norm", "uniform", "linear_time", "leverage"]


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("chunks", [None, (25, 5)])
def test_awkward_input(name, method, chunks):
    values = AWKWARD[name].view()
    values.flags.writeable = False  # so any change to the caller's array fails
    with short_blocks(values, 4) if chunks is None else separate_blocks():
        data = values if chunks is None else da.from_array(values, chunks)
        fit = dcur.cur(data, 5, method=method)
    for side in picks(fit):
        assert len(set(side)) == len(side)
    assert np.isfinite(fit.U).all()
    error = relative_error(values, fit.reconstruct())
    assert fit.measure_error(values) == pytest.approx(error, abs=1e-6)
    assert fit.error is None or fit.error == pytest.approx(error, abs=1e-6)
    assert error < (0.6 if method == "linear_time" else 1e-6 if "32" in name else 1e-12)


@pytest.mark.parametrize("shape", [(40, 7), (7, 40), (7, 7), (1, 5), (5, 1), (1, 1)])
def test_every_slab_or_fiber_chosen(shape):
    values = np.random.default_rng(0).standard_normal(shape)
    assert relative_error(values, dcur.cur(values, min(shape)).reconstruct()) < 1e-13


def test_columns_of_very_different_size():
    values = low_rank((3000, 90), 8) * np.logspace(-8, 8, 90)
    fit = dcur.cur(values, 8)
    assert relative_error(values, fit.reconstruct()) < 1e-12


def test_numpy_input_is_not_copied():
    values = np.random.default_rng(0).random((600, 500, 32), np.float32)
    with dask.config.set({"dcur.blocks.smallest": "1 MiB", "num_workers": 2}):
        dcur.cur(values[:9], 2)
        tracemalloc.start()
        dcur.cur(values, 2)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
    assert peak < values.nbytes / 2


def test_empty_chunks_and_masked_arrays():
    data = da.from_array(BASE, ((30, 0, 30), (0, 5, 0, 7, 0)))
    with separate_blocks():
        assert relative_error(BASE, dcur.cur(data, 3).reconstruct()) < 1e-13
    masked = np.ma.masked_array(BASE.copy())
    masked[4] = 1e20
    masked[4] = np.ma.masked
    for data in (masked, da.from_array(masked, 20)):
        rebuilt = dcur.cur(data, 3).reconstruct().values
        np.testing.assert_allclose(rebuilt, masked.filled(np.nan), atol=1e-12)


def test_dataframe_keeps_its_labels():
    table = pd.DataFrame(BASE, [f"g{i}" for i in range(60)], list("abcdefghijkl"))
    fit = dcur.cur(table.rename_axis(index="gene").astype({"a": "Float64"}), 3, dim="gene")
    np.testing.assert_array_equal(fit.C, table.loc[fit.selected["gene"]])
    np.testing.assert_array_equal(fit.R.T, table[fit.selected["dim_1"]])


LEVELS = pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["group", "run"])


@pytest.mark.parametrize(
    ("index", "columns"),
    [
        (pd.Index(list("abcd"), name=0), pd.RangeIndex(4)),
        (pd.date_range("2020", periods=4, tz="Asia/Tokyo"), pd.RangeIndex(4)),
        (LEVELS, LEVELS),
    ],
)
def test_selected_labels_select_from_the_dataframe(index, columns):
    table = pd.DataFrame(BASE[:4, :4], index, columns)
    fit = dcur.cur(table, 2)
    np.testing.assert_array_equal(fit.R, table.loc[list(fit.selected[fit.dims[0]])])
    np.testing.assert_array_equal(fit.C, table[list(fit.selected[fit.dims[1]])])


def test_long_doubles_are_fitted_but_not_saved(tmp_path):
    fit = dcur.cur(BASE.astype(np.longdouble), 3)
    assert fit.error < 1e-13
    with pytest.raises(dcur.InputError, match="long doubles"):
        fit.save(tmp_path / "fit.zarr")


def test_a_vectorized_function_that_starts_with_an_integer_is_not_truncated():
    x = np.arange(6.0)
    f = np.vectorize(lambda x, y: 0 if x == y else 1 / (1 + x + y))
    expected = (1 - np.eye(6)) / (1 + x + x[:, None])
    np.testing.assert_array_equal(dcur.from_function(f, [x, x]), expected)
    assert f.otypes is None


def test_arrays_on_disk_stay_lazy(tmp_path):
    xr.Dataset({"v": (("a", "b"), BASE)}).to_netcdf(tmp_path / "v.nc")
    stored = zarr.create_array(tmp_path / "v.zarr", data=BASE, chunks=(20, 12))
    with xr.open_dataset(tmp_path / "v.nc") as dataset:
        for data in (dataset.v, stored):
            fit = dcur.cur(data, 3)
            assert fit.C.chunks is not None
            assert fit.error < 1e-13


def test_accessor_mirrors_the_functions():
    cube = xr.DataArray(BASE, dims=("pixel", "band"))
    assert cube.dcur.cur(2, dim="pixel").error == dcur.cur(cube, 2, dim="pixel").error
    assert cube.dcur.cx(2).error == dcur.cx(cube, 2).error
    xr.testing.assert_identical(cube.dcur.slab_norms(dim=0), dcur.slab_norms(cube, dim=0))
    xr.testing.assert_identical(cube.dcur.fiber_norms(), dcur.fiber_norms(cube))
    xr.testing.assert_identical(cube.dcur.leverage_scores(2), dcur.leverage_scores(cube, 2))


LAZY = da.from_array(BASE, 20)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (BASE, {"rank": 0}, "rank=0"),
        (BASE, {"rank": 2.5}, "whole number"),
        (BASE, {"rank": True}, "whole number"),
        (BASE, {"rank": 13}, "at most 12"),
        (BASE, {}, "Give a rank, or tol"),
        (BASE, {"rank": 2, "tol": 0.1}, "either tol"),
        (BASE, {"tol": 0}, "above 0"),
        (BASE, {"tol": float("nan")}, "above 0"),
        (BASE, {"n_fibers": 61}, "at most 60"),
        (BASE, {"rank": 2, "dim": "band"}, "'dim_0', 'dim_1'"),
        (BASE, {"rank": 2, "dim": 2}, "0 to 1"),
        (BASE, {"rank": 2, "method": "svd"}, "'auto'"),
        (BASE, {"rank": 2, "core": "best"}, "'optimal'"),
        (BASE, {"rank": 2, "seed": -1}, "seed"),
        (BASE, {"rank": 2, "n_trials": 3}, "use 'leverage'"),
        (BASE, {"tol": 0.1, "method": "norm"}, "tol does not apply"),
        (BASE, {"n_slabs": 3, "method": "leverage"}, "Give a rank"),
        (LAZY[LAZY[:, 0] > 0], {"rank": 2}, "compute_chunk_sizes"),
        (np.zeros((0, 4)), {"rank": 1}, "empty"),
        (np.ones(4), {"rank": 1}, "at least 2 dimensions"),
        (np.array([["a", "b"]]), {"rank": 1}, "not numeric"),
        (np.zeros((2, 2), "M8[s]"), {"rank": 1}, "not numeric"),
        ([[1, 2], [3]], {"rank": 1}, "rectangular"),
        (pd.DataFrame({"id": ["a"], "x": [1]}), {"rank": 1}, "'id'"),
        ("cube.zarr", {"rank": 1}, "dcur.open"),
        (xr.Dataset({"u": ("x", [1]), "v": ("y", [1])}), {"rank": 1}, "'u', 'v'"),
        (xr.DataArray(BASE, dims=("fiber", "t")), {"rank": 1}, "Rename"),
    ],
)
def test_bad_input_names_the_cause(data, options, message):
    with pytest.raises(dcur.InputError, match=message):
        dcur.cur(data, **options)


def test_a_limit_refuses_before_any_read():
    source = Counted(BASE, 20)
    with dask.config.set({"dcur.limits.summary": 100}), pytest.raises(dcur.InputError) as refusal:
        dcur.cur(source.lazy, 3)
    assert "dcur.limits.summary" in str(refusal.value)
    assert source.passes == 0


@pytest.mark.parametrize(
    "call",
    [
        *(lambda data, m=method: dcur.cur(data, 8, method=m) for method in METHODS),
        lambda data: dcur.cur(data, tol=0.1),
        lambda data: dcur.cx(data, 8),
        lambda data: dcur.leverage_scores(data, 8),
        lambda data: dcur.complete(data, 8),
    ],
)
def test_fibers_too_long_to_hold_are_refused_before_any_read(call):
    source = Counted(np.broadcast_to(np.float32(1), (50, 10**10)), (50, 10**8))
    with pytest.raises(dcur.InputError, match=r"10,000,000,000 weights.*dcur\.limits\.factor"):
        call(source.lazy)
    assert source.passes == 0
