"""Passes that several methods share: the Gram matrix and a sketch."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from dcur.engine.block import Block
from dcur.engine.grid import BlockRange
from dcur.engine.passes import Pass
from dcur.engine.unfolding import PartialPass
from dcur.linalg.count_sketch import fold, next_prime
from dcur.linalg.factor import Directions, rank_for
from dcur.linalg.matrices import Array, Matrix, place_columns
from dcur.linalg.moments import block_moments
from dcur.passes.rider import Rider
from dcur.passes.rows import RowScreen
from dcur.settings import check_limit
from dcur.standardize.deferred import GramCorrection, PartialGram, SketchCorrection
from dcur.standardize.matrix import Standardized

FEW = 1280  # up to this many columns, a Gram matrix costs less than further passes
LARGE = 2**26
_SKETCH_ENTRIES = 2**21  # a sketch of few slabs may be taller, up to this size


def is_large(A: Standardized) -> bool:
    """Whether shortcuts, such as float32 arithmetic, save enough to give up the last digits."""
    return A.shape[0] * A.shape[1] >= LARGE


def suits_gram(A: Standardized) -> bool:
    return A.shape[1] <= FEW and A.has_whole_rows


def prefers_transpose(A: Standardized) -> bool:
    """Whether summaries, which grow with the number of columns, are cheaper the other way round."""
    N, n = A.shape
    return not suits_gram(A) and (suits_gram(A.T) or n > 2 * N)


def gram_factor(
    A: Standardized,
    rank: int | None,
    *,
    tol: float = 0.0,
    scout: RowScreen | None = None,
    rider: Rider | None = None,
) -> tuple[Array, Any]:
    """F with FᴴF = AᴴA, precise enough for ``rank`` (None: any), and the scout's pool."""
    n = A.shape[1]
    check_limit("summary", 8 * n * n, f"The Gram matrix of {n:,} slabs", "Choose another dim")
    correction = GramCorrection(A)
    job = _GramPass(rank, tol, scout, is_large(A), correction)
    found = rider.run(partial(correction.run, A), job) if rider else correction.run(A, job)
    return correction.final(A, found.gram).factor(), found.pool


@dataclass(frozen=True)
class _Gram:
    gram: PartialGram
    pool: Any


@dataclass
class _GramPass(Pass):
    rank: int | None
    tol: float
    scout: RowScreen | None
    rough: bool
    correction: GramCorrection

    label = "Gram matrix"
    needs_whole_rows = True

    def block(self, block: Block, prepared: None) -> _Gram:
        moments, directions = block_moments(block.values, self.rank, rough=self.rough)
        pool = self.scout and self.scout.enlist(block, self._sought(directions))
        return _Gram(self.correction.of(block, moments), pool)

    def merge(self, summaries: Sequence[_Gram]) -> _Gram:
        gram, standardizer = self.correction.merge([part.gram for part in summaries])
        if self.scout is None:
            return _Gram(gram, None)
        pools = [part.pool for part in summaries]
        sought = self._sought(gram.moments.directions(self.rank))
        return _Gram(gram, self.scout.merge(pools, sought, standardizer))

    def _sought(self, directions: Directions) -> Directions:
        return directions.leading(self.rank or generous(rank_for(directions.values, self.tol)))


def generous(svd_rank: int) -> int:
    """A rank at which actual slabs and fibers usually do as well as an SVD of ``svd_rank``."""
    return 2 * svd_rank + 8


def sketch_height(A: Standardized, rank: int) -> int:
    affordable = min(_SKETCH_ENTRIES // A.shape[1], 2**15)
    return next_prime(min(A.shape[0], max(512, 16 * rank, affordable)))


def sketch(
    A: Standardized,
    height: int,
    seed: int,
    begun: Sequence[PartialPass] = (),
    rider: Rider | None = None,
) -> Matrix:
    """S·A for a random S of ``height`` rows. It keeps the columns' geometry, and sparsity."""
    correction = SketchCorrection(A)
    job = _SketchPass.over(A, height, seed)
    pieces = rider.run(partial(correction.run, A), job) if rider else correction.run(A, job, begun)
    sketched = correction.final(A, pieces)
    # Folding fills a sparse matrix in. Past a point, dense products are much faster.
    if A.is_sparse and height < A.shape[0] and height * A.shape[1] < min(20 * sketched.nnz, 2**23):
        return sketched.toarray()
    return sketched


def begin_sketch(
    A: Standardized, height: int, seed: int, groups: Sequence[Sequence[BlockRange]]
) -> list[PartialPass]:
    """Each group of panels' term of `sketch`, as a list of columns' numbers and values."""
    return A.run_partial(_SketchPass.over(A, height, seed), groups)


def joined_sketch(begun: Sequence[PartialPass]) -> Matrix:
    """The sketch of just the panels that were read."""
    return place_columns(added_pieces([part.summary for part in begun]))


def added_pieces(summaries: Sequence[Any]) -> list[Any]:
    # Every panel is cut into the same pieces, and those are small enough to add in the cache.
    alike = [list(zip(*pieces, strict=True)) for pieces in zip(*summaries, strict=True)]
    return [(ids[0], *(sum(p[1:], p[0]) for p in terms)) for ids, *terms in alike]


@dataclass
class _SketchPass(Pass):
    height: int
    seed: int
    label = "sketch"

    @staticmethod
    def over(A: Standardized, height: int, seed: int) -> "_SketchPass":
        if not A.is_sparse:
            what = f"A sketch of {height:,} × {A.shape[1]:,}"
            check_limit("summary", 8 * height * A.shape[1], what, "Ask for a lower rank")
        return _SketchPass(height, seed)

    def block(self, block: Block, prepared: None) -> list[Any]:
        terms = SketchCorrection.terms(block)
        folded = (fold(term, self.height, block.rows.offset, self.seed) for term in terms)
        return [(block.columns.ids(), *folded)]

    def merge(self, summaries: Sequence[Any]) -> list[Any]:
        return added_pieces(summaries)
