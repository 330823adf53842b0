"""`scan`: the passes of the default method. Every choice is made from the `Candidates` they leave.

With few columns, one pass gives a factor of AᴴA, and every column is a candidate. Otherwise a
sketch gives a shortlist of columns, and a second pass projects A on those exactly. The last pass
also collects the candidate rows. A choice for a target alone does not need that projection, so a
costly one is left until the choice is made.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from dcur.constraints.axis import Target
from dcur.engine.passes import fuse
from dcur.engine.unfolding import PartialPass
from dcur.linalg.matrices import Array, Indices, Matrix, dense
from dcur.linalg.projection import Projection
from dcur.models.cur.default.each_target import Moments, of_parts
from dcur.models.cur.default.shortlist import Shortlist, shortlist_on_sketch, shortlists_for_tol
from dcur.models.cur.default.subsample import look_alike, project_if_typical, sampled_panels
from dcur.models.cur.default.target_passes import (
    ShortlistMomentsPass,
    TargetMomentsPass,
    TargetProductsPass,
    shortlist_for_target,
)
from dcur.models.cur.request import Request
from dcur.passes.gram import run_gram_pass
from dcur.passes.projection import ProjectionPass
from dcur.passes.routes import is_large, suits_gram
from dcur.passes.rows import ROWS_PER_RANK, MultiRankScreen, RowSample, RowScreen, rank_grid
from dcur.passes.sketch import begin_sketch, partial_sketch, sketch, sketch_height, sketch_with
from dcur.settings import check_limit
from dcur.standardize.matrix import Standardized

_TARGET_COPIES = 5  # a target's scatter, and the matrices that its search makes of it
# A projection on c columns takes several times m·c² multiplications. Past this many, to project on
# the chosen columns alone saves far more than the further read costs.
_COSTLY_PROJECTION = 2**35
_LEAST_HEIGHT = 2  # of a sketch that is made only for the statistics which its pass finds
_CANDIDATE_COPIES = 3  # a merge stacks the candidate rows, standardises them and keeps the best


@dataclass(frozen=True)
class Candidates:
    """The columns and rows of A that may be chosen, and all that is needed to compare choices."""

    columns: Indices
    projection: Projection  # of A on those columns, in their order
    rows: RowSample | None  # None if only columns are to be chosen
    has_gram: bool = False  # whether projection.data is a factor of AᴴA, with nothing outside it
    target: Moments | None = None  # of the candidate columns with the target
    first_choice: Indices | None = None  # positions in ``columns`` that meet the constraints
    is_projected: bool = True  # if not, the projection is empty, and only the target can choose

    @staticmethod
    def from_gram(
        factor: Array, columns: Indices, rows: RowSample | None, target: Moments | None
    ) -> "Candidates":
        """Return the candidates that go with a ``factor`` of AᴴA."""
        projection = Projection(factor[:, columns], factor)
        return Candidates(columns, projection, rows, has_gram=True, target=target)

    def rows_as_columns(self, B: Standardized) -> "Candidates":
        """Return the candidates for a CX of A, from those of B = Aᵀ with its Gram matrix.

        The columns of A are the candidate rows, and the Gram factor of B stands in for A.
        """
        columns = dense(self.row_sample.values(B.standardizer)).T
        return Candidates(self.row_sample.ids, Projection(columns, self.projection.data.T), None)

    @property
    def row_sample(self) -> RowSample:
        """The candidate rows, where they are known to have been collected."""
        assert self.rows is not None
        return self.rows

    def singular_values(self) -> Array:
        """Return those of A within the span of the candidate columns."""
        return np.linalg.svd(self.projection.data, compute_uv=False)


def scan(
    A: Standardized,
    request: Request,
    *,
    every_rank: bool = False,
    with_rows: bool = True,
    force_gram: bool = False,
    may_sample: bool = False,
) -> Candidates:
    """Read A, and return candidates for the request's counts, or for ``every_rank`` up to those.

    ``force_gram`` takes the Gram matrix at any width. Only that route serves a ``tol``; the other
    has `scans_for_tol`. ``may_sample`` lets a sketch read just a few panels, if they are typical.
    """
    n_columns, n_rows = (1, 1) if request.tol else request.counts(A.shape)
    rank = min(n_columns, n_rows) if with_rows else n_columns
    screen: RowScreen | None = None
    if every_rank:
        n_columns = rank
        _check_size_of_rows(A, rank)
        screen = MultiRankScreen.over(A, rank, request.seed, request.row_constraints)
    elif with_rows:
        screen = RowScreen.over(A, n_rows, request.seed, request.row_constraints)

    if force_gram or suits_gram(A):
        return _scan_by_gram(A, request, None if request.tol else rank, screen)
    route = _SketchRoute(A, request, n_columns, screen, every_rank)
    if request.target is not None:
        return route.scan_with_target(request.target)
    return route.scan(may_sample)


def scans_for_tol(A: Standardized, request: Request) -> Iterator[Candidates]:
    """Yield candidates that should meet ``tol``, and then ever more. Each costs another pass."""
    assert request.tol is not None
    for shortlist in shortlists_for_tol(A, request.tol, request.seed, request.column_constraints):
        screen = RowScreen.over(A, len(shortlist.best), request.seed, request.row_constraints)
        yield _project_on(A, shortlist, screen)


def _scan_by_gram(
    A: Standardized, request: Request, rank: int | None, screen: RowScreen | None
) -> Candidates:
    """Return all columns as candidates, after one pass."""
    target = request.target
    fused = [TargetMomentsPass(A, part) for part in _parts(target, A.shape[1])] if target else []
    found = run_gram_pass(A, rank, screen, tol=request.tol or 0.0, fused=fused)
    columns = A.present_columns
    moments = of_parts(found.fused).among(columns, target) if target else None
    return Candidates.from_gram(found.factor, columns, found.rows, moments)


@dataclass(frozen=True)
class _SketchRoute:
    """The two passes for many columns, of which ``count``, or up to that many, will be chosen."""

    A: Standardized
    request: Request
    count: int
    screen: RowScreen | None
    every_rank: bool

    def scan(self, may_sample: bool) -> Candidates:
        """Return the candidates for rebuilding A."""
        A = self.A
        seed = self.request.seed
        height = sketch_height(A, self.count)
        groups = sampled_panels(A, height, self.count) if may_sample else []
        samples = begin_sketch(A, height, seed, groups) if groups else []
        if samples and (candidates := self._from_samples(samples)):
            return candidates
        sketched = sketch(A, height, seed, samples)
        shortlist = Shortlist.union([self._shortlist(sketched, c) for c in self._counts()])
        candidates = _project_on(A, shortlist, self.screen)
        # The sketch's own choice says nothing about later ranks and constraints.
        return replace(candidates, first_choice=None) if self.every_rank else candidates

    def scan_with_target(self, target: Target) -> Candidates:
        """Return the candidates for predicting a target, alone or mixed with rebuilding A."""
        A = self.A
        seed = self.request.seed
        products_pass = fuse(
            *(TargetProductsPass(A, own, self.count, seed) for own in target.parts)
        )
        rebuilds = bool(target.mix) or self.every_rank
        height = sketch_height(A, self.count) if rebuilds else _LEAST_HEIGHT
        sketched, products = sketch_with(A, height, seed, products_pass)
        counts = self._counts()
        constraints = self.request.column_constraints
        lists = [
            shortlist_for_target(own, A.present_columns, count, constraints, target.groups.count)
            for own in products
            for count in counts
        ]
        if rebuilds:
            lists += [self._shortlist(sketched, count).columns for count in counts]
        columns = np.unique(np.concatenate(lists))
        del sketched, products  # they may be larger than all that the next pass holds

        of_moments = [ShortlistMomentsPass(A, columns, own) for own in _parts(target, len(columns))]
        is_costly = A.shape[0] * len(columns) ** 2 > _COSTLY_PROJECTION
        is_costly |= A.source.in_memory and is_large(A)  # a further read then costs little
        if is_costly and not rebuilds and self.screen is None:
            empty = Projection(np.zeros((0, len(columns))), np.zeros((0, A.shape[1])))
            moments = A.run(fuse(*of_moments))
            return Candidates(columns, empty, None, target=of_parts(moments), is_projected=False)
        rank = min(counts[0], len(columns))
        projection_pass = ProjectionPass(A, columns, screen=self.screen, rank=rank)
        (projection, rows), *moments = A.run(fuse(projection_pass, *of_moments))
        return Candidates(columns, projection, rows, target=of_parts(moments))

    def _from_samples(self, samples: list[PartialPass]) -> Candidates | None:
        """Return candidates from the sketch of a few panels, unless those prove to be untypical."""
        if not look_alike(self.A, samples, self.count):
            return None
        shortlist = self._shortlist(partial_sketch(samples), self.count)
        found = project_if_typical(self.A, shortlist, self.screen, samples)
        if found is None:
            return None
        return Candidates(shortlist.columns, *found, first_choice=shortlist.best)

    def _counts(self) -> list[int]:
        """Return, after the sketch, the counts that get a shortlist of their own, largest first.

        The best few columns are not among the best many, so every other rank of a grid has one.
        """
        if not self.every_rank:
            return [self.count]
        constraints = self.request.column_constraints
        present = self.A.present_columns
        constraints.require_some(present, 1)
        return rank_grid(min(self.count, int(constraints.may_join(present).sum())))[::-2]

    def _shortlist(self, sketched: Matrix, count: int) -> Shortlist:
        request = self.request
        return shortlist_on_sketch(
            self.A, sketched, count, request.seed, request.column_constraints
        )


def _parts(target: Target, n_columns: int) -> list[Target]:
    """Return `Target.parts`, or refuse them if their moments would not fit in memory."""
    parts = target.parts
    if len(parts) > 1:
        what = f"The moments of {len(parts):,} targets with different gaps"
        check_limit("summary", _TARGET_COPIES * 8 * len(parts) * n_columns**2, what, "Give fewer")
    return parts


def _project_on(A: Standardized, shortlist: Shortlist, screen: RowScreen | None) -> Candidates:
    """Return the shortlist as candidates, after the pass that projects A on it."""
    rank = len(shortlist.best)
    job = ProjectionPass(A, shortlist.columns, screen=screen, rank=rank, rough=shortlist.rough)
    projection, rows = A.run(job)
    return Candidates(shortlist.columns, projection, rows, first_choice=shortlist.best)


def _check_size_of_rows(A: Standardized, rank: int) -> None:
    """Refuse a rank whose candidate rows would not fit in memory."""
    if not A.is_sparse:
        count = min(A.shape[0], ROWS_PER_RANK * rank)
        what = f"{count:,} candidates of {A.shape[1]:,} values"
        nbytes = 8 * count * A.shape[1]
        peak = _CANDIDATE_COPIES * A.summaries_held * nbytes
        check_limit("summary", nbytes, what, "Lower max_rank", peak=peak)
