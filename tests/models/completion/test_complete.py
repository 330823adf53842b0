import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import dcur
from benchmarks import completion as figures
from benchmarks.gaps import cloud_patches, gaussian, observe, paper_budget
from tests.support import Counted, low_rank, relative_error, separate_blocks


def hide(values, share, seed=0):
    return np.where(np.random.default_rng(seed).random(values.shape) < share, np.nan, values)


@pytest.mark.parametrize(("size", "rank"), [(1000, 10), (1000, 30), (2000, 20)])
def test_cur_plus_passes_the_papers_recovery_test(size, rank):
    full = gaussian(size, rank)
    fit = dcur.complete(observe(full, *paper_budget(rank))[0], rank)
    assert (fit.provenance["method"], fit.provenance["passes"]) == ("cur+", 3)
    assert relative_error(full, fit.reconstruct()) < 1e-10


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("chunks", [(50, 90), (50, 40)])
def test_cur_plus_equals_its_formula(dtype, chunks):
    full = low_rank((120, 90), 3, noise=0.2, dtype=dtype)
    observed, columns, rows, _ = observe(da.from_array(full), 8, 10, 300)
    observed = observed.compute()
    with separate_blocks():
        fit = dcur.complete(da.from_array(observed, chunks), 3)
    left, right = np.linalg.svd(full[:, columns])[0][:, :3], np.linalg.svd(full[rows])[2][:3]
    omega = ~np.isnan(observed)
    omega[rows] = omega[:, columns] = False
    i, j = np.nonzero(omega)
    design = np.einsum("is,ti->ist", left[i], right[:, j]).reshape(-1, 9)
    Z = np.linalg.lstsq(design, full[i, j])[0].reshape(3, 3)
    np.testing.assert_allclose(fit.reconstruct(), left @ Z @ right, atol=1e-10)
    np.testing.assert_equal(fit.indices, {"dim_0": np.sort(rows), "dim_1": np.sort(columns)})


def test_whole_rows_and_columns_alone_are_enough():
    full = low_rank((60, 50), 4)
    fit = dcur.complete(observe(da.from_array(full), 5, 5, 0)[0], 4)
    assert relative_error(full, fit.reconstruct()) < 1e-10
    assert fit.error_estimate is None
    assert "too few entries to hold out" in repr(fit)


@settings(max_examples=12)
@given(
    st.integers(0, 2),
    st.tuples(st.integers(6, 14), st.integers(6, 16), st.integers(6, 15)),
    st.sampled_from([float, complex]),
    st.sampled_from([1, 1e150, 1e-150]),
    st.integers(0, 99),
)
def test_refinement_recovers_exact_rank_tensors(axis, chunks, dtype, factor, seed):
    full = low_rank((24, 26, 25), 2, axis=axis, dtype=dtype, seed=seed) * factor
    observed = hide(full, 0.3, seed)
    with separate_blocks():
        lazy = da.from_array(observed, tuple(2 * size for size in chunks))
        fit = dcur.complete(lazy, 2, dim=axis, method="refinement")
    assert relative_error(full, fit.reconstruct()) < 1e-7


def test_held_out_error_is_honest_even_with_too_high_a_rank():
    full = low_rank((600, 60), 4, noise=0.3)
    observed = hide(full, 0.5)
    for rank in (4, 12):
        fit = dcur.complete(observed, rank)
        assert fit.provenance["method"] == "refinement"
        gaps = np.isnan(observed)
        missed = (fit.reconstruct().values - full)[gaps]
        assert fit.held_out_rmse == pytest.approx(np.sqrt(np.mean(missed**2)), 0.08)
        truth = np.linalg.norm(missed) / np.linalg.norm(full[gaps])
        assert 0.97 * fit.error_estimate.low < truth < min(1.03 * fit.error_estimate.high, 0.33)


def test_many_noisy_observations_are_refined_even_where_cur_plus_could_run():
    full = low_rank((300, 80), 4, noise=0.2)
    observed = hide(full, 0.4)
    observed[:4], observed[:, :4] = full[:4], full[:, :4]
    errors = [dcur.complete(observed, 4, method=m).measure_error(full) for m in ("auto", "cur+")]
    assert errors[0] < 0.6 * errors[1]


