"""What keeps sensors quick and small on long records: each shortcut against plain NumPy."""

import tracemalloc
from contextlib import contextmanager

import dask
import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dcur
from dcur.apps import Sensors
from dcur.models.sensors import draw, field, fit, folds, regression
from dcur.models.sensors.covariance import DowndatedCovariance
from dcur.models.sensors.sample import PlacementSample
from tests.models.sensors.support import ocean
from tests.support import Counted


@contextmanager
def peak_into(peaks):
    tracemalloc.start()
    try:
        yield
        peaks.append(tracemalloc.get_traced_memory()[1])
    finally:
        tracemalloc.stop()


def generated(shape, chunks, gaps):
    """A lazy field of rank 3 with noise, of which no chunk exists until it is read."""
    patterns = np.random.default_rng(0).normal(size=(3, chunks[1]))

    def chunk(block_id):
        rng = np.random.default_rng(block_id)
        values = np.random.default_rng(block_id[0]).normal(size=(chunks[0], 3)) @ patterns
        return np.where(rng.random(chunks) < gaps, np.nan, values + rng.random(chunks))

    sizes = da.core.normalize_chunks(chunks, shape)
    return da.map_blocks(chunk, chunks=sizes, meta=np.zeros((0, 0)))


@pytest.mark.parametrize(
    ("center", "gaps"), [(None, 0), (None, 0.2), ("time.month", 0), (False, 0.2)]
)
def test_chunks_that_split_time_give_the_same_sample_and_maps(center, gaps, monkeypatch):
    monkeypatch.setattr(draw, "_USUAL_ROWS", 64)
    monkeypatch.setattr(draw, "_LEAST_ROWS", 64)
    monkeypatch.setattr(field, "_BLOCK_BYTES", 1)
    past = ocean(72) + np.linspace(0, 3, 72)[:, None, None] * ocean(1)[0].values / 280
    past = past.where(np.random.default_rng(0).random(past.shape) >= gaps)
    past[7] = np.nan
    expected = Sensors(4, center=center).fit(past)
    counted = Counted(past.values, (25, -1, -1))
    with dask.config.set({"dcur.blocks.largest": "1 kB"}):
        found = Sensors(4, center=center).fit(past.copy(data=counted.lazy))
    assert counted.passes == (4 if center else 3)
    assert_array_equal(found.indices["lon"], expected.indices["lon"])
    assert found.held_out_error == pytest.approx(expected.held_out_error)
    assert_allclose(found.predict(ocean(12)), expected.predict(ocean(12)), atol=1e-6)
    assert_allclose(found.uncertainty, expected.uncertainty, atol=1e-6)


@pytest.mark.parametrize("n_groups", [0, 1, 3])
@pytest.mark.parametrize("spike", [0, 1e9])
def test_each_fold_has_the_covariance_of_its_training_columns(n_groups, spike):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(9, 100)) + np.linspace(0, 2, 100)
    values[2, 3] += spike
    factors = rng.uniform(0.5, 2, 100)
    groups = np.arange(100) % n_groups if n_groups else None
    every = np.arange(9)
    some = np.array([1, 2, 7])
    ones = np.ones(9)
    sample = PlacementSample(
        *(every, np.zeros((9, 1)), values, ones, 0 * ones, ones, 0 * every),
        *(some, every, every, ones, ones, factors, groups, None),
    )
    for number, make in enumerate(folds.fold_makers(sample)):
        fold = make()
        is_trained = np.arange(100) // 20 != number
        centred = values.copy()
        for group in range(n_groups):
            mean = values[:, is_trained & (groups == group)].mean(axis=1, keepdims=True)
            centred[:, groups == group] -= mean
        train = (centred * factors)[:, is_trained] / np.linalg.norm(factors[is_trained])
        assert isinstance(fold.train, DowndatedCovariance) == (not spike or number > 0)
        assert_allclose(fold.train.between(some, every), train[some] @ train.T, rtol=1e-7)
        assert_allclose(fold.train.variances, (train**2).sum(axis=1))
        assert_allclose(fold.test, centred[:, ~is_trained])


