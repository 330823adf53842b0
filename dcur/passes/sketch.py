"""The pass that reduces A, (m, n), to S·A, (height, n), for a random sparse S.

The sketch nearly keeps the lengths of the columns and the angles between them. It is a sum of one
term for each panel, so a pass can begin with a few panels and be finished later.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from dcur.engine.block import Block
from dcur.engine.grid import BlockRange
from dcur.engine.passes import Pass, fuse
from dcur.engine.reading import buffers
from dcur.engine.unfolding import PartialPass
from dcur.linalg.count_sketch import fold, fold_into, next_prime
from dcur.linalg.matrices import Matrix, dense, is_scipy, is_sparse, place_columns
from dcur.passes.routes import is_large
from dcur.settings import check_limit
from dcur.standardize.deferred import SketchCorrection
from dcur.standardize.matrix import Standardized

# The numbers of some columns, followed by one or more matrices with a column for each of those.
Piece = tuple[Any, ...]

_LEAST_HEIGHT = 512
_ROWS_PER_RANK = 16
# A taller sketch is truer, so one of few columns grows until it has this size or this height.
_AFFORDABLE_ENTRIES = 2**21
_AFFORDABLE_HEIGHT = 2**15
# Sketching fills a sparse matrix in. If it is this full and this small, dense products are faster.
_MOST_ENTRIES_PER_NONZERO = 20
_MOST_DENSE_ENTRIES = 2**23
_SMALLER_IF_DENSE = 3  # entries for each non-zero; so full a sketch is about as small if dense
_FASTER_IF_DENSE = 8  # entries for each non-zero of one block; sparse sums would then be slower


def sketch_height(A: Standardized, rank: int) -> int:
    """Return the number of rows of a sketch on which ``rank`` columns can be chosen."""
    affordable = min(_AFFORDABLE_ENTRIES // A.shape[1], _AFFORDABLE_HEIGHT)
    return next_prime(min(A.shape[0], max(_LEAST_HEIGHT, _ROWS_PER_RANK * rank, affordable)))


def sketch(A: Standardized, height: int, seed: int, begun: Sequence[PartialPass] = ()) -> Matrix:
    """Return S·A. Panels whose terms are ``begun`` are not read again."""
    correction = SketchCorrection(A)
    pieces = correction.run(A, _SketchPass.over(A, height, seed), begun)
    return _dense_if_filled(A, correction.final(A, pieces))


def sketch_with(A: Standardized, height: int, seed: int, other: Pass) -> tuple[Matrix, Any]:
    """Return S·A, and the summary of another pass on the same read."""
    correction = SketchCorrection(A)
    pieces, found = correction.run(A, fuse(_SketchPass.over(A, height, seed), other))
    return _dense_if_filled(A, correction.final(A, pieces)), found


def begin_sketch(
    A: Standardized, height: int, seed: int, groups: Sequence[Sequence[BlockRange]]
) -> list[PartialPass]:
    """Return the term of S·A for each group of panels. Its summary is a list of `Piece`."""
    return A.run_partial(_SketchPass.over(A, height, seed), groups)


def partial_sketch(begun: Sequence[PartialPass]) -> Matrix:
    """Return the sketch of just the panels that `begin_sketch` has read."""
    return place_columns(add_pieces([part.summary for part in begun]))


def add_pieces(summaries: Sequence[Sequence[Piece]]) -> list[Piece]:
    """Add the matrices of several panels, piece by piece.

    Every panel is cut into the same pieces, and those are small enough to add in the cache.
    """
    sums = []
    for pieces in zip(*summaries, strict=True):
        columns, *matrices = zip(*pieces, strict=True)
        sums.append((columns[0], *(reduce(_add, terms) for terms in matrices)))
    return sums


def _add(first: Any, second: Any) -> Any:
    """Return the sum of two matrices, in a reused buffer if they are dense."""
    if not (isinstance(first, np.ndarray) and isinstance(second, np.ndarray)):
        return first + second
    return np.add(first, second, out=buffers.empty_like(first, np.result_type(first, second)))


def _dense_if_filled(A: Standardized, sketched: Matrix) -> Matrix:
    height, width = sketched.shape
    if not is_sparse(sketched) or height >= A.shape[0]:
        return sketched
    most = min(_MOST_ENTRIES_PER_NONZERO * sketched.nnz, _MOST_DENSE_ENTRIES)
    most = max(most, _SMALLER_IF_DENSE * sketched.nnz)
    return dense(sketched) if height * width < most else sketched


@dataclass
class _SketchPass(Pass):
    """The pass whose summary is S·A as a list of `Piece`."""

    height: int
    seed: int
    may_fill: bool  # whether the sketch of a sparse block may be dense
    label = "sketch"
    merges_in_pairs = True

    @staticmethod
    def over(A: Standardized, height: int, seed: int) -> "_SketchPass":
        """Return the pass, or refuse a sketch that would not fit in memory."""
        if not A.is_sparse:
            what = f"A sketch of {height:,} × {A.shape[1]:,}"
            copies = 2 * A.summaries_held - 1  # below the root, a sum and a term at each level
            nbytes = np.result_type(A.dtype, np.float32).itemsize * height * A.shape[1]
            check_limit("summary", nbytes, what, "Ask for a lower rank", peak=copies * nbytes)
        return _SketchPass(height, seed, is_large(A) and height < A.shape[0])

    def block(self, block: Block, prepared: None) -> list[Piece]:
        terms = SketchCorrection.terms(block)
        return [(block.columns.ids(), *(self._folded(term, block) for term in terms))]

    def _folded(self, term: Matrix, block: Block) -> Matrix:
        """Return the sketch of one of a block's terms, which is dense if it would fill in."""
        shape = self.height, term.shape[1]
        # Pieces that lie side by side have to be of one kind.
        may_fill = self.may_fill and block.columns.is_whole
        offset = block.rows.offset
        factors = SketchCorrection.row_factors(block)
        if may_fill and is_scipy(term) and math.prod(shape) < _FASTER_IF_DENSE * term.nnz:
            return fold_into(buffers.empty(shape, term.dtype), term, offset, self.seed, factors)
        return fold(term, self.height, offset, self.seed, factors)

    def merge(self, summaries: Sequence[Sequence[Piece]]) -> list[Piece]:
        return add_pieces(summaries)
