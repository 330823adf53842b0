"""What the default method leaves for `alternatives`: its candidates, and how to rate each swap.

Nothing is computed here until a rating is asked for, and only small factors are held for it.
"""

from functools import partial

import numpy as np

from dcur.constraints.axis import Target
from dcur.linalg.matrices import Indices
from dcur.linalg.subset.alternatives import Figures, Swaps, swap_losses
from dcur.linalg.subset.order import PickFactors
from dcur.models.cur.default.alternate import AlternatingSearch, Selection
from dcur.models.cur.default.candidates import Candidates
from dcur.models.cur.default.each_target import Moments
from dcur.models.cur.request import Request


def cur_swaps(
    candidates: Candidates, search: AlternatingSearch, selection: Selection, request: Request
) -> dict[str, Swaps]:
    """Return the swaps of each side, with the picks of the other side as they are."""
    rows = search.rows[:, selection.rows].T
    columns = search.columns[:, selection.columns].T
    of_columns = PickFactors(search.columns, search.data, search.outside, rows)
    of_rows = PickFactors(search.rows, search.data.T, search.outside, columns)
    rate_columns = partial(_rate, of_columns, candidates.target, request.target)
    rate_rows = partial(_rate, of_rows, None, None)
    return {
        "slabs": Swaps(candidates.columns, search.feasible_columns, rate_columns),
        "fibers": Swaps(candidates.row_sample.ids, search.feasible_rows, rate_rows),
    }


def cx_swaps(candidates: Candidates, request: Request) -> Swaps:
    """Return the swaps of columns that have no rows with them."""
    factors = PickFactors.of(candidates.projection) if candidates.is_projected else None
    feasible = request.column_constraints.feasible(candidates.columns)
    return Swaps(
        candidates.columns, feasible, partial(_rate, factors, candidates.target, request.target)
    )


def _rate(
    factors: PickFactors | None, moments: Moments | None, target: Target | None, chosen: Indices
) -> Figures:
    """Return the errors of a model's table after each swap. Without ``factors`` A's is NaN."""
    if target is None or moments is None:
        assert factors is not None
        return {"error": factors.swap_errors(chosen)}
    losses = [swap_losses(part, chosen) for part in moments.least_squares_of_parts(target)]
    target_errors = np.sqrt(np.mean(losses, axis=0))
    errors = np.full(target_errors.shape, np.nan)
    if factors is not None:
        errors = factors.swap_errors(chosen, near_copies=True)
    return {"error": errors, "target_error": target_errors}
