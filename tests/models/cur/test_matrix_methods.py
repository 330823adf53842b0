"""Greedy-CUR, cross and maxvol against their literal rules, and on awkward data."""

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import dcur
from benchmarks.few_entries import paper_matrix, spectral_ratio
from tests.awkward import AWKWARD, CHUNKINGS, ocean
from tests.examples import MATRIX_METHODS, normal, tucker_tensor
from tests.support import (
    Counted,
    low_rank,
    optimal_error,
    picks,
    relative_error,
    svd_error,
    unfolded,
)

every_method = pytest.mark.parametrize("method", MATRIX_METHODS)
HILBERT = 1 / (np.arange(1, 1501)[:, None] + np.arange(400))


def add_row(C, chosen):
    """The paper's Algorithm 1."""

    def norm(i):
        rows = [*chosen, i]
        return np.linalg.norm(np.delete(C, rows, axis=0) @ np.linalg.pinv(C[rows]))

    return [*chosen, min(set(range(len(C))) - set(chosen), key=norm)]


def literal_greedy(A, k):
    rows, columns = add_row(A[:, [0]], []), [0]
    while len(rows) < k:
        columns = add_row(A[rows].T, columns)
        rows = add_row(A[:, columns], rows)
    return rows, columns


def literal_cross(A, k):
    rows, columns, j = [], [], 0
    for _ in range(k):
        i = np.abs(A[:, j]).argmax()
        rows, columns, row = [*rows, i], [*columns, j], np.abs(A[i])
        A = A - np.outer(A[:, j], A[i]) / A[i, j]
        row[columns] = -1
        j = row.argmax()
    return rows, columns


@pytest.mark.parametrize(("method", "rule"), [("greedy", literal_greedy), ("cross", literal_cross)])
@given(seed=st.integers(0, 10**6), k=st.integers(1, 7), dtype=st.sampled_from([float, complex]))
def test_picks_are_those_of_the_literal_rule(method, rule, seed, k, dtype):
    A = normal(np.random.default_rng(seed), (19, 14), dtype)
    fit = dcur.cur(A, k, method=method)
    rows, columns = picks(fit)
    assert [rows.tolist(), columns.tolist()] == [sorted(side) for side in rule(A, k)]
    np.testing.assert_allclose(fit.U, np.linalg.inv(A[np.ix_(rows, columns)]), atol=1e-10)


@pytest.mark.parametrize("dtype", [float, complex])
def test_further_fibers_follow_the_literal_rule_too(dtype):
    A = normal(np.random.default_rng(0), (40, 20), dtype)
    rows, columns = literal_greedy(A, 3)
    while len(rows) < 8:
        rows = add_row(A[:, columns], rows)
    assert picks(dcur.cur(A, n_slabs=3, n_fibers=8, method="greedy"))[0].tolist() == sorted(rows)


@pytest.mark.parametrize("rank", [10, 20])
def test_greedy_beats_cross_on_the_papers_matrices(rank):
    greedy, cross = (
        np.mean([spectral_ratio(method, rank, seed) for seed in range(100)])
        for method in ("greedy", "cross")
    )
    assert greedy < 0.95 * cross


@given(seed=st.integers(0, 10**6), k=st.integers(1, 12), dtype=st.sampled_from([float, complex]))
def test_maxvol_leaves_no_large_coefficient(seed, k, dtype):
    A = low_rank((70, 50), 30, seed=seed, dtype=dtype, decay=0.7)
    rows, columns = picks(dcur.cur(A, k, method="maxvol"))
    inverse = np.linalg.inv(A[np.ix_(rows, columns)])
    assert max(np.abs(A[:, columns] @ inverse).max(), np.abs(inverse @ A[rows]).max()) < 1.02 + 1e-9


