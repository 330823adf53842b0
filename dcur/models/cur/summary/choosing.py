"""`dcur.cur` and `dcur.cx` on a summary: the default method's `select`, with no scan before it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dcur.constraints.arrays import lookup
from dcur.constraints.constraints import Constraints
from dcur.constraints.parse import listed_masks, parse_constraints
from dcur.constraints.target import with_classes, with_target
from dcur.engine.threads import single_threaded_blas
from dcur.engine.workers.placement import build_core
from dcur.errors import InputError
from dcur.linalg.cores import solve
from dcur.linalg.factor import rank_for, tail_shares, top_directions
from dcur.linalg.matrices import Array, Indices, Matrix, dense, energy
from dcur.models.cur.cur import CUR
from dcur.models.cur.cx import CX
from dcur.models.cur.default.candidates import Candidates
from dcur.models.cur.default.select import (
    ROUNDING_ERROR,
    decompose,
    refuse_intersection_core,
    select,
    select_cx,
)
from dcur.models.cur.options import Method, make_request, refuse_fiber_rules
from dcur.models.cur.request import Decomposition, LazyRows, Request, SlabChoice
from dcur.models.cur.summary.coverage import choose_if_covered
from dcur.models.cur.summary.data import require_unchanged
from dcur.models.cur.summary.state import SummaryState, request_for
from dcur.models.cur.surplus import surplus_of_cur, surplus_of_cx
from dcur.models.cur.wrapping import as_cur, as_cx
from dcur.passes.projection import project
from dcur.passes.rows import RowSample, RowScreen, ample_rank
from dcur.progress_bars import tracked

Options = dict[str, Any]
_FIXED_BY_THE_SCAN = ("dim", "center", "scale", "weights", "target", "seed", "checkpoint")


def cur_from(
    state: SummaryState, methods: Mapping[str, Method], arguments: Options, options: Options
) -> CUR:
    """Serve `dcur.cur`. ``arguments`` are all of the call's, and ``options`` `make_request`'s."""
    problem = state.problem
    problem.reserve("slab", "fiber")
    masks = state.constraints.options.get("allow", [])
    request, constraints = _parse(state, methods, arguments, options, masks)
    refuse_intersection_core(request)
    with single_threaded_blas():
        if request.tol is not None:
            _require_tol(state, request.tol, least_errors(state)[-1])
        candidates = _with_forced_rows(state, request)
        choose = partial(_choose_cur, state, candidates)
        found = choose_if_covered(state, candidates, request, choose).in_order(problem.fibers_of)
        _require_unchanged_result(state, found.slabs)
        provenance = _provenance(state, found.built_on) | surplus_of_cur(problem.A, request, found)
        return as_cur(problem, found, provenance, constraints)


def cx_from(
    state: SummaryState, methods: Mapping[str, Method], arguments: Options, options: Options
) -> CX:
    """Serve `dcur.cx`, to which only the summary's masks of slabs apply."""
    problem = state.problem
    masks = state.constraints.options.get("allow", [])
    masks = [mask for mask in masks if lookup(problem, mask, "allow", 1.0)[0] == "slabs"]
    request, constraints = _parse(state, methods, arguments, options, masks)
    refuse_fiber_rules(problem, constraints)
    with single_threaded_blas():
        candidates = _with_forced_rows(state, request)
        choose = partial(_choose_cx, state, candidates)
        found = choose_if_covered(state, candidates, request, choose)
        _require_unchanged_result(state, found.slabs)
        X, built_on = build_core(solve, found.projection.columns, found.projection.data)
        # After a scan of Aᵀ, that X is of a compressed A, and the data's own has yet to be read.
        transposed = state.orient.is_transposed
        unread = LazyRows(partial(_read_weights, state), found.slabs) if transposed else None
        provenance = _provenance(state, built_on) | surplus_of_cx(problem.A, request, found)
        return as_cx(problem, found, X, provenance, constraints, unread)


def least_errors(state: SummaryState) -> Array:
    """Return, for the ranks 0 to ``max_rank``, the relative error that no choice can be under."""
    projection = state.candidates.projection
    tails = tail_shares(state.candidates.singular_values())[: state.max_rank + 1]
    missed = projection.outside + energy(projection.data) * tails
    return np.sqrt(missed / (projection.total or 1))


def cur_errors(state: SummaryState, ranks: list[int]) -> list[float]:
    """Return the error of `dcur.cur` at ascending ``ranks``, as far as the summary serves them."""
    options = state.constraints.options
    constraints = parse_constraints(state.problem, allow=options.get("allow"))
    constraints = with_target(state.problem, constraints, options.get("target"), 0)
    constraints = _with_saved_classes(state, constraints)
    errors: list[float] = []
    with single_threaded_blas():
        for rank in tracked(ranks, "ranks"):
            request = state.orient(request_for(constraints, rank, state.seed))
            try:
                selection = select(
                    state.matrix, _thinned(state, state.candidates, request), request
                )
            except InputError:  # masks or missing data leave fewer than this
                if not errors:
                    raise
                break
            errors.append(selection.error)
    return errors


def _parse(
    state: SummaryState,
    methods: Mapping[str, Method],
    arguments: Options,
    options: Options,
    masks: list[Any],
) -> tuple[Request, Constraints]:
    """Return what `make_request` does, with the summary's ``masks`` and target added."""
    refuse_fixed_options(state, arguments)
    saved = {
        "allow": [*masks, *listed_masks(options["allow"])] or None,
        "target": state.constraints.options.get("target"),
    }
    request, constraints = make_request(state.problem, "auto", methods, **options | saved)
    for name in ("rank", "n_slabs", "n_fibers"):
        if (count := getattr(request, name) or 0) > state.max_rank:
            raise InputError(
                f"{name}={count} is more than the summary serves, which is up to max_rank="
                f"{state.max_rank}. Ask for fewer, or summarize with a larger max_rank."
            )
    constraints = _with_saved_classes(state, constraints)
    return replace(request, target=constraints.target), constraints


