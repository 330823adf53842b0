"""Data whose neighbours are alike."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

from tests.support import low_rank


def weather(shape=(40, 24, 48), size=3, seed=0):
    """A few patterns, and eddies that differ in every map."""
    rng = np.random.default_rng([seed, 1])  # not the stream that makes the clouds
    eddies = gaussian_filter(rng.standard_normal(shape), (0, size, size))
    return low_rank(shape, 2, axis=0, seed=seed) + 0.5 * eddies / eddies.std()


def field(noise=0.01, seed=0, count=42):
    """Monthly maps of rank 3 with some noise; and the same with 30% hidden."""
    rng = np.random.default_rng(seed)
    values = (rng.normal(size=(count, 3)) @ rng.normal(size=(3, 120))).reshape(count, 10, 12)
    coords = {
        "time": pd.date_range("2020", periods=count, freq="MS"),
        "lat": np.arange(10.0) * 8,
        "lon": np.arange(12.0),
    }
    truth = xr.DataArray(values, coords, name="sst", attrs={"units": "K"})
    truth += noise * rng.normal(size=truth.shape)
    return truth, truth.where(rng.random(truth.shape) > 0.3)
