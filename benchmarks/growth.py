"""Time and peak memory of each lazy job, and at ten times the fibers or the slabs.

    python -m benchmarks.growth [JOB ...] [--folder FOLDER] [--shrink N]

Each runs once, in a process of its own, whose peak includes the imports. Chunks keep their size in
bytes as the data grows. A job that applies a model is given one that was fitted beforehand.
"""

import argparse
import os
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import cloudpickle
import numpy as np

import dcur
import dcur.apps
from benchmarks import contenders as c
from benchmarks import inputs
from benchmarks.timing import Run, once_each

RANK = 20
_DEAD = 0.1  # the share of readings that are NaN


class Growth(NamedTuple):
    """How many times the usual number there are of each."""

    fibers: int
    slabs: int


SIZES = {"Usual": Growth(1, 1), "10 × fibers": Growth(10, 1), "10 × slabs": Growth(1, 10)}


def _maps(growth, scratch, folder, gaps=0.0):
    return inputs.grown_maps(folder, *growth, gaps)


def _cells(growth, scratch, folder):
    return inputs.lazy_cells(*growth)


def _fitted(path, fit):
    """The model, which only the process that writes the stores has to fit."""
    if not path.exists():
        path.write_bytes(cloudpickle.dumps(fit()))
    return cloudpickle.loads(path.read_bytes())


def _sensors_and_readings(growth, scratch, folder):
    training = inputs.grown_maps(folder, growth.fibers, 1)
    sensors = _fitted(
        scratch / f"sensors-{growth.fibers}", lambda: dcur.apps.Sensors(RANK).fit(training)
    )
    maps = inputs.grown_maps(folder, *growth)
    readings = _fitted(scratch / f"readings-{growth}", lambda: sensors.pick(maps).compute())
    is_alive = np.random.default_rng(0).random(readings.shape) >= _DEAD
    return sensors, readings.where(is_alive).chunk(time=maps.chunksizes["time"])


def _completion_and_maps(growth, scratch, folder):
    maps = _GAPPY(growth, scratch, folder)
    fit = partial(dcur.complete, maps, RANK, dim="time")
    return _fitted(scratch / f"completion-{growth}", fit), maps


def _fit_and_path(growth, scratch, folder):
    fit = partial(dcur.cur, inputs.grown_maps(folder, *growth), RANK, dim="time")
    return _fitted(scratch / f"fit-{growth}", fit), scratch / "saved.zarr"


def _summarize(maps, rank):
    dcur.summarize(maps, dim="time", max_rank=rank)


def _predict(sensors_and_readings, rank):
    sensors, readings = sensors_and_readings
    sensors.predict(readings).data.sum().compute()


def _save(fit_and_path, rank):
    fit, path = fit_and_path
    fit.save(path, overwrite=True)


_GAPPY = partial(_maps, gaps=0.3)
# Each has a title, the timed work, and what loads its input.
JOBS = {
    "cur": ("`cur`", partial(c.dcur_fit, dim="time"), _maps),
    "climate": (
        "`cur`, less a daily climatology",
        partial(c.dcur_fit, dim="time", center="time.dayofyear"),
        _maps,
    ),
    "genes": ("Centred `cx` of sparse cells", partial(c.dcur_cx, center="dim_0"), _cells),
    "svd": (
        "Centred `svd`, with patterns",
        partial(c.dcur_svd, dim="time", center="time"),
        _maps,
    ),
    "summarize": ("`summarize`", _summarize, _maps),
    "sensors": ("`Sensors`", c.dcur_sensors, _maps),
    "predict": ("`Sensors.predict`, 10% dead readings", _predict, _sensors_and_readings),
    "days": ("`representatives`", c.dcur_representatives, _maps),
    "complete": ("`complete`, 30% hidden", c.dcur_complete, _GAPPY),
    "fill": ("`fill`", c.dcur_fill, _completion_and_maps),
    "save": ("`save` of the `cur`", _save, _fit_and_path),
}


def report(name, folder, scratch):
    """Print a job's row of the table."""
    title, work, load = JOBS[name]
    runs = [Run(work, partial(load, growth, scratch)) for growth in SIZES.values()]
    outcomes = once_each(runs, RANK, folder)
    cells = [f"{found.seconds:.1f} s, {found.peak:,.0f} MB" for found in outcomes]
    print("|", " | ".join([title, *cells]), "|", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=", ".join(JOBS))
    parser.add_argument("--folder", type=Path, help="keep the 1 GB of stores here for next time")
    parser.add_argument("--shrink", type=int, default=1, help="divide the fibers by this, to try")
    options = parser.parse_args()
    os.environ[inputs.SHRINK] = str(options.shrink)
    if unknown := set(options.jobs) - set(JOBS):
        sys.exit(f"Unknown job {unknown.pop()}; use {', '.join(JOBS)}.")
    print("|", " | ".join(["Job", *SIZES]), "|")
    print("| --- " * (1 + len(SIZES)) + "|")
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.jobs or JOBS:
            report(name, options.folder or Path(scratch), Path(scratch))


if __name__ == "__main__":
    main()
