"""CUR+: a low-rank matrix from some whole columns C, some whole rows R and scattered entries Ω.

Xu, Jin and Zhou, "CUR algorithm for partially observed matrices", ICML 2015.

1. U, of shape (N, k), holds the top left singular vectors of C, and V, of shape (n, k), those of
   Rᵀ. U is as long as A, so it is kept as C·mixing and made block by block.
2. Z minimises Σ |a_ij − u_iᵀ Z v_j|² over Ω, and A ≈ U·Z·Vᵀ. The k² normal equations add up block
   by block.

If Ω is too small or too clustered to determine Z, the entries of C and R join the fit. A first fit
leaves out a share of Ω, on which the error is measured.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from dcur.engine.block import Block, cleaned
from dcur.engine.passes import Reduction, TwoStagePass
from dcur.engine.workers.placement import build_core
from dcur.linalg.factor import Directions, exact_directions
from dcur.linalg.keyed_random import Key, uniforms
from dcur.linalg.matrices import Array, Indices, adjoint, dense, product, squared
from dcur.models.completion.error_model import (
    ErrorModel,
    Predictors,
    slab_levels,
    whole_column_levels,
)
from dcur.models.completion.filler import CompletionFit, Filler, HeldOutErrors
from dcur.models.completion.gap_pattern import seen_in
from dcur.models.completion.vbpca import ObservedEntries, outer_products
from dcur.passes.projection import project_with_rows
from dcur.standardize.matrix import Standardized

_HELD_OUT_SHARE = 0.1  # of Ω; the rest still gives nearly the final Z
_MOST_HELD_OUT = 20_000  # entries; each is carried to the client with its rows of U and V
_RANK_TOLERANCE = 1e-12  # a singular value this far below the largest is rounding
_ENTRIES_PER_UNKNOWN = 2  # with fewer in Ω, Z would interpolate the noise
_WORST_CONDITION = 1e6  # of the normal equations of Ω alone; beyond it, C and R join the fit
_WORST_CHOLESKY_CONDITION = 1e10  # beyond it, the joint equations are solved by the SVD


def cur_plus(
    A: Standardized, k: int, columns: Indices, rows: Indices, n_scattered: int, seed: int
) -> CompletionFit:
    """Fit rank k to these whole ``columns`` and ``rows``, and the other observed entries."""
    projection, pool = project_with_rows(A, columns, rows)
    C = projection.columns
    R = dense(cleaned(pool.rows(rows), A.overflow_factor))
    of_C = _leading_directions(C, k)
    mixing = of_C.vectors / of_C.values
    V = _leading_directions(R, k).vectors.conj()

    share = min(_HELD_OUT_SHARE, _MOST_HELD_OUT / max(n_scattered, 1))
    scattered = A.run(_ScatteredPass(columns, rows, mixing, V, share, [seed, 2]))
    whole = _WholeLines(
        projected_columns=adjoint(C @ mixing) @ C,
        V_at_columns=V[columns],
        U_at_rows=R[:, columns] @ mixing,
        projected_rows=R @ V.conj(),
    )
    (trial_Z, Z), built_on = build_core(_solve_cores, scattered, whole)

    held = scattered.held
    predictions = np.einsum("is,st,it->i", held.U, trial_Z, held.V)
    errors = (held.values - predictions) / A.overflow_factor
    held_out = HeldOutErrors(held.rows, held.columns, held.values / A.overflow_factor, errors)
    units = np.full(A.shape[1], 1 / A.overflow_factor)
    units[A.missing_columns] = np.nan
    filler = Filler.from_cur_plus(R, columns, mixing, V @ Z.T, units)
    error_model = _error_model(filler, R, held, held.values - predictions)
    filler = replace(filler, error_model=error_model)
    return CompletionFit("cur+", filler, held_out, built_on, rows)


def _error_model(
    filler: Filler, R: Array, held: "_HeldEntries", errors: Array
) -> ErrorModel | None:
    """Fit the errors at the held entries. The whole rows and columns give each other's levels."""
    assert filler.mixing is not None
    noise = filler.model.noise
    residuals = R - R[:, filler.whole_columns] @ filler.mixing @ filler.model.columns.means.T
    of_slabs = slab_levels(squared(residuals), np.broadcast_to(np.isfinite(filler.units), R.shape))
    of_fibers = whole_column_levels(held.energies, held.U, filler.mixing, noise)
    zeros = np.zeros(len(errors))
    predictors = Predictors(zeros, zeros, of_fibers, of_slabs[held.columns])
    mean_square = float(squared(R).mean() / noise)
    found = ErrorModel.fit(errors / noise**0.5, predictors, of_slabs, mean_square)
    # F never saw the held entries' columns, so their errors are like the residuals of a new one.
    ratios = squared(errors) / (noise * of_fibers)
    return found and replace(found, new_slab_level=float(ratios.mean()) or 1.0)


