"""The preference tensor of Mahoney, Maggioni and Drineas (2006)."""

import math
import warnings
from typing import Any

import xarray as xr

from dcur.apps.recommender.ratings import as_ratings, labels_along, prefers

_CHUNK_ENTRIES = 2**22


def preference_tensor(ratings: Any) -> xr.DataArray:
    """A lazy tensor over ``user``, ``item`` and ``rival`` that says which of two is preferred.

    An entry is +1 if the user rates the item above the rival, −1 if below, 0 for a tie, and NaN
    if either is unrated. ``ratings`` is users × items: an array, a DataFrame or a DataArray.

    >>> import dcur
    >>> dcur.apps.preference_tensor([[5, 1, 5]]).sel(user=0).values
    array([[ 0.,  1.,  0.],
           [-1.,  0., -1.],
           [ 0.,  1.,  0.]], dtype=float32)
    """
    table = as_ratings(ratings)
    side = min(table.shape[1], math.isqrt(_CHUNK_ENTRIES))
    sizes = dict(zip(table.dims, (_CHUNK_ENTRIES // side**2, side), strict=True))
    values = table.variable.chunk(sizes).data
    users, items = (labels_along(table, axis).to_numpy() for axis in (0, 1))
    with warnings.catch_warnings():
        # Dask remarks on the many chunks, but a tensor of all pairs is meant to have them.
        warnings.filterwarnings("ignore", "Increasing number of chunks")
        signs = prefers(values[:, :, None], values[:, None, :])
    return xr.DataArray(
        signs,
        {"user": ("user", users), "item": ("item", items), "rival": ("rival", items)},
        ("user", "item", "rival"),
    ).rename("preference")
