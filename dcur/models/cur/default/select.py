"""`select`: from candidates to the columns and rows that a request asks for.

The candidates hold the rows and the projection that the core needs, so the data is not read,
except to project it on a choice for a target where `scan` has left that out.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from dcur.constraints.axis import AxisConstraints, require_present
from dcur.engine.threads import idle_cores
from dcur.errors import InputError
from dcur.linalg.factor import tail_shares
from dcur.linalg.matrices import Indices
from dcur.linalg.rounding import rounding
from dcur.linalg.subset.additions import MANY_PICKS
from dcur.linalg.subset.compress import compressed_factor
from dcur.linalg.subset.order import PickOrder
from dcur.linalg.subset.subspace import Subspace
from dcur.models.cur.core import ChosenIndices, assemble, cutoff_for
from dcur.models.cur.default.alternate import AlternatingSearch, Selection, search_columns
from dcur.models.cur.default.candidates import Candidates
from dcur.models.cur.default.least_rank import least_rank
from dcur.models.cur.default.swaps import cur_swaps, cx_swaps
from dcur.models.cur.request import Decomposition, Request, SlabChoice
from dcur.passes.projection import project
from dcur.standardize.matrix import Standardized

ROUNDING_ERROR = 1e-12  # a relative error that no choice can lower
_MANY_CANDIDATES = 4 * MANY_PICKS  # from here on, a search for the rank is worth several threads


def select(A: Standardized, candidates: Candidates, request: Request) -> Selection:
    """Return the best columns and rows found. A gives only its shape and its standardisation."""
    column_constraints = request.column_constraints
    row_constraints = request.row_constraints
    n_columns, n_rows = (1, 1) if request.tol else request.counts(A.shape)
    least_columns = _least_count(request, column_constraints, n_columns)
    least_rows = _least_count(request, row_constraints, n_rows)
    require_present(A, least_columns, least_rows)
    column_constraints.require_some(candidates.columns, least_columns)
    row_constraints.require_some(candidates.row_sample.ids, least_rows)

    search = _alternating_search(A, candidates, request)
    if request.tol is not None:
        with idle_cores(len(candidates.columns) > _MANY_CANDIDATES):
            selection = least_rank(search, request.tol)
    else:
        with idle_cores(max(n_columns, n_rows) > MANY_PICKS):
            selection = search.best_within_budget(n_columns, n_rows, matched=not request.is_sized)
            if row_constraints:
                selection = search.no_worse_than_greedy(selection)
    column_constraints.require_choice(candidates.columns[selection.columns], least_columns)
    row_constraints.require_choice(candidates.row_sample.ids[selection.rows], least_rows)
    return replace(selection, swaps=cur_swaps(candidates, search, selection, request))


def select_cx(A: Standardized, candidates: Candidates, request: Request) -> SlabChoice:
    """Return the best columns found when no rows go with them, and A projected on them."""
    chosen = _select_columns(A, candidates, request)
    order = _order_for_target(candidates, chosen, request)
    swaps = cx_swaps(candidates, request)
    if not candidates.is_projected:
        columns = np.sort(candidates.columns[chosen])
        return SlabChoice(columns, project(A, columns), order, swaps=swaps)
    projection = candidates.projection.keep(chosen)
    return SlabChoice(candidates.columns[chosen], projection, order, swaps=swaps)


def decompose(
    A: Standardized, candidates: Candidates, selection: Selection, request: Request
) -> Decomposition:
    """Return a selection with its core and its exact error, or refuse one that misses ``tol``."""
    rows = candidates.row_sample
    choice = ChosenIndices(candidates.columns[selection.columns], rows.ids[selection.rows])
    projection = candidates.projection.keep(selection.columns)
    found = assemble(A, choice, request.core or "optimal", rows.raw[selection.rows], projection)
    order = _order_for_target(candidates, selection.columns, request)
    found = replace(found, for_target=order, swaps=selection.swaps)
    error = found.error or 0.0
    if request.tol is not None and error > request.tol:
        raise _unmet_tol(request, selection, error)
    if not candidates.has_gram:
        return found
    tails = tail_shares(candidates.singular_values())
    rank = min(len(selection.columns), len(selection.rows), len(tails) - 1)
    # Near zero, rounding can put the SVD's error above the fit's, which it cannot be.
    return replace(found, svd_error=min(float(np.sqrt(tails[rank])), error))


def refuse_intersection_core(request: Request) -> None:
    """Refuse a ``tol`` with U = W⁺, since the search knows only the optimal core's error."""
    if request.tol is not None and request.core == "intersection":
        raise InputError("tol is met with the optimal core. Leave out core, or give a rank.")


