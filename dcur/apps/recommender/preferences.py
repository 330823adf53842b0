"""The preference tensor of Mahoney, Maggioni and Drineas (2006)."""

import math
import warnings
from typing import Any

import xarray as xr

from dcur.apps.recommender.ratings import as_ratings, labels_along, prefers

# A chunk of the tensor has at most this many entries, which is 16 MiB in single precision.
_CHUNK_ENTRIES = 2**22


def preference_tensor(ratings: Any) -> xr.DataArray:
    """Return a lazy tensor, ``user`` × ``item`` × ``rival``, of which item a user prefers.

    An entry is +1 if the user rates the item above the rival, −1 if below, 0 for a tie, and NaN
    if either is unrated. ``ratings`` is users × items: an array, a DataFrame or a DataArray.

    >>> import dcur
    >>> dcur.apps.preference_tensor([[5, 1, 5]]).sel(user=0).values
    array([[ 0.,  1.,  0.],
           [-1.,  0., -1.],
           [ 0.,  1.,  0.]], dtype=float32)
    """
    table = as_ratings(ratings)
    user_dim, item_dim = table.dims
    items_per_chunk = min(table.shape[1], math.isqrt(_CHUNK_ENTRIES))
    users_per_chunk = _CHUNK_ENTRIES // items_per_chunk**2
    values = table.variable.chunk({user_dim: users_per_chunk, item_dim: items_per_chunk}).data
    users = labels_along(table, 0).to_numpy()
    items = labels_along(table, 1).to_numpy()
    with warnings.catch_warnings():
        # Dask remarks on the many chunks, but a tensor of all pairs is meant to have them.
        warnings.filterwarnings("ignore", "Increasing number of chunks")
        signs = prefers(values[:, :, None], values[:, None, :])
    return xr.DataArray(
        signs,
        {"user": ("user", users), "item": ("item", items), "rival": ("rival", items)},
        ("user", "item", "rival"),
    ).rename("preference")
