"""Passes that several methods share: the Gram matrix and a sketch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dcur.engine.block import Block
from dcur.engine.grid import Span
from dcur.engine.passes import Pass
from dcur.engine.unfolding import Preview, Unfolding
from dcur.linalg.count_sketch import fold, next_prime
from dcur.linalg.factor import Directions, rank_for
from dcur.linalg.matrices import Array, Indices, Matrix, place_columns
from dcur.linalg.moments import Moments, block_moments
from dcur.methods.shared.fiber_pool import Pool, Scout
from dcur.settings import check_limit

FEW = 1280  # up to this many columns, a Gram matrix costs less than further passes
LARGE = 2**26
_SKETCH_ENTRIES = 2**21  # a sketch of few slabs may be taller, up to this size


def is_large(A: Unfolding) -> bool:
    """Whether shortcuts, such as float32 arithmetic, save enough to give up the last digits."""
    return A.shape[0] * A.shape[1] >= LARGE


def suits_gram(A: Unfolding) -> bool:
    return A.shape[1] <= FEW and A.spans


def prefers_transpose(A: Unfolding) -> bool:
    """Whether summaries, which grow with the number of columns, are cheaper the other way round."""
    N, n = A.shape
    return not suits_gram(A) and (suits_gram(A.T) or n > 2 * N)


def gram_factor(
    A: Unfolding, rank: int | None, *, tol: float = 0.0, scout: Scout | None = None
) -> tuple[Array, Any]:
    """F with FᴴF = AᴴA, precise enough for ``rank`` (None: any), and the scout's pool."""
    n = A.shape[1]
    check_limit("summary", 8 * n * n, f"The Gram matrix of {n:,} slabs", "Choose another dim")
    moments, pool = A.run(_GramPass(rank, tol, scout, is_large(A)))
    return moments.factor(), pool


@dataclass
class _GramPass(Pass):
    rank: int | None
    tol: float
    scout: Scout | None
    rough: bool
    label = "Gram matrix"
    needs_whole_rows = True

    def block(self, block: Block, prepared: None) -> tuple[Moments, Pool | None]:
        moments, directions = block_moments(block.values, self.rank, rough=self.rough)
        return moments, self.scout.enlist(block, self._sought(directions)) if self.scout else None

    def merge(self, summaries: Sequence[tuple[Moments, Any]]) -> tuple[Moments, Pool | None]:
        parts, pools = zip(*summaries, strict=True)
        moments = Moments.merge(parts)
        if self.scout is None:
            return moments, None
        return moments, self.scout.merge(pools, self._sought(moments.directions(self.rank)))

    def _sought(self, directions: Directions) -> Directions:
        return directions.leading(self.rank or generous(rank_for(directions.values, self.tol)))


def generous(svd_rank: int) -> int:
    """A rank at which actual slabs and fibers usually do as well as an SVD of ``svd_rank``."""
    return 2 * svd_rank + 8


def sketch_height(A: Unfolding, rank: int) -> int:
    affordable = min(_SKETCH_ENTRIES // A.shape[1], 2**15)
    return next_prime(min(A.shape[0], max(512, 16 * rank, affordable)))


def sketch(A: Unfolding, height: int, seed: int, begun: Sequence[Preview] = ()) -> Matrix:
    """S·A for a random S of ``height`` rows. It keeps the columns' geometry, and sparsity."""
    sketched = place_columns(A.run(_SketchPass.over(A, height, seed), begun))
    # Folding fills a sparse matrix in. Past a point, dense products are much faster.
    if A.is_sparse and height < A.shape[0] and height * A.shape[1] < min(20 * sketched.nnz, 2**23):
        return sketched.toarray()
    return sketched


def begin_sketch(
    A: Unfolding, height: int, seed: int, groups: Sequence[Sequence[Span]]
) -> list[Preview]:
    """Each group of panels' term of `sketch`, as a list of columns' numbers and values."""
    return A.preview(_SketchPass.over(A, height, seed), groups)


def joined_sketch(begun: Sequence[Preview]) -> Matrix:
    """The sketch of just the panels that were read."""
    return place_columns(_added([part.summary for part in begun]))


def _added(summaries: Sequence[Any]) -> list[tuple[Indices, Matrix]]:
    # Every panel is cut into the same pieces, and those are small enough to add in the cache.
    alike = [list(zip(*pieces, strict=True)) for pieces in zip(*summaries, strict=True)]
    return [(columns[0], sum(parts[1:], parts[0])) for columns, parts in alike]


@dataclass
class _SketchPass(Pass):
    height: int
    seed: int
    label = "sketch"

    @staticmethod
    def over(A: Unfolding, height: int, seed: int) -> "_SketchPass":
        if not A.is_sparse:
            what = f"A sketch of {height:,} × {A.shape[1]:,}"
            check_limit("summary", 8 * height * A.shape[1], what, "Ask for a lower rank")
        return _SketchPass(height, seed)

    def block(self, block: Block, prepared: None) -> list[tuple[Indices, Matrix]]:
        folded = fold(block.values, self.height, block.rows.offset, self.seed)
        return [(block.columns.ids(), folded)]

    def merge(self, summaries: Sequence[Any]) -> list[tuple[Indices, Matrix]]:
        return _added(summaries)