@pytest.mark.parametrize("method", ["cur+", "refinement"])
def test_fill_keeps_observations_and_leaves_land_missing(method, tmp_path):
    full = low_rank((30, 12, 20), 2, axis=0, noise=1e-3, dtype="f4")
    values = np.where(cloud_patches(full.shape, 0.2), np.nan, full)
    values[:4], values[:, 0, :5] = full[:4], full[:, 0, :5]
    values[:, 5:8, 3:9] = values[11] = full[:, 5:8, 3:9] = full[11] = np.nan
    field = xr.DataArray(values, {"x": np.arange(20) * 2}, ("time", "y", "x"), "sst", {"a": 1})
    source = Counted(values, (16, 6, 10))
    lazy = field.copy(data=source.lazy)
    with separate_blocks():
        fit = lazy.dcur.complete(2, dim="time", method=method)
    before = source.passes
    filled = fit.fill(lazy)
    assert source.passes == before
    assert filled.dtype == filled.values.dtype == np.float32
    xr.testing.assert_identical(filled.where(field.notnull()), field)
    np.testing.assert_allclose(filled, full, atol=0.1)
    fit.save(tmp_path / "fit.zarr")
    loaded = dcur.load(tmp_path / "fit.zarr")
    xr.testing.assert_identical(loaded.fill(field.transpose()), filled)
    assert repr(loaded) == repr(fit)
    assert loaded.estimate_error(field) == fit.estimate_error(field)
    np.testing.assert_equal(loaded.selected, fit.selected)


@pytest.mark.parametrize("method", ["auto", "refinement"])
@pytest.mark.parametrize("constant", [0.0, 1.0])
def test_constant_data(method, constant):
    observed = hide(np.full((40, 30), constant), 0.02)
    for seed in range(8):
        filled = dcur.complete(observed, 2, method=method, seed=seed).fill(observed)
        np.testing.assert_allclose(filled, constant, rtol=0, atol=1e-8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("chunks", [(60, 20), (25, 7), (25, 10)])
def test_groups_that_share_no_fiber_get_a_warning(chunks):
    values = low_rank((60, 20), 2)
    values[:30, 10:] = values[30:, :10] = values[:, 3] = np.nan
    with separate_blocks():
        with pytest.warns(UserWarning, match="2 groups"):
            dcur.complete(da.from_array(values, chunks), 2)
        values[0, 19] = 1
        dcur.complete(da.from_array(values, chunks), 2)


def test_data_without_gaps_is_returned_as_it_is():
    counts = np.outer(np.arange(20), np.arange(9))
    np.testing.assert_array_equal(dcur.complete(counts, 1).fill(counts), counts)


def test_refusals_are_quick_and_give_the_sizes():
    source = Counted(hide(low_rank((100, 80), 5), 0.95), 50)
    with pytest.raises(dcur.InputError, match=r"Too few observations for rank 10: \d+ .* unknowns"):
        dcur.complete(source.lazy, 10)
    assert source.passes == 1
    with pytest.raises(dcur.InputError, match="needs 2 whole slabs"):
        dcur.complete(hide(np.ones((50, 50)), 0.3), 2, method="cur+")
    with pytest.raises(dcur.InputError, match=r"40,000 normal equations.*GiB"):
        dcur.complete(np.ones((500, 500)), 200, method="cur+")
    with pytest.raises(dcur.InputError, match="infinite"):
        dcur.complete(np.array([[1, np.inf], [np.nan, 1]]), 1)


@pytest.mark.usefixtures("data_dir")
class TestRealGaps:
    def test_jester(self):
        assert figures.jester_rmse()[0] <= 4.2

    def test_ostia(self):
        ours, cell_means = figures.ostia_rmse()
        assert ours < 0.5 * cell_means

    def test_farm_ads_gives_the_papers_order(self):
        whole, plus, sampled = figures.farm_ads_errors(10, seed=0)
        assert whole < plus < 1.5 < sampled


def test_the_gaps_are_counted():
    values = low_rank((60, 30), 2)
    values[np.random.default_rng(0).random(values.shape) < 0.2] = np.nan
    values[3], values[:, 5] = np.nan, np.nan
    model = dcur.complete(values, 2)
    left = int(np.isnan(model.fill(values)).sum())
    assert model.provenance["left_missing"] == left == 89
    assert model.provenance["filled"] == np.isnan(values).sum() - left
    assert "89 stay missing" in repr(model)
