"""Each method against a plain statement of its paper."""

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse.linalg
import xarray as xr
from numpy.linalg import pinv

import dcur
from tests.support import low_rank, picks, relative_error, separate_blocks, unfolded

SHAPE, AXIS = (9, 14, 8), 1


@pytest.fixture(params=[(float, (4, 14, 8)), (complex, (4, 5, 3))], ids=["real", "complex, split"])
def case(request):
    dtype, chunks = request.param
    values = low_rank(SHAPE, 5, noise=0.2, axis=AXIS, dtype=dtype, decay=0.7)
    with separate_blocks():
        yield da.from_array(values, chunks), unfolded(values, AXIS)


def as_drawn(fit, p, q):
    """The indices with their repeats, and the paper's D_C and D_R."""
    rows, columns = picks(fit)
    rows = np.repeat(rows, fit.provenance["fiber_draws"])
    columns = np.repeat(columns, fit.provenance["slab_draws"])
    D_C = np.diag(1 / np.sqrt(len(columns) * p[columns] / p.sum()))
    return rows, columns, D_C, np.diag(1 / np.sqrt(len(rows) * q[rows] / q.sum()))


def energies(A):
    return (abs(A) ** 2).sum(axis=0), (abs(A) ** 2).sum(axis=1)


def assert_rebuilds(fit, expected):
    np.testing.assert_allclose(unfolded(fit.reconstruct(), AXIS), expected, atol=1e-9)


@pytest.mark.parametrize("how", ["norm", "uniform", "weights", "slab weights"])
def test_tensor_cur(case, how):
    data, A = case
    p, q = energies(A) if how == "norm" else (np.ones(14), np.ones(72))
    options = {"method": "norm" if how == "norm" else "uniform"}
    if "weights" in how:
        p = options["slab_weights"] = np.arange(14.0)
    if how == "weights":
        q = np.arange(72.0) % 5
        options["fiber_weights"] = xr.DataArray(q.reshape(9, 8), dims=("dim_0", "dim_2")).T.chunk(3)
    fit = dcur.cur(data, dim=AXIS, n_slabs=9, n_fibers=40, **options)
    rows, columns, D_C, D_R = as_drawn(fit, p, q)
    assert (len(columns), len(rows)) == (9, 40)
    U = D_C @ pinv(D_R @ A[rows][:, columns] @ D_C, rcond=1e-10) @ D_R
    assert_rebuilds(fit, A[:, columns] @ U @ A[rows])


def test_linear_time(case):
    data, A = case
    fit = dcur.cur(data, 3, dim=AXIS, method="linear_time", n_slabs=10, n_fibers=50)
    rows, columns, D_C, D_R = as_drawn(fit, *energies(A))
    _, sigma, Yh = np.linalg.svd(A[:, columns] @ D_C)
    Phi = Yh[:3].conj().T @ np.diag(sigma[:3] ** -2.0) @ Yh[:3]
    U = D_C @ Phi @ (D_R @ A[rows][:, columns] @ D_C).conj().T @ D_R
    assert_rebuilds(fit, A[:, columns] @ U @ A[rows])
    assert fit.error == pytest.approx(relative_error(A, A[:, columns] @ U @ A[rows]))


def test_sample_sizes_from_epsilon_and_delta(case):
    fit = dcur.cur(case[0], 2, dim=AXIS, method="linear_time", epsilon=0.05, delta=0.2)
    assert sum(fit.provenance["slab_draws"]) == np.ceil(
        8 * (1 + np.sqrt(8 * np.log(10))) ** 2 / 0.05**4
    )
    assert sum(fit.provenance["fiber_draws"]) == pytest.approx(8 / 0.01**2, abs=1)


@pytest.mark.parametrize("method", ["norm", "uniform", "linear_time", "leverage", "deim"])
def test_optimal_core(case, method):
    data, A = case
    fit = dcur.cur(data, 2, dim=AXIS, method=method, core="optimal")
    rows, columns = picks(fit)
    np.testing.assert_allclose(fit.U, pinv(A[:, columns]) @ A @ pinv(A[rows]), atol=1e-10)
    assert fit.error == pytest.approx(relative_error(data, fit.reconstruct()))


