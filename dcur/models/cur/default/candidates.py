"""What the default method's passes learn. Every choice is made from this, with no further read."""

from dataclasses import dataclass

import numpy as np

from dcur.linalg.matrices import Array, Indices
from dcur.linalg.projection import Projection
from dcur.models.cur.default.shortlist import Shortlist, project_on_shortlist, shortlist_on_sketch
from dcur.models.cur.default.target_moments import TargetMoments
from dcur.models.cur.default.target_passes import (
    Screening,
    TargetMomentsPass,
    Taught,
    shortlist_for_target,
)
from dcur.models.cur.request import Request
from dcur.passes.gram_and_sketch import gram_factor, sketch, sketch_height, suits_gram
from dcur.passes.rider import Rider
from dcur.passes.rows import RowSample, RowScreen
from dcur.standardize.matrix import Standardized


@dataclass(frozen=True)
class Candidates:
    slabs: Indices  # the candidates, which are the columns of projection.slabs
    projection: Projection
    pool: RowSample | None  # the candidate fibers
    is_whole: bool = False  # whether the projection is a root of AᴴA
    lesson: TargetMoments | None = None  # on the candidate slabs
    feasible: Indices | None = None  # a choice among those that is known to keep the rules

    @staticmethod
    def on(listed: Shortlist, projection: Projection, pool: RowSample | None) -> "Candidates":
        return Candidates(listed.slabs, projection, pool, feasible=listed.best)

    def singular_values(self) -> Array:
        return np.linalg.svd(self.projection.data, compute_uv=False)


def summarise(
    A: Standardized, request: Request, *, fibers: bool = True, may_sample: bool = True
) -> Candidates:
    """Enough for the request's counts, or with a Gram matrix also for its ``tol``."""
    (c, r), seed = (1, 1) if request.tol else request.counts(A.shape), request.seed
    rules, target = request.slab_rules, request.target
    scout = RowScreen.over(A, r, seed, request.fiber_rules) if fibers else None
    if suits_gram(A):
        rank = None if request.tol else min(c, r) if fibers else c
        rider = Rider(TargetMomentsPass(A, target)) if target else None
        factor, pool = gram_factor(A, rank, tol=request.tol or 0.0, scout=scout, rider=rider)
        slabs = A.present_columns
        lesson = rider.summary.among(slabs, target) if rider else None
        return Candidates(slabs, Projection(factor[:, slabs], factor), pool, True, lesson)
    if target is None:
        return Candidates.on(*project_on_shortlist(A, c, seed, rules, scout, may_sample=may_sample))
    rider = Rider(Screening(A, target, c, seed))
    sketched = sketch(A, sketch_height(A, c), seed, rider=rider)
    rules.require_some(A.present_columns, c)
    slabs = shortlist_for_target(rider.summary, A.present_columns, c, rules)
    if target.mix:
        slabs = np.union1d(slabs, shortlist_on_sketch(A, sketched, c, seed, rules).slabs)
    (projection, pool), lesson = A.run(Taught(A, slabs, target, scout, min(c, len(slabs))))
    return Candidates(slabs, projection, pool, lesson=lesson)
