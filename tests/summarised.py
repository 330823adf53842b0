"""Data for the tests of summaries, and a fit's error by xarray's own arithmetic."""

import numpy as np
import pandas as pd
import xarray as xr

from tests.support import low_rank


def field(times, lats=6, lons=8, seed=0):
    """Monthly maps, which drift along every dimension."""
    values = low_rank((times, lats, lons), 8, noise=0.05, axis=0, decay=0.7, seed=seed)
    coords = {
        "time": pd.date_range("1900-01-01", periods=times, freq="MS"),
        "lat": np.linspace(-60, 60, lats),
        "lon": np.linspace(0, 300, lons),
    }
    values *= np.linspace(1, 2, times)[:, None, None]
    values += 280 + np.linspace(0, 3, times)[:, None, None] + np.linspace(0, 2, lats)[:, None]
    return xr.DataArray(values, coords, name="sst")


def prepared_error(data, fit, center=None, scale=None, weights=None):
    anomalies = data
    if isinstance(center, xr.DataArray):
        anomalies = data - center
    elif center == "time.month":
        anomalies = data.groupby(center) - data.groupby(center).mean()
    elif center is not None:
        anomalies = data - data.mean(center)
    gains = 1.0
    if scale is not None:
        squares = (anomalies**2).mean(scale)
        gains = 1 / squares.where(squares > 0, np.inf)
    if weights is not None:
        gains = gains * (np.cos(np.deg2rad(data.lat)) if isinstance(weights, str) else weights)
    missed = gains * (data - fit.reconstruct().compute()) ** 2
    return float(np.sqrt(missed.sum() / (gains * anomalies**2).sum()))