def refuse_fixed_options(state: SummaryState, arguments: Options) -> None:
    """Refuse options that would need another scan. Repeating ``dim`` or ``seed`` does no harm."""
    harmless = {"dim": (state.problem.dim, state.axis), "seed": (0, state.seed)}
    for name in _FIXED_BY_THE_SCAN:
        value = arguments.get(name)
        if value is None or (isinstance(value, str | int) and value in harmless.get(name, ())):
            continue
        raise InputError(
            f"{name} is fixed when the data is read, so a summary cannot take it now. Leave it "
            "out here, and give it to summarize."
        )
    if (method := arguments.get("method", "auto")) != "auto":
        raise InputError(
            f"A summary serves only the default method, not method={method!r}. Leave method out, "
            "or pass the data itself."
        )


def _with_saved_classes(state: SummaryState, constraints: Constraints) -> Constraints:
    """Mark a saved target as the codes of classes, if it is. A named one was parsed as such."""
    if isinstance(state.constraints.options.get("target"), str):
        return constraints
    return with_classes(constraints, state.constraints.classes)


def _with_forced_rows(state: SummaryState, request: Request) -> Candidates:
    """Return the candidates with the rows in ``keep``, which are read if the data is at hand."""
    sample = state.candidates.row_sample
    constraints = state.orient(request).row_constraints
    lacking = np.setdiff1d(constraints.kept, sample.ids)
    if not state.arrays or not lacking.size:
        return state.candidates
    require_unchanged(state)
    rows = state.matrix.rows(lacking)
    present = np.flatnonzero(~np.isnan(dense(rows)).all(axis=1))
    added = RowSample(lacking[present], rows[present], sample.overflow_factor)
    sample = RowSample.stack([sample, added])
    constraints.require_kept(sample.ids)
    return replace(state.candidates, rows=sample)


def _choose_cur(state: SummaryState, candidates: Candidates, request: Request) -> Decomposition:
    """Return the decomposition of A. After a scan of Aᵀ, its R is read only when it is needed."""
    request = state.orient(request)
    candidates = _thinned(state, candidates, request)
    selection = select(state.matrix, candidates, request)
    _require_count(state, request, max(len(selection.columns), len(selection.rows)))
    if request.tol is not None and not (candidates.has_gram or selection.is_infeasible):
        _require_tol(state, request.tol, selection.error)
    found = decompose(state.matrix, candidates, selection, request)
    return state.orient.undo(found, partial(LazyRows, partial(_read_rows, state)))


def _choose_cx(state: SummaryState, candidates: Candidates, request: Request) -> SlabChoice:
    """Return the chosen columns of A, in ascending order."""
    if state.orient.is_transposed:
        candidates = _thinned(state, candidates, request.T).rows_as_columns(state.matrix)
    found = select_cx(state.problem.A, candidates, request).in_order()
    _require_count(state, request, len(found.slabs))
    return found


def _thinned(state: SummaryState, candidates: Candidates, request: Request) -> Candidates:
    """Keep only the rows that a scan for this request would, which makes the search faster."""
    B = state.matrix
    if request.tol is None:
        n_columns, n_rows = request.counts(B.shape)
    else:
        n_columns = n_rows = ample_rank(rank_for(candidates.singular_values(), request.tol))
    n_rows = min(n_rows, state.max_rank)
    screen = RowScreen.over(B, n_rows, state.seed, request.row_constraints)
    directions = top_directions(candidates.projection.data, min(n_columns, n_rows))
    rows = screen.merge([candidates.row_sample], directions, B.standardizer)
    return replace(candidates, rows=rows)


def _read_rows(state: SummaryState, rows: Indices) -> Matrix:
    """Return R from the data."""
    require_unchanged(state)
    return state.problem.A.rows(rows)


def _read_weights(state: SummaryState, columns: Indices) -> Array:
    """Return X = C⁺A from a pass over the data."""
    require_unchanged(state)
    with single_threaded_blas():
        projection = project(state.problem.A, columns)
        return solve(projection.columns, projection.data)


def _require_unchanged_result(state: SummaryState, slabs: Indices) -> None:
    """Check what a result takes from the data at once: C, and any statistic that was not kept."""
    require_unchanged(state, None if state.matrix.standardizer.unknown else slabs)


def _require_tol(state: SummaryState, tol: float, error: float) -> None:
    if error > max(tol, ROUNDING_ERROR):
        raise InputError(
            f"tol={tol:g} cannot be met from this summary: up to max_rank={state.max_rank} the "
            f"error stays above {error:.2g}. Use a larger tol, or summarize with a larger max_rank."
        )


def _require_count(state: SummaryState, request: Request, count: int) -> None:
    if count > state.max_rank:
        cause = "The budget buys" if request.tol is None else f"tol={request.tol:g} needs"
        raise InputError(
            f"{cause} about {count} picks, and the summary serves up to max_rank="
            f"{state.max_rank}. Ask for less, or summarize with a larger max_rank."
        )


def _provenance(state: SummaryState, built_on: str) -> dict[str, Any]:
    notes = {"passes": state.passes, "summary": {"max_rank": state.max_rank}}
    return state.problem.provenance("auto", state.seed, built_on, **notes)
