"""The shortcuts of a large search, against exhaustive swaps in NumPy, and its stated memory."""

import tracemalloc

import dask
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dcur.apps import representatives
from dcur.models.representatives import coordinates, medoids, search
from dcur.passes import routes


def points(n, width, dtype=float):
    rng = np.random.default_rng(0)
    return (rng.normal(size=(n, 6)) @ rng.normal(size=(6, width))).astype(dtype)


@pytest.mark.parametrize(("count", "size"), [(4, 1), (4, 1e-30), (4, 1e30), (1, 1), (34, 1)])
def test_no_swap_improves_a_search_in_single_precision_among_rivals(monkeypatch, count, size):
    monkeypatch.setattr(search, "_LEAST_SINGLE_COSTS", 0)
    monkeypatch.setattr(medoids, "_MANY_COSTS", 0)
    monkeypatch.setattr(medoids, "_RIVALS_PER_PICK", 3)
    monkeypatch.setattr(medoids, "_MOST_RESTARTS", 10)
    data = points(250, 8)
    allowed = np.arange(250) % 3 > 0
    picks = representatives(data * size, count, dim=0, allow=allowed).indices["dim_0"]
    assert allowed[picks].all()
    costs = cdist(data, data, "sqeuclidean")
    for leaving in range(count):
        others = costs[np.delete(picks, leaving)].min(axis=0, initial=np.inf)
        best = np.minimum(costs[allowed], others).sum(axis=1).min()
        assert best > (1 - 1e-5) * costs[picks].min(axis=0).sum()


def test_the_error_is_exact_after_a_projection_in_single_precision(monkeypatch):
    monkeypatch.setattr(routes, "LARGE_ENTRIES", 0)
    monkeypatch.setattr(routes, "MOST_GRAM_COLUMNS", 0)
    monkeypatch.setattr(search, "sketch_height", lambda A, rank: 101)
    data = points(200, 1000, np.float32)
    found = representatives(data, 4, dim=0)
    data = data.astype(float)
    missed = cdist(data[found.indices["dim_0"]], data, "sqeuclidean").min(axis=0).sum()
    assert found.provenance["passes"] >= 2
    assert found.error == pytest.approx(np.sqrt(missed / data.var(axis=0).sum() / 200), rel=1e-5)


@pytest.mark.parametrize(
    ("module", "n", "count"), [(search, 100_000, 2), (coordinates, 90_000, 50)]
)
def test_the_estimate_of_memory_is_within_a_factor_of_two(monkeypatch, module, n, count):
    estimates = []
    monkeypatch.setattr(module, "check_limit", lambda *_, peak: estimates.append(peak))
    monkeypatch.setattr(search, "_MOST_COSTS", 2**20)  # what is held whatever the size of the data
    monkeypatch.setattr(medoids, "_MOST_RESTARTS", 1)
    data = points(n, 24, np.float32)
    tracemalloc.start()
    try:
        with dask.config.set(scheduler="synchronous"):
            representatives(data, count, dim=0)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak / 2 < max(estimates) < 2 * peak
