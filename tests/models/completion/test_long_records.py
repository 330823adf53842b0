"""Chunks that split fibers which are too long to hold."""

import dask
import numpy as np
import pytest
from dask.callbacks import Callback

import dcur
from tests.support import Counted, low_rank

CHUNK = (10, 12, 16)
CHUNK_BYTES = 8 * np.prod(CHUNK)


def record(days=160, rows=12):
    values = low_rank((days, rows, 16), 2, axis=0, noise=0.1) + 3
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


@pytest.mark.parametrize(
    ("step", "options"),
    [
        ("fill", {}),
        ("uncertainty", {}),
        ("fill", {"center": "fibers", "bounds": (-50, 50)}),
        ("uncertainty", {"center": "fibers", "smooth": (1, 2)}),
    ],
)
@pytest.mark.parametrize("is_fitted_array", [True, False])
def test_a_long_record_is_not_held_and_gives_the_same(step, options, is_fitted_array):
    values = record(days=600)
    data = Counted(values, CHUNK)
    model = dcur.complete(data.lazy, 2, dim=0, **options)
    if not is_fitted_array:
        data = Counted(values, CHUNK)
    expected = getattr(model, step)(data.lazy).values
    with short_of_memory():
        model = dcur.complete(model_input(data, values, is_fitted_array), 2, dim=0, **options)
        result = getattr(model, step)(data.lazy).data
    np.testing.assert_allclose(result.compute(), expected, rtol=1e-6)
    assert most_chunks_held(result) < data.lazy.npartitions / 2


def model_input(data, values, is_fitted_array):
    return data.lazy if is_fitted_array else Counted(values, CHUNK).lazy


@pytest.mark.parametrize("step", ["fill", "uncertainty"])
@pytest.mark.parametrize("larger", [{"days": 800}, {"rows": 120}])
def test_the_chunks_held_do_not_follow_the_size(step, larger):
    held = []
    for size in ({}, larger):
        data = Counted(record(**{"days": 80, **size}), CHUNK).lazy
        with short_of_memory():
            held.append(most_chunks_held(getattr(dcur.complete(data, 2, dim=0), step)(data).data))
    assert held[1] < 1.5 * held[0]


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
