"""DEIM-CUR, by the discrete empirical interpolation method on the leading singular vectors.

Let V hold singular vectors as columns, and let p be the first t pivots. The next pivot is the
largest entry of |V[:, t] − V[:, :t]·V[p, :t]⁻¹·V[p, t]|, which is what interpolation at p leaves of
the next vector. These are the pivots of an LU factorisation of V with partial pivoting.

Past the numerical rank there is no next vector, and each pivot is the row of V that adds the most
volume to V[p].

The right vectors give the columns, and the left vectors the rows. Then U = C⁺AR⁺.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcur.constraints.axis import require_present
from dcur.engine.passes import IterativePass
from dcur.linalg.matrices import Array, Indices
from dcur.linalg.projection import Projection
from dcur.linalg.subset.volume import leverages
from dcur.models.cur.core import ChosenIndices, assemble
from dcur.models.cur.request import Decomposition, Request
from dcur.passes.projection import project
from dcur.passes.svd import ProductPass, leading_directions
from dcur.standardize.matrix import Standardized

# Residuals are rounded to so many decimals, so that equal rows tie wherever they lie in a block.
_DECIMALS = 13


@dataclass(frozen=True)
class _Pivot:
    """One row of the singular vectors, with its number and the size of its residual.

    Past the numerical rank, its leverage stands in for the residual.
    """

    residual: float
    id: int
    row: Array


def deim(A: Standardized, request: Request) -> Decomposition:
    """Choose columns and rows by DEIM."""
    c, r = request.counts(A.shape)
    right, to_left = _singular_vectors(A, c, r, request.seed)
    row_pivots = A.run(_RowPivotPass(to_left[:, :r], r))
    choice = ChosenIndices(
        _column_pivots(A, right, c), np.array([pivot.id for pivot in row_pivots])
    )
    return assemble(A, choice, request.core or "optimal")


def deim_slabs(A: Standardized, request: Request) -> tuple[Indices, Projection]:
    """Return the columns alone, for CX, and the projection of A on them."""
    c, _ = request.counts(A.shape)
    right, _ = _singular_vectors(A, c, 1, request.seed)
    columns = _column_pivots(A, right, c)
    projection = project(A, columns)
    return columns, projection


def _singular_vectors(A: Standardized, c: int, r: int, seed: int) -> tuple[Array, Array]:
    """Return V and V·Σ⁻¹, both (n, k). A times the second gives the left vectors.

    k is the lesser of max(c, r) and the numerical rank. Data of zeros gets one vector of zeros.
    """
    top = leading_directions(A, min(max(c, r), *A.shape), seed)
    require_present(A, c, r)
    padding = ((0, 0), (0, 0 if len(top.values) else 1))
    return np.pad(top.vectors, padding), np.pad(top.vectors / top.values, padding)


def _column_pivots(A: Standardized, right: Array, count: int) -> Indices:
    """Return the first ``count`` pivots of the right singular vectors."""
    ids = A.present_columns
    vectors = right[ids]
    pivots: list[_Pivot] = []
    for _ in range(count):
        pivots += _next_pivot(ids, vectors, pivots)
    return np.array([pivot.id for pivot in pivots])


def _next_pivot(ids: Indices, vectors: Array, pivots: list[_Pivot]) -> list[_Pivot]:
    """Return the best next pivot among the vectors' rows ``ids``, as a list of one or none."""
    t = len(pivots)
    known = np.array([pivot.row for pivot in pivots]).reshape(t, vectors.shape[1])
    if t < vectors.shape[1]:
        weights = np.linalg.lstsq(known[:, :t], known[:, t])[0]
        residuals = np.abs(vectors[:, t] - vectors[:, :t] @ weights)
    else:
        residuals = leverages(np.concatenate([known, vectors]).T, range(t))[t:]
    residuals = residuals.round(_DECIMALS)
    residuals[np.isin(ids, [pivot.id for pivot in pivots])] = -1
    if residuals.max(initial=-1) < 0:
        return []
    best = int(residuals.argmax())
    return [_Pivot(float(residuals[best]), int(ids[best]), vectors[best].copy())]


class _RowPivotPass(ProductPass, IterativePass):
    """DEIM on the left singular vectors, with a round for each pivot.

    The vectors are as long as the data, so they stay where they are computed. In each round every
    panel offers its best row, and the best of those becomes the pivot.
    """

    label = "pivoting"

    def __init__(self, to_left: Array, count: int) -> None:
        super().__init__(to_left)
        self.rounds = count

    def finish(self, ids: Indices, products: Array, present: Array) -> tuple[Indices, Array]:
        return ids[present], products[present]

    def vote(self, summary: tuple[Indices, Array], decided: list[_Pivot] | None) -> list[_Pivot]:
        return _next_pivot(*summary, decided or [])

    def merge(self, summaries: Sequence[list[_Pivot]]) -> list[_Pivot]:
        return sorted(super().merge(summaries), key=lambda pivot: (-pivot.residual, pivot.id))[:1]

    def decide(self, winner: list[_Pivot], decided: list[_Pivot] | None) -> list[_Pivot]:
        return (decided or []) + winner
