"""FSTD, CURT and hierarchical CUR, and their results."""

import dask
import dask.array as da
import numpy as np
import pytest
import sparse
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import dcur
from benchmarks.data import indian_pines
from benchmarks.few_entries import paper_tensor, tucker_error
from tests.awkward import AWKWARD, ocean
from tests.examples import TENSOR_METHODS, sum_of_products, times, tucker_tensor
from tests.support import Counted, relative_error, separate_blocks, unfolded

every_method = pytest.mark.parametrize(
    "decompose", [getattr(dcur, name) for name in TENSOR_METHODS], ids=TENSOR_METHODS
)


def scene(dtype=float):
    values = tucker_tensor((14, 12, 10), (3, 3, 3), dtype=dtype)
    values += 0.05 * np.random.default_rng(5).standard_normal(values.shape)
    coords = {"y": np.arange(14) * 0.5, "band": list("abcdefghij")}
    return xr.DataArray(values.astype(dtype), coords, ("y", "x", "band"), "light", {"units": "W"})


@every_method
@pytest.mark.parametrize("shape", [(30, 20), (30, 25, 20), (12, 11, 10, 9), (6, 5, 7, 5, 6, 5)])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("rank", [3, 4])
def test_sums_of_few_products_are_recovered(decompose, shape, dtype, rank):
    values = sum_of_products(shape, 3, dtype=dtype)
    assert relative_error(values, decompose(values, rank).reconstruct()) < 1e-10


@every_method
@given(data=st.data(), seed=st.integers(0, 1000))
def test_any_multilinear_rank_is_recovered(decompose, data, seed):
    ranks = data.draw(st.lists(st.integers(1, 3), min_size=2, max_size=5))
    shape = [data.draw(st.integers(rank, 6)) for rank in ranks]
    values = tucker_tensor(shape, ranks, seed)
    assert relative_error(values, decompose(values, ranks, seed=seed).reconstruct()) < 1e-9


@every_method
def test_order_six_of_multilinear_rank_two(decompose):
    values = tucker_tensor((6,) * 6, (2,) * 6)
    assert relative_error(values, decompose(values, (2,) * 6).reconstruct()) < 1e-9


@every_method
@pytest.mark.parametrize("seed", range(3))
def test_blocks_that_share_no_index_are_found(decompose, seed):
    values = np.zeros((30, 30, 30))
    for at in (0, 10, 20):
        values[at:, at:, at:][:10, :10, :10] = sum_of_products((10, 10, 10), 1, at)
    assert relative_error(values, decompose(values, 3, seed=seed).reconstruct()) < 1e-10


@pytest.mark.parametrize(
    "source", [paper_tensor, lambda seed: indian_pines()], ids=["paper", "pines"]
)
def test_within_half_again_of_a_tucker_fit(source):
    best = tucker_error(source(0), 10)
    for seed in range(4):
        values = source(seed)
        assert dcur.fstd(values, 10, seed=seed).measure_error(values) < 1.45 * best
    assert dcur.curt(values, 10).error < 1.3 * best


@pytest.mark.parametrize("indices", ["adaptive", "random", ([5, 1, 9], [0, 3], [2, 8, 7, 4])])
@pytest.mark.parametrize("dtype", [float, complex])
def test_fstd_is_the_papers_formula(indices, dtype):
    data = scene(dtype)
    fit = dcur.fstd(data, (3, 2, 4), indices=indices)
    chosen = list(fit.indices.values())
    assert [len(along) for along in chosen] == [3, 2, 4]
    if not isinstance(indices, str):
        assert [along.tolist() for along in chosen] == [sorted(along) for along in indices]
    W = data.values[np.ix_(*chosen)]
    core = times(W, [np.linalg.pinv(unfolded(W, axis).T) for axis in range(3)])
    np.testing.assert_allclose(fit.core, core, atol=1e-10)
    rebuilt = xr.dot(fit.core, *fit.factors.values(), dim=fit.core.dims, optimize=True)
    np.testing.assert_allclose(fit.reconstruct(), rebuilt.transpose(*data.dims), atol=1e-9)


@pytest.mark.parametrize("dtype", [float, complex, "f4"])
@pytest.mark.parametrize("chunks", [(14, 12, 10), (7, 4, 5)])
def test_curt_has_the_best_core_and_the_exact_error(dtype, chunks):
    values = scene(dtype).values
    source = Counted(values, chunks)
    with separate_blocks():
        fit = dcur.curt(source.lazy, (3, 4, 2))
    factors = [factor.values.astype(complex) for factor in fit.factors.values()]
    core = times(values, [np.linalg.pinv(factor) for factor in factors])
    np.testing.assert_allclose(fit.core, core, atol=1e-10)
    assert fit.error == pytest.approx(relative_error(values, times(core, factors)))
    assert fit.provenance["passes"] == pytest.approx(source.passes, rel=0.01)
    assert chunks != values.shape or source.passes == 4


