"""Representative slabs beside tsam's, by the error when each slab is replaced by its own.

python -m benchmarks.representatives
"""

import warnings
from importlib.metadata import distribution

import numpy as np
import pandas as pd

from benchmarks import data
from benchmarks.applications import table
from dcur.apps import representatives

WEATHER = ["GHI (W/m^2)", "Dry-bulb (C)", "Wspd (m/s)", "RHum (%)"]


def weather(file):
    """A typical meteorological year that pvlib ships, as days by hours by quantities."""
    path = distribution("pvlib").locate_file(f"pvlib/data/{file}")
    return pd.read_csv(path, skiprows=1)[WEATHER].to_numpy(float).reshape(365, 24, -1)


def cases(step=1):
    """Each quantity is scaled to run from 0 to 1. tsam does so itself, so both see the same."""
    sea = data.ostia().values.reshape(54, 1, -1)
    found = {
        "Greensboro": weather("723170TYA.CSV")[::step],
        "Sand Point": weather("703165TY.csv")[::step],
        "OSTIA": sea[..., ~np.isnan(sea[0, 0])][..., ::10].astype(float),
    }
    return {
        name: (values - values.min(axis=(0, 1))) / np.ptp(values, axis=(0, 1))
        for name, values in found.items()
    }


def rms(values):
    return float(np.sqrt(np.mean(np.square(np.asarray(values)))))


def by_tsam(values, count, method, *, with_peak=False):
    import tsam

    _, steps, width = values.shape
    frame = pd.DataFrame(values.reshape(-1, width)).rename(columns="q{:04}".format)
    frame.index = pd.date_range("2001", periods=len(frame), freq="h")
    with warnings.catch_warnings(action="ignore"):
        found = tsam.aggregate(
            frame,
            count - with_peak,
            period_duration=steps,
            cluster=tsam.ClusterConfig(method=method, representation="medoid"),
            extremes=tsam.ExtremeConfig("new_cluster", max_value=["q0001"]) if with_peak else None,
            preserve_column_means=False,
        )
    return rms(found.reconstructed[frame.columns].to_numpy() - frame.to_numpy())


def by_dcur(values, count, *, with_peak=False):
    keep = {"dim_0": [values[..., 1].max(axis=1).argmax()]} if with_peak else None
    return rms(representatives(values, count, dim=0, keep=keep).reconstruct() - values)


def compare(heading, found, methods, sizes):
    rows = {}
    for name, values in found.items():
        for count, with_peak in sizes:
            errors = [by_tsam(values, count, method, with_peak=with_peak) for method in methods]
            own = by_dcur(values, count, with_peak=with_peak)
            rows[f"{name}, {count}{' with a peak' * with_peak}"] = [*errors, own]
    table(heading, (*(f"tsam, {method}" for method in methods), "dcur"), rows, 4)


if __name__ == "__main__":
    sizes = (4, False), (12, False), (12, True)
    compare("RMSE of the scaled values", cases(), ["hierarchical", "kmeans"], sizes)
    # The integer program is slow on a whole year.
    compare("The same on every fourth day", cases(step=4), ["kmedoids"], [(8, False)])