@pytest.mark.parametrize("options", [{"method": "deim"}, {"method": "leverage", "sample": False}])
def test_intersection_core(case, options):
    data, A = case
    fit = dcur.cur(data, 2, dim=AXIS, core="intersection", **options)
    rows, columns = picks(fit)
    np.testing.assert_allclose(fit.U, pinv(A[rows][:, columns]), atol=1e-10)


def scores(A, k):
    left, _, right = np.linalg.svd(A, full_matrices=False)
    return (abs(right[:k]) ** 2).mean(axis=0), (abs(left[:, :k]) ** 2).mean(axis=1)


def test_leverage_scores_and_their_top(case):
    data, A = case
    of_slabs, of_fibers = scores(A, 3)
    found = dcur.leverage_scores(data, 3, dim=AXIS)
    assert found.fibers.chunks is not None
    np.testing.assert_allclose(found.slabs, of_slabs, atol=1e-7)
    np.testing.assert_allclose(found.fibers, of_fibers.reshape(9, 8), atol=1e-7)
    fit = dcur.cur(data, 3, dim=AXIS, method="leverage", sample=False, n_slabs=4, n_fibers=6)
    np.testing.assert_equal(
        picks(fit), (np.sort(of_fibers.argsort()[-6:]), np.sort(of_slabs.argsort()[-4:]))
    )


@pytest.mark.parametrize("shape", [(30, 1500), (1400, 1300)])
@pytest.mark.parametrize("dtype", [float, complex])
def test_leverage_scores_of_wide_and_large_matrices(shape, dtype):
    A = low_rank(shape, 10, noise=0.3, decay=0.8, dtype=dtype)
    right, values, _ = scipy.sparse.linalg.svds(A.conj().T, 4, rng=0)
    found = dcur.leverage_scores(A, 4)
    np.testing.assert_allclose(found.slabs, (abs(right) ** 2).mean(axis=1), atol=1e-9)
    np.testing.assert_allclose(found.fibers, (abs(A @ right / values) ** 2).mean(axis=1), atol=1e-9)


def test_deim_takes_the_pivots_of_lu():
    A = low_rank((200, 40), 12, noise=0.1, decay=0.8)
    left, _, right = np.linalg.svd(A, full_matrices=False)
    pivots = [scipy.linalg.lu(v[:, :6], p_indices=True)[0].argsort()[:6] for v in (left, right.T)]
    with separate_blocks():
        fit = dcur.cur(da.from_array(A, (30, 15)), 6, method="deim")
    np.testing.assert_equal(picks(fit), np.sort(pivots))


@pytest.mark.parametrize("method", ["auto", "deim", "leverage"])
def test_cx(case, method, tmp_path):
    data, A = case
    fit = dcur.cx(data, 2, dim=AXIS, method=method)
    C = A[:, fit.indices["dim_1"]]
    np.testing.assert_allclose(fit.X, pinv(C) @ A, atol=1e-10)
    assert fit.error == pytest.approx(relative_error(A, C @ pinv(C) @ A))
    fit.save(tmp_path / "cx.zarr")
    loaded = dcur.load(tmp_path / "cx.zarr")
    xr.testing.assert_identical(loaded.X, fit.X)
    assert_rebuilds(loaded, C @ pinv(C) @ A)


def test_cx_auto_finds_the_best_pair(case):
    data, A = case
    pairs = [A[:, [i, j]] for i in range(14) for j in range(i)]
    best = min(relative_error(A, C @ pinv(C) @ A) for C in pairs)
    assert dcur.cx(data, 2, dim=AXIS).error == pytest.approx(best, 0.01)


@pytest.mark.parametrize("decompose", [dcur.cur, dcur.cx])
def test_more_trials_are_never_worse_and_sometimes_better(decompose):
    A = low_rank((80, 60), 8, noise=0.1)
    errors = [decompose(A, 2, method="leverage", n_trials=n).error for n in (1, 3, 20)]
    assert errors[0] + 1e-12 >= errors[1] >= errors[2] - 1e-12
    assert errors[2] < 0.95 * errors[0]
