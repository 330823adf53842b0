import contextlib
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sparse
import xarray as xr

import dcur
from tests.support import optimal_error, picks, relative_error, separate_blocks

METHODS = ["auto", "deim", "norm", "uniform", "linear_time", "leverage"]
MATRIX = sp.random_array((90, 70), density=0.1, rng=0, format="csr")
DENSE = MATRIX.toarray()


def chunked(convert, chunks, meta):
    return da.from_array(DENSE, chunks).map_blocks(convert, meta=meta)


FORMS = {
    "csr array": lambda: MATRIX,
    "csc matrix": lambda: sp.csc_matrix(MATRIX),
    "coo with repeats": lambda: sp.coo_array(
        (np.tile(MATRIX.data / 2, 2), np.tile(MATRIX.tocoo().coords, 2)), MATRIX.shape
    ),
    "pydata": lambda: sparse.COO.from_numpy(DENSE),
    "data frame": lambda: pd.DataFrame(DENSE).astype(pd.SparseDtype(float, 0)),
    "dask of scipy": lambda: chunked(sp.csr_matrix, (40, 30), sp.csr_matrix((0, 0))),
    "dask of pydata": lambda: chunked(sparse.COO, (40, 70), sparse.zeros((0, 0))),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("method", METHODS)
def test_sparse_input_stays_sparse_and_gives_the_dense_answer(form, method):
    data = FORMS[form]()
    with separate_blocks() if "dask" in form else contextlib.nullcontext():
        fit = dcur.cur(data, 3, method=method)
    rows, columns = picks(fit)
    C, R = fit.C.compute().data, fit.R.data
    assert (fit.C.chunks is not None) == ("dask" in form)
    assert isinstance(C, sparse.COO)
    assert isinstance(R, sparse.COO)
    np.testing.assert_array_equal(C.todense(), DENSE[:, columns])
    np.testing.assert_array_equal(R.todense(), DENSE[rows])
    error = relative_error(DENSE, fit.reconstruct())
    assert fit.measure_error(data) == fit.estimate_error(data).value == pytest.approx(error)
    if method == "auto":
        assert fit.error == pytest.approx(optimal_error(DENSE, rows, columns))
    else:
        expected = dcur.cur(DENSE, 3, method=method)
        np.testing.assert_allclose(fit.reconstruct(), expected.reconstruct(), atol=1e-8)


@pytest.mark.parametrize("form", ["csr array", "dask of scipy"])
def test_norms_scores_and_predictions(form):
    data = FORMS[form]()
    np.testing.assert_allclose(dcur.slab_norms(data), np.linalg.norm(DENSE, axis=0))
    np.testing.assert_allclose(dcur.fiber_norms(data), np.linalg.norm(DENSE, axis=1))
    xr.testing.assert_allclose(dcur.leverage_scores(data, 3), dcur.leverage_scores(DENSE, 3))
    fit = dcur.cur(data, 3, dim=0)
    np.testing.assert_allclose(fit.predict_slabs(data), fit.reconstruct(), atol=1e-12)
    np.testing.assert_allclose(fit.predict_fibers(data), fit.reconstruct(), atol=1e-12)


@pytest.mark.parametrize("form", ["csr array", "dask of scipy"])
def test_the_store_is_sparse_too(form, tmp_path):
    fit = dcur.cur(FORMS[form](), 4)
    fit.save(tmp_path / "fit.zarr")
    loaded, plain = dcur.load(tmp_path / "fit.zarr"), xr.open_zarr(tmp_path / "fit.zarr")
    assert (plain.C_data.size, plain.R_data.size) == (loaded.C.data.nnz, fit.R.data.nnz)
    np.testing.assert_array_equal(loaded.C.data.todense(), DENSE[:, picks(fit)[1]])
    np.testing.assert_array_equal(loaded.reconstruct(), fit.reconstruct())


@pytest.mark.parametrize("dtype", [complex, bool, np.int8, np.float32])
@pytest.mark.parametrize("shape", [(300, 40), (1500, 1400)])
def test_exact_rank_sparse_data(dtype, shape):
    groups = [np.random.default_rng(n).integers(12, size=n) for n in shape]
    values = ((groups[0][:, None] == groups[1]) & (groups[1] < 3)).astype(dtype)
    data = sp.csr_array(values * 1j if dtype is complex else values)
    fit = dcur.cur(data, 5)
    assert max(fit.error, fit.measure_error(data)) < 1e-12


def test_sparse_tensor_and_all_zeros():
    values = np.stack([DENSE[:20], DENSE[20:40], DENSE[40:60]])
    fit = dcur.cur(sparse.COO.from_numpy(values), 4, dim=1)
    assert fit.error == pytest.approx(relative_error(values, fit.reconstruct()))
    for shape in [(30, 20), (1500, 1400)]:
        assert dcur.cur(sp.csr_array(shape), 2).error == 0


def test_a_fill_value_other_than_zero_is_refused():
    with pytest.raises(dcur.InputError, match="fill value"):
        dcur.cur(sparse.COO.from_numpy(DENSE + 1, fill_value=1), 2)


@pytest.mark.parametrize("method", ["auto", "norm", "leverage"])
def test_memory_follows_the_non_zeros(method):
    data = sp.random_array((40_000, 20_000), density=1e-4, rng=0, format="csr")  # dense: 6.4 GB
    tracemalloc.start()
    dcur.cur(data, 3, method=method).measure_error(data)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 200e6