def _least_count(request: Request, constraints: AxisConstraints, count: int) -> int:
    """Return how many picks a side must get: only one, if a budget or ``tol`` sets the number."""
    return count if request.is_sized and not constraints.most else 1


def _alternating_search(
    A: Standardized, candidates: Candidates, request: Request
) -> AlternatingSearch:
    """Set up the search under the request's constraints. A target fixes the columns by itself."""

    @cache
    def columns_for_target(count: int) -> Indices:
        return _select_columns(A, candidates, replace(request, n_slabs=count))

    rows = candidates.row_sample
    search = AlternatingSearch.over(
        candidates.projection, rows.values(A.standardizer), A.present_shape[0]
    )
    return replace(
        search,
        feasible_columns=request.column_constraints.feasible(candidates.columns),
        feasible_rows=request.row_constraints.feasible(rows.ids),
        first_choice=candidates.first_choice,
        cutoff=cutoff_for(A, rows.raw, rows.ids),
        # A tol is pursued as far as the arithmetic allows, even below the rounding of float32.
        rounding=rounding(A.dtype) if request.tol is None else search.rounding,
        fixed_columns=columns_for_target if request.target and request.tol is None else None,
    )


def _select_columns(A: Standardized, candidates: Candidates, request: Request) -> Indices:
    """Return the positions of the candidates that best rebuild A, or best predict the target."""
    count, _ = request.counts(A.shape)
    constraints = request.column_constraints
    target = request.target
    require_present(A, 1 if constraints.most else count, 1)
    constraints.require_some(candidates.columns, count)
    feasible = constraints.feasible(candidates.columns)

    def rebuilding() -> Subspace:
        projection = candidates.projection
        wanted = compressed_factor(projection.data, count)
        return Subspace.of_columns(projection.columns, wanted, rounding(A.dtype))

    if target is None:
        objective = rebuilding()
    else:
        assert candidates.target is not None
        mixed_in = rebuilding() if target.mix else None
        objective = candidates.target.objective(target, count, feasible, mixed_in)
    with idle_cores(count > MANY_PICKS):
        chosen = search_columns(objective, count, feasible, candidates.first_choice)
    constraints.require_choice(candidates.columns[chosen], count)
    return chosen


def _order_for_target(
    candidates: Candidates, chosen: Indices, request: Request
) -> PickOrder | None:
    """Return the chosen columns in order of their use to the target, if there is one."""
    if request.target is None or candidates.target is None:
        return None
    order, errors = candidates.target.among(chosen, request.target).ranked(request.target)
    return PickOrder(candidates.columns[chosen[order]], errors)


def _unmet_tol(request: Request, selection: Selection, error: float) -> InputError:
    """Return the error that blames the constraints for a missed ``tol``, or else rounding."""
    sides = [
        (request.column_constraints, selection.columns),
        (request.row_constraints, selection.rows),
    ]
    names = dict.fromkeys(name for rules, _ in sides for name in rules.names if name != "keep")
    if names and error > ROUNDING_ERROR:
        counts = " and ".join(f"{len(picks):,} {rules.noun}" for rules, picks in sides if rules)
        return InputError(
            f"tol={request.tol:g} cannot be met under {' and '.join(names)}: {counts} would fit, "
            f"and the error stops at {error:.2g}. Use a larger tol, or loosen the rules."
        )
    return InputError(
        f"tol={request.tol:g} cannot be met: the error stops at {error:.2g}, with "
        f"{len(selection.columns)} slabs, because of rounding. Use a larger tol, or a rank."
    )
