"""Count the irregular periods, and give the representatives the record's totals."""

import warnings
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np

from dcur.engine.streaming import in_memory
from dcur.errors import InputError
from dcur.labels.frame import listed
from dcur.linalg.matrices import Array
from dcur.models.representatives.clustering import Clustering
from dcur.models.representatives.nearest import nearest_representatives
from dcur.models.representatives.periods import STEP, Periods
from dcur.models.representatives.series import (
    arrays_of,
    matrices_of,
    require_real,
    series_names,
    side_by_side,
)
from dcur.models.representatives.totals import TOLERANCE, Totals
from dcur.settings import check_limit

_SUM_COPIES = 4  # the sums as they are read, joined, scaled and factorised


def with_irregular_periods(clustering: Clustering, record: Any, periods: Periods) -> Clustering:
    """Give each irregular period the representative that is nearest by the steps which it has.

    It adds to that one's weight in proportion to its steps.
    """
    irregular = np.flatnonzero(~periods.is_whole)
    if not irregular.size:
        return clustering
    members = clustering.members.copy()
    cut = periods.cut(record).isel({periods.dim: irregular})
    try:
        members[irregular] = nearest_representatives(clustering, cut).values
    except InputError:
        # The fit has no mean or scale for these, so each follows the period nearest in time.
        present = np.flatnonzero(members >= 0)
        members[irregular] = members[present[np.abs(irregular[:, None] - present).argmin(axis=1)]]
    slab_weights = clustering.slab_weights * periods.sizes / periods.length
    return replace(clustering, members=members, slab_weights=slab_weights)


def totals_of(record: Any, dim: Hashable, periods: Periods | None, slab_weights: Array) -> Totals:
    """Read the uncut ``record`` once, for each series' sum in each slab and its weighted total."""
    require_real(record, "totals")
    n_series = sum(array.size for array in arrays_of(record)) // record.sizes[dim]
    what = f"The sums of {n_series:,} series"
    nbytes = 8 * n_series * len(slab_weights)
    check_limit("summary", nbytes, what, "Sum some of them first", peak=_SUM_COPIES * nbytes)
    record = record.astype(float)
    weights = slab_weights if periods is None else slab_weights[periods.numbers]
    steps = matrices_of(record, [dim])
    sums = steps
    if periods is not None:
        sums = [own.sum(axis=1) for own in matrices_of(periods.cut_padded(record), [dim, STEP])]
    weighted = [own * weights.reshape(-1, *[1] * (own.ndim - 1)) for own in steps]
    totals = [np.nansum(own, axis=0, keepdims=True) for own in weighted]
    sizes = [np.nansum(abs(own), axis=0, keepdims=True) for own in weighted]
    found = in_memory([*sums, *totals, *sizes], "totals")
    count = len(steps)
    by_slab, total, size = (side_by_side(found[i * count : (i + 1) * count], 1) for i in range(3))
    if np.isinf(size).any():
        raise InputError("The data has infinite values. Replace or clip them first.")
    size = np.where(size > 0, size, 1)
    return Totals(np.nan_to_num(by_slab) / size, (total / size)[0])


def warn_of_missed_totals(errors: Array, record: Any, dim: Hashable, count: int) -> None:
    """Say how far off the totals stay, if they do."""
    missed = np.flatnonzero(np.abs(errors) > TOLERANCE)
    if not missed.size:
        return
    names = series_names(record, [dim])
    worst = missed[np.argsort(-np.abs(errors[missed]))]
    figures = listed([f"{names[series]} {100 * errors[series]:+.2g}%" for series in worst], 5)
    warnings.warn(
        f"No {count} representatives were found whose positive weights give the totals of all "
        f"{len(errors):,} series. These stay off: {figures}. Ask for more, loosen the rules, or "
        "sum series whose own totals do not matter. quality() has the error of each.",
        stacklevel=3,
    )
