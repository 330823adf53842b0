"""Data prepared by hand with xarray in float64: the independent answer for the three options."""

import numpy as np
import pandas as pd
import xarray as xr

from tests.support import low_rank


def field(shape=(36, 7, 9), *, seed=0, dtype=float, offset=20.0, masked=False, noise=0.1):
    """Monthly maps with a mean, a seasonal cycle and a spread that vary from place to place."""
    rng = np.random.default_rng(seed)
    times = pd.date_range("2001-01-01", periods=shape[0], freq="MS")
    values = low_rank(shape, 6, noise=noise, axis=0, seed=seed, decay=0.7)
    values *= rng.uniform(0.5, 2, shape[1:])
    values += np.sin(np.asarray(times.month))[:, None, None] * rng.standard_normal(shape[1:])
    values += offset * rng.uniform(0.9, 1.1, shape[1:])
    if masked:
        values[:, rng.random(shape[1:]) < 0.2] = values[3] = np.nan
    coords = {
        "time": times,
        "lat": np.linspace(-70, 80, shape[1]),
        "lon": np.arange(shape[2]) * 2.0,
    }
    return xr.DataArray(values.astype(dtype), coords, name="sst", attrs={"units": "K"})


def by_hand(data, center=None, scale=None, weights=None):
    """The prepared data, the mean in the data's shape, and what anomalies are multiplied by."""
    data = data.compute().astype(np.result_type(data.dtype, float))
    if center is None:
        anomalies = data
    elif isinstance(center, xr.DataArray):
        anomalies = data - center
    elif center == "time.month":
        anomalies = (data.groupby(center) - data.groupby(center).mean()).drop_vars("month")
    elif center == "time.trend":
        anomalies = data - lines_by_hand(data)
    else:
        anomalies = data - data.mean(center)
    gains = xr.ones_like(data, float)
    if isinstance(scale, xr.DataArray):
        gains = gains / scale
    elif scale is not None:
        spread = (abs(anomalies) ** 2).mean(scale) ** 0.5
        gains = gains / spread.where(spread > 1e-12, 1)
    if weights is not None and set(weights.dims) <= set(data.dims):
        gains = gains * weights**0.5
    return anomalies * gains, data - anomalies, gains


def lines_by_hand(data, at=None):
    """Each place's least-squares line through its observed values, at its own or other times."""
    at = data.time if at is None else at
    days, wanted = (((t - data.time[0]) / np.timedelta64(1, "D")).values for t in (data.time, at))

    def line(series):
        seen = ~np.isnan(series)
        if not seen.any():
            return np.full(len(wanted), np.nan, series.dtype)
        return np.polyval(np.polyfit(days[seen], series[seen], 1), wanted)

    values = data.values.astype(np.result_type(data.dtype, float))
    lines = np.apply_along_axis(line, data.get_axis_num("time"), values)
    return xr.DataArray(lines, data.drop_vars("time").coords, data.dims).assign_coords(time=at)


def error_by_hand(data, rebuilt, **options):
    prepared, _, gains = by_hand(data, **options)
    missed = (data.astype(prepared.dtype) - rebuilt) * gains
    assert (missed.isnull() == data.isnull()).all()
    return float(((abs(missed) ** 2).sum() / (abs(prepared) ** 2).sum()) ** 0.5)


def weather(seed=0, masked=False):
    """A surface field, a field on levels in far larger units, and one series."""
    sst = field(seed=seed, masked=masked)
    layers = [field(seed=seed + n + 1).isel(lon=slice(4)) * 1e3 for n in range(3)]
    wind = xr.concat(layers, "level").rename(lon="x").transpose("level", "lat", "time", "x")
    wind = wind.assign_coords(level=[850, 500, 200]).assign_attrs(units="mm/s")
    index = field(seed=seed + 9).isel(lat=0, lon=0, drop=True).assign_attrs(units="1")
    data = xr.Dataset({"sst": sst, "wind": wind, "index": index}, attrs={"title": "weather"})
    return data.where(sst.notnull().any(["lat", "lon"]))
