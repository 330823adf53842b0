"""The pass that reduces A, (m, n), to a triangular factor F, (≤ n, n), with FᴴF = AᴴA.

F can replace A wherever only columns are combined. The same read can collect candidate rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from dcur.engine.block import Block
from dcur.engine.passes import Pass, fuse
from dcur.linalg.factor import Directions, rank_for
from dcur.linalg.matrices import Array
from dcur.linalg.moments import block_moments
from dcur.passes.routes import is_large
from dcur.passes.rows import RowSample, RowScreen, ample_rank
from dcur.settings import check_limit
from dcur.standardize.deferred import GramCorrection, PartialGram
from dcur.standardize.matrix import Standardized

_GRAM_COPIES = 4  # the sum, a block's term, the eigenvectors and the factor


class GramResult(NamedTuple):
    """The factor F, the rows that a screen has kept, and the summaries of any fused passes."""

    factor: Array
    rows: RowSample | None
    fused: Sequence[Any]


def gram_factor(A: Standardized, rank: int | None = None) -> Array:
    """Return F, precise enough to resolve the error at ``rank``, or by default at any rank."""
    return run_gram_pass(A, rank).factor


def run_gram_pass(
    A: Standardized,
    rank: int | None,
    screen: RowScreen | None = None,
    *,
    tol: float = 0.0,
    fused: Sequence[Pass] = (),
) -> GramResult:
    """Find `gram_factor`, screen the rows and make the ``fused`` passes, all on one read.

    Rows are screened for the ``rank`` leading directions, or without a rank for those that ``tol``
    may need.
    """
    n = A.shape[1]
    what = f"The Gram matrix of {n:,} slabs"
    check_limit("summary", 8 * n * n, what, "Choose another dim", peak=_GRAM_COPIES * 8 * n * n)
    correction = GramCorrection(A)
    job = _GramPass(rank, tol, screen, is_large(A), correction)
    found, *others = correction.run(A, fuse(job, *fused))
    return GramResult(correction.final(A, found.gram).factor(), found.rows, others)


@dataclass(frozen=True)
class _GramPart:
    """The Gram matrix of some rows, and the candidates among them."""

    gram: PartialGram
    rows: RowSample | None


@dataclass
class _GramPass(Pass):
    """The pass behind `run_gram_pass`. If it is ``rough``, float32 products may be tried."""

    rank: int | None
    tol: float
    screen: RowScreen | None
    rough: bool
    correction: GramCorrection

    label = "Gram matrix"
    needs_whole_rows = True

    def block(self, block: Block, prepared: None) -> _GramPart:
        moments, directions = block_moments(block.values, self.rank, rough=self.rough)
        rows = self.screen.sample(block, self._leading(directions)) if self.screen else None
        return _GramPart(self.correction.of(block, moments), rows)

    def merge(self, summaries: Sequence[_GramPart]) -> _GramPart:
        gram, standardizer = self.correction.merge([part.gram for part in summaries])
        if self.screen is None:
            return _GramPart(gram, None)
        samples = [part.rows for part in summaries if part.rows]
        directions = self._leading(gram.moments.directions(self.rank))
        return _GramPart(gram, self.screen.merge(samples, directions, standardizer))

    def _leading(self, directions: Directions) -> Directions:
        return directions.leading(self.rank or ample_rank(rank_for(directions.values, self.tol)))
