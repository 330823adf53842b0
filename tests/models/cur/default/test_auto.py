import dask
import dask.array as da
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import dcur
from tests.support import (
    Counted,
    low_rank,
    optimal_error,
    picks,
    relative_error,
    separate_blocks,
    short_blocks,
    svd_error,
    unfolded,
)

# Shapes and chunks that take each route: Gram, transposed Gram, sketch, and sketch of split rows.
ROUTES = {
    "tall": ((3000, 60), (700, 60)),
    "wide": ((50, 2500), (50, 600)),
    "split": ((900, 80), (250, 30)),
    "wide, split": ((40, 900), (15, 250)),
    "large": ((1400, 1350), (500, 1350)),
    "large, split": ((1400, 1350), (500, 400)),
}
SCALED_DOWN = {
    **ROUTES,
    "large": ((420, 400), (150, 400)),
    "large, split": ((420, 400), (150, 120)),
}
full_size_routes = pytest.mark.parametrize(("shape", "chunks"), ROUTES.values(), ids=ROUTES)
HILBERT = 1 / (np.arange(1, 2001)[:, None] + np.arange(300))


@pytest.fixture(autouse=True)
def _separate_blocks():
    with separate_blocks():
        yield


@pytest.fixture
def _early_sketch(monkeypatch):
    monkeypatch.setattr("dcur.passes.routes.MOST_GRAM_COLUMNS", 256)


def routes(test):
    """Run a test on every route, with the limit on Gram matrices lowered to suit small data."""
    each = pytest.mark.parametrize(("shape", "chunks"), SCALED_DOWN.values(), ids=SCALED_DOWN)
    return each(pytest.mark.usefixtures("_early_sketch")(test))


