"""Representative slabs beside tsam's, by the error when each slab is replaced by its own.

python -m benchmarks.representatives
"""

import warnings
from importlib.metadata import distribution

import numpy as np
import pandas as pd
import xarray as xr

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


def energy_years():
    """Tables of a year's hours, each with the column whose peak is kept."""
    grid = xr.load_dataset(data.folder() / "energy/rts_gmlc.nc").astype(float)
    summed = {name: own.sum(own.dims[1:]).to_series() for name, own in grid.items()}
    years = {"RTS-GMLC": (pd.DataFrame(summed), "load")}
    for place in range(3):
        parts = {name: own[:, place].to_series() for name, own in grid.items()}
        years[f"RTS-GMLC, part {place + 1}"] = pd.DataFrame(parts), "load"
    hours = pd.date_range("2001", periods=8760, freq="h", name="time")
    for name, file in (("Greensboro", "723170TYA.CSV"), ("Sand Point", "703165TY.csv")):
        years[name] = pd.DataFrame(weather(file).reshape(8760, -1), hours, WEATHER), WEATHER[1]
    return years


def period_errors(year, rebuilt, values, weights):
    """The RMSE, that of the sorted series, and the worst error of a total, in per cent.

    The model sees the ``values``, of shape (steps, series), each for as long as its weight.
    """
    year = year.to_numpy()
    ranges = np.ptp(year, axis=0)
    middles = (np.arange(len(year)) + 0.5) / len(year)
    curves = [np.quantile(own, middles, weights=weights, method="inverted_cdf") for own in values.T]
    return [
        rms((rebuilt - year) / ranges),
        rms((np.transpose(curves) - np.sort(year, axis=0)) / ranges),
        100 * np.abs(weights @ values / year.sum(axis=0) - 1).max(),
    ]


def periods_by_tsam(year, count, days, peak):
    """tsam's default: hierarchical clusters, whose medoids are rescaled to keep the totals."""
    import tsam

    extremes = tsam.ExtremeConfig("new_cluster", max_value=[peak])
    with warnings.catch_warnings(action="ignore"):
        found = tsam.aggregate(year, count - 1, period_duration=24 * days, extremes=extremes)
        if found.n_clusters < count:  # the peak's period was a medoid already
            found = tsam.aggregate(year, count, period_duration=24 * days, extremes=extremes)
    rebuilt = found.reconstructed[year.columns].to_numpy()
    return period_errors(year, rebuilt, rebuilt, np.ones(len(year)))


def periods_by_dcur(year, count, days, peak):
    with warnings.catch_warnings(action="ignore"):
        found = representatives(
            year, count, period=f"{days}D", scale="range", extremes={peak: "max"}, totals=True
        )
    values = found.slabs.values.reshape(-1, year.shape[1])
    weights = found.weights.values.repeat(24 * days)
    return period_errors(year, found.reconstruct(flat=True).values, values, weights)


def compare_periods():
    rows = {}
    for name, (year, peak) in energy_years().items():
        sizes = [(12, 1), (24, 1), (8, 7)]
        for count, days in [(8, 1), *sizes, (4, 7)] if name == "RTS-GMLC" else sizes:
            both = [by(year, count, days, peak) for by in (periods_by_tsam, periods_by_dcur)]
            rows[f"{name}, {count} {'days' if days == 1 else 'weeks'}"] = np.ravel(both, "F")
    figures = ("RMSE", "Duration", "Total, %")
    columns = [f"{figure}: {tool}" for figure in figures for tool in ("tsam", "dcur")]
    table("Periods that keep the totals", columns, rows, 4)


if __name__ == "__main__":
    compare_periods()
    sizes = (4, False), (12, False), (12, True)
    compare("RMSE of the scaled values", cases(), ["hierarchical", "kmeans"], sizes)
    # The integer program is slow on a whole year.
    compare("The same on every fourth day", cases(step=4), ["kmedoids"], [(8, False)])
