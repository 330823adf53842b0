"""The pass that reduces A, (m, n), to S·A, (height, n), for a random sparse S.

The sketch nearly keeps the lengths of the columns and the angles between them. It is a sum of one
term for each panel, so a pass can begin with a few panels and be finished later.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dcur.engine.block import Block
from dcur.engine.grid import BlockRange
from dcur.engine.passes import Pass, fuse
from dcur.engine.unfolding import PartialPass
from dcur.linalg.count_sketch import fold, next_prime
from dcur.linalg.matrices import Matrix, dense, is_sparse, place_columns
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
        sums.append((columns[0], *(sum(terms[1:], terms[0]) for terms in matrices)))
    return sums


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
    label = "sketch"
    merges_in_pairs = True

    @staticmethod
    def over(A: Standardized, height: int, seed: int) -> "_SketchPass":
        """Return the pass, or refuse a sketch that would not fit in memory."""
        if not A.is_sparse:
            what = f"A sketch of {height:,} × {A.shape[1]:,}"
            check_limit("summary", 8 * height * A.shape[1], what, "Ask for a lower rank")
        return _SketchPass(height, seed)

    def block(self, block: Block, prepared: None) -> list[Piece]:
        terms = SketchCorrection.terms(block)
        folded = (fold(term, self.height, block.rows.offset, self.seed) for term in terms)
        return [(block.columns.ids(), *folded)]

    def merge(self, summaries: Sequence[Sequence[Piece]]) -> list[Piece]:
        return add_pieces(summaries)