@st.composite
def chunked_tensors(draw):
    shape = draw(st.lists(st.integers(1, 9), min_size=2, max_size=4))
    axis = draw(st.integers(0, len(shape) - 1))
    cuts = [sorted(draw(st.sets(st.integers(1, n), max_size=2)) | {0, n}) for n in shape]
    dtype = draw(st.sampled_from([np.float64, np.float32, np.complex128, np.int16]))
    most = min(shape[axis], np.prod(shape) // shape[axis])
    seed, true_rank = draw(st.integers(0, 99)), draw(st.integers(1, 6))
    noise = draw(st.sampled_from([0, 0.1]))
    values = low_rank(shape, true_rank, noise=noise, axis=axis, seed=seed, dtype=dtype)
    return values, tuple(tuple(np.diff(c).tolist()) for c in cuts), axis, draw(st.integers(1, most))


@given(chunked_tensors())
def test_any_tensor_gives_actual_slabs_and_fibers_and_its_true_error(case):
    values, chunks, axis, rank = case
    fit = dcur.cur(da.from_array(values, chunks), rank, dim=axis)
    rows, columns = picks(fit)
    assert len(set(rows)) == len(set(columns)) == rank
    assert fit.C.dtype == fit.R.dtype == values.dtype
    np.testing.assert_array_equal(fit.C, values.take(columns, axis))
    np.testing.assert_array_equal(fit.R, unfolded(values, axis)[rows])
    assert fit.error == pytest.approx(relative_error(values, fit.reconstruct()), 1e-3, abs=1e-6)
    assert fit.error == pytest.approx(fit.measure_error(values), 1e-6, abs=1e-12)


@routes
@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_core_is_optimal_and_the_choice_beats_pivoted_qr(shape, chunks, dtype):
    values = low_rank(shape, 20, noise=0.05, decay=0.8, dtype=dtype)
    fit = dcur.cur(da.from_array(values, chunks), 8)
    A = unfolded(values)
    assert fit.error == pytest.approx(optimal_error(A, *picks(fit)), 1e-4)
    assert relative_error(A, fit.C.values @ fit.U.values @ fit.R.values) == pytest.approx(
        fit.error, 1e-4
    )
    columns = scipy.linalg.qr(A, pivoting=True, mode="r")[1][:8]
    rows = scipy.linalg.qr(A[:, columns].T, pivoting=True, mode="r")[1][:8]
    assert fit.error < optimal_error(A, rows, columns)


@routes
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("rank", [5, 9])
def test_exact_rank_comes_back_to_rounding(shape, chunks, dtype, rank):
    values = low_rank(shape, 5, dtype=dtype)
    fit = dcur.cur(da.from_array(values, chunks), rank)
    assert fit.error < 1e-13
    assert relative_error(values, fit.reconstruct()) < 1e-13
    assert relative_error(values, fit.C.values @ fit.U.values @ fit.R.values) < 1e-11
    assert [len(set(side)) for side in picks(fit)] == [rank, rank]


@routes
def test_exact_rank_integers_come_back_to_rounding(shape, chunks):
    rng = np.random.default_rng(0)
    values = (rng.integers(9, size=(shape[0], 3)) @ rng.integers(9, size=(3, shape[1]))).astype(
        "u1"
    )
    fit = dcur.cur(da.from_array(values, chunks), 3)
    assert max(fit.error, relative_error(values, fit.reconstruct())) < 1e-13


@full_size_routes
@pytest.mark.parametrize("noise", [1e-4, 1e-9])
def test_small_errors_are_reported_truly(shape, chunks, noise):
    values = low_rank(shape, 6, noise=noise)
    fit = dcur.cur(da.from_array(values, chunks), 6)
    assert fit.error == pytest.approx(relative_error(values, fit.reconstruct()), 1e-3)
    assert fit.error < 3 * noise


@pytest.mark.parametrize("noise", [0.2, 0.02, 0.012, 1e-3])
@pytest.mark.parametrize("width", [128, 64], ids=["gram", "projection"])
@pytest.mark.parametrize("repeats", ["none", "rows", "values"])
def test_float32_arithmetic_reports_the_error_truly(noise, width, repeats, monkeypatch):
    monkeypatch.setattr("dcur.passes.routes.LARGE_ENTRIES", 0)
    values = low_rank((40_000, 128), 6, noise=noise, dtype=np.float32)
    # Equal terms make float32 sums round the same way every time.
    if repeats == "rows":
        values[:15_000] = values[20_000:35_000] = values[0]
    if repeats == "values":
        values[np.arange(40_000) % 20_000 < 15_000] = 2.7
    fit = dcur.cur(da.from_array(values, (20_000, width)), 6)
    assert fit.error == pytest.approx(relative_error(values, fit.reconstruct()), 2.5e-3)


def test_smaller_data_is_summarised_in_double_precision():
    values = low_rank((40_000, 128), 6, noise=0.1, dtype=np.float32)
    fit = dcur.cur(da.from_array(values, (20_000, -1)), 6)
    assert fit.error == pytest.approx(optimal_error(unfolded(values), *picks(fit)), 1e-10)
    assert fit.svd_error == pytest.approx(svd_error(unfolded(values), 6), 1e-10)


@full_size_routes
def test_passes(shape, chunks):
    source = Counted(low_rank(shape, 5, noise=0.1), chunks)
    fit = dcur.cur(source.lazy, 5)
    assert fit.error is not None
    assert source.passes <= (1 if chunks[1] == shape[1] < 1000 else 4)
    assert fit.provenance["passes"] == pytest.approx(source.passes, abs=0.3)


@pytest.mark.parametrize("options", [{"rank": 4}, {"tol": 1e-10}])
def test_one_pass_also_where_a_gram_matrix_is_not_precise_enough(options):
    source = Counted(low_rank((6000, 1000), 4), (3000, -1))
    assert dcur.cur(source.lazy, **options).error < 1e-13
    assert source.passes == 1


def test_a_panel_of_wide_chunks_is_read_twice_in_all():
    values = low_rank((2600, 4500), 5, noise=0.1, dtype=np.float32)
    values[7] = values[:, 4000] = np.nan
    source = Counted(values, (1300, 1500))
    with dask.config.set({"dcur.blocks.largest": "100 MB"}):
        fit = dcur.cur(source.lazy, 5)
    assert source.passes == 2
    assert fit.error == pytest.approx(relative_error(values, fit.reconstruct()), 1e-3)
    assert fit.error < 0.2


def test_chunks_that_split_dim_are_joined_when_small():
    source = Counted(low_rank((30, 20, 12), 4, noise=0.1), (30, 20, 1))
    with dask.config.set({"dcur.blocks.largest": "1 MB"}):
        dcur.cur(source.lazy, 4)
    assert source.passes == 1


@pytest.mark.parametrize("chunks", [None, (500, 300), (700, 100)])
@pytest.mark.parametrize("transpose", [False, True])
def test_hilbert_meets_a_tight_tol_with_few_slabs(chunks, transpose):
    data = HILBERT if chunks is None else da.from_array(HILBERT, chunks)
    with short_blocks(HILBERT) if chunks is None else separate_blocks():
        fit = dcur.cur(data, tol=1e-10, dim=int(not transpose))
    assert relative_error(HILBERT, fit.reconstruct()) <= 1e-10
    assert fit.C.sizes["slab"] <= 22


@routes
def test_tol_is_met_with_about_the_least_rank(shape, chunks):
    values = low_rank(shape, 30, decay=0.7)
    data = da.from_array(values, chunks)
    fit = dcur.cur(data, tol=0.01)
    assert relative_error(values, fit.reconstruct()) <= 0.01
    assert dcur.cur(data, fit.C.sizes["slab"] - 2).error > 0.01


def with_spectrum(values, shape=(900, 400)):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((side, len(values))))[0] for side in shape)
    return (left * values) @ right.T


# In each, the SVD's rank is a poor guide to CUR's, or lies beyond what a Gram matrix can see.
HARD_TOLS = {
    "a noise floor": (np.r_[np.ones(4), np.full(390, 0.02)], 0.19),
    "a faint second level": (np.r_[np.ones(3), np.full(70, 1e-8)], 1e-10),
    "a slow decay": (1 / np.arange(1, 400) ** 0.9, 0.17),
}


