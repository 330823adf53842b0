"""What is read of a store, and whether the estimates are honest."""

import dask
import dask.array as da
import numpy as np
import pytest

import dcur
from tests.examples import MATRIX_METHODS, sum_of_products
from tests.support import Counted, low_rank, picks, relative_error

MATRIX = low_rank((1500, 1200), 4, noise=1e-3)


@pytest.mark.parametrize("method", ["greedy", "cross"])
def test_only_chunks_of_chosen_lines_are_read_and_each_once(method, tmp_path):
    source = Counted(MATRIX, 50)
    fit = dcur.cur(source.lazy, 4, method=method)
    fit.save(tmp_path / "fit.zarr")
    fit.reconstruct().compute()
    rows, columns = (set(side // 50 * 50) for side in picks(fit))
    assert all(i in rows or j in columns for i, j in source.corners)
    assert len(set(source.corners)) == len(source.corners)
    assert fit.provenance["passes"] == pytest.approx(source.passes, rel=0.01)
    assert fit.error is fit.error_estimate is None


@pytest.mark.parametrize("method", MATRIX_METHODS)
def test_with_no_room_to_keep_chunks_the_picks_are_the_same(method):
    kept, dropped = Counted(MATRIX, 300), Counted(MATRIX, 300)
    expected = picks(dcur.cur(kept.lazy, 4, method=method))
    with dask.config.set({"dcur.blocks.kept": "500 kB"}):
        np.testing.assert_array_equal(picks(dcur.cur(dropped.lazy, 4, method=method)), expected)
    assert kept.passes <= 1 < dropped.passes
    assert method == "maxvol" or len(dropped.corners) == 4 * (5 + 4)  # no line is read twice


@pytest.mark.parametrize("method", MATRIX_METHODS)
def test_tol_does_not_read_the_whole_store(method):
    source = Counted(MATRIX, 40)
    fit = dcur.cur(source.lazy, tol=0.01, method=method)
    assert source.passes < 0.5
    assert relative_error(MATRIX, fit.reconstruct()) < 0.01


@pytest.mark.parametrize("method", ["fstd", "hierarchical_cur"])
def test_fibers_and_their_estimate_do_not_read_the_whole_store(method):
    source = Counted(sum_of_products((120, 120, 120), 2), 10)
    fit = getattr(dcur, method)(source.lazy, 2)
    assert source.passes < 0.4
    assert len(set(source.corners)) == len(source.corners)
    assert fit.error_estimate.high < 1e-10


@pytest.mark.parametrize("chunks", [None, 30])
def test_intervals_cover_the_error_even_where_chunks_differ(chunks):
    rng = np.random.default_rng(0)
    loudness = np.kron(rng.exponential(size=(12, 12)), np.ones((30, 30)))
    values = low_rank((360, 360), 2) + 0.02 * loudness * rng.standard_normal((360, 360))
    data = values if chunks is None else da.from_array(values, chunks)
    fits = [dcur.fstd(data, 2, seed=seed) for seed in range(30)]
    errors = np.array([relative_error(values, fit.reconstruct()) for fit in fits])
    value, low, high = np.array([fit.error_estimate for fit in fits]).T
    assert ((low <= errors) & (errors <= high)).sum() >= 26
    assert np.median(value / errors) == pytest.approx(1, abs=0.1)
    assert np.median(high / low) < 2
