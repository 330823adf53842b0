"""The items that users have seen, in any of the forms that `Recommender.recommend` takes."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from dcur.apps.recommender.ratings import labels_along, one_row, over_items, positions_of
from dcur.errors import InputError
from dcur.linalg.matrices import Array


def seen_mask(seen: Any, items: pd.Index, n_users: int, users: pd.Index | None) -> Array:
    """Return a mask of the items seen: users × items, or 1 × items if it holds for all users.

    ``users`` are the labels on the answers, if they have any. The rows are put in their order.
    """
    if seen is None:
        return np.zeros((1, len(items)), bool)
    mask, labels = _from_mask(seen, items) if _is_mask(seen) else _from_labels(seen, items)
    if users is not None and labels is not None and not labels.equals(users):
        if (rows := positions_of(users, labels)) is None:
            raise InputError(
                "seen and the answers are labelled with different users. Give seen one row for "
                "each user of the answers, or pass the answers as plain values to go by order."
            )
        return mask[rows]
    if len(mask) not in (1, n_users):
        raise InputError(
            f"seen has entries for {len(mask):,} users, and the answers for {n_users:,}. Give "
            "one for each user, or one for all."
        )
    return mask


def _from_mask(seen: Any, items: pd.Index) -> tuple[Array, pd.Index | None]:
    """Return a boolean array or table as rows over ``items``, and its users' labels if any."""
    if isinstance(seen, np.ndarray | list | tuple):
        seen = np.ma.asarray(seen).filled(False)  # as from masked_ratings > 0
    is_per_user = np.ndim(seen) == 2
    table = over_items(seen if is_per_user else one_row(seen), items)
    has_labels = is_per_user and table.dims[0] in table.indexes
    return table.to_numpy().astype(bool), labels_along(table, 0) if has_labels else None


def _from_labels(seen: Any, items: pd.Index) -> tuple[Array, pd.Index | None]:
    """Return item labels as rows of a mask over ``items``, and the users' labels if any.

    ``seen`` is one label, a collection of labels, or such a collection for each user.
    """
    if isinstance(seen, pd.DataFrame | dict):
        raise InputError("seen is a table, but not of booleans. Pass ratings.notna().")
    entries = list(seen) if _is_collection(seen, items) else [seen]
    if not any(_is_collection(entry, items) for entry in entries):
        return np.array([_mask_row(entries, items)]), None
    mask = np.array([_mask_row(entry, items) for entry in entries])
    return mask, seen.index.to_flat_index() if isinstance(seen, pd.Series) else None


def _is_collection(entry: Any, items: pd.Index) -> bool:
    """Return whether ``entry`` holds several labels. A tuple may itself be an item's label."""
    if isinstance(entry, tuple) and all(isinstance(part, Hashable) for part in entry):
        return entry not in items
    return isinstance(entry, Iterable) and not isinstance(entry, str | bytes)


def _mask_row(labels: Any, items: pd.Index) -> Array:
    """Return a boolean for each item, which is True for those among ``labels``."""
    labels = list(labels) if _is_collection(labels, items) else [labels]
    if len(labels) == len(items) > 2 and all(label in (0, 1) for label in labels):
        raise InputError("seen looks like a mask of 0 and 1. Pass it as booleans: astype(bool).")
    positions = items.get_indexer(pd.Index(labels, tupleize_cols=False))
    if (positions < 0).any():
        raise InputError(
            f"seen holds {labels[positions.argmin()]!r}, which is not an item. Pass labels of the "
            "fitted items, or a boolean mask over them."
        )
    return np.isin(np.arange(len(items)), positions)


def _is_mask(seen: Any) -> bool:
    """Return whether ``seen`` is a rectangular array of booleans."""
    try:
        return np.asarray(seen).dtype == bool
    except ValueError:  # lists of unequal lengths
        return False
