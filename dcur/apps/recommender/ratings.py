"""Ratings of items by users, and what follows from them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats
import xarray as xr
from numpy.typing import NDArray

from dcur.engine import lazy
from dcur.errors import InputError
from dcur.labels.gaps import gaps_as_nan

Array = NDArray[Any]

_BATCH_ENTRIES = 2**18
_LEAST_USERS = 512  # each batch pays for a factorisation


def as_ratings(ratings: Any) -> xr.DataArray:
    """A checked DataArray over users and items, in that order. Nothing lazy is read."""
    if isinstance(ratings, pd.DataFrame):
        ratings = _from_table(ratings)
    ratings = gaps_as_nan(ratings)
    values = ratings.data if isinstance(ratings, xr.DataArray) else ratings
    if lazy.holds_sparse(values):
        raise InputError(
            "The ratings are sparse, so an unrated item would count as rated 0. Pass a dense "
            "array with NaN for what is unrated."
        )
    if not isinstance(ratings, xr.DataArray):
        ratings = xr.DataArray(values if hasattr(values, "dask") else as_numbers(values, "ratings"))
    if ratings.ndim != 2 or ratings.dtype.kind not in "biuf":
        raise InputError(
            f"The ratings have shape {ratings.shape} and dtype {ratings.dtype}. Pass a table of "
            "real numbers, users × items, with NaN for what is unrated."
        )
    if lazy.is_lazy(ratings.data):
        dtype = np.result_type(ratings.dtype, np.float32)
        filled = ratings.data.map_blocks(_filled, dtype, meta=np.zeros((0, 0), dtype))
        ratings = ratings.copy(deep=False, data=filled)
    if ratings.dims[0] == "item" or ratings.dims[1] == "user":
        ratings = ratings.transpose()
    if ratings.shape[0] < 1 or ratings.shape[1] < 2:
        raise InputError(
            f"The ratings have shape {ratings.shape}. Give at least one user and two items."
        )
    return ratings


def _filled(chunk: Any, dtype: Any) -> Array:
    """Whether a lazy array's chunks are masked shows only once they are read."""
    return np.asarray(gaps_as_nan(chunk), dtype)


def as_numbers(values: Any, name: str) -> Array:
    """Real numbers, with NaN for whatever marks a gap."""
    try:
        if isinstance(values, pd.DataFrame | pd.Series):
            return values.to_numpy(float, na_value=np.nan)
        array = np.asarray(gaps_as_nan(values.compute() if lazy.is_lazy(values) else values))
        return array if array.dtype.kind in "biuf" else array.astype(object).astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {name} are not a table of real numbers: {error}") from None


def _from_table(table: pd.DataFrame) -> xr.DataArray:
    if table.shape[1] <= 4 and "rating" in [str(name).lower() for name in table.columns]:
        raise InputError(
            "The table seems to have one rating in each row. Pass users × items, as from "
            "table.pivot(index='user', columns='item', values='rating')."
        )
    labels = {"user": table.index.to_flat_index(), "item": table.columns.to_flat_index()}
    coords = {dim: (dim, index.to_numpy()) for dim, index in labels.items()}
    return xr.DataArray(as_numbers(table, "ratings"), coords, ("user", "item"))


def labels_along(ratings: xr.DataArray, axis: int) -> pd.Index:
    """The labels of the users (0) or the items (1); their positions if they have none."""
    return ratings.get_index(ratings.dims[axis]).to_flat_index()


def positions_of(wanted: pd.Index, labels: pd.Index) -> Array | None:
    """Where each wanted label stands; None if one is absent, or if the labels repeat."""
    if not labels.is_unique:
        return None
    at = labels.get_indexer(wanted)
    return at if (at >= 0).all() else None


def one_row(values: Any) -> Any:
    """One user's values as a table."""
    if isinstance(values, pd.Series):
        return values.to_frame().T
    if isinstance(values, xr.DataArray):
        return values.expand_dims("user")
    return np.atleast_2d(gaps_as_nan(values))


def over_items(ratings: Any, items: pd.Index) -> xr.DataArray:
    """Ratings of these items in this order: by label where there are labels."""
    table = as_ratings(ratings)
    if table.dims[1] not in table.indexes:
        if table.shape[1] == len(items):
            return table
    elif (given := labels_along(table, 1)).equals(items):
        return table
    elif (at := positions_of(items, given)) is not None:
        return table[:, at]
    raise InputError(
        f"The table's items are not the {len(items):,} that were fitted. Give it a column for "
        "each of those, with the same labels or, without labels, in the same order."
    )


def batches(ratings: xr.DataArray, width: int) -> Iterator[Array]:
    """The ratings of a few users at a time, for work that takes ``width`` numbers for each."""
    step = max(_LEAST_USERS, _BATCH_ENTRIES // max(width, ratings.shape[1]))
    lengths = ratings.chunks[0] if ratings.chunks else (len(ratings),)
    for length, stop in zip(lengths, np.cumsum(lengths), strict=True):
        chunk = ratings.variable[stop - length : stop].to_numpy()
        for start in range(0, length, step):
            yield chunk[start : start + step]


def prefers(first: Any, second: Any) -> Any:
    """+1 where the first rating is higher, −1 where lower, 0 for a tie, NaN for a gap."""
    # Comparing, unlike subtracting, is safe for unsigned integers and for infinities.
    signs = (first > second).astype(np.float32) - (first < second)
    return np.where((first != first) | (second != second), np.float32("nan"), signs)


def answers_to(pairs: Array, ratings: Array) -> Array:
    """Users × questions, for questions given as rows of two item positions."""
    return prefers(ratings[:, pairs[:, 0]], ratings[:, pairs[:, 1]])


def standings(ratings: Array) -> Array:
    """The share of a user's rated items that each item beats, with ties as halves.

    This is the row sum of the user's slab, rescaled to lie between 0 and 1, found by sorting.
    """
    ranks = scipy.stats.rankdata(ratings.astype(float), axis=1, nan_policy="omit")
    rated = np.count_nonzero(~np.isnan(ranks), axis=1, keepdims=True)
    return (ranks - 0.5) / rated.clip(1)
