"""A limit's estimate is within a factor of two of the peak of the step that it guards."""

import tracemalloc
from functools import partial

import dask
import numpy as np
import pytest
import scipy.sparse as sp

import dcur
import dcur.apps
from dcur.linalg.cores import intersection_core
from dcur.models.cur.core import ChosenIndices
from dcur.passes.gram import gram_factor
from dcur.passes.projection import project
from dcur.passes.sketch import sketch
from dcur.passes.svd import leading_directions
from dcur.problem.problem import Problem
from dcur.settings import check_limit

# Small blocks and caches, so that what the limits count outweighs them, as it does near a limit.
SETTINGS = {
    "scheduler": "synchronous",
    "dcur.blocks.smallest": "64 kB",
    "dcur.blocks.largest": "256 kB",
    "dcur.blocks.kept": "256 kB",
}


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def single(*shape):
    return noise(*shape).astype(np.float32)


def matrix(values):
    return Problem.parse(values, -1).A


def rough(*shape):
    """A function of full rank."""

    def values(*x):
        return np.sin(1e3 * np.sin(sum(x) ** 2 + 77 * x[0] * x[1] + x[-1]))

    return dcur.from_function(values, [np.linspace(0, 1, length) for length in shape])


def core(values):
    every = np.arange(len(values))
    intersection_core(ChosenIndices(every, every).intersection(values), None, None)


def sparse():
    return sp.random_array((4000, 3000), density=2e-3, rng=0, format="csr")


# The limit, and a function that prepares the step.
STEPS = {
    "Gram matrix": ("summary", lambda: partial(gram_factor, matrix(noise(400, 300)), 10)),
    "sketch": ("summary", lambda: partial(sketch, matrix(noise(800, 1500)), 500, 0)),
    "float32 sketch": ("summary", lambda: partial(sketch, matrix(single(1600, 1500)), 1000, 0)),
    "projection": ("factor", lambda: partial(project, matrix(noise(600, 1500)), np.arange(50))),
    "sparse basis": ("summary", lambda: partial(leading_directions, matrix(sparse()), 5, 0)),
    "rows": ("factor", lambda: partial(matrix(noise(600, 1500)).rows, np.arange(200))),
    "core": ("core", lambda: partial(core, noise(200, 200))),
    "cross": ("factor", lambda: partial(dcur.cur, rough(10_000, 10_000), 30, method="cross")),
    "fstd": ("factor", lambda: partial(dcur.fstd, rough(4000, 4000, 4000), 6)),
    "hierarchy": ("factor", lambda: partial(dcur.hierarchical_cur, rough(6000, 6000, 6000), 8)),
    "curt": ("core", lambda: partial(dcur.curt, noise(9, 9, 9, 9, 9), 9)),
    "train": ("factor", lambda: dcur.tt_cross(rough(70, 70, 70), rank=2).at),
    "landmarks": (
        "factor",
        lambda: partial(dcur.apps.Landmarks(n_components=20).fit, noise(30_000, 5)),
    ),
}


@pytest.mark.parametrize("name", STEPS)
def test_the_estimate_is_near_the_peak(name):
    kind, prepare = STEPS[name]
    with dask.config.set(SETTINGS):
        step = prepare()
        step()  # so that imports do not count
        tracemalloc.start()
        try:
            step()
            _, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
        with dask.config.set({f"dcur.limits.{kind}": 2 * peak}):
            step()
        with (
            dask.config.set({f"dcur.limits.{kind}": peak // 2}),
            pytest.raises(dcur.InputError, match=f"limits.{kind}"),
        ):
            step()


@pytest.mark.parametrize("limit", ["4 GiB", "6 GiB"])
def test_working_copies_alone_refuse_nothing_unless_the_limit_was_lowered(limit):
    step = partial(check_limit, "summary", 2 * 2**30, "A matrix", "Take less", peak=8 * 2**30)
    with dask.config.set({"dcur.limits.summary": limit}), pytest.warns(match="take 8.00 GiB"):
        step()
    with dask.config.set({"dcur.limits.summary": "3 GiB"}), pytest.raises(dcur.InputError):
        step()
