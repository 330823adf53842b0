"""Small seeded calls of the public functions, one for each route and option.

The data is random and noisy, so that no choice is a tie which rounding would decide. Each case
returns what it observed: ``exact`` holds picks and counts, and ``close`` holds errors.
"""

from functools import cache, partial

import dask
import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr

import dcur
import dcur.apps

CASES = {}
RANK = 5


# The data. It is made here, so that no change to another test's helpers can move it.


def matrix(rows, columns, seed=0, noise=0.05):
    """Return a matrix with 12 decaying singular values, plus noise."""
    rng = np.random.default_rng(seed)
    left = rng.standard_normal((rows, 12)) * 0.75 ** np.arange(12)
    signal = left @ rng.standard_normal((12, columns))
    return signal + noise * rng.standard_normal((rows, columns))


def field(times=48, lats=10, lons=12, seed=0):
    """Return monthly maps whose mean and spread vary from place to place."""
    rng = np.random.default_rng(seed + 100)
    values = matrix(lats * lons, times, seed).T.reshape(times, lats, lons)
    values = values * rng.uniform(0.5, 2, (lats, lons)) + rng.uniform(2, 4, (lats, lons))
    coords = {
        "time": pd.date_range("2001-01-01", periods=times, freq="MS"),
        "lat": np.linspace(-60, 70, lats),
        "lon": np.arange(lons) * 5.0,
    }
    return xr.DataArray(values, coords, name="sst")


def masked():
    data = field()
    data.values[:, np.random.default_rng(1).random(data.shape[1:]) < 0.2] = np.nan
    data.values[3] = np.nan
    return data


def dataset():
    wind = 30 * field(seed=1).isel(lon=0, drop=True)
    return xr.Dataset({"sst": field(), "wind": wind})


def table(values):
    """Label a matrix like `field`, with ``time`` along its columns."""
    rows, columns = values.shape
    coords = {
        "lat": np.linspace(-60, 70, rows),
        "time": pd.date_range("2001-01-01", periods=columns, freq="D"),
    }
    return xr.DataArray(values, coords)


def sparse(rows, columns, density):
    present = np.random.default_rng(2).random((rows, columns)) < density
    return scipy.sparse.csr_array(matrix(rows, columns) * present)


@cache
def many_columns():
    """Return a matrix with too many rows and columns for a Gram matrix."""
    return table(matrix(1400, 1300))


