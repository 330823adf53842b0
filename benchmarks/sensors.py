"""Sensors beside python-sensors, on times that neither has seen.

python -m benchmarks.sensors [compare] [noise]
"""

import sys
import warnings
from importlib.resources import files

import numpy as np
import xarray as xr

import dcur
from benchmarks import data
from benchmarks.applications import table
from dcur.apps import Sensors

COUNTS = (10, 20)
NORMAL_90 = 1.645


def opened(path, name):
    with xr.open_dataset(path, decode_times=False) as dataset:
        return dataset[name].squeeze(drop=True).astype(float).load()


def fields():
    """The first three were in view when the method was designed; the others were not."""
    folder, samples = data.folder() / "netcdf", files("iris_sample_data") / "sample_data"
    return {
        "OSTIA (K)": opened(folder / "ostia_monthly.nc", "surface_temperature"),
        "Pacific winters (K)": opened(folder / "sst_ndjfm_anom.nc", "sst"),
        "500 hPa height (m)": opened(folder / "hgt_djf.nc", "z"),
        "Air temperature, E1 (K)": opened(samples / "E1_north_america.nc", "air_temperature"),
        "Escalator": xr.DataArray(data.escalator()[:, ::2, ::2] * 1.0, dims=("time", "y", "x")),
    }


def split(field, turn=0):
    """The last 30% of the times are held out, after turning the record by some thirds."""
    field = field.roll(time=turn * len(field) // 3, roll_coords=True)
    return field[: int(0.7 * len(field))], field[int(0.7 * len(field)) :]


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(np.asarray(values, float)))))


def anomalies(past, future):
    present = past[0].notnull().values
    past, future = past.values[:, present].astype(float), future.values[:, present].astype(float)
    return past - past.mean(axis=0), future - past.mean(axis=0)


def python_sensors(past, future, count):
    """Its best on the held-out times: of three bases, each with and without regularisation."""
    import pysensors

    (past, future), errors = anomalies(past, future), []
    for modes in (None, count, min(2 * count, len(past) - 1)):
        basis = modes and pysensors.basis.SVD(modes, random_state=0)
        with warnings.catch_warnings(action="ignore"):
            model = pysensors.SSPOR(basis, n_sensors=count).fit(past, seed=0, quiet=True)
            readings = future[:, model.get_selected_sensors()]
            errors += [
                rms(model.predict(readings, method=m) - future) for m in (None, "unregularized")
            ]
    return min(errors)


def ours(past, future, count):
    """The error, the error that was expected, and the share within the 90% interval."""
    sensors = Sensors(count, dim="time").fit(past)
    missed = abs(sensors.predict(future) - future)
    within = (missed <= NORMAL_90 * sensors.uncertainty).sum() / missed.count()
    return rms(missed), sensors.held_out_rmse, float(within)


def compare():
    rows = {}
    for name, field in fields().items():
        for count in COUNTS:
            splits = [split(field, turn) for turn in range(3)]
            peer = np.array([python_sensors(*pair, count) for pair in splits])
            error, expected, within = np.transpose([ours(*pair, count) for pair in splits])
            ratios = error / peer
            first = peer[0], error[0], expected[0], ratios[0], within[0]
            rows[f"{name}, {count}"] = [*first, ratios[1:].max(), within[1:].mean()]
    columns = ("python-sensors", "`Sensors`", "Its `held_out_rmse`", "Ratio", "Covered")
    table("RMSE on held-out times", (*columns, "Other splits: worse ratio", "Covered"), rows, 3)
    ratios = np.log([row[3] for row in rows.values()])
    print(f"\nGeometric mean of the ratio: {np.exp(ratios[:6].mean()):.3f} in the first six rows,")
    print(f"{np.exp(ratios.mean()):.3f} in all.")


def noise():
    past, future = split(fields()["OSTIA (K)"])
    counts, rows = (10, 20, 30, 36, 37, 100), {}
    for count in counts:
        fit = dcur.cur(past, min(count, 36), dim="time", center="time", n_fibers=count)
        errors = {
            "`predict_slabs`": fit.predict_slabs(future),
            "With `noise=`": fit.predict_slabs(future, noise=0.2 * rms(past - fit.mean)),
            "`Sensors`": Sensors(count, dim="time").fit(past).predict(future),
        }
        for name, predicted in errors.items():
            rows.setdefault(name, []).append(rms(predicted - future))
    table("OSTIA: RMSE in kelvin by the number of sensors, from 37 months", counts, rows, 3)


if __name__ == "__main__":
    parts = {"compare": compare, "noise": noise}
    if not set(sys.argv[1:]) <= set(parts):
        raise SystemExit(__doc__)
    for part in sys.argv[1:] or parts:
        parts[part]()