@every_method
@given(data=st.data(), dtype=st.sampled_from([float, complex]))
def test_exact_rank_is_recovered_whatever_the_order_and_chunks(method, data, dtype):
    shape = data.draw(st.lists(st.integers(4, 9), min_size=2, max_size=4))
    axis, rank = data.draw(st.integers(0, len(shape) - 1)), data.draw(st.integers(1, 4))
    values = low_rank(shape, rank, axis=axis, dtype=dtype)
    chunks = [data.draw(st.integers(3, length)) for length in shape]
    fit = dcur.cur(values, rank, dim=axis, method=method)
    lazy = dcur.cur(da.from_array(values, chunks), rank, dim=axis, method=method)
    np.testing.assert_array_equal(picks(fit), picks(lazy))
    assert lazy.C.chunks is not None
    np.testing.assert_array_equal(lazy.C, values.take(picks(fit)[1], axis))
    np.testing.assert_array_equal(lazy.R, unfolded(values, axis)[picks(fit)[0]])
    assert relative_error(values, lazy.reconstruct()) < 1e-12
    assert fit.error is None


def structured():
    base = low_rank((300, 200), 4)
    zero_first, noise_first, corner, blocks = base.copy(), base.copy(), base * 0, base * 0
    zero_first[:, :150] = zero_first[:30] = 0
    noise_first[:, 0] = 1e-15 * np.random.default_rng(1).standard_normal(300)
    corner[-6:, -6:] = base[:6, :6]
    for block in range(4):
        blocks[75 * block :, 50 * block :][:75, :50] = block + 1
    return {
        "zero first columns": zero_first,
        "first column of rounding": noise_first,
        "only a corner": corner,
        "blocks": blocks,
        "repeated columns": np.repeat(base[:, :4], 50, axis=1),
        "columns of very different size": base * np.logspace(-8, 8, 200),
    }


@every_method
@pytest.mark.parametrize("name", structured())
def test_structure_that_stalls_the_plain_rules(method, name):
    values = structured()[name]
    assert relative_error(values, dcur.cur(values, 4, method=method).reconstruct()) < 1e-11


@every_method
@pytest.mark.parametrize("kernel", [lambda x, y: np.exp(-abs(x - y)), np.minimum])
def test_pivots_do_not_creep_along_a_kink(method, kernel):
    x = np.linspace(0, 1, 500)
    values = kernel(x[:, None], x)
    fit, lazy = (dcur.cur(data, 10, method=method) for data in (values, da.from_array(values, 100)))
    np.testing.assert_array_equal(picks(fit), picks(lazy))
    assert fit.measure_error(values) < 10 * svd_error(values, 10)


@every_method
@pytest.mark.parametrize("seed", range(6))
def test_no_pivot_is_spent_on_rounding(method, seed):
    # Many of this unfolding's columns depend exactly on a few others.
    values = tucker_tensor((9, 8, 7, 6), (4, 4, 4, 4), seed).reshape(72, 42)
    assert dcur.cur(values.astype("f4"), 16, method=method).measure_error(values) < 1e-4


@every_method
@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("chunks", [None, (25, 5)])
def test_awkward_input(method, name, chunks):
    values = AWKWARD[name].view()
    values.flags.writeable = False
    data = values if chunks is None else da.from_array(values, chunks)
    bound = 1e-6 if "32" in name else 1e-12
    fit = dcur.cur(data, 5, method=method)
    assert [len(set(side)) for side in picks(fit)] == [5, 5]
    assert np.isfinite(fit.U).all()
    assert relative_error(values, fit.reconstruct()) < bound
    assert relative_error(values, dcur.cur(data, tol=1e-5, method=method).reconstruct()) < bound


@every_method
@pytest.mark.parametrize("shape", [(40, 7), (7, 40), (7, 7), (1, 5), (5, 1), (1, 1)])
@pytest.mark.parametrize("by_rank", [True, False])
def test_every_slab_or_fiber_chosen(method, shape, by_rank):
    values = np.random.default_rng(0).standard_normal(shape)
    fit = dcur.cur(values, method=method, **({"rank": min(shape)} if by_rank else {"tol": 1e-9}))
    assert relative_error(values, fit.reconstruct()) < 1e-13


