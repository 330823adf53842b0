"""Many representatives of many samples, and whitened distances."""

import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist, pdist

import dcur
from benchmarks import samples as benchmark
from dcur.apps import representatives
from dcur.models.representatives import search
from tests.support import Counted


@pytest.fixture
def by_lloyd(monkeypatch):
    monkeypatch.setattr(search, "_MOST_PAIRS", 0)


def blobs(n=1500, d=8, seed=0):
    rng = np.random.default_rng(seed)
    return 4 * rng.normal(size=(30, d))[rng.integers(30, size=n)] + rng.normal(size=(n, d))


def assert_nearest(found, values, weights=None):
    weights = np.ones(len(values)) if weights is None else weights
    (picks,) = found.indices.values()
    squares = (abs(values[:, None] - values[picks]) ** 2).sum(axis=2)
    own = (abs(values - values[found.assignment.values]) ** 2).sum(axis=1)
    assert_allclose(own, squares.min(axis=1), rtol=1e-4)
    total = weights @ (abs(values - values.mean(axis=0)) ** 2).sum(axis=1)
    assert found.error == pytest.approx(np.sqrt(weights @ own / total), rel=1e-6)


@pytest.mark.parametrize("name", benchmark.SHAPES)
def test_the_error_is_near_that_of_k_means(name, by_lloyd):
    values = benchmark.generated(name, 6000, 20)
    assert representatives(values, 100, dim=0).error < 1.03 * benchmark.k_means_error(values, 100)


VARIANTS = {
    "plain": blobs,
    "far from the origin": lambda: 1e9 + blobs(),
    "tiny": lambda: 1e-120 * blobs(),
    "huge": lambda: 1e25 * blobs(),
    "complex": lambda: blobs() + 1j * blobs(seed=1),
    "long": lambda: blobs(600, 150),
    "repeated": lambda: blobs(60)[np.arange(1500) % 60],
}


@pytest.mark.parametrize("count", [1, 2, 40])
@pytest.mark.parametrize("name", VARIANTS)
def test_each_sample_gets_its_nearest(name, count, by_lloyd):
    values = VARIANTS[name]()
    found = representatives(values, count, dim=0)
    assert len(found.counts) == count
    assert_nearest(found, values)


def test_more_picks_than_distinct_samples_leave_no_error(by_lloyd):
    found = representatives(blobs(10)[np.arange(300) % 10], 25, dim=0)
    assert (len(found.counts), found.error) == (25, 0)


@pytest.mark.parametrize("width", [8, 150])
@pytest.mark.parametrize("form", ["lazy", "split", "sparse"])
def test_any_form_does_as_well(form, width, by_lloyd):
    values = blobs(600, width).clip(0)
    forms = {
        "lazy": lambda: da.from_array(values, (100, -1)),
        "split": lambda: da.from_array(values, (250, 5 * width // 8)),
        "sparse": lambda: sp.csr_array(values),
    }
    found = representatives(forms[form](), 40, dim=0)
    assert_nearest(found, values)
    assert found.error == pytest.approx(representatives(values, 40, dim=0).error, rel=0.02)


def test_short_samples_take_few_reads_and_no_array_of_picks_by_rows():
    counted = Counted(blobs(40_000, 4), (10_000, -1))
    tracemalloc.start()
    found = representatives(counted.lazy, 1000, dim=0)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert counted.passes == found.provenance["passes"] <= 2
    assert peak < 1000 * 40_000


def test_rules_weights_and_missing_samples(by_lloyd):
    values = blobs()
    values[::50] = np.nan
    rng = np.random.default_rng(1)
    coords = {"place": ("row", np.arange(1500) * 0.618 % 1), "mass": ("row", rng.random(1500))}
    data = xr.DataArray(values, coords, ("row", "column"))
    allowed = (data.sel(column=0) > 0) | (data.row < 4)
    keep = {"row": [1, 2, 3]}
    options = {"keep": keep, "allow": allowed, "spacing": {"place": 0.003}, "weights": "mass"}
    found = representatives(data, 40, dim="row", **options)
    added = np.setdiff1d(found.indices["row"], [1, 2, 3])
    assert len(added) == 37
    assert allowed[added].all()
    assert pdist(data.place.values[added, None]).min() >= 0.003
    assert found.assignment[::50].isnull().all()
    assert found.counts.sum() == 1470


@pytest.mark.parametrize("is_large", [False, True])
def test_keep_extends_a_set_into_what_it_lacks(is_large, request):
    if is_large:
        request.getfixturevalue("by_lloyd")
    values = blobs(1000)
    values[500:] += 50
    held = representatives(values[:500], 60, dim=0).indices["dim_0"]
    (picks,) = representatives(values, 80, dim=0, keep={"dim_0": held}).indices.values()
    assert_array_equal(picks[:60], held)
    assert picks[60:].min() >= 500


@pytest.mark.parametrize("is_large", [False, True])
def test_whitened_distances_are_the_documented_ones(is_large, request, tmp_path):
    if is_large:
        request.getfixturevalue("by_lloyd")
    values, new = np.split(blobs(700) * np.geomspace(1, 0.01, 8), [500])
    data = xr.Dataset({"a": (("row", "x"), values[:, :3]), "b": (("row", "y"), values[:, 3:])})
    found = representatives(data, 20, dim="row", whiten=True)
    _, singular_values, directions = np.linalg.svd(values - values.mean(axis=0), False)
    basis = directions.T / np.sqrt(singular_values)
    picks = found.indices["row"]

    def nearest(rows):
        return picks[cdist(rows @ basis, values[picks] @ basis).argmin(axis=1)]

    assert_array_equal(found.assignment, nearest(values))
    missed = np.linalg.norm(values - values[nearest(values)])
    assert found.error == pytest.approx(missed / np.linalg.norm(values - values.mean(axis=0)))
    found.save(tmp_path / "samples.zarr")
    later = xr.Dataset({"a": (("row", "x"), new[:, :3]), "b": (("row", "y"), new[:, 3:])})
    assert_array_equal(dcur.load(tmp_path / "samples.zarr").assign(later), nearest(new))