@pytest.mark.parametrize("ridge", [1e-2, 1e-10])
def test_any_pattern_of_dead_readings_gives_the_regression_on_the_living(ridge):
    rng = np.random.default_rng(0)
    places = rng.normal(size=(30, 5))
    covariance = places @ places.T + ridge * np.eye(30)
    readings = places[:12] @ rng.normal(size=(5, 300))
    readings[1:][rng.random((11, 300)) < np.linspace(0, 1, 300)] = np.nan
    coefficients = regression._solve(covariance[:12, :12], "zero", readings)
    for found, given in zip(coefficients[:-1].T, readings.T, strict=True):
        (alive,) = np.nonzero(~np.isnan(given))
        expected = np.linalg.solve(covariance[np.ix_(alive, alive)], given[alive])
        assert_allclose(covariance[:, :12] @ found, covariance[:, alive] @ expected, atol=1e-7)


def test_a_prediction_from_lazy_readings_holds_no_more_for_a_longer_record(monkeypatch):
    monkeypatch.setattr("dcur.engine.lazy.CHUNK_BYTES", 2**20)
    sensors = Sensors(12, dim=0).fit(generated((60, 40), (60, 40), 0).compute())
    peaks = []
    for length in (4000, 40_000):
        predicted = sensors.predict(generated((length, 12), (2000, 12), 0.1))
        with peak_into(peaks):
            predicted.data.max().compute(scheduler="synchronous")
    assert peaks[1] < 1.5 * peaks[0]
    peaks = []
    with peak_into(peaks):
        sensors.predict(generated((1_000_000, 12), (50_000, 12), 0.1))
    assert peaks[0] < 1_000_000 * 8


def test_the_regression_of_a_field_with_gaps_holds_no_chunks_and_knows_its_size(monkeypatch):
    monkeypatch.setattr(draw, "_USUAL_ROWS", 128)
    monkeypatch.setattr(field, "_PLACES_IN_TASK", 1024)
    monkeypatch.setattr(field, "_BLOCK_BYTES", 1)
    monkeypatch.setattr("dcur.models.sensors.gaps._RANK", 4)
    peaks = []
    estimates = []

    def measured(*args):
        with peak_into(peaks):
            return field.regress_field(*args)

    monkeypatch.setattr(fit, "regress_field", measured)
    monkeypatch.setattr(field, "check_limit", lambda *_, peak: estimates.append(peak))
    past = generated((600, 10_000), (20, 10_000), 0.3)
    with dask.config.set({"dcur.blocks.largest": "1 MB", "num_workers": 2}):
        Sensors(10, dim=0).fit(past)
    assert peaks[0] < past.nbytes / 2
    assert 0.5 < estimates[0] / peaks[0] < 2


@pytest.mark.parametrize(
    ("shape", "count", "gaps"),
    [((40, 500), 3, 0), ((40, 100), 50, 0), ((3000, 150), 3, 0), ((300, 60), 3, 0.2)],
)
def test_the_limit_on_the_search_is_within_a_factor_of_two(shape, count, gaps, monkeypatch):
    past = generated(shape, shape, gaps).compute()
    peaks = []
    estimates = []
    monkeypatch.setattr(fit, "check_limit", lambda *_, peak: estimates.append(peak))
    with dask.config.set(num_workers=1), peak_into(peaks):
        Sensors(count, dim=0).fit(past)
    assert 0.5 < max(estimates) / peaks[0] < 2


def test_a_search_past_the_limit_is_refused():
    limit = dask.config.set({"dcur.limits.summary": "100 kB"})
    with limit, pytest.raises(dcur.InputError, match="Choosing 3 sensors would take"):
        Sensors(3).fit(ocean())
