"""Chunks that split fibers which are too long to hold."""

from functools import cache

import dask
import numpy as np
import pytest
from dask.callbacks import Callback

import dcur
from tests.models.completion.support import weather
from tests.support import Counted

CHUNK = (10, 12, 16)
CHUNK_BYTES = 8 * np.prod(CHUNK)


def record(days=60, rows=12):
    values = weather((days, rows, 16)) + 3
    values[np.random.default_rng(1).random(values.shape) < 0.3] = np.nan
    return values


def short_of_memory():
    return dask.config.set({"dcur.blocks.largest": 3 * int(CHUNK_BYTES)})


def most_chunks_held(array):
    """Sum a lazy array, and return the most that the scheduler held at once, in chunks."""
    held = []

    def count(key, result, graph, state, worker):
        held.append(sum(own.nbytes for own in state["cache"].values() if type(own) is np.ndarray))

    with Callback(posttask=count):
        array.sum().compute(scheduler="synchronous")
    return max(held) / CHUNK_BYTES


@cache
def fitted(days, rows, **options):
    """Return a model and the lazy record, whose fibers are too long to hold, that it fits."""
    values = record(days, rows)
    data = Counted(values, CHUNK).lazy
    with short_of_memory():
        return dcur.complete(data, 2, dim=0, **options), values, data


@pytest.mark.parametrize("step", ["fill", "uncertainty"])
@pytest.mark.parametrize(
    ("is_fitted_array", "options"),
    [(False, {}), (True, {"center": "fibers", "bounds": (-50, 50), "smooth": (1, 2)})],
)
def test_reading_again_gives_the_same(step, is_fitted_array, options):
    model, values, data = fitted(60, 24, **options)
    with short_of_memory():
        result = getattr(model, step)(data if is_fitted_array else Counted(values, CHUNK).lazy)
    np.testing.assert_allclose(result, getattr(model, step)(values), rtol=1e-6)


@pytest.mark.parametrize("step", ["fill", "uncertainty"])
@pytest.mark.parametrize(
    ("days", "rows", "options"),
    [(60, 72, {}), (300, 12, {}), (150, 24, {"center": "fibers", "smooth": (1, 2)})],
)
def test_most_chunks_are_not_held(step, days, rows, options):
    model, _, data = fitted(days, rows, **options)
    with short_of_memory():
        result = getattr(model, step)(data).data
    assert most_chunks_held(result) < data.npartitions / 2


@pytest.mark.parametrize(("largest", "passes"), [("256 MiB", 1), (3 * int(CHUNK_BYTES), 2)])
def test_fill_reads_again_only_what_it_cannot_hold(largest, passes):
    data = Counted(record(), CHUNK)
    model = dcur.complete(data.lazy, 2, dim=0)
    data.corners.clear()
    with dask.config.set({"dcur.blocks.largest": largest}):
        filled = model.fill(data.lazy)
    assert data.passes == 0
    filled.compute()
    assert data.passes == passes
