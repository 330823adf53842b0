"""DEIM-CUR: the pivots of an LU factorisation of the leading singular vectors.

The t-th pivot is where vector t differs most from its interpolation, by the earlier vectors, at
the earlier pivots. Then U = C⁺AR⁺.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcur.constraints.axis import require_present
from dcur.engine.passes import IterativePass
from dcur.linalg.matrices import Array, Indices
from dcur.linalg.projection import Projection
from dcur.models.cur.core import Choice, assemble
from dcur.models.cur.request import Decomposition, Request
from dcur.passes.projection import project
from dcur.passes.svd import ProductPass, leading_directions
from dcur.standardize.matrix import Standardized


@dataclass(frozen=True)
class _Pivot:
    residual: float
    id: int
    row: Array


def deim(A: Standardized, request: Request) -> Decomposition:
    c, r = request.counts(A.shape)
    right, to_left = _singular_vectors(A, c, r, request.seed)
    fibers = A.run(_PivotFibers(to_left[:, :r]))
    choice = Choice(_pivot_slabs(A, right, c), np.array([pivot.id for pivot in fibers]))
    return assemble(A, choice, request.core or "optimal")


def deim_slabs(A: Standardized, request: Request) -> tuple[Indices, Projection]:
    """The slabs alone, for CX, and A projected on them."""
    c, _ = request.counts(A.shape)
    slabs = _pivot_slabs(A, _singular_vectors(A, c, 1, request.seed)[0], c)
    return slabs, project(A, slabs)[0]


def _singular_vectors(A: Standardized, c: int, r: int, seed: int) -> tuple[Array, Array]:
    """V, and V/σ, which A turns into the left vectors. Zeros stand in past the numerical rank."""
    top = leading_directions(A, max(c, r), seed)
    require_present(A, c, r)
    padding = ((0, 0), (0, max(c, r) - len(top.values)))
    return np.pad(top.vectors, padding), np.pad(top.vectors / top.values, padding)


def _pivot_slabs(A: Standardized, right: Array, count: int) -> Indices:
    ids, vectors = A.present_columns, right[A.present_columns]
    pivots: list[_Pivot] = []
    for _ in range(count):
        pivots += _next_pivot(ids, vectors, pivots)
    return np.array([pivot.id for pivot in pivots])


def _next_pivot(ids: Indices, vectors: Array, pivots: list[_Pivot]) -> list[_Pivot]:
    """The best of these rows, if any is still free."""
    t = len(pivots)
    known = np.array([pivot.row for pivot in pivots]).reshape(t, vectors.shape[1])
    weights = np.linalg.lstsq(known[:, :t], known[:, t])[0]
    # Rounded, so that equal rows tie exactly, wherever they lie in a block.
    residuals = np.abs(vectors[:, t] - vectors[:, :t] @ weights).round(13)
    residuals[np.isin(ids, [pivot.id for pivot in pivots])] = -1
    if residuals.max(initial=-1) < 0:
        return []
    best = int(residuals.argmax())
    return [_Pivot(float(residuals[best]), int(ids[best]), vectors[best].copy())]


class _PivotFibers(ProductPass, IterativePass):
    """The left vectors stay where they are computed; only each round's best rows travel."""

    label = "pivoting"

    def __init__(self, to_left: Array) -> None:
        super().__init__(to_left)
        self.rounds = to_left.shape[1]

    def finish(self, ids: Indices, products: Array, present: Array) -> tuple[Indices, Array]:
        return ids[present], products[present]

    def vote(self, summary: tuple[Indices, Array], decided: list[_Pivot] | None) -> list[_Pivot]:
        return _next_pivot(*summary, decided or [])

    def merge(self, summaries: Sequence[list[_Pivot]]) -> list[_Pivot]:
        return sorted(super().merge(summaries), key=lambda pivot: (-pivot.residual, pivot.id))[:1]

    def decide(self, winner: list[_Pivot], decided: list[_Pivot] | None) -> list[_Pivot]:
        return (decided or []) + winner
