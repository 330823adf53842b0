"""Every method gives the same answer on threads and on worker processes."""

from functools import partial

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import dcur
from dcur.models.cur.api import CUR_METHODS, CX_METHODS
from tests.engine.cluster.support import VALUES, assert_same_fit, cube, local_cluster
from tests.support import relative_error, separate_blocks

GAPPY = VALUES.copy()
GAPPY[4:, :, 6:][np.random.default_rng(0).random((20, 20, 10)) < 0.2] = np.nan


def complete(data, method):
    return dcur.complete(cube(data.chunks, GAPPY), 4, method=method)


FITS = {
    **{name: partial(dcur.cur, rank=4, method=name) for name in CUR_METHODS},
    **{f"cx {name}": partial(dcur.cx, rank=4, method=name) for name in CX_METHODS},
    **{f"complete {name}": partial(complete, method=name) for name in ("cur+", "refinement")},
    "tol": partial(dcur.cur, tol=0.1),
    "fstd": lambda data: dcur.fstd(data, 4),
    "curt": lambda data: dcur.curt(data, 4),
    "hierarchical": lambda data: dcur.hierarchical_cur(data, 4),
}


@pytest.fixture(scope="module")
def one_worker():
    with local_cluster(1) as cluster:
        yield cluster


# The second cluster gets chunks that split the fibers, which makes other graphs.
@pytest.mark.parametrize(
    ("cluster", "chunks"), [("one_worker", (12, 10, 16)), ("two_workers", (12, 10, 8))]
)
@pytest.mark.parametrize("name", FITS)
def test_same_on_threads_and_on_workers(name, cluster, chunks, request, tmp_path):
    data = cube(chunks)
    expected = FITS[name](data)
    approximation = expected.reconstruct().values
    with Client(request.getfixturevalue(cluster)):
        found = FITS[name](data)
        found.save(tmp_path / "fit.zarr")
        loaded = dcur.load(tmp_path / "fit.zarr")
        error = loaded.measure_error(data)
    assert_same_fit(found, expected)
    assert found.provenance == {**expected.provenance, "core_built_on": "scheduler"}
    assert expected.provenance["core_built_on"] == "client"
    np.testing.assert_allclose(loaded.reconstruct(), approximation, atol=1e-9)
    assert error == pytest.approx(relative_error(VALUES, approximation), rel=1e-9)


@pytest.mark.parametrize(
    "scores", [partial(dcur.leverage_scores, rank=4), dcur.slab_norms, dcur.fiber_norms]
)
def test_scores_are_the_same(scores, client):
    data = cube((12, 10, 8))
    with dask.config.set(scheduler="threads"):
        expected = scores(data).compute()
    xr.testing.assert_allclose(scores(data).compute(), expected, rtol=1e-9)


def test_sensors_and_representatives_are_the_same_on_workers(one_worker):
    data, apps = cube(), dcur.apps
    is_observed = np.random.default_rng(0).random(data.shape) > 0.1

    def found():
        sensors = apps.Sensors(4, noise=0.01).fit(data)
        with_gaps = apps.Sensors(4).fit(data.where(is_observed))
        rebuilt = apps.representatives(data, 3).reconstruct()
        return sensors.predict(data).values, with_gaps.predict(data).values, rebuilt.values

    expected = found()
    with Client(one_worker):
        np.testing.assert_allclose(found(), expected, atol=1e-6)


@pytest.mark.parametrize("width", [6, 140])
def test_many_representatives_are_the_same_on_workers(width, one_worker, monkeypatch):
    monkeypatch.setattr("dcur.models.representatives.search._MOST_PAIRS", 0)
    samples = da.from_array(np.random.default_rng(0).normal(size=(600, width)), (200, -1))
    expected = dcur.apps.representatives(samples, 30, dim=0)
    with Client(one_worker):
        found = dcur.apps.representatives(samples, 30, dim=0)
    np.testing.assert_array_equal(found.assignment, expected.assignment)
    assert found.error == pytest.approx(expected.error)


@pytest.mark.parametrize("chunks", [(12, 10, 16), (12, 10, 8)])
def test_the_modes_on_workers_are_numpys(chunks, two_workers, tmp_path):
    with Client(two_workers), separate_blocks():
        dcur.svd(cube(chunks), 4, center=-1).save(tmp_path / "modes.zarr")
        modes = dcur.load(tmp_path / "modes.zarr")
        projected = modes.project(cube(chunks)).values
    anomalies = VALUES - VALUES.mean(axis=-1, keepdims=True)
    expected = np.linalg.svd(anomalies.reshape(-1, 16), compute_uv=False)[:4]
    np.testing.assert_allclose(modes.singular_values, expected)
    np.testing.assert_allclose(projected, modes.loadings, atol=1e-9)
