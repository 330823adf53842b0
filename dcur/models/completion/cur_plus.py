"""CUR+: a low-rank matrix from some whole columns, some whole rows and scattered entries.

Xu, Jin and Zhou, "CUR algorithm for partially observed matrices", ICML 2015.

1. Û holds the top k left singular vectors of the whole columns, and V̂ those of the whole rows.
2. Z minimises the squared error of Û Z V̂ᴴ on the scattered entries Ω. Its k² normal equations
   add up block by block.

If Ω is too small or too clustered to determine Z, the whole rows and columns join the fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from dcur.engine.block import Block, cleaned
from dcur.engine.cluster.placement import build_core
from dcur.engine.passes import Reduction, TwoStagePass
from dcur.engine.unfolding import Unfolding
from dcur.linalg.factor import Directions, exact_directions
from dcur.linalg.matrices import Array, Indices, adjoint, product
from dcur.models.completion.filler import Completed, Filler, HeldOut
from dcur.models.completion.gap_pattern import seen_in
from dcur.models.completion.observed_sums import HoldOut, Observed, outer_products
from dcur.passes.projection import project

_HELD_OUT, _MOST_HELD_OUT = 0.1, 20_000
_WORST_CONDITION = 1e6


def cur_plus(
    A: Unfolding, k: int, slabs: Indices, fibers: Indices, scattered: int, seed: int
) -> Completed:
    projection, pool = project(A, slabs, fibers=fibers)
    C, R = projection.slabs, cleaned(pool.rows(fibers), A.scale)
    of_C, of_R = _leading(C, k), _leading(R, k)
    mixing, right = of_C.vectors / of_C.values, of_R.vectors.conj()  # Û = C·mixing; V̂ᴴ = rightᵀ

    share = min(_HELD_OUT, _MOST_HELD_OUT / max(scattered, 1))
    fitting = A.run(_NormalEquations(slabs, fibers, mixing, right, HoldOut(share, [seed, 2])))
    whole = _Whole(adjoint(C @ mixing) @ C, right[slabs], R[:, slabs] @ mixing, R @ right.conj())
    (trial, Z), built_on = build_core(_solve_twice, fitting, whole)
    predictions = np.einsum("is,st,it->i", fitting.lefts, trial, fitting.rights)
    values, missed = fitting.values / A.scale, (fitting.values - predictions) / A.scale
    units = np.full(A.shape[1], 1 / A.scale)
    units[A.missing_columns] = np.nan
    filler = Filler.of_whole_fibers(R, slabs, mixing, right @ Z.T, units)
    held_out = HeldOut(fitting.places[:, 0], fitting.places[:, 1], values, missed)
    return Completed("cur+", filler, held_out, built_on, fibers)


def _leading(matrix: Array, k: int) -> Directions:
    """Up to k directions. Data that is all zeros gets one that stands for nothing."""
    found = exact_directions(matrix).resolved(1e-12).leading(k)
    return found if found.values.size else Directions(np.ones(1), np.zeros((matrix.shape[1], 1)))


@dataclass(frozen=True)
class _Fitting:
    """Normal equations from Ω without the held-out entries, and those entries themselves."""

    count: int
    normal: Array  # indexed ((s, s'), (t, t')) for the unknowns Z[s, t] and Z[s', t']
    right_side: Array
    places: Indices  # the fiber and the slab of each
    values: Array
    lefts: Array  # their rows of Û
    rights: Array


@dataclass(frozen=True)
class _Whole:
    """The whole columns and rows, in the two bases."""

    columns: Array  # ÛᴴC
    column_rights: Array
    row_lefts: Array
    rows: Array  # R·V̂


class _NormalEquations(Reduction, TwoStagePass):
    label = "normal equations"

    def __init__(
        self, slabs: Indices, fibers: Indices, mixing: Array, right: Array, held: HoldOut
    ) -> None:
        self.looks_at = self.slabs = slabs
        self.fibers, self.mixing, self.right, self.held = fibers, mixing, right, held

    def look(self, block: Block) -> Array:
        which, local = block.columns.find(self.slabs)
        return product(block.values[:, local], self.mixing[which])

    def combine(self, looks: Sequence[Array]) -> Array:
        return np.add.reduce(looks)

    def block(self, block: Block, prepared: Array) -> _Fitting:
        left, right = prepared, self.right[block.columns.ids()]
        seen = seen_in(block)
        seen[block.rows.find(self.fibers)[1]] = False
        seen[:, block.columns.find(self.slabs)[1]] = False
        i, j = np.nonzero(seen & self.held.flags(block.rows.ids(), block.columns.ids()))
        seen[i, j] = False
        rows, columns = np.flatnonzero(seen.any(axis=1)), np.flatnonzero(seen.any(axis=0))
        used = np.ix_(rows, columns)
        omega = Observed(block.values[used], seen[used])
        normal = outer_products(left[rows]).T @ (omega.mask @ outer_products(right[columns]))
        right_side = adjoint(left[rows]) @ (omega.values @ right[columns].conj())
        held = np.column_stack([block.rows.ids(i), block.columns.ids(j)]), block.values[i, j]
        return _Fitting(omega.count, normal, right_side, *held, left[i], right[j])

    def merge(self, summaries: Sequence[Any]) -> _Fitting:
        fields = list(zip(*(vars(part).values() for part in summaries), strict=True))
        return _Fitting(*map(np.add.reduce, fields[:3]), *map(np.concatenate, fields[3:]))


def _solve_twice(fitting: _Fitting, whole: _Whole) -> tuple[Array, Array]:
    """Z without the held-out entries, and with them."""
    lefts, rights = fitting.lefts, fitting.rights
    normal = fitting.normal + outer_products(lefts).T @ outer_products(rights)
    right_side = fitting.right_side + (adjoint(lefts) * fitting.values) @ rights.conj()
    enough = fitting.count >= 2 * right_side.size
    trial = _solve(fitting.normal, fitting.right_side) if enough else None
    final = None if trial is None else _solve(normal, right_side)
    if trial is not None and final is not None:
        return trial, final
    k_left, k_right = right_side.shape
    of_rows = adjoint(whole.row_lefts) @ whole.row_lefts
    of_columns = adjoint(whole.column_rights) @ whole.column_rights
    more = np.outer(np.eye(k_left), of_columns) + np.outer(of_rows, np.eye(k_right))
    side = whole.columns @ whole.column_rights.conj() + adjoint(whole.row_lefts) @ whole.rows
    systems = (fitting.normal, fitting.right_side), (normal, right_side)
    trial, final = (_least_squares(matrix + more, values + side) for matrix, values in systems)
    return trial, final


def _square(normal: Array, right_side: Array) -> Array:
    s, t = right_side.shape
    return normal.reshape(s, s, t, t).transpose(0, 2, 1, 3).reshape(s * t, s * t)


def _solve(normal: Array, right_side: Array, worst: float = _WORST_CONDITION) -> Array | None:
    """None if the equations are too ill-conditioned to trust."""
    matrix = _square(normal, right_side)
    potrf, pocon = scipy.linalg.get_lapack_funcs(("potrf", "pocon"), (matrix,))
    upper, failed = potrf(matrix)
    # The estimate is of the 1-norm condition, which can exceed the usual one by the size.
    if failed or pocon(upper, np.linalg.norm(matrix, 1))[0] * worst * len(matrix) < 1:
        return None
    return scipy.linalg.cho_solve((upper, False), right_side.ravel()).reshape(right_side.shape)


def _least_squares(normal: Array, right_side: Array) -> Array:
    found = _solve(normal, right_side, 1e10)
    if found is None:
        found = np.linalg.lstsq(_square(normal, right_side), right_side.ravel(), 1e-12)[0]
    return found.reshape(right_side.shape)
