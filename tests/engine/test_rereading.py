import dask
import numpy as np
import pytest

from dcur.engine.rereading import Rereader
from tests.support import Counted

VALUES = np.random.default_rng(0).random((12, 6))


@pytest.fixture(autouse=True)
def nothing_fits():
    with dask.config.set({"dcur.blocks.largest": 1}):
        yield


def test_a_panel_is_read_again_after_its_own_reduction():
    data = Counted(VALUES, (3, 2))
    means = data.lazy.mean(axis=0, keepdims=True)
    again = Rereader.if_needed(data.lazy, 0).read([means])
    np.testing.assert_array_equal(again[:, 2:4].compute(), VALUES[:, 2:4])
    panel = [(row, 2) for row in range(0, 12, 3)]
    assert sorted(data.corners[:4]) == sorted(data.corners[4:]) == panel


def test_the_arrays_own_reduction_is_not_repeated():
    data = Counted(VALUES, (3, 2))
    source = Rereader.if_needed(data.lazy - data.lazy.mean(axis=0), 0)
    halves = dask.compute(source.read([], slice(2)), source.read([], slice(2, 4)))
    np.testing.assert_allclose(np.vstack(halves), VALUES - VALUES.mean(axis=0))
    assert data.passes == 2


@pytest.mark.parametrize("change", [lambda a: a.rechunk((5, 3)), lambda a: a.persist()])
def test_other_graphs_give_their_values(change):
    array = change(Counted(VALUES, (3, 2)).lazy)
    again = Rereader.if_needed(array, 0).read([array.sum(axis=0, keepdims=True)])
    np.testing.assert_array_equal(again.compute(), VALUES)


def test_annotated_tasks_are_not_copied():
    with dask.annotate(retries=2):
        array = Counted(VALUES, (3, 2)).lazy
    assert Rereader.if_needed(array, 0) is None
