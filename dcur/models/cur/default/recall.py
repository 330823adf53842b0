"""A choice from a survey, with no read. What its candidates cannot serve is refused."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from dcur.engine.threads import single_threaded_blas
from dcur.errors import InputError
from dcur.linalg.cores import solve
from dcur.linalg.factor import rank_for, tail_shares, top_directions
from dcur.linalg.matrices import Array, Indices, dense, energy
from dcur.linalg.projection import Projection
from dcur.models.cur.default.auto import assembled, refuse_intersection_core, slabs_from
from dcur.models.cur.default.candidates import Candidates
from dcur.models.cur.default.coverage import HARMLESS, Supply
from dcur.models.cur.default.select import choose_both
from dcur.models.cur.default.survey import Survey, scout_for
from dcur.models.cur.request import Decomposition, Request, SlabChoice, Unread
from dcur.passes.gram_and_sketch import generous
from dcur.passes.projection import project
from dcur.passes.rows import RowScreen
from dcur.standardize.matrix import Standardized

Found = TypeVar("Found", Decomposition, SlabChoice)
_ROUNDING = 1e-12


def recalled(A: Standardized, survey: Survey, request: Request) -> Decomposition:
    """As `auto`. R is unread if the survey is turned."""
    refuse_intersection_core(request)
    if request.tol is not None:
        _require_within_reach(survey, request.tol, _least_error(survey))
    return _served(A, survey, request, _both)


def recalled_slabs(
    A: Standardized, survey: Survey, request: Request
) -> tuple[SlabChoice, Unread | None]:
    """As `auto_slabs`. If the survey is turned, the projection is of a stand-in, and X unread."""
    found = _served(A, survey, request, _slabs)
    return found, Unread(partial(_weights, A), found.slabs) if survey.is_turned else None


def _served(
    A: Standardized, survey: Survey, request: Request, choose: Callable[..., Found]
) -> Found:
    _require_kept(A, survey, request)
    supplies = _supplies(A, survey, request)
    try:
        found: Found = choose(A, survey, request)
    except InputError as error:
        if any(supply.is_in_doubt for supply in supplies):
            raise InputError(
                f"Among the summary's candidates: {error} Or fit the data itself, which has more."
            ) from None
        raise
    sides = [found.slabs, *([found.fibers] if isinstance(found, Decomposition) else [])]
    scarce = []
    for supply, picks in zip(supplies, sides, strict=False):
        if supply.lacks_bargains(picks):
            raise supply.refusal()
        scarce += [] if supply.is_ample(picks) else [supply]
    if scarce:
        free = replace(request, rank=None, tol=None, n_slabs=len(sides[0]), n_fibers=len(sides[-1]))
        slabs, fibers = (s.loosened if s in scarce else s.rules for s in supplies)
        free = replace(free, slab_rules=slabs, fiber_rules=fibers)
        if _loss(found) > HARMLESS * _loss(choose(A, survey, free)) + _ROUNDING:
            raise scarce[0].refusal()
    return found


def _supplies(A: Standardized, survey: Survey, request: Request) -> list[Supply]:
    """Of the slabs, and of the fibers."""
    B, own = survey.view(A), survey.seen(request)
    columns, rows = survey.summary.slabs, survey.pool.ids
    has_all = len(rows) == B.present_shape[0] or scout_for(B, Request(), 1).never_thins(len(rows))
    supplies = [
        Supply(own.slab_rules, columns, B.shape[1], len(columns) == B.present_shape[1]),
        Supply(own.fiber_rules, rows, B.shape[0], has_all),
    ]
    return supplies[::-1] if survey.is_turned else supplies


def _loss(found: Decomposition | SlabChoice) -> float:
    if found.for_target is not None:
        return float(found.for_target.errors[-1])
    if isinstance(found, Decomposition):
        return found.error or 0.0
    return found.projection.error(solve(found.projection.slabs, found.projection.data))


def _both(A: Standardized, survey: Survey, request: Request) -> Decomposition:
    B, request = survey.view(A), survey.seen(request)
    summary = _thinned(B, survey, request)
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


def _slabs(A: Standardized, survey: Survey, request: Request) -> SlabChoice:
    summary = survey.summary
    if survey.is_turned:
        pool = _thinned(A.T, survey, request.T).pool or survey.pool
        columns = dense(pool.values(A.T.standardizer)).T
        summary = Candidates(pool.ids, Projection(columns, summary.projection.data.T), None)
    found = slabs_from(A, summary, request).in_order()
    _require_few(survey, request, len(found.slabs))
    return found


def _thinned(B: Standardized, survey: Survey, request: Request) -> Candidates:
    """With the pool that a fit of just this size would keep, since the search costs by its size."""
    summary = survey.summary
    if request.tol is None:
        slabs, fibers = (min(count, survey.max_rank) for count in request.counts(B.shape))
    else:
        rank = generous(rank_for(summary.singular_values(), request.tol))
        slabs = fibers = min(rank, survey.max_rank)
    scout = RowScreen.over(B, fibers, survey.seed, request.fiber_rules)
    directions = top_directions(summary.projection.data, min(slabs, fibers))
    return replace(summary, pool=scout.merge([survey.pool], directions, B.standardizer))


def _weights(A: Standardized, slabs: Indices) -> Array:
    with single_threaded_blas():
        projection, _ = project(A, slabs)
        return solve(projection.slabs, projection.data)


def _require_kept(A: Standardized, survey: Survey, request: Request) -> None:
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
    if error > max(tol, _ROUNDING):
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
