"""Every kind of model on every kind of input, for the tests that all models have to pass."""

import functools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import sparse
import xarray as xr

import dcur

MANUAL = Path(__file__).parents[2] / "docs/reference/models.md"
RANK = 3
NOISE = 0.01


def field(seed=0, **sizes):
    """Three patterns over time, plus a little noise."""
    rng = np.random.default_rng(seed)
    sizes = {"time": 36, **(sizes or {"y": 7, "x": 6})}
    factors = [rng.normal(size=(size, RANK)) for size in sizes.values()]
    factors[0] = np.random.default_rng(99).normal(size=factors[0].shape)
    values = sum(
        functools.reduce(np.multiply.outer, [f[:, k] for f in factors]) for k in range(RANK)
    )
    coords = {dim: 10.0 * np.arange(size) for dim, size in sizes.items()}
    coords["time"] = pd.date_range("2001-01-01", periods=sizes["time"])
    array = xr.DataArray(values + NOISE * rng.normal(size=values.shape), coords, list(sizes))
    return array.rename("heat").assign_attrs(units="K").assign_coords(run=("time", np.arange(36.0)))


def as_sparse(array):
    return array.copy(data=sparse.COO.from_numpy(array.values * (array.y > 10).values[:, None]))


INPUTS = {
    "array": field,
    "lazy": lambda: field().chunk(y=4),
    "sparse": lambda: as_sparse(field()),
    "Dataset": lambda: xr.Dataset({"heat": field(), "flow": field(1, station=9)}),
    "masked": lambda: field().where(lambda a: (a.y > 0) | (a.x > 20)),
}


def with_gaps(data):
    """The same data, less one value in ten. Sparse data cannot have gaps."""

    def thinned(array):
        if isinstance(array.data, sparse.COO):
            return array
        return array.where(np.random.default_rng(5).random(array.shape) > 0.1)

    return data.map(thinned, keep_attrs=True) if isinstance(data, xr.Dataset) else thinned(data)


# By the name under which the manual lists each.
MAKERS = {
    "cur": lambda data: dcur.cur(data, RANK, dim="time"),
    "cx": lambda data: dcur.cx(data, RANK, dim="time"),
    "svd": lambda data: dcur.svd(data, RANK, dim="time"),
    "summarize": lambda data: dcur.summarize(data, dim="time", max_rank=2 * RANK),
    "complete": lambda data: dcur.complete(data, RANK, dim="time"),
    "Sensors": lambda data: dcur.apps.Sensors(2 * RANK, dim="time").fit(data),
    "representatives": lambda data: dcur.apps.representatives(data, 2 * RANK, dim="time"),
    "fstd": lambda data: dcur.fstd(data, RANK),
    "curt": lambda data: dcur.curt(data, RANK),
    "hierarchical_cur": lambda data: dcur.hierarchical_cur(data, RANK),
    "tt_cross": lambda data: dcur.tt_cross(data, rank=RANK),
}


def data_for(maker, kind):
    data = INPUTS[kind]()
    return with_gaps(data) if maker == "complete" else data


@functools.cache
def fitted(maker, kind):
    """The data and its model. Tests share them, so they must change neither."""
    data = data_for(maker, kind)
    return data, MAKERS[maker](data)


def promised():
    """For each maker and kind of input, whether the manual's table says that it works."""
    lines = MANUAL.read_text().partition("## Kinds of input")[2].partition("\n## ")[0].splitlines()
    rows = [[cell.strip() for cell in line.strip("|").split("|")] for line in lines if "|" in line]
    return {
        (re.search(r"(\w+)`", row[0])[1], kind): cell == "yes"
        for row in rows[2:]
        for kind, cell in zip(INPUTS, row[1:], strict=True)
    }


def flat(data):
    """All values of all variables, dense and in memory."""
    arrays = data.data_vars.values() if isinstance(data, xr.Dataset) else [data]
    values = [array.transpose(*sorted(array.dims)).compute().data for array in arrays]
    return np.concatenate([np.ravel(v.todense() if hasattr(v, "todense") else v) for v in values])


def norm(values):
    return np.sqrt(np.nansum(np.abs(values) ** 2))
