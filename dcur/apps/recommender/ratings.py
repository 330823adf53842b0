"""Read ratings of items by users, and turn them into preferences between items."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats
import xarray as xr

from dcur.engine import lazy
from dcur.errors import InputError
from dcur.labels.gaps import gaps_as_nan
from dcur.linalg.matrices import Array

# A batch of users holds about this many numbers, which bounds the temporary arrays.
_BATCH_ENTRIES = 2**18
# Each batch pays for a factorisation, so it has at least this many users.
_MIN_BATCH_USERS = 512
# A table this narrow with a column "rating" is a list of user, item, rating and perhaps time.
_LONG_TABLE_COLUMNS = 4


def as_ratings(ratings: Any) -> xr.DataArray:
    """Return a checked DataArray of users × items, with NaN for gaps. Nothing lazy is read."""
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
        filled = ratings.data.map_blocks(_unmasked_chunk, dtype, meta=np.zeros((0, 0), dtype))
        ratings = ratings.copy(deep=False, data=filled)
    if ratings.dims[0] == "item" or ratings.dims[1] == "user":
        ratings = ratings.transpose()
    if ratings.shape[0] < 1 or ratings.shape[1] < 2:
        raise InputError(
            f"The ratings have shape {ratings.shape}. Give at least one user and two items."
        )
    return ratings


def _unmasked_chunk(chunk: Any, dtype: Any) -> Array:
    """Return a chunk with NaN where it is masked, which shows only once it has been read."""
    return np.asarray(gaps_as_nan(chunk), dtype)


def as_numbers(values: Any, name: str) -> Array:
    """Return an array of real numbers with NaN for gaps. ``name`` is for the message."""
    try:
        if isinstance(values, pd.DataFrame | pd.Series):
            return values.to_numpy(float, na_value=np.nan)
        array = np.asarray(gaps_as_nan(values.compute() if lazy.is_lazy(values) else values))
        return array if array.dtype.kind in "biuf" else array.astype(object).astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {name} are not a table of real numbers: {error}") from None


def _from_table(table: pd.DataFrame) -> xr.DataArray:
    """Label a DataFrame of users × items, and refuse one that has a row for each rating."""
    is_narrow = table.shape[1] <= _LONG_TABLE_COLUMNS
    if is_narrow and any(str(name).lower() == "rating" for name in table.columns):
        raise InputError(
            "The table seems to have one rating in each row. Pass users × items, as from "
            "table.pivot(index='user', columns='item', values='rating')."
        )
    labels = {"user": table.index.to_flat_index(), "item": table.columns.to_flat_index()}
    coords = {dim: (dim, index.to_numpy()) for dim, index in labels.items()}
    return xr.DataArray(as_numbers(table, "ratings"), coords, ("user", "item"))


def labels_along(ratings: xr.DataArray, axis: int) -> pd.Index:
    """Return the labels of the users (axis 0) or items (axis 1), or else their positions."""
    return ratings.get_index(ratings.dims[axis]).to_flat_index()


def positions_of(wanted: pd.Index, labels: pd.Index) -> Array | None:
    """Return the position of each wanted label, or None if one is absent or ``labels`` repeat."""
    if not labels.is_unique:
        return None
    positions = labels.get_indexer(wanted)
    return positions if (positions >= 0).all() else None


def one_row(values: Any) -> Any:
    """Return one user's values as a table of 1 × items, with any labels that they have."""
    if isinstance(values, pd.Series):
        return values.to_frame().T
    if isinstance(values, xr.DataArray):
        return values.expand_dims("user")
    return np.atleast_2d(gaps_as_nan(values))


def over_items(ratings: Any, items: pd.Index) -> xr.DataArray:
    """Return users × ``items``, with the columns matched by label if they have labels."""
    table = as_ratings(ratings)
    if table.dims[1] not in table.indexes:
        if table.shape[1] == len(items):
            return table
    else:
        given = labels_along(table, 1)
        if given.equals(items):
            return table
        if (positions := positions_of(items, given)) is not None:
            return table[:, positions]
    raise InputError(
        f"The table's items are not the {len(items):,} that were fitted. Give it a column for "
        "each of those, with the same labels or, without labels, in the same order."
    )


def batches(ratings: xr.DataArray, width: int) -> Iterator[Array]:
    """Yield the ratings of a few users at a time, reading each chunk of users once.

    ``width`` is how many numbers the caller will compute for each user.
    """
    step = max(_MIN_BATCH_USERS, _BATCH_ENTRIES // max(width, ratings.shape[1]))
    lengths = ratings.chunks[0] if ratings.chunks else (len(ratings),)
    for length, stop in zip(lengths, np.cumsum(lengths), strict=True):
        chunk = ratings.variable[stop - length : stop].to_numpy()
        for start in range(0, length, step):
            yield chunk[start : start + step]


def prefers(first: Any, second: Any) -> Any:
    """Return +1 where the first rating is higher, −1 where lower, 0 for a tie and NaN for a gap."""
    # Comparing, unlike subtracting, is safe for unsigned integers and for infinities.
    signs = (first > second).astype(np.float32) - (first < second)
    has_gap = (first != first) | (second != second)
    return np.where(has_gap, np.float32("nan"), signs)


def answers_to(pairs: Array, ratings: Array) -> Array:
    """Return users × questions, from ``pairs`` of questions × 2 and users × items of ratings."""
    return prefers(ratings[:, pairs[:, 0]], ratings[:, pairs[:, 1]])


def win_rates(ratings: Array) -> Array:
    """Return users × items: the share of a user's rated items that each item beats.

    Ties count as halves. These are the row sums of the user's slab of preferences, rescaled to lie
    between 0 and 1, and found by sorting.
    """
    ranks = scipy.stats.rankdata(ratings.astype(float), axis=1, nan_policy="omit")
    n_rated = np.count_nonzero(~np.isnan(ranks), axis=1, keepdims=True)
    return (ranks - 0.5) / n_rated.clip(1)
