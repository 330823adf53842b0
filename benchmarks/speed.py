"""Time, peak memory, passes and error of dcur beside its peers and the limit.

    python -m benchmarks.speed [CASE ...] [--folder FOLDER] [--repeats N] [--peers] [--shrink N]

Each contender runs in a process of its own. Times are medians of the repeats, without imports
and loading. Peak memory is the process's, so it includes those, and any data held in memory.
"""

import argparse
import os
import sys
import tempfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from benchmarks import contenders as c
from benchmarks import inputs, remote
from benchmarks.timing import Outcome, Run, measure


@dataclass(frozen=True)
class Case:
    """The first run is compared with the second; any others are for reference."""

    title: str
    target: str
    runs: list[Run]
    rank: int = 16


def _on(load, *contenders):
    return [Run(contender, load) for contender in (c.dcur_fit, *contenders)]


def _fit(store, label="", workers=0, **options):
    load = partial(inputs.for_dcur, store, dim=options.get("dim", -1))
    return Run(c.dcur_fit, load, workers, label, options)


def _peers(store, *contenders):
    load = partial(inputs.for_dask, store)
    return [Run(contender, load) for contender in contenders or [c.dask_sum]]


def _beside_sum(contender, load, **options):
    return [Run(contender, load, options=options), Run(c.dask_sum, load)]


def _on_cells(**options):
    ours = Run(c.dcur_cx, inputs.cells, options={"center": "dim_0", **options})
    return [ours, Run(c.randomized_svd, inputs.cells, options={"steps": 2})]


def _huge(*methods):
    return [Run(c.dcur_fit, inputs.huge_sparse, label=m, options={"method": m}) for m in methods]


def _on_s3(milliseconds):
    load = partial(remote.served, inputs.cube, milliseconds / 1000)
    return Run(c.dcur_fit, load, label=f"{milliseconds} ms")


