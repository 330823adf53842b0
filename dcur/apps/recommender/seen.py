"""The items that users have seen, in any of the forms that `Recommender.recommend` takes."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from dcur.apps.recommender.ratings import Array, labels_along, one_row, over_items, positions_of
from dcur.errors import InputError


def seen_mask(seen: Any, items: pd.Index, n_users: int, users: pd.Index | None) -> Array:
    """Users × items, or one row for all. ``users`` are the answers' labels, if they have any."""
    if seen is None:
        return np.zeros((1, len(items)), bool)
    if _is_mask(seen):
        if isinstance(seen, np.ndarray | list | tuple):
            seen = np.ma.asarray(seen).filled(False)  # as from masked_ratings > 0
        table = over_items(seen if np.ndim(seen) == 2 else one_row(seen), items)
        mask = table.to_numpy().astype(bool)
        labels = labels_along(table, 0) if table.dims[0] in table.indexes else None
        labels = labels if np.ndim(seen) == 2 else None
    else:
        if isinstance(seen, pd.DataFrame | dict):
            raise InputError("seen is a table, but not of booleans. Pass ratings.notna().")
        entries = list(seen) if _is_collection(seen, items) else [seen]
        is_each = any(_is_collection(entry, items) for entry in entries)
        mask = np.array([_flags(entry, items) for entry in (entries if is_each else [entries])])
        labels = seen.index.to_flat_index() if is_each and isinstance(seen, pd.Series) else None
    if users is not None and labels is not None and not labels.equals(users):
        if (at := positions_of(users, labels)) is None:
            raise InputError(
                "seen and the answers are labelled with different users. Give seen one row for "
                "each user of the answers, or pass the answers as plain values to go by order."
            )
        return mask[at]
    if len(mask) not in (1, n_users):
        raise InputError(
            f"seen has entries for {len(mask):,} users, and the answers for {n_users:,}. Give "
            "one for each user, or one for all."
        )
    return mask


def _is_collection(entry: Any, items: pd.Index) -> bool:
    if isinstance(entry, tuple) and all(isinstance(part, Hashable) for part in entry):
        return entry not in items
    return isinstance(entry, Iterable) and not isinstance(entry, str | bytes)


def _flags(labels: Any, items: pd.Index) -> Array:
    labels = list(labels) if _is_collection(labels, items) else [labels]
    if len(labels) == len(items) > 2 and all(label in (0, 1) for label in labels):
        raise InputError("seen looks like a mask of 0 and 1. Pass it as booleans: astype(bool).")
    at = items.get_indexer(pd.Index(labels, tupleize_cols=False))
    if (at < 0).any():
        raise InputError(
            f"seen holds {labels[at.argmin()]!r}, which is not an item. Pass labels of the "
            "fitted items, or a boolean mask over them."
        )
    return np.isin(np.arange(len(items)), at)


def _is_mask(seen: Any) -> bool:
    try:
        return np.asarray(seen).dtype == bool
    except ValueError:  # lists of unequal lengths
        return False
