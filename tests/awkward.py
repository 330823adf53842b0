"""Inputs that every method has to take: extreme values, odd types, and masks."""

import numpy as np
import xarray as xr

from tests.support import low_rank

BASE = low_rank((60, 12), 3)


AWKWARD = {
    "integers": np.outer(np.arange(60), np.arange(12)) + 3,
    "bools": np.outer(np.arange(60) % 2, np.arange(12) % 3 > 0).astype(bool),
    "duplicated rows": np.repeat(BASE[:3], 20, axis=0),
    "zeros": np.zeros((60, 12)),
    "ones": np.ones((60, 12)),
    "rank one": np.outer(BASE[:, 0], BASE[0]),
    "huge": BASE * 1e250,
    "tiny": BASE * 1e-250,
    "huge float32": (BASE * 1e30).astype("f4"),
    "tiny float32": (BASE * 1e-30).astype("f4"),
    "big-endian": BASE.astype(">f8"),
    "float16": np.outer(np.arange(60), np.arange(12) % 2).astype("f2"),
    "strided": np.asfortranarray(np.repeat(BASE, 2, axis=1))[::-1, ::2],
}


CHUNKINGS = [(20, 5, 6), (7, 12, 15), (6, 5, 6)]


def ocean():
    values = low_rank((20, 12, 15), 4, axis=0)
    values[:, :6, :7] = values[:, 9, 3] = np.nan  # land, with a whole chunk of it
    values[[0, 13]] = np.nan  # lost months
    return xr.DataArray(values, {"lat": np.arange(12) * 5.0}, ("time", "lat", "lon"))