@pytest.mark.parametrize(("spectrum", "tol"), HARD_TOLS.values(), ids=HARD_TOLS)
@pytest.mark.parametrize("transpose", [False, True])
def test_a_hard_tol_takes_no_more_reads_than_a_rank(spectrum, tol, transpose):
    values = with_spectrum(spectrum)
    by_tol, by_rank = (Counted(values, (300, 100)) for _ in range(2))
    fit = dcur.cur(by_tol.lazy, tol=tol, dim=int(not transpose))
    assert dcur.cur(by_rank.lazy, fit.C.sizes["slab"] - 4, dim=int(not transpose)).error > tol
    assert by_tol.passes <= min(by_rank.passes, 4)
    assert relative_error(values, fit.reconstruct()) <= tol


def test_tol_is_met_where_fibers_do_much_worse_than_the_sketch_foresees():
    # A few slabs are free of noise, but every fiber carries it.
    values = with_spectrum(np.r_[np.ones(4), np.full(390, 0.15)])
    values[:, :8] = with_spectrum(np.ones(4))[:, :8]
    tol = svd_error(values, 4)
    source = Counted(values, (300, 100))
    fit = dcur.cur(source.lazy, tol=tol)
    assert 3 < source.passes <= 5  # a second projection, and no third
    assert relative_error(values, fit.reconstruct()) <= tol


def test_tol_that_needs_every_slab():
    values = np.random.default_rng(0).standard_normal((200, 30))
    for chunks in [(50, 30), (50, 10)]:
        fit = dcur.cur(da.from_array(values, chunks), tol=1e-9)
        assert fit.C.sizes["slab"] == 30
        assert relative_error(values, fit.reconstruct()) <= 1e-9


@pytest.mark.parametrize("chunks", [(500, 300), (700, 100)])
def test_tol_that_cannot_be_met_says_so(chunks):
    with pytest.raises(dcur.InputError, match=r"tol=1e-20 cannot be met: the error stops at"):
        dcur.cur(da.from_array(HILBERT, chunks), tol=1e-20)


@routes
def test_a_direction_that_one_fiber_carries_is_found(shape, chunks):
    values = low_rank(shape, 3)
    values[shape[0] // 3] += 1e-3 * np.random.default_rng(1).standard_normal(shape[1])
    assert dcur.cur(da.from_array(values, chunks), 4).error < 1e-12


def test_rare_fibers_survive_among_many():
    rng = np.random.default_rng(0)
    values = np.repeat(low_rank((50, 20), 3), 1000, axis=0)
    odd = [7, 20_001, 49_000]
    values[odd] = rng.standard_normal((3, 20))
    fit = dcur.cur(da.from_array(values, (3000, -1)), 6)
    assert set(odd) <= set(fit.indices["dim_0"])
    assert fit.error < 1e-12


@routes
def test_same_seed_same_choice_on_any_local_scheduler(shape, chunks):
    data = da.from_array(low_rank(shape, 12, noise=0.3), chunks)
    first = dcur.cur(data, 5, seed=3)
    with dask.config.set(scheduler="synchronous"):
        second = dcur.cur(data, 5, seed=3)
    np.testing.assert_array_equal(picks(first), picks(second))
    assert first.error == second.error


@routes
def test_counts_may_differ_and_the_intersection_core_applies(shape, chunks):
    values = low_rank(shape, 12, noise=0.1)
    fit = dcur.cur(da.from_array(values, chunks), n_slabs=4, n_fibers=9, core="intersection")
    rows, columns = picks(fit)
    assert fit.U.shape == (4, 9)
    np.testing.assert_allclose(fit.U, np.linalg.pinv(values[rows][:, columns]), atol=1e-10)
    assert fit.error == pytest.approx(relative_error(values, fit.reconstruct()))


def test_svd_error_is_that_of_the_svd():
    values = low_rank((400, 30), 10, noise=0.1)
    for axis in (0, 1):
        assert dcur.cur(values, 4, dim=axis).svd_error == pytest.approx(svd_error(values, 4))


@pytest.mark.parametrize("center", [None, 1])
@pytest.mark.parametrize(("n_slabs", "n_fibers"), [(24, 24), (23, 24), (23, 25), (24, 40)])
@pytest.mark.parametrize("seed", range(2))
def test_an_exact_fit_still_predicts_new_slabs(center, n_slabs, n_fibers, seed):
    field = low_rank((600, 40), 10, noise=0.1, decay=0.8, seed=seed) + 300
    past, future = field[:, :24], field[:, 24:]
    with short_blocks(past):
        fit = dcur.cur(past, n_slabs=n_slabs, n_fibers=n_fibers, center=center)
    missed = np.linalg.norm(fit.predict_slabs(future) - future)
    assert missed < 0.3 * np.linalg.norm(future - past.mean(axis=1, keepdims=True))