@every_method
def test_empty_chunks_and_masked_arrays(method):
    masked = np.ma.masked_array(np.outer(np.arange(1, 61), np.arange(1, 13)) + 1)
    masked[4] = np.ma.masked
    for data in (masked, da.from_array(masked, ((30, 0, 30), (0, 5, 0, 7, 0)))):
        rebuilt = dcur.cur(data, 2, method=method).reconstruct()
        np.testing.assert_allclose(rebuilt, masked.astype(float).filled(np.nan))


@every_method
@pytest.mark.parametrize("chunks", [None, (100, 100)])
@pytest.mark.parametrize("tol", [1e-2, 1e-6, 1e-11])
def test_tol_is_met_with_a_rank_near_the_svds(method, chunks, tol):
    data = HILBERT if chunks is None else da.from_array(HILBERT, chunks)
    fit = dcur.cur(data, tol=tol, method=method)
    values = np.linalg.svd(np.linalg.qr(HILBERT, mode="r"), compute_uv=False)
    least = np.argmax(np.sqrt(np.cumsum(values[::-1] ** 2))[::-1] < tol * np.linalg.norm(values))
    assert fit.error is None
    assert fit.error_estimate.high <= tol
    assert relative_error(HILBERT, fit.reconstruct()) <= tol
    assert fit.U.shape[0] <= least + 5


@every_method
def test_tol_finds_a_block_that_the_pivots_never_lead_to(method):
    values = sp.block_diag([HILBERT[:300, :300], HILBERT[:200, :200] + 1]).toarray()
    assert relative_error(values, dcur.cur(values, tol=1e-4, method=method).reconstruct()) < 1e-4


@every_method
def test_a_tol_out_of_reach_is_refused(method):
    with pytest.raises(dcur.InputError, match=r"cannot be met.*rounding"):
        dcur.cur(HILBERT.astype("f4"), tol=1e-10, method=method)
    with pytest.raises(dcur.InputError, match=r"cannot be met.*threshold"):
        dcur.cur(HILBERT, tol=1e-8, threshold=1e-3, method=method)


@every_method
def test_threshold_gives_the_pseudo_skeleton(method):
    A = paper_matrix(0)
    fit = dcur.cur(A, 12, method=method, threshold=0.02)
    left, values, right = np.linalg.svd(A[np.ix_(*picks(fit))])
    kept = values > 0.02
    assert 0 < kept.sum() < 12
    np.testing.assert_allclose(fit.U, right[kept].T / values[kept] @ left[:, kept].T, atol=1e-10)


@every_method
@pytest.mark.parametrize(("c", "r"), [(5, 15), (15, 5)])
def test_unequal_counts_and_the_optimal_core(method, c, r):
    A = paper_matrix(1)
    fit = dcur.cur(A, n_slabs=c, n_fibers=r, method=method)
    np.testing.assert_allclose(fit.U, np.linalg.pinv(A[np.ix_(*picks(fit))]), atol=1e-10)
    assert fit.U.shape == (c, r)
    assert fit.measure_error(A) < dcur.cur(A, 5, method=method).measure_error(A)
    best = dcur.cur(A, n_slabs=c, n_fibers=r, method=method, core="optimal")
    assert best.error == pytest.approx(optimal_error(A, *picks(fit)))


@every_method
@pytest.mark.parametrize("chunks", CHUNKINGS)
@pytest.mark.parametrize("size", [{"rank": 6}, {"tol": 1e-8}, {"rank": 4, "core": "optimal"}])
def test_missing_fibers_and_slabs_are_left_out_and_stay_missing(method, chunks, size):
    field = ocean()
    fit = dcur.cur(field.copy(data=da.from_array(field.data, chunks)), dim=0, method=method, **size)
    np.testing.assert_allclose(fit.reconstruct(), field, atol=1e-10)
    assert not {0, 13} & set(fit.indices["time"])
    assert fit.R.notnull().any("time").all()


