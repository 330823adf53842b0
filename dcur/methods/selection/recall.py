"""A choice from a survey, with no read. What its candidates cannot serve is refused."""

from dataclasses import replace
from functools import partial

import numpy as np

from dcur.engine.threads import single_threaded_blas
from dcur.engine.unfolding import Unfolding
from dcur.errors import InputError
from dcur.linalg.cores import solve
from dcur.linalg.factor import tail_shares
from dcur.linalg.matrices import Array, Indices, dense, energy
from dcur.linalg.projection import Projection
from dcur.methods.decomposition import Decomposition, Request, SlabChoice, Unread
from dcur.methods.selection.auto import assembled, refuse_intersection_core, slabs_from
from dcur.methods.selection.choice import choose_both
from dcur.methods.selection.summary import Summary
from dcur.methods.selection.survey import Survey
from dcur.methods.shared.projection_pass import project


def recalled(A: Unfolding, survey: Survey, request: Request) -> Decomposition:
    """As `auto`. R is unread if the survey is turned."""
    _require_kept(A, survey, request)
    B, request, summary = survey.view(A), survey.seen(request), survey.summary
    if request.tol is not None:
        refuse_intersection_core(request)
        _require_within_reach(survey, request.tol, _least_error(survey))
    pairing = choose_both(B, summary, request)
    _require_few(survey, request, max(len(pairing.slabs), len(pairing.fibers)))
    if request.tol is not None and not (summary.is_whole or pairing.is_hemmed_in):
        _require_within_reach(survey, request.tol, pairing.error)
    found = assembled(B, summary, pairing, request)
    if not survey.is_turned:
        return found
    rows, core = Unread(A.rows, found.slabs), found.core.transposed()
    found = replace(found, slabs=found.fibers, fibers=found.slabs, rows=rows, core=core)
    return replace(found, standings=found.standings and found.standings.T)


def recalled_slabs(
    A: Unfolding, survey: Survey, request: Request
) -> tuple[SlabChoice, Unread | None]:
    """As `auto_slabs`. If the survey is turned, the projection is of a stand-in, and X unread."""
    _require_kept(A, survey, request)
    summary = survey.summary
    if survey.is_turned:
        columns = dense(survey.pool.values(A.T.steps)).T
        summary = Summary(survey.pool.ids, Projection(columns, summary.projection.data.T), None)
    found = slabs_from(A, summary, request).in_order()
    _require_few(survey, request, len(found.slabs))
    return found, Unread(partial(_weights, A), found.slabs) if survey.is_turned else None


def _weights(A: Unfolding, slabs: Indices) -> Array:
    with single_threaded_blas():
        projection, _ = project(A, slabs)
        return solve(projection.slabs, projection.data)


def _require_kept(A: Unfolding, survey: Survey, request: Request) -> None:
    B, request = survey.view(A), survey.seen(request)
    known = np.union1d(survey.summary.slabs, B.missing_columns), survey.pool.ids
    remedies = "Fit the data itself", "If it holds data, summary.with_data(data) lets it be read"
    sides = zip((request.slab_rules, request.fiber_rules), known, remedies, strict=True)
    for rules, ids, remedy in sides:
        for lacking in np.flatnonzero(~np.isin(rules.kept, ids))[:1]:
            raise InputError(
                f"keep names {rules.kept_names[lacking]}, which is not among the summary's "
                f"candidates. {remedy}."
            )


def _least_error(survey: Survey) -> float:
    """Of any choice of up to ``max_rank``."""
    projection = survey.summary.projection
    tails = tail_shares(survey.summary.singular_values())
    left = energy(projection.data) * tails[min(survey.max_rank, len(tails) - 1)]
    return float(np.sqrt((projection.outside + left) / (projection.total or 1)))


def _require_within_reach(survey: Survey, tol: float, error: float) -> None:
    if error > max(tol, 1e-12):
        raise InputError(
            f"tol={tol:g} cannot be met from this summary: up to max_rank={survey.max_rank} the "
            f"error stays above {error:.2g}. Use a larger tol, or summarize with a larger max_rank."
        )


def _require_few(survey: Survey, request: Request, count: int) -> None:
    if count > survey.max_rank:
        cause = "The budget buys" if request.tol is None else f"tol={request.tol:g} needs"
        raise InputError(
            f"{cause} about {count} picks, and the summary serves up to max_rank="
            f"{survey.max_rank}. Ask for less, or summarize with a larger max_rank."
        )