_IN_MEMORY_PEERS = c.gram_matrix, c.randomized_svd, c.xeofs_eof, c.scipy_id, c.skmatter_cur
_OUT_OF_CORE_PEERS = c.svd_compressed, c.svd_compressed_out_of_core, c.dask_sum
_SVDS = Run(c.scipy_svds, inputs.huge_sparse)
_ANOMALIES = {"center": "band"}
_STANDARD = {"center": ("y", "x"), "scale": ("y", "x")}
_BY_AREA = {"dim": "time", "center": "time", "weights": "coslat"}
CASES = {
    "cube": Case(
        "2 GB Zarr cube from dcur.open, chunks span dim",
        "1",
        [_fit(inputs.cube), *_peers(inputs.cube, c.dask_sum, c.svd_compressed)],
    ),
    "int16": Case(
        "The cube as int16", "1.7", [_fit(inputs.integer_cube), *_peers(inputs.integer_cube)]
    ),
    "xarray": Case(
        "The cube from xr.open_zarr",
        "1.3",
        [Run(c.dcur_fit, partial(inputs.for_xarray, inputs.cube)), *_peers(inputs.cube)],
    ),
    "daily": Case(
        "3,650 daily maps, ten to a chunk, centred in time",
        "2",
        [_fit(inputs.daily_maps, dim="time", center="time"), *_peers(inputs.daily_maps)],
    ),
    "climate": Case(
        "Ten years of smooth maps less their daily climatology, weighted by area",
        "4.5, in 1.8 GB",
        _beside_sum(
            c.dcur_fit, inputs.daily, dim="time", center="time.dayofyear", weights="coslat"
        ),
        rank=20,
    ),
    "sensors": Case("The same maps", "5", _beside_sum(c.dcur_sensors, inputs.daily), rank=20),
    "days": Case("The same maps", "3.5", _beside_sum(c.dcur_representatives, inputs.daily), 12),
    "svd": Case(
        "The same maps less their mean, weighted by area",
        "0.5",
        [
            Run(c.dcur_svd, inputs.daily, options=_BY_AREA),
            Run(c.xeofs_of_anomalies, inputs.daily),
            Run(c.dask_sum, inputs.daily),
        ],
        rank=20,
    ),
    "complete": Case(
        "720 such maps, 30% hidden", "25", _beside_sum(c.dcur_complete, inputs.gappy), rank=20
    ),
    "fill": Case(
        "The same maps",
        "7, in 1.3 GB",
        [Run(c.dcur_fill, inputs.completion_and_gappy), Run(c.dask_sum, inputs.gappy)],
        rank=20,
    ),
    "genes": Case("40,000 sparse cells × 20,000 genes, centred", "1.5", _on_cells(), rank=50),
    "markers": Case(
        "The same, scaled, for 12 classes", "2", _on_cells(scale="dim_0", n_classes=12), rank=50
    ),
    "rows": Case(
        "Rows of 150,000 × 384",
        "1.5",
        [Run(c.dcur_cx, inputs.tall, options={"dim": 0}), *_on(inputs.tall)],
        rank=200,
    ),
    "slabs": Case(
        "The cube, one slab a chunk",
        "2.5",
        [_fit(inputs.cube_by_slab), *_peers(inputs.cube_by_slab)],
    ),
    "square": Case(
        "20,000 × 20,000 Zarr",
        "0.8",
        [_fit(inputs.square), *_peers(inputs.square, *_OUT_OF_CORE_PEERS)],
    ),
    "sorted": Case(
        "The same size, rows sorted by class",
        "0.8",
        [_fit(inputs.sorted_square), *_peers(inputs.sorted_square, c.svd_compressed)],
    ),
    "centred": Case(
        "The cube less each fiber's mean",
        "1.15",
        [_fit(inputs.cube, "centred", **_ANOMALIES), _fit(inputs.cube, "raw")],
    ),
    "scaled": Case(
        "The cube with each slab centred and scaled",
        "1.15",
        [_fit(inputs.cube, "scaled", **_STANDARD), _fit(inputs.cube, "raw")],
    ),
    "summary": Case(
        "A choice from the cube's summary",
        "0.1",
        [
            Run(c.from_summary, inputs.saved_summary),
            _fit(inputs.cube),
            Run(c.dcur_summary, partial(inputs.for_dcur, inputs.cube)),
        ],
    ),
    "measure": Case(
        "The cube's measure_error",
        "1.2",
        [Run(c.measured_error, inputs.fit_and_cube), *_peers(inputs.cube)],
    ),
    "reconstruct": Case(
        "The cube's reconstruction, summed",
        "0.5",
        [Run(c.reconstruction_sum, inputs.saved_fit), *_peers(inputs.cube)],
    ),
    "remote": Case("The cube on a local S3 server, with a delay", "1.3", [_on_s3(30), _on_s3(0)]),
    "workers": Case(
        "The cube on worker processes",
        "0.53",
        [_fit(inputs.cube, "two workers", 2), _fit(inputs.cube, "one worker", 1)],
    ),
    "tenfold": Case(
        "Ten times the fibers, centred and scaled",
        "11, and memory 1.25",
        [
            Run(c.dcur_fit, inputs.tenfold_cube, label="20 GB", options=_STANDARD),
            _fit(inputs.cube, "2 GB", **_STANDARD),
        ],
    ),
    "memory": Case(
        "495 × 656 × 128 in memory", "1", _on(inputs.in_memory, c.librla_id, *_IN_MEMORY_PEERS)
    ),
    "rank-256": Case("8,000 × 2,000 in memory", "1.5", _on(inputs.slow_decay, c.librla_cur), 256),
    "rank-512": Case("The same matrix", "2", _on(inputs.slow_decay, c.librla_cur), 512),
    "tol": Case(
        "The same matrix, with tol=0.069",
        "1.5",
        [Run(c.dcur_tol, inputs.slow_decay, options={"tol": 0.069}), *_on(inputs.slow_decay)],
        rank=265,
    ),
    "sparse": Case("Farm Ads", "5", _on(inputs.farm_ads, c.scipy_svds, c.randomized_svd), rank=20),
    "huge-leverage": Case("10⁶ × 10⁵ with 10⁷ non-zeros", "1", [*_huge("leverage"), _SVDS], 20),
    "huge-deim": Case(
        "The same matrix",
        "1",
        [*_huge("deim"), _SVDS, *_huge("auto", "norm", "uniform", "linear_time")],
        rank=20,
    ),
    "small": Case("100 × 50", "", _on(inputs.small)),
}


def _shown(value, form):
    return "" if value is None else format(value, form)


def report(name, folder, repeats, with_peers):
    """Print a case's rows of the manual's table."""
    case = CASES[name]
    runs = case.runs if with_peers else case.runs[:2]
    outcomes = measure(runs, case.rank, folder, repeats)
    first = outcomes[0]
    for place, (run, found) in enumerate(zip(runs, outcomes, strict=True)):
        cells = ["" if place else f"`{name}`: {case.title}, rank {case.rank}"]
        cells.append(f"{run.contender.__name__} {run.label} ({c.WORK[run.contender]})")
        if isinstance(found, Outcome):
            ratio = f"{first.seconds / found.seconds:.2f}" if place else ""
            cells += [f"{found.seconds:.3g}", f"{found.cpu:.3g}", ratio]
            cells += [case.target if place == 1 else "", f"{found.peak:,.0f}"]
            cells += [_shown(found.passes, ".3g"), _shown(found.error, ".4f")]
        else:
            cells.append(f"not installed: {found.name}")
        print("|", " | ".join(cells).replace("  ", " "), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--folder", type=Path, help="keep the 13 GB of stores here for next time")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--peers", action="store_true", help="also run each case's further peers")
    parser.add_argument("--shrink", type=int, default=1, help="divide the fibers by this, to try")
    options = parser.parse_args()
    os.environ[inputs.SHRINK] = str(options.shrink)
    if unknown := set(options.cases) - set(CASES):
        sys.exit(f"Unknown case {unknown.pop()}; use {', '.join(CASES)}.")
    print("| Case | Contender | Seconds | Of CPU | Ratio | Target | Peak MB | Passes | Error |")
    print("| --- " * 9 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.cases or CASES:
            report(name, options.folder or Path(scratch), options.repeats, options.peers)


if __name__ == "__main__":
    main()