def _leading_directions(matrix: Array, k: int) -> Directions:
    """Return up to k right singular vectors. A zero matrix gets a single zero vector."""
    found = exact_directions(matrix).resolved(_RANK_TOLERANCE).leading(k)
    if found.values.size:
        return found
    return Directions(np.ones(1), np.zeros((matrix.shape[1], 1)))


class _CoreEquations(NamedTuple):
    """Normal equations for Z, of shape (p, q), where p and q are the widths of U and V."""

    normal: Array  # (p², q²): entry ((s, s'), (t, t')) couples Z[s, t] with Z[s', t']
    right_side: Array  # (p, q)

    def plus(self, other: "_CoreEquations") -> "_CoreEquations":
        return _CoreEquations(self.normal + other.normal, self.right_side + other.right_side)

    def matrix(self) -> Array:
        """Return the normal matrix for Z flattened in C order: shape (pq, pq)."""
        p, q = self.right_side.shape
        return self.normal.reshape(p, p, q, q).transpose(0, 2, 1, 3).reshape(p * q, p * q)

    def solve(self, worst_condition: float) -> Array | None:
        """Return Z by Cholesky factorisation, or None if the equations are worse conditioned."""
        matrix = self.matrix()
        potrf, pocon = scipy.linalg.get_lapack_funcs(("potrf", "pocon"), (matrix,))
        upper, failed = potrf(matrix)
        if failed:
            return None
        # LAPACK estimates the 1-norm condition, which can exceed the spectral one by the size.
        reciprocal_condition, _ = pocon(upper, np.linalg.norm(matrix, 1))
        if reciprocal_condition * worst_condition * len(matrix) < 1:
            return None
        Z = scipy.linalg.cho_solve((upper, False), self.right_side.ravel())
        return Z.reshape(self.right_side.shape)

    def least_squares(self) -> Array:
        """Return Z, or the solution of least norm if the equations are nearly singular."""
        Z = self.solve(_WORST_CHOLESKY_CONDITION)
        if Z is None:
            Z = np.linalg.lstsq(self.matrix(), self.right_side.ravel(), _RANK_TOLERANCE)[0]
        return Z.reshape(self.right_side.shape)


class _HeldEntries(NamedTuple):
    """The h entries of Ω that the first fit leaves out."""

    rows: Indices
    columns: Indices
    values: Array
    U: Array  # (h, p): the row of U for each
    V: Array  # (h, q)
    energies: Array  # (h,): the squared norm of the row of C

    def equations(self) -> _CoreEquations:
        """Return what these entries add to the normal equations."""
        normal = outer_products(self.U).T @ outer_products(self.V)
        return _CoreEquations(normal, (adjoint(self.U) * self.values) @ self.V.conj())


@dataclass(frozen=True)
class _ScatteredSums:
    """The normal equations of Ω without the held-out entries, and those entries themselves."""

    count: int  # of the entries in the equations
    equations: _CoreEquations
    held: _HeldEntries