def large(*, alike):
    """Return 2²⁶ lazy entries, which is enough for the default method to sample panels."""
    rng = np.random.default_rng(3)
    right = rng.standard_normal((2, 12, 4096), np.float32)
    noise = 0.05 * rng.standard_normal((1024, 4096), np.float32)
    decay = (0.75 ** np.arange(12)).astype(np.float32)

    def panel(block_id):
        index = block_id[0]
        left = np.random.default_rng(index).standard_normal((1024, 12), np.float32) * decay
        return left @ right[0 if alike else index // 8] + noise

    chunks = ((1024,) * 16, (4096,))
    return da.map_blocks(panel, chunks=chunks, meta=np.zeros((0, 0), np.float32))


def tensor(shape=(14, 13, 12)):
    rng = np.random.default_rng(4)
    values = 0.01 * rng.standard_normal(shape)
    for term in range(6):
        vectors = np.ix_(*(rng.standard_normal(n) for n in shape))
        values += 0.6**term * np.prod(np.broadcast_arrays(*vectors), axis=0)
    return xr.DataArray(values, dims=list("abcd")[: len(shape)])


def function():
    rng = np.random.default_rng(5)
    grid = {name: np.sort(rng.random(12)) for name in "abcd"}
    return dcur.from_function(lambda a, b, c, d: 1 / (1 + a + 2 * b + 3 * c + 5 * d), grid)


def with_gaps(data, *, whole=0):
    """Remove a fifth of the entries, but none from the first ``whole`` slabs and fibers."""
    gaps = np.random.default_rng(6).random(data.shape) < 0.2
    gaps[:whole] = False
    gaps[:, 0, :whole] = False
    return data.where(~gaps)


INPUTS = {
    "memory": field,
    "lazy": lambda: field().chunk(lat=4),  # Each chunk spans dim.
    "split": lambda: field().chunk(time=20, lat=5),
    "by_slab": lambda: field().chunk(time=16),
    "float32": lambda: field().astype(np.float32).chunk(lat=4),
    "complex": lambda: field() + 1j * field(seed=1),
    "masked": masked,
    "masked_split": lambda: masked().chunk(time=20, lat=5),
    "dataset": dataset,
    "dataset_lazy": lambda: dataset().chunk(lat=4),
    "dataset_split": lambda: dataset().chunk(time=20, lat=5),
    "tall": lambda: table(matrix(6000, 40)).chunk(lat=1500),
    "wide": lambda: table(matrix(40, 1500)).chunk(time=500),
    "wide_split": lambda: table(matrix(60, 400)).chunk(lat=30, time=200),
    "many_columns": lambda: many_columns().chunk(lat=700),
    "sparse": lambda: sparse(300, 60, 0.3),
    "sparse_wide": lambda: sparse(60, 1500, 0.3),
    "sparse_many_columns": lambda: sparse(1400, 1300, 0.02),
    "large_alike": partial(large, alike=True),
    "large_unlike": partial(large, alike=False),
}


def over(data, *dims):
    """Return values between 0.5 and 2 that run over some dimensions of the data."""
    shape = [data.sizes[dim] for dim in dims]
    values = np.random.default_rng(7).uniform(0.5, 2, shape)
    return xr.DataArray(values, {dim: data[dim] for dim in dims})


def fiber_dims(data):
    return [dim for dim in data.dims if dim != "time"]


def target(data):
    return data.isel(time=[2, 9, 17]).sum("time").compute() + over(data, *fiber_dims(data))


# Each option is a function from the data to keyword arguments.
OPTIONS = {
    "plain": lambda _: {},
    "seed": lambda _: {"seed": 3},
    "tol": lambda _: {"rank": None, "tol": 0.2},
    "counts": lambda _: {"n_slabs": 4, "n_fibers": 9},
    "intersection": lambda _: {"core": "intersection"},
    "center_fibers": lambda _: {"center": "time"},
    "center_slabs": lambda data: {"center": fiber_dims(data)},
    "center_all": lambda _: {"center": ...},
    "center_groups": lambda _: {"center": "time.month"},
    "center_given": lambda data: {"center": over(data, "lat")},
    "center_tol": lambda _: {"center": "time", "rank": None, "tol": 0.3},
    "scale_fibers": lambda _: {"center": "time", "scale": "time"},
    "scale_slabs": lambda data: {"center": fiber_dims(data), "scale": fiber_dims(data)},
    "scale_all": lambda _: {"center": "time", "scale": ...},
    "weights_fibers": lambda _: {"weights": "coslat"},
    "weights_slabs": lambda data: {"weights": over(data, "time")},
    "standardized": lambda _: {"center": "time.month", "scale": "time", "weights": "coslat"},
    "keep_slabs": lambda data: {"keep": {"time": data.time.values[[1, 30]]}},
    "keep_fibers": lambda data: {"keep": {d: data[d].values[[1, 6]] for d in fiber_dims(data)}},
    "allow_slabs": lambda data: {"allow": over(data, "time") > 1.2},
    "allow_fibers": lambda data: {"allow": data.lat > 0},
    "spacing_slabs": lambda _: {"spacing": {"time": "150D"}},
    "spacing_fibers": lambda _: {"spacing": {"lat": 20}},
    "spacing_km": lambda _: {"spacing": {"km": 3000}},
    "cost_slabs": lambda data: {"cost": over(data, "time"), "budget": 4},
    "cost_fibers": lambda data: {"cost": over(data, *fiber_dims(data)), "budget": 4},
    "target": lambda data: {"target": target(data)},
    "target_mix": lambda data: {"target": target(data), "mix": 0.5, "center": "time"},
    "target_classes": lambda data: {"target": target(data) > target(data).median()},
}


def arguments(source, option):
    """Return the named input, and the keyword arguments of the named option for it."""
    data = INPUTS[source]()
    options = OPTIONS[option](data)
    if isinstance(data, xr.DataArray | xr.Dataset):
        options["dim"] = "time"
    return data, options


# What is observed.


def observed(model, **close):
    """Return a model's picks and passes, and whichever errors it states."""
    exact = {str(dim): np.asarray(at).tolist() for dim, at in model.indices.items()}
    exact["passes"] = round(float(model.provenance["passes"]), 6)
    if (error := getattr(model, "error", None)) is not None:
        close["error"] = error
    if (estimate := getattr(model, "error_estimate", None)) is not None:
        close["estimate"] = estimate.value
    return {"exact": exact, "close": {name: float(value) for name, value in close.items()}}


def observe(name):
    """Run a case. Unless it is "joined", every chunk is a block, as chunks of real size are."""
    separate = {"dcur.blocks.smallest": 1, "dcur.blocks.largest": 1}
    with dask.config.set({} if "joined" in name else separate):
        return CASES[name]()


def add(feature, run, sources, options=("plain",), **fixed):
    for source in sources:
        for option in options:
            CASES[f"{feature}-{source}-{option}"] = partial(run, source, option, **fixed)


# CUR and CX.


def cur(source, option, **fixed):
    data, options = arguments(source, option)
    return observed(dcur.cur(data, **{"rank": RANK, **options, **fixed}))


def cx(source, option, **fixed):
    data, options = arguments(source, option)
    return observed(dcur.cx(data, **{"rank": RANK, **options, **fixed}))


add("cur-auto", cur, INPUTS)
add("cur-auto", cur, ["lazy", "split"], OPTIONS)
add("cur-auto", cur, ["memory", "by_slab", "masked_split"], ["tol", "standardized"])
add("cur-auto", cur, ["wide", "wide_split"], ["tol", "center_fibers", "scale_slabs", "keep_slabs"])
add("cur-auto", cur, ["tall"], ["seed", "scale_slabs", "spacing_fibers", "cost_fibers"])
add("cur-auto", cur, ["many_columns"], ["center_fibers", "target"])
add("cur-auto", cur, ["dataset", "dataset_lazy", "dataset_split"], ["scale_all", "standardized"])
add("cur-auto-joined", cur, ["memory", "split", "dataset", "sparse"], ["plain", "counts"])
add("cur-auto-joined", cur, ["memory", "split"], ["tol", "standardized", "target"])
add("cur-auto-centered", cur, ["sparse", "sparse_wide"], center="dim_0")
for method in ("deim", "norm", "uniform", "linear_time", "leverage"):
    add(f"cur-{method}", cur, ["memory", "split", "masked", "sparse"], method=method)
    add(f"cur-{method}", cur, ["lazy"], ["standardized"], method=method)
for method in ("greedy", "cross", "maxvol"):
    add(f"cur-{method}", cur, ["memory", "split", "masked"], method=method)
add("cur-cross", cur, ["lazy"], ["tol"], method="cross")
add("cur-leverage-trials", cur, ["lazy"], method="leverage", n_trials=3)
add("cur-leverage-highest", cur, ["lazy"], method="leverage", sample=False)
add("cx-auto", cx, ["memory", "split", "wide", "masked", "sparse", "dataset_lazy"])
add("cx-auto", cx, ["lazy", "split"], ["standardized", "cost_slabs", "target"])
for method in ("deim", "leverage"):
    add(f"cx-{method}", cx, ["lazy"], method=method)


# Summaries.


def from_summary(source, option, *, choosing="plain", grown=None):
    """Summarize the data, or its start and then the rest along ``grown``, and choose from that."""
    data, options = arguments(source, option)
    if grown is None:
        summary = dcur.summarize(data, max_rank=12, **options)
    else:
        half = data.sizes[grown] // 2
        summary = dcur.summarize(data.isel({grown: slice(half)}), max_rank=12, **options)
        summary = summary.update(data.isel({grown: slice(half, None)}))
    found = observed(dcur.cur(summary, **{"rank": RANK, **OPTIONS[choosing](data)}))
    found["exact"]["summary_passes"] = round(float(summary.passes), 6)
    return found


add("summary", from_summary, ["memory", "wide", "masked", "sparse", "many_columns"])
add("summary", from_summary, ["lazy", "split"], ["plain", "standardized", "allow_fibers", "target"])
add("summary", from_summary, ["dataset_lazy"], ["scale_all"])
for choosing in ("tol", "keep_slabs", "spacing_fibers", "cost_slabs"):
    add(f"summary-then-{choosing}", from_summary, ["lazy"], choosing=choosing)
UPDATED = ["plain", "center_fibers", "center_slabs", "scale_slabs"]
add("summary-update", from_summary, ["tall"], [*UPDATED, "weights_fibers"], grown="lat")
add("summary-update", from_summary, ["wide"], [*UPDATED, "center_groups"], grown="time")


# Sensors, representatives and completion.


def sensors(source, option, **fixed):
    data, options = arguments(source, option)
    count = None if "budget" in options else RANK
    model = dcur.apps.Sensors(count, **options, **fixed).fit(data)
    return observed(model, held_out_error=model.held_out_error)


def representatives(source, option, **fixed):
    data, options = arguments(source, option)
    model = dcur.apps.representatives(data, RANK, **options, **fixed)
    found = observed(model)
    found["exact"]["counts"] = model.counts.values.tolist()
    return found


def complete(source, option, *, whole=0, **fixed):
    full, options = arguments(source, option)
    data = with_gaps(full, whole=whole)
    model = dcur.complete(data, **options, **fixed)
    found = observed(model, missed=np.sqrt(((model.fill(data) - full) ** 2).mean()))
    found["exact"].update(rank=int(model.rank), method=model.provenance["method"])
    return found


add("sensors", sensors, ["memory", "split", "masked", "tall"])
add("sensors", sensors, ["lazy"], ["standardized", "keep_fibers", "allow_fibers", "cost_fibers"])
add("sensors", sensors, ["lazy"], ["spacing_km"])
add("sensors", sensors, ["dataset_lazy"], ["scale_all"])
add("sensors-noise", sensors, ["memory"], noise=0.5)
add("representatives", representatives, ["memory", "split", "masked", "wide", "sparse"])
add("representatives", representatives, ["lazy"], ["standardized", "weights_slabs", "keep_slabs"])
add("representatives", representatives, ["lazy"], ["allow_slabs", "spacing_slabs"])
add("representatives", representatives, ["dataset_lazy"], ["scale_all"])
add("representatives-period", representatives, ["wide"], period=10)
add("complete", complete, ["memory", "split", "masked"], rank=RANK)
add("complete", complete, ["lazy"], ["center_fibers", "scale_slabs", "standardized"], rank=RANK)
add("complete-any-rank", complete, ["memory"])
add("complete-smooth", complete, ["memory"], rank=RANK, smooth=("lat", "lon"))
add("complete-outliers", complete, ["memory"], rank=RANK, outliers=True)
add("complete-cur-plus", complete, ["memory", "lazy"], rank=RANK, method="cur+", whole=8)


# Tensor decompositions.

TENSORS = {
    "memory": tensor,
    "lazy": lambda: tensor().chunk(a=5, c=6),
    "four_dims": lambda: tensor((8, 9, 7, 8)),
    "function": function,
}


def decompose(source, _, *, by, **options):
    data = TENSORS[source]()
    model = getattr(dcur, by)(data, **options)
    found = observed(model, measured=model.measure_error(data))
    if by == "tt_cross":
        found["exact"].update(ranks=list(model.ranks), evaluations=model.provenance["evaluations"])
    return found


for name in ("fstd", "curt", "hierarchical_cur", "tt_cross"):
    add(f"tensor-{name}", decompose, TENSORS, by=name, rank=3)
add("tensor-fstd-random", decompose, ["memory"], by="fstd", rank=3, indices="random")
add("tensor-tt_cross-tol", decompose, ["function"], by="tt_cross", tol=1e-4)


# Scores.


def scores(source, option, *, by, **fixed):
    """Return the positions of the three highest scores of each kind, and a sum over all."""
    data, options = arguments(source, option)
    found = getattr(dcur, by)(data, **options, **fixed)
    exact, close = {}, {}
    for kind, array in found.items() if isinstance(found, xr.Dataset) else [("norms", found)]:
        values = np.nan_to_num(array.values.ravel())
        exact[kind] = np.argsort(-values)[:3].tolist()
        close[kind] = float(values @ np.linspace(1, 2, len(values)))
    return {"exact": exact, "close": close}


for name in ("slab_norms", "fiber_norms"):
    add(f"scores-{name}", scores, ["memory", "split", "masked", "sparse"], by=name)
LEVERAGE = {"by": "leverage_scores", "rank": RANK}
add("scores-leverage", scores, ["memory", "split", "masked", "sparse", "wide"], **LEVERAGE)
add("scores-leverage", scores, ["lazy", "dataset_lazy"], ["standardized"], **LEVERAGE)
