"""The default method's passes, made once for every rank up to a limit."""

from dataclasses import dataclass, replace

import numpy as np

from dcur.linalg.matrices import Indices, dense
from dcur.linalg.projection import Projection
from dcur.models.cur.default.candidates import Candidates
from dcur.models.cur.default.rank_grid import MultiRankScreen, rungs
from dcur.models.cur.default.shortlist import shortlist_on_sketch
from dcur.models.cur.default.target_passes import (
    Screening,
    TargetMomentsPass,
    Taught,
    shortlist_for_target,
)
from dcur.models.cur.request import Request
from dcur.passes.gram_and_sketch import gram_factor, sketch, sketch_height
from dcur.passes.projection import project
from dcur.passes.rider import Rider
from dcur.passes.rows import RowSample, RowScreen
from dcur.settings import check_limit
from dcur.standardize.matrix import Standardized


@dataclass(frozen=True)
class Survey:
    """If ``is_turned``, the summary is of the transpose, so that its pool holds slabs."""

    summary: Candidates
    max_rank: int
    seed: int
    is_turned: bool = False

    @property
    def pool(self) -> RowSample:
        assert self.summary.pool is not None
        return self.summary.pool

    def view(self, A: Standardized) -> Standardized:
        return A.T if self.is_turned else A

    def seen(self, request: Request) -> Request:
        return request.T if self.is_turned else request

    def candidates(self) -> tuple[Indices, Indices]:
        """The slabs and the fibers."""
        columns, rows = self.summary.slabs, self.pool.ids
        return (rows, columns) if self.is_turned else (columns, rows)

    def with_kept(self, A: Standardized, request: Request) -> "Survey":
        """With the rows that are to be kept in its pool. Any that it lacks are read."""
        pool = self.pool
        rules = self.seen(request).fiber_rules
        if not (lacking := np.setdiff1d(rules.kept, pool.ids)).size:
            return self
        rows = self.view(A).rows(lacking)
        (present,) = np.nonzero(~np.isnan(dense(rows)).all(axis=1))
        pool = RowSample.stack(
            [pool, RowSample(lacking[present], rows[present], pool.overflow_factor)]
        )
        rules.require_kept(pool.ids)
        return replace(self, summary=replace(self.summary, pool=pool))


def surveyed(
    A: Standardized, request: Request, max_rank: int, *, gram: bool, turned: bool
) -> Survey:
    """By a Gram matrix, whose blocks must hold whole rows, or else by a shortlist."""
    A, request = (A.T, request.T) if turned else (A, request)
    rank, scout = min(max_rank, *A.shape), scout_for(A, request, max_rank)
    if not A.is_sparse:
        count = min(A.shape[0], 16 * rank)
        what = f"{count:,} candidates of {A.shape[1]:,} values"
        check_limit("summary", 8 * count * A.shape[1], what, "Lower max_rank")
    summary = (_by_gram if gram else _by_shortlist)(A, request, rank, scout)
    return Survey(summary, max_rank, request.seed, turned)


def scout_for(A: Standardized, request: Request, max_rank: int) -> MultiRankScreen:
    scout = RowScreen.over(A, min(max_rank, *A.shape), request.seed, request.fiber_rules)
    return MultiRankScreen(**vars(scout))


def _by_gram(A: Standardized, request: Request, rank: int, scout: RowScreen) -> Candidates:
    target = request.target
    rider = Rider(TargetMomentsPass(A, target)) if target else None
    factor, pool = gram_factor(A, rank, scout=scout, rider=rider)
    slabs = A.present_columns
    lesson = rider.summary.among(slabs, target) if rider and target else None
    return Candidates(slabs, Projection(factor[:, slabs], factor), pool, True, lesson)


def _by_shortlist(A: Standardized, request: Request, rank: int, scout: RowScreen) -> Candidates:
    """The best few slabs are not among the best many, so each size has a shortlist of its own."""
    seed, rules, target = request.seed, request.slab_rules, request.target
    rider = Rider(Screening(A, target, rank, seed)) if target else None
    sketched = sketch(A, sketch_height(A, rank), seed, rider=rider)
    present = A.present_columns
    rules.require_some(present, 1)
    rank = min(rank, int(rules.may_join(present).sum()))
    counts = rungs(rank)[::-2]
    lists = [shortlist_on_sketch(A, sketched, count, seed, rules) for count in counts]
    slabs = np.unique(np.concatenate([listed.slabs for listed in lists]))
    if rider is None or target is None:
        return Candidates(slabs, *project(A, slabs, rank=rank, scout=scout, rough=lists[0].rough))
    for count in counts:
        slabs = np.union1d(slabs, shortlist_for_target(rider.summary, present, count, rules))
    (projection, pool), lesson = A.run(Taught(A, slabs, target, scout, rank))
    return Candidates(slabs, projection, pool, lesson=lesson)