@pytest.mark.parametrize("decompose", [dcur.fstd, dcur.hierarchical_cur])
def test_picks_do_not_depend_on_the_chunks(decompose):
    values = paper_tensor(0)
    lazy = decompose(da.from_array(values, 25), 4)
    np.testing.assert_equal(lazy.fiber_indices, decompose(values, 4).fiber_indices)


@every_method
@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_bump_is_found_from_its_tails(decompose, seed):
    x, y, z = np.ix_(*[np.linspace(-0.7, 0.3, 80)] * 3)
    values = np.exp(-900 * (x**2 + y**2 + z**2 + (x - y) ** 2))
    bound = 0.01 if decompose is dcur.hierarchical_cur else 0.003
    assert decompose(values, 6, seed=seed).measure_error(values) < bound


def test_hierarchical_cur_is_stable_when_its_rows_are_rough_approximations():
    values = paper_tensor(0)
    errors = [dcur.hierarchical_cur(values, rank).measure_error(values) for rank in (10, 20, 30)]
    assert errors[2] < errors[1] < errors[0] < 0.2


def test_curt_resolves_a_tiny_error():
    noise = np.random.default_rng(0).standard_normal((20, 20, 20))
    values = sum_of_products((20, 20, 20), 2) + 1e-11 * noise
    fit = dcur.curt(values, 2)
    assert fit.error == pytest.approx(relative_error(values, fit.reconstruct()), rel=1e-3, abs=0)


def test_hierarchical_cur_of_a_matrix_is_a_skeleton():
    values = scene().values[..., 0]
    fit = dcur.hierarchical_cur(values, 3)
    rows, columns = fit.indices.values()
    expected = values[:, columns] @ np.linalg.solve(values[np.ix_(rows, columns)], values[rows])
    np.testing.assert_allclose(fit.reconstruct(), expected, atol=1e-10)


def test_a_large_core_is_lazy():
    fit = dcur.fstd(tucker_tensor((4,) * 6, (2,) * 6), 2)
    assert fit.core.shape == (32,) * 6
    assert fit.core.chunks is not None
    assert np.isfinite(fit.core[0, 0, 0, 0]).all()


@every_method
@pytest.mark.parametrize("dtype", ["f4", complex, "i2"])
def test_results_are_labelled_lazy_and_survive_a_store(decompose, dtype, tmp_path):
    data = (scene(complex if dtype is complex else float) * 100).astype(dtype).assign_attrs(a=1)
    made = decompose(data.chunk(5), {"band": 3, "x": 3, "y": 3})
    made.save(tmp_path / "fit.zarr")
    loaded = dcur.load(tmp_path / "fit.zarr")
    assert (type(loaded), repr(loaded)) == (type(made), repr(made))
    assert (loaded.error, loaded.error_estimate) == (made.error, made.error_estimate)
    xr.testing.assert_identical(loaded.reconstruct(), made.reconstruct())
    with xr.open_zarr(tmp_path / "fit.zarr") as plain:
        np.testing.assert_array_equal(plain.factor_2, made.factors["band"])
    for fit in (made, loaded):
        for dim, factor in fit.factors.items():
            where = {d: xr.Variable(factor.dims[1], at) for d, at in fit.fiber_indices[dim].items()}
            xr.testing.assert_identical(factor, data.isel(where).transpose(dim, ...))
            assert factor.dtype == data.dtype
        np.testing.assert_array_equal(fit.selected["band"], data.band[fit.indices["band"]])
        rebuilt = fit.reconstruct()
        assert rebuilt.chunks is not None
        assert rebuilt.dtype == (float if dtype == "i2" else dtype)
        xr.testing.assert_identical(rebuilt.copy(data=data.values), data)
        error = relative_error(data, rebuilt)
        assert fit.measure_error(data.T) == pytest.approx(error, rel=1e-4)
        assert fit.estimate_error(data).value == pytest.approx(error, rel=0.1)
        assert float(fit.error or fit.error_estimate) == pytest.approx(error, rel=0.3)


@pytest.mark.parametrize("name", TENSOR_METHODS)
def test_accessor_mirrors_the_functions(name):
    assert repr(getattr(scene().dcur, name)(2, seed=3)) == repr(
        getattr(dcur, name)(scene(), 2, seed=3)
    )


@every_method
@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("chunks", [None, (25, 5, 2)])
def test_awkward_input(decompose, name, chunks):
    values = np.broadcast_to(AWKWARD[name][..., None], (60, 12, 3))
    fit = decompose(values if chunks is None else da.from_array(values, chunks), 5)
    bound = 2e-6 if "32" in name else 1e-12
    assert relative_error(values, fit.reconstruct()) < bound
    assert (fit.error_estimate.value if fit.error is None else fit.error) < bound


