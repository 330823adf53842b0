"""The garbage collector counts objects, not bytes, so a cycle could pile up copies of the data."""

import gc
import weakref
from functools import partial

import dask.array as da
import pytest

import dcur
from dcur.engine.source import Source
from tests.support import low_rank

METHODS = "auto", "norm", "uniform", "linear_time", "leverage", "deim", "greedy", "cross", "maxvol"
CALLS = {method: partial(dcur.cur, rank=3, method=method) for method in METHODS} | {
    "auto by tol": partial(dcur.cur, tol=0.1),
    "cross by tol": partial(dcur.cur, tol=0.1, method="cross"),
    "cx": partial(dcur.cx, rank=3),
    "leverage_scores": partial(dcur.leverage_scores, rank=3),
    "fstd": partial(dcur.fstd, rank=3),
    "curt": partial(dcur.curt, rank=3),
    "hierarchical_cur": partial(dcur.hierarchical_cur, rank=3),
    "complete": partial(dcur.complete, rank=3),
    "measure_error": lambda data: dcur.cur(data, 3).measure_error(data),
    "estimate_error": lambda data: dcur.cur(data, 3).estimate_error(data),
}


@pytest.fixture
def sources(monkeypatch):
    """The sources that are made from now on and still alive, with the collector turned off."""
    alive, make = weakref.WeakSet(), Source.of

    def noted(array):
        alive.add(source := make(array))
        return source

    monkeypatch.setattr(Source, "of", noted)
    gc.disable()
    yield alive
    gc.enable()


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("shape", [(20, 12, 10), (24, 1400)])
@pytest.mark.parametrize("name", CALLS)
def test_the_data_is_let_go_with_the_result(name, shape, lazy, sources):
    values = low_rank(shape, 3, noise=0.001)
    data = da.from_array(values, [side // 2 for side in shape]) if lazy else values
    CALLS[name](data)
    assert not sources