@dataclass(frozen=True)
class _WholeLines:
    """The c whole columns and r whole rows, in the two bases."""

    projected_columns: Array  # UᴴC, (p, c)
    V_at_columns: Array  # (c, q)
    U_at_rows: Array  # (r, p)
    projected_rows: Array  # R·conj(V), (r, q)

    def equations(self) -> _CoreEquations:
        """Return what C and R add to the normal equations, using UᴴU = I and VᴴV = I."""
        row_gram = adjoint(self.U_at_rows) @ self.U_at_rows
        column_gram = adjoint(self.V_at_columns) @ self.V_at_columns
        from_columns = _CoreEquations(
            np.outer(np.eye(len(row_gram)), column_gram),
            self.projected_columns @ self.V_at_columns.conj(),
        )
        from_rows = _CoreEquations(
            np.outer(row_gram, np.eye(len(column_gram))),
            adjoint(self.U_at_rows) @ self.projected_rows,
        )
        return from_columns.plus(from_rows)


def _solve_cores(scattered: _ScatteredSums, whole: _WholeLines) -> tuple[Array, Array]:
    """Return Z fitted without the held-out entries, and Z fitted with them."""
    trial = scattered.equations
    final = trial.plus(scattered.held.equations())
    if scattered.count >= _ENTRIES_PER_UNKNOWN * final.right_side.size:
        trial_Z = trial.solve(_WORST_CONDITION)
        Z = None if trial_Z is None else final.solve(_WORST_CONDITION)
        if trial_Z is not None and Z is not None:
            return trial_Z, Z
    extra = whole.equations()
    return trial.plus(extra).least_squares(), final.plus(extra).least_squares()


class _ScatteredPass(Reduction, TwoStagePass):
    """The pass that finds `_ScatteredSums`. Its first stage makes a panel's rows of U.

    A last column beside those holds the squared norms of its rows of C.
    """

    label = "normal equations"

    def __init__(
        self, columns: Indices, rows: Indices, mixing: Array, V: Array, share: float, key: Key
    ) -> None:
        self.looks_at = columns
        self.whole_columns = columns
        self.whole_rows = rows
        self.mixing = mixing
        self.V = V
        self.held_share = share
        self.key = key

    def look(self, block: Block) -> Array:
        which, local = block.columns.find(self.whole_columns)
        C = dense(block.values[:, local])
        return np.column_stack([product(C, self.mixing[which]), squared(C).sum(axis=1)])

    def combine(self, looks: Sequence[Array]) -> Array:
        return np.add.reduce(looks)

    def block(self, block: Block, prepared: Array) -> _ScatteredSums:
        values = dense(block.values)
        U = prepared[:, :-1]
        V = self.V[block.columns.ids()]
        in_omega = seen_in(block)
        _, whole_rows = block.rows.find(self.whole_rows)
        _, whole_columns = block.columns.find(self.whole_columns)
        in_omega[whole_rows] = False
        in_omega[:, whole_columns] = False

        i, j = np.nonzero(in_omega & self._is_held(block))
        ids = (block.rows.ids(i), block.columns.ids(j))
        held = _HeldEntries(*ids, values[i, j], U[i], V[j], prepared[i, -1].real)
        in_omega[i, j] = False

        rows = np.flatnonzero(in_omega.any(axis=1))
        columns = np.flatnonzero(in_omega.any(axis=0))
        used = np.ix_(rows, columns)
        omega = ObservedEntries(values[used], in_omega[used])
        normal = outer_products(U[rows]).T @ (omega.mask @ outer_products(V[columns]))
        right_side = adjoint(U[rows]) @ (omega.values @ V[columns].conj())
        return _ScatteredSums(omega.count, _CoreEquations(normal, right_side), held)

    def merge(self, summaries: Sequence[_ScatteredSums]) -> _ScatteredSums:
        equations = zip(*(part.equations for part in summaries), strict=True)
        held = zip(*(part.held for part in summaries), strict=True)
        return _ScatteredSums(
            sum(part.count for part in summaries),
            _CoreEquations(*map(np.add.reduce, equations)),
            _HeldEntries(*map(np.concatenate, held)),
        )

    def _is_held(self, block: Block) -> Array:
        """Flag a random share of the entries by position alone, so that chunks do not matter.

        Each row and each column has a random 32-bit key. Their sum wraps around, so it is uniform.
        """

        def keys(axis: int, ids: Indices) -> Array:
            return (uniforms([*self.key, axis], ids) * 2**32).astype(np.uint32)

        sums = keys(0, block.rows.ids())[:, None] + keys(1, block.columns.ids())
        return sums < np.uint32(self.held_share * 2**32)
