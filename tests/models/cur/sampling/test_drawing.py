import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.stats
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import dcur
from dcur.passes.reservoir import Arrivals
from tests.support import Counted, low_rank, picks, separate_blocks, svd_error

UNEVEN = low_rank((12, 7), 3, noise=0.3) * np.linspace(0.3, 2, 12)[:, None]


def assert_frequencies(counts, weights):
    assert not counts[weights == 0].any()
    expected = counts.sum() * weights[weights > 0] / weights.sum()
    assert scipy.stats.chisquare(counts[weights > 0], expected).pvalue > 1e-3


@pytest.mark.parametrize("count", [1, 3, 40])
def test_arrivals_are_independent_draws_with_replacement(count):
    weights, counts = np.array([8, 0, 4, 2, 1, 1.0]), np.zeros((3000, 6))
    for seed, row in enumerate(counts):
        draws = Arrivals.of(np.arange(6), weights, count, [seed]).draws(count, [seed])
        row[draws.ids] = draws.counts
    assert_frequencies(counts.sum(axis=0), weights)
    assert counts[:, 0].var() == pytest.approx(count / 4, 0.1)  # as a binomial's


@pytest.mark.parametrize("how", ["norm", "uniform", "weights", "masked"])
def test_draw_frequencies(how):
    data, p, q, options = UNEVEN.copy(), np.ones(7), np.ones(12), {"method": "uniform"}
    if how == "norm":
        p, q, options = (data**2).sum(0), (data**2).sum(1), {"method": "norm"}
    elif how == "weights":
        p, q = np.arange(7.0), np.arange(12.0) % 4
        options |= {"slab_weights": p, "fiber_weights": q}
    elif how == "masked":
        data[:5] = data[:, 2] = np.nan
        q[:5] = p[2] = 0
    slabs, fibers = np.zeros(7), np.zeros(12)
    for seed in range(150):
        fit = dcur.cur(data, n_slabs=6, n_fibers=8, seed=seed, **options)
        fibers[fit.indices["dim_0"]] += fit.provenance["fiber_draws"]
        slabs[fit.indices["dim_1"]] += fit.provenance["slab_draws"]
    assert_frequencies(slabs, p)
    assert_frequencies(fibers, q)


def test_column_select_keeps_each_with_its_probability():
    found, trials = dcur.leverage_scores(UNEVEN, 2), 400
    kept = {"dim_0": np.zeros(12), "dim_1": np.zeros(7)}
    for seed in range(trials):
        fit = dcur.cur(UNEVEN, 2, method="leverage", n_slabs=5, n_fibers=6, seed=seed)
        for dim, at in fit.indices.items():
            kept[dim][at] += 1
    for counts, expected in ((kept["dim_0"], 6 * found.fibers), (kept["dim_1"], 5 * found.slabs)):
        chance = expected.values.clip(max=1)
        assert (abs(counts - trials * chance) <= 4 * np.sqrt(trials * chance * (1 - chance))).all()


@given(
    st.sampled_from(["norm", "uniform", "linear_time", "leverage"]),
    st.tuples(st.integers(3, 8), st.integers(3, 9), st.integers(3, 7)),
    st.integers(0, 2**40),
    st.sampled_from(["threads", "synchronous"]),
)
def test_picks_do_not_depend_on_chunks_or_scheduler(method, chunks, seed, scheduler):
    values = low_rank((8, 9, 7), 3, noise=0.2, axis=1, dtype="f4")
    values[:2, :, :3] = np.nan
    expected = dcur.cur(values, 2, dim=1, method=method, seed=seed)
    with separate_blocks(), dask.config.set(scheduler=scheduler):
        fit = dcur.cur(da.from_array(values, chunks), 2, dim=1, method=method, seed=seed)
    np.testing.assert_equal(fit.indices, expected.indices)


@pytest.mark.parametrize(("method", "full_passes"), [("norm", 1), ("uniform", 0)])
def test_reads_are_the_pass_and_the_chunks_of_the_fibers(method, full_passes):
    source = Counted(low_rank((400, 12), 3), (10, 6))
    fit = dcur.cur(source.lazy, n_slabs=3, n_fibers=5, method=method)
    assert len(source.corners) == 80 * full_passes + 2 * len(set(picks(fit)[0] // 10))


def test_only_the_drawn_fibers_reach_the_caller():
    sizes = []

    def get(graph, keys, **options):
        results = dask.get(graph, keys, **options)
        sizes.append(len(pickle.dumps(results)))
        return results

    data = da.random.default_rng(0).random((200_000, 4), chunks=(20_000, 4))
    with dask.config.set(scheduler=get):
        for method in ("norm", "leverage", "deim"):
            dcur.cur(data, 2, method=method)
        dcur.cur(data, 2, method="uniform", fiber_weights=dcur.fiber_norms(data))
    assert sizes
    assert max(sizes) < 20_000


def coherent(seed):
    """A few rows and columns carry most of the energy, so uniform draws miss it."""
    rng = np.random.default_rng(seed)
    A = 0.01 * rng.standard_normal((3000, 400))
    A[rng.choice(3000, 2, replace=False), rng.choice(400, 2, replace=False)] = [100, 60]
    return A


def test_additive_bound_of_tensor_cur():
    A, epsilon, delta = coherent(0), 0.5, 0.5
    bound = svd_error(A, 2) + epsilon
    options = {"method": "linear_time", "epsilon": epsilon, "delta": delta}
    assert all(dcur.cur(A, 2, seed=seed, **options).error <= bound for seed in range(20))
    wrong = [dcur.cur(A, method="uniform", n_slabs=400, n_fibers=128, seed=s) for s in range(5)]
    assert np.median([fit.measure_error(A) for fit in wrong]) > bound


def test_relative_bounds_of_cx_and_algorithm_cur():
    # The third direction is weak, so that sampling by norm misses it too.
    A = coherent(1)[:1000] * 0.01
    A[[1, 2, 3], [1, 2, 3]] = [1000, 500, 10]
    best = svd_error(A, 3)
    for seed in range(20):
        assert dcur.cx(A, 3, method="leverage", seed=seed).error <= 1.25 * best
        assert dcur.cur(A, 3, method="leverage", seed=seed).error <= 2.5 * best
    assert dcur.cur(A, 3, method="norm", core="optimal").error > 2.5 * best


LABELLED = xr.DataArray(UNEVEN, {"gene": list("abcdefghijkl"), "day": np.arange(7)})


@pytest.mark.parametrize(("name", "dim"), [("slab_weights", "day"), ("fiber_weights", "gene")])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda w: w - 2, "not negative"),
        (lambda w: w.where(w.cumsum() > 1), "nan"),
        (lambda w: (w * np.inf).chunk(3), "inf"),
        (lambda w: w * 0, "zero throughout"),
        (lambda w: w * 1j, "complex"),
        (lambda w: w[1:], "shape"),
        (lambda w: w.values[1:], "shape"),
        (lambda w: w[::-1], "labels"),
        (lambda w: w.rename({w.dims[0]: "other"}), "dimensions"),
    ],
)
def test_bad_weights_are_refused(name, dim, spoil, message):
    weights = xr.ones_like(LABELLED[dim], float)
    with pytest.raises(dcur.InputError, match=message):
        dcur.cur(LABELLED, 2, method="norm", **{name: spoil(weights)})