@every_method
@pytest.mark.parametrize("chunks", [None, 4])
def test_slabs_missing_along_any_dimension_stay_missing(decompose, chunks):
    values = sum_of_products((12, 11, 10), 3)
    values[[0, 5]] = values[:, 3] = values[..., 7:] = np.nan
    fit = decompose(values if chunks is None else da.from_array(values, chunks), 4)
    np.testing.assert_allclose(fit.reconstruct(), values, atol=1e-10)
    assert fit.measure_error(values) < 1e-12


@every_method
def test_land_gaps_and_infinities_are_refused(decompose):
    with pytest.raises(dcur.InputError, match=r"NaN.*dcur.cur for a land mask"):
        decompose(ocean(), 3)
    with pytest.raises(dcur.InputError, match="NaN"):
        decompose(np.full((4, 5, 6), np.nan), 2)
    spoilt = np.random.default_rng(0).random(scene().shape) < 0.05
    with pytest.raises(dcur.InputError, match=r"NaN.*dcur\.complete"):
        decompose(scene().where(~spoilt), 3)
    with pytest.raises(dcur.InputError, match="infinite"):
        decompose(scene().where(~spoilt, np.inf), 3)


def test_indices_of_a_missing_slab_are_refused():
    values = sum_of_products((6, 6, 6), 2)
    values[:, 3] = np.nan
    with pytest.raises(dcur.InputError, match=r"axis 1, the slabs \[3\] are missing"):
        dcur.fstd(values, indices=([0, 1], [2, 3], [4, 5]))


def test_sparse_data_is_taken_by_curt_alone():
    values = sum_of_products((20, 18, 16), 2)
    values[5:] = values[:, :9] = 0
    data = sparse.COO.from_numpy(values)
    assert relative_error(values, dcur.curt(data, 2).reconstruct()) < 1e-12
    for decompose in (dcur.fstd, dcur.hierarchical_cur):
        with pytest.raises(dcur.InputError, match=r"sparse.*dcur\.curt"):
            decompose(data, 2)


def test_curt_along_a_long_dimension():
    values = sum_of_products((1500, 6, 5), 3)
    assert relative_error(values, dcur.curt(values, 3).reconstruct()) < 1e-11


@every_method
@pytest.mark.parametrize(
    ("rank", "message"),
    [
        (None, "Give a rank"),
        (0, "1 or more"),
        (2.5, "whole number"),
        (15, "at most 14"),
        ((2, 2), "one entry for each"),
        ({"y": 2, "x": 2, "time": 2}, "one entry for each"),
        ((2, 2, 11), "along 'band'. Use at most 10"),
    ],
)
def test_bad_ranks(decompose, rank, message):
    with pytest.raises(dcur.InputError, match=message):
        decompose(scene(), rank)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"indices": "best"}, "'adaptive'"),
        ({"indices": ([0], [0], [10])}, "0 to 9"),
        ({"indices": ([0], [1, 1], [2])}, "distinct"),
        ({"indices": ([0.5], [1], [2])}, "whole"),
        ({"indices": ([0], [1], [2]), "rank": 2}, "Leave out rank"),
    ],
)
def test_bad_indices(options, message):
    with pytest.raises(dcur.InputError, match=message):
        dcur.fstd(scene(), **options)


@pytest.mark.parametrize(
    ("decompose", "message"),
    [
        (dcur.fstd, "1,875,000,000 fibers"),
        (dcur.curt, "50 × 50 × 50 × 50 × 50 × 50"),
        (dcur.hierarchical_cur, "fibers with .* entries"),
    ],
)
def test_what_would_not_fit_is_refused_before_any_read(decompose, message):
    def untouchable(*coords):
        raise AssertionError("an entry was read")

    data = dcur.from_function(untouchable, [np.arange(2000)] * 6, dtype=float)
    with pytest.raises(dcur.InputError, match=message):
        decompose(data, 50)
    with dask.config.set({"dcur.limits.core": 10}), pytest.raises(dcur.InputError, match="core"):
        decompose(data, 2)


@pytest.mark.parametrize("seed", range(4))
def test_hierarchical_cur_finds_all_of_an_object_among_zeros(seed):
    x, y, z = np.ix_(*[np.linspace(-1, 1, 30)] * 3)
    ball = 1.0 * ((x - 0.3) ** 2 + y**2 + z**2 < 0.1)
    assert relative_error(ball, dcur.hierarchical_cur(ball, 15, seed=seed).reconstruct()) < 1e-12


def test_a_sample_of_zeros_does_not_vouch_for_the_fit():
    values = np.zeros((60, 60, 60))
    values[7, 41, 23] = 1
    fit = dcur.fstd(values, 2)
    assert fit.error_estimate.low <= fit.measure_error(values) <= fit.error_estimate.high
