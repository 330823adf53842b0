"""A field to place sensors in."""

import numpy as np
import pandas as pd
import scipy.ndimage
import xarray as xr


def ocean(times=120, shape=(10, 14), seed=0):
    """Smooth random maps near 280 K, with some land."""
    rng = np.random.default_rng(seed)
    values = scipy.ndimage.gaussian_filter(rng.normal(size=(times, *shape)), (0, 2.5, 2.5))
    values = 280 + 8 * values * np.linspace(0.5, 2, shape[1])
    values += 0.03 * rng.normal(size=values.shape)
    values[:, :3, :4] = np.nan
    coords = {
        "time": pd.date_range("2000", periods=times, freq="MS"),
        "lat": 2.0 * np.arange(shape[0]),
        "lon": 100 + 2.0 * np.arange(shape[1]),
    }
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "sst", {"units": "K"})