@every_method
def test_what_cannot_be_a_mask_is_refused(method):
    values = low_rank((400, 300), 3)
    for bad, kind in ((np.nan, "NaN"), (np.inf, "infinite")):
        values[7, 0] = bad
        for rank in (1, 3):
            with pytest.raises(dcur.InputError, match=rf"1 {kind} value in the part.*\(7, 0\)"):
                dcur.cur(da.from_array(values, 50), rank, method=method)
    with pytest.raises(dcur.InputError, match="NaN"):
        dcur.cur(np.full((9, 5), np.nan), 2, method=method)
    with pytest.raises(dcur.InputError, match="at most 18"):
        dcur.cur(ocean(), 19, dim=0, method=method)


@every_method
@pytest.mark.parametrize("chunks", [None, (20_000, 15_000)])
def test_sparse_data_stays_sparse(method, chunks):
    rng = np.random.default_rng(0)
    left, right = (sp.random_array((n, 3), density=0.02, rng=rng) for n in (40_000, 30_000))
    matrix = sp.csr_array(left @ right.T)
    data = matrix if chunks is None else da.from_array(matrix, chunks, asarray=False)
    fit = dcur.cur(data, 3, method=method)
    rows, columns = picks(fit)
    np.testing.assert_array_equal(fit.R.data.todense(), matrix[rows].toarray())
    np.testing.assert_array_equal(fit.C.compute().data.todense(), matrix[:, columns].toarray())
    assert np.linalg.matrix_rank(matrix[rows][:, columns].toarray()) == 3
    assert fit.error_estimate is None
    with pytest.raises(dcur.InputError, match="sparse"):
        dcur.cur(data, tol=0.1, method=method)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 2, "threshold": -1}, "0 or more"),
        ({"rank": 2, "threshold": 0.1, "core": "optimal"}, "intersection core"),
        ({"rank": 2, "threshold": 0.1, "method": "auto"}, "'greedy', 'cross', 'maxvol'"),
        ({"rank": 2, "method": "fstd"}, "dcur.fstd"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(dcur.InputError, match=message):
        dcur.cur(xr.DataArray(HILBERT), **({"method": "cross"} | options))


def test_a_limit_refuses_before_any_read():
    source = Counted(HILBERT, 100)
    with (
        dask.config.set({"dcur.limits.factor": "20 kB"}),
        pytest.raises(dcur.InputError) as refusal,
    ):
        dcur.cur(source.lazy, 5, method="greedy")
    assert "5 slabs of 1,500 values" in str(refusal.value)
    assert not source.corners


@every_method
@pytest.mark.parametrize(
    "kernel",
    [lambda d: np.log(abs(d) + 1e-3), lambda d: 1.0 * (d > 0), lambda d: np.exp(-d) * (d >= 0)],
    ids=["logarithm", "step", "causal"],
)
def test_the_search_does_not_creep_along_a_ridge_or_a_step(method, kernel):
    x = np.linspace(0, 1, 900)
    values, even = kernel(x[:, None] - x), np.arange(30, 900, 60)
    rebuilt = values[:, even] @ np.linalg.pinv(values[np.ix_(even + 1, even)]) @ values[even + 1]
    errors = [dcur.cur(values, 15, method=method, seed=s).measure_error(values) for s in range(3)]
    assert max(errors) < 2 * relative_error(values, rebuilt) < 0.9


def test_the_estimate_sees_a_nugget_on_the_diagonal():
    x = np.linspace(0, 1, 5000)
    kernel = dcur.from_function(lambda a, b: np.exp(-((a - b) ** 2)) + 0.1 * (a == b), [x, x])
    for seed in range(3):
        fit = dcur.cur(kernel, 6, method="cross", seed=seed)
        assert fit.error_estimate.value == pytest.approx(fit.measure_error(kernel), rel=0.2)
