"""The core U, kept as two factors.

U can be as ill-conditioned as C and R together, so forming it loses digits that the product
C·(left·(right·R)) keeps.
"""

from dataclasses import dataclass

import numpy as np

from dcur.linalg.factor import (
    CHOLESKY_QR_COLUMNS,
    exact_directions,
    safe_cholesky,
    triangular_inverse,
)
from dcur.linalg.matrices import (
    EPS,
    Array,
    Matrix,
    adjoint,
    dense,
    double,
    is_scipy,
    safe_row_norms,
)

CUTOFF = 16 * EPS  # singular values under this share of the largest are rounding


@dataclass(frozen=True)
class Core:
    """The core U = left @ right, of shape (c, r), for c columns and r rows."""

    left: Array
    right: Array

    def matrix(self) -> Array:
        """Return U itself."""
        return self.left @ self.right

    def apply(self, rows: Matrix) -> Array:
        """Return U·R, dense and (c, n), for the chosen rows R, (r, n)."""
        if not is_scipy(rows):
            return self.left @ (self.right @ rows)
        used = np.unique(rows.indices)
        dtype = np.result_type(self.left, rows.data)
        weights = np.zeros((len(self.left), rows.shape[1]), dtype)
        weights[:, used] = self.left @ (self.right @ rows[:, used])
        return weights

    def transposed(self) -> "Core":
        """Return the core of the transposed matrix, Uᵀ."""
        return Core(self.right.T, self.left.T)


def row_space(rows: Array, cutoff: float = CUTOFF) -> tuple[Array, Array]:
    """Return V, (n, k), whose orthonormal columns span the rows R, (r, n), and M with M·R = Vᴴ.

    So V·M acts as R⁺. The rank k is decided by ``cutoff`` once each row has norm 1, so that a small
    row counts as much as a large one.
    """
    norms = safe_row_norms(rows)
    norms = np.where(norms > 0, norms, 1)
    units = rows / norms[:, None]
    count, length = units.shape
    if (
        CHOLESKY_QR_COLUMNS < count <= length
        and (upper := safe_cholesky(adjoint(units))) is not None
    ):
        # Cholesky QR is far quicker, and a second round restores its digits.
        inverse = triangular_inverse(upper)
        basis = adjoint(units) @ inverse
        again = triangular_inverse(np.linalg.cholesky(adjoint(basis) @ basis, upper=True))
        return basis @ again, adjoint(inverse @ again) / norms
    # The SVD of the short side: units = P diag(s) Vᴴ.
    vectors = exact_directions(units).resolved(cutoff).vectors
    if not vectors.size:
        return np.zeros((rows.shape[1], 1), rows.dtype), np.zeros((1, len(rows)), rows.dtype)
    left, values, rotation = np.linalg.svd(units @ vectors, full_matrices=False)
    return vectors @ adjoint(rotation), adjoint(left / values) / norms


def solve(columns: Array, data: Array, cutoff: float = CUTOFF) -> Array:
    """Return X = C⁺A, of shape (c, n).

    C, (q, c), and A, (q, n), may be given in any orthonormal basis that holds C.
    """
    basis, inverse = row_space(adjoint(columns), cutoff)
    return adjoint(inverse) @ (adjoint(basis) @ data)


def optimal_core(columns: Array, data: Array, rows: Matrix, cutoff: float = CUTOFF) -> Core:
    """Return U = C⁺AR⁺, which minimises ‖A − CUR‖_F. C and A are given as for `solve`."""
    if is_scipy(rows):
        # Columns where R is zero play no part. One is kept in any case, so that no array is empty.
        used = np.union1d(rows.indices, [0])
        rows = rows[:, used]
        data = data[:, used]
    basis, inverse = row_space(dense(rows, double(rows.dtype)), cutoff)
    return Core(solve(columns, data @ basis, cutoff), inverse)


def intersection_core(
    intersection: Array,
    column_scales: Array | None = None,
    row_scales: Array | None = None,
    *,
    cutoff: float = CUTOFF,
    threshold: float = 0.0,
) -> Core:
    """Return U = D_C (D_R W D_C)⁺ D_R, for the intersection W, (r, c). Without scales that is W⁺.

    D_C and D_R are the diagonal matrices of the scales (Mahoney, Maggioni and Drineas 2006).
    Singular values under ``cutoff`` times the largest, or under ``threshold``, are dropped.
    """
    r, c = intersection.shape
    column_scales = np.ones(c) if column_scales is None else column_scales
    row_scales = np.ones(r) if row_scales is None else row_scales
    scaled = row_scales[:, None] * intersection * column_scales
    left, values, right = np.linalg.svd(scaled, full_matrices=False)
    kept = values > max(cutoff * values[0], threshold)
    inverse = np.divide(1, values, out=np.zeros_like(values), where=kept)
    rank = max(1, int(kept.sum()))
    return Core(
        column_scales[:, None] * adjoint(right[:rank]),
        inverse[:rank, None] * adjoint(left[:, :rank]) * row_scales,
    )
