"""The core U, kept as two factors.

U can be as ill-conditioned as C and R together, so forming it loses digits that the product
C·(left·(right·R)) keeps.
"""

from dataclasses import dataclass

import numpy as np

from dcur.linalg.factor import exact_directions, safe_cholesky, triangular_inverse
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
    """U = left @ right."""

    left: Array
    right: Array

    def matrix(self) -> Array:
        return self.left @ self.right

    def apply(self, fibers: Matrix) -> Array:
        """U @ fibers."""
        if not is_scipy(fibers):
            return self.left @ (self.right @ fibers)
        used = np.unique(fibers.indices)
        weights = np.zeros(
            (len(self.left), fibers.shape[1]), np.result_type(self.left, fibers.data)
        )
        weights[:, used] = self.left @ (self.right @ fibers[:, used])
        return weights

    def transposed(self) -> "Core":
        return Core(self.right.T, self.left.T)


def row_space(rows: Array, cutoff: float = CUTOFF) -> tuple[Array, Array]:
    """V with orthonormal columns that span the rows, and M with M @ rows = Vᴴ."""
    norms = safe_row_norms(rows)
    norms = np.where(norms > 0, norms, 1)
    units = rows / norms[:, None]
    if 64 < len(units) <= units.shape[1] and (upper := safe_cholesky(adjoint(units))) is not None:
        # Cholesky QR is far quicker, and a second round restores its digits.
        inverse = triangular_inverse(upper)
        basis = adjoint(units) @ inverse
        again = triangular_inverse(np.linalg.cholesky(adjoint(basis) @ basis, upper=True))
        return basis @ again, adjoint(inverse @ again) / norms
    # The SVD of the short side: units = P diag(s) Vᴴ.
    vectors = exact_directions(units).resolved(cutoff).vectors
    if not vectors.size:
        return np.zeros((rows.shape[1], 1), rows.dtype), np.zeros((1, len(rows)), rows.dtype)
    left, values, turn = np.linalg.svd(units @ vectors, full_matrices=False)
    return vectors @ adjoint(turn), adjoint(left / values) / norms


def solve(slabs: Array, data: Array, cutoff: float = CUTOFF) -> Array:
    """X = C⁺A, where C and A may be given in any orthonormal basis that holds C."""
    basis, inverse = row_space(adjoint(slabs), cutoff)
    return adjoint(inverse) @ (adjoint(basis) @ data)


def optimal_core(slabs: Array, data: Array, fibers: Matrix, cutoff: float = CUTOFF) -> Core:
    """U = C⁺AR⁺, with C and A given as for `solve`."""
    if is_scipy(fibers):
        used = np.union1d(fibers.indices, [0])
        fibers, data = fibers[:, used], data[:, used]
    basis, inverse = row_space(dense(fibers, double(fibers.dtype)), cutoff)
    return Core(solve(slabs, data @ basis, cutoff), inverse)


def intersection_core(
    intersection: Array,
    slab_scales: Array | None = None,
    fiber_scales: Array | None = None,
    *,
    cutoff: float = CUTOFF,
    threshold: float = 0.0,
) -> Core:
    """U = D_C (D_R W D_C)⁺ D_R; without scales, W⁺.

    Singular values under ``cutoff`` times the largest, or under ``threshold``, are dropped.
    """
    r, c = intersection.shape
    slab_scales = np.ones(c) if slab_scales is None else slab_scales
    fiber_scales = np.ones(r) if fiber_scales is None else fiber_scales
    scaled = fiber_scales[:, None] * intersection * slab_scales
    left, values, right = np.linalg.svd(scaled, full_matrices=False)
    kept = values > max(cutoff * values[0], threshold)
    inverse = np.divide(1, values, out=np.zeros_like(values), where=kept)
    rank = max(1, int(kept.sum()))
    return Core(
        slab_scales[:, None] * adjoint(right[:rank]),
        inverse[:rank, None] * adjoint(left[:, :rank]) * fiber_scales,
    )
