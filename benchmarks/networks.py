"""Sensors on station networks with gaps, and on a mesh with few runs.

python -m benchmarks.networks [stations] [mesh]
"""

import sys
import warnings

import numpy as np
import xarray as xr

import dcur
from benchmarks import data
from benchmarks.applications import table
from benchmarks.sensors import NORMAL_90, python_sensors, rms
from dcur.apps import Sensors

COUNT = 20
LEAST_VALUES = 30
SPARSE_BELOW = 0.3


def networks():
    """Return the training and the test years of each network, as (time, station)."""
    folder = data.folder() / "networks"
    (pm10,) = xr.load_dataset(folder / "pm10.nc").data_vars.values()
    records = {
        "NOAA (°F)": (xr.load_dataset(folder / "noaa.nc")["Tmax"], 1991),
        "PM10 (µg/m³)": (pm10, 2006),
    }
    found = {}
    for name, (record, last_year) in records.items():
        record = record.transpose("time", "station")
        is_past = record.time.dt.year <= last_year
        record = record[:, record[is_past].count("time") >= LEAST_VALUES]
        found[name] = record[is_past], record[~is_past]
    return found


def is_reliable(past):
    return past[-365:].notnull().mean("time") > 0.8


def judged(sensors, past, future):
    """The error at the closed stations, its claim, and the coverage there and at sparse ones."""
    errors = abs(sensors.predict(future) - future).drop_isel(sensors.indices)
    within = (errors <= NORMAL_90 * sensors.uncertainty).where(errors.notnull())
    is_sparse = past.notnull().mean("time") < SPARSE_BELOW
    shares = (float(part.mean()) for part in (within, within.where(is_sparse)))
    return rms(errors), sensors.held_out_rmse, *shares


def stations():
    rows = {}
    for name, (past, future) in networks().items():
        filled = dcur.complete(past, dim="station", center="time").fill(past)
        for label, record in {"`complete` first": filled, "with its gaps": past}.items():
            sensors = Sensors(COUNT, allow=is_reliable(past)).fit(record)
            with warnings.catch_warnings(action="ignore"):
                rows[f"{name}, {label}"] = judged(sensors, past, future)
    columns = ("RMSE", "Its `held_out_rmse`", "Covered", "At stations under 30% present")
    table(f"{COUNT} stations are kept", columns, rows)


def mesh(splits=10, counts=(5, 10, 20)):
    runs = xr.load_dataset(data.folder() / "mesh/twist_mesh.nc")["temperature"]
    rows = {}
    for count in counts:
        found = []
        for seed in range(splits):
            order = np.random.default_rng(seed).permutation(len(runs))
            past, future = runs[np.sort(order[10:])], runs[order[:10]]
            sensors = Sensors(count, dim="run").fit(past)
            error = rms(sensors.predict(future) - future)
            low, high = sensors.held_out_interval
            peer = python_sensors(past, future, count)
            found.append([peer, error, sensors.held_out_rmse, low <= error <= high])
        rows[f"{count} sensors"] = np.mean(found, axis=0)
    columns = ("python-sensors", "`Sensors`", "Its `held_out_rmse`", "Within `held_out_interval`")
    table(f"The mesh: RMSE in kelvin, the mean of {splits} splits", columns, rows)


if __name__ == "__main__":
    parts = {"stations": stations, "mesh": mesh}
    if not set(sys.argv[1:]) <= set(parts):
        raise SystemExit(__doc__)
    for part in sys.argv[1:] or parts:
        parts[part]()
