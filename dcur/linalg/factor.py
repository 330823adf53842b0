"""Gram matrices, thin QR factorisations and leading singular directions."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike

from dcur.linalg.corrected import Corrected
from dcur.linalg.matrices import (
    EPS,
    Array,
    Matrix,
    adjoint,
    dense,
    double,
    energy,
    inner,
    is_scipy,
    is_single,
    is_sparse,
    product,
    row_energies,
    tiles,
    transposed,
)

# A float64 Gram matrix resolves a share of the energy down to this, with digits to spare.
GRAM_RESOLUTION = 1e-10


def gram(matrix: Matrix, dtype: DTypeLike | None = None) -> Array:
    """AᴴA. Tiles are multiplied in ``dtype`` (double by default) and added up in double."""
    if isinstance(matrix, Corrected):
        return matrix.gram()
    wide = double(matrix.dtype)
    if is_scipy(matrix):
        matrix = matrix.astype(wide, copy=False)
        return dense(adjoint(matrix) @ matrix)
    total = np.zeros((matrix.shape[1],) * 2, wide)
    for rows in tiles(matrix.shape, 1024):
        tile = matrix[rows].astype(dtype or wide, copy=False)
        total += adjoint(tile) @ tile  # NumPy sees the symmetry and calls syrk
    return total


def gram_root(gram_matrix: Array) -> Array:
    """F with FᴴF = G and one row per resolved direction, by pivoted Cholesky."""
    norms = np.sqrt(gram_matrix.diagonal().real)
    units = np.where(norms > 0, norms, 1)
    (pstrf,) = scipy.linalg.get_lapack_funcs(("pstrf",), (gram_matrix,))
    upper, pivots, rank, _ = pstrf(gram_matrix / units / units[:, None], tol=8 * EPS)
    root = np.zeros((max(rank, 1), len(norms)), gram_matrix.dtype)
    root[:rank, pivots - 1] = np.triu(upper[:rank])
    return root * norms


def triangular(matrix: Matrix) -> Array:
    """F with FᴴF = AᴴA and no more rows than columns, by Householder QR, tile after tile."""
    dtype, n = double(matrix.dtype), matrix.shape[1]
    if is_scipy(matrix):
        matrix = matrix.tocsr()
        matrix = matrix[np.diff(matrix.indptr) > 0]
    root = np.zeros((0, n), dtype)
    (geqrt,) = scipy.linalg.get_lapack_funcs(("geqrt",), (root,))
    for rows in tiles(matrix.shape, max(2048, 4 * n)):
        root = np.concatenate([root, dense(matrix[rows])], dtype=dtype)
        if len(root) > n:
            root = np.triu(geqrt(min(32, n), root)[0][:n])
    return root if len(root) else np.zeros((1, n), dtype)


def thin_qr(
    matrix: Array, dtype: DTypeLike | None = None, *, overwrite: bool = False
) -> tuple[Array, Array]:
    """Q with orthonormal columns, held in ``dtype`` (double by default), and R = QᴴA."""
    dtype = dtype or double(matrix.dtype)
    rows, n = matrix.shape
    if rows < max(4 * n, 512):
        basis, upper = np.linalg.qr(dense(matrix, double(dtype)))
        return basis.astype(dtype, copy=False), upper
    # Cholesky QR runs at the speed of a matrix product, but loses digits as conditioning grows.
    upper, condition = _cholesky(gram(matrix))
    basis = matrix if overwrite and matrix.dtype == dtype else np.empty(matrix.shape, dtype)
    if condition > (1e4 if is_single(dtype) or n > 128 else 300):
        return basis, _householder_into(basis, matrix)
    _multiply_into(basis, matrix, triangular_inverse(upper))
    if not is_single(dtype):
        correction, _ = _cholesky(gram(basis))
        _multiply_into(basis, basis, triangular_inverse(correction))
        upper = correction @ upper
    return basis, upper


def _cholesky(gram_matrix: Array) -> tuple[Array, float]:
    """The upper factor, and its condition number once its columns have unit norm."""
    try:
        upper = np.linalg.cholesky(gram_matrix, upper=True)
    except np.linalg.LinAlgError:
        return gram_matrix, np.inf
    unit = upper / np.sqrt(gram_matrix.diagonal().real)
    if len(unit) > 128:  # an estimate, from above for the inverse and from below for the matrix
        return upper, float(np.sqrt(energy(triangular_inverse(unit)) * row_energies(unit).max()))
    return upper, float(np.linalg.cond(unit))


def safe_cholesky(columns: Array) -> Array | None:
    """R of their QR factorisation by Cholesky, unless that would cost over six digits."""
    try:
        upper = np.linalg.cholesky(adjoint(columns) @ columns, upper=True)
    except np.linalg.LinAlgError:
        return None
    scaled = triangular_inverse(upper) * np.sqrt(row_energies(upper.T))[:, None]
    return upper if energy(scaled) < 1e6 else None


def triangular_inverse(upper: Array) -> Array:
    """By halves, so that matrix products do the work."""
    half = len(upper) // 2
    if half < 32:
        return np.linalg.inv(upper)
    inverse = np.zeros_like(upper)
    first = inverse[:half, :half] = triangular_inverse(upper[:half, :half])
    last = inverse[half:, half:] = triangular_inverse(upper[half:, half:])
    inverse[:half, half:] = -first @ upper[:half, half:] @ last
    return inverse


def _multiply_into(out: Array, matrix: Array, square: Array) -> None:
    for rows in tiles(matrix.shape):
        out[rows] = matrix[rows].astype(square.dtype, copy=False) @ square


def _householder_into(basis: Array, matrix: Array) -> Array:
    n = matrix.shape[1]
    runs, uppers = list(tiles(matrix.shape, 8 * n)), []
    for rows in runs:
        local, upper = np.linalg.qr(dense(matrix[rows], double(basis.dtype)))
        basis[rows, : len(upper)] = local
        uppers.append(upper)
    rotation, upper = np.linalg.qr(np.concatenate(uppers))
    for number, rows in enumerate(runs):
        part = rotation[number * n : (number + 1) * n]
        basis[rows] = basis[rows, : len(part)] @ part
    return upper


@dataclass(frozen=True)
class Directions:
    """Leading singular values of a matrix, and its right singular vectors as columns."""

    values: Array
    vectors: Array

    def leading(self, count: int) -> "Directions":
        return Directions(self.values[:count], self.vectors[:, :count])

    def resolved(self, share: float = 64 * EPS) -> "Directions":
        """Without the directions whose value is under ``share`` of the largest."""
        return self.leading(int((self.values > share * self.values[:1]).sum()))


def exact_directions(matrix: Array) -> Directions:
    rows, n = matrix.shape
    if n > 4 * rows:
        basis, upper = thin_qr(adjoint(matrix))
        vectors, values, _ = np.linalg.svd(upper)
        return Directions(values, basis @ vectors)
    _, values, vectors = np.linalg.svd(triangular(matrix), full_matrices=False)
    return Directions(values, adjoint(vectors))


def gram_directions(gram_matrix: Array) -> Directions:
    values, vectors = np.linalg.eigh(gram_matrix)
    return Directions(np.sqrt(values[::-1].clip(0)), vectors[:, ::-1])


def top_directions(matrix: Matrix, count: int) -> Directions:
    """About the ``count`` leading directions, by one seeded power step when they are few."""
    width, (rows, n) = count + 10, matrix.shape
    if rows <= 4 * width and n > (16 if count <= 64 else 1) * rows and not is_sparse(matrix):
        short = gram_directions(gram(adjoint(matrix))).leading(count)
        if short.values[-1] > 1e-4 * short.values[0]:  # a Gram matrix resolves them well
            return Directions(short.values, adjoint(inner(short.vectors / short.values, matrix)))
    if min(matrix.shape) <= 2 * width:
        return exact_directions(dense(matrix, double(matrix.dtype))).leading(count)
    dtype = matrix.dtype
    probe = np.random.default_rng(0).standard_normal((matrix.shape[0], width)).astype(dtype)
    right, _ = thin_qr(adjoint(inner(probe, matrix)), dtype)
    left, _ = thin_qr(product(matrix, right), dtype)
    return exact_directions(inner(left, matrix)).leading(count)


def singular_values(matrix: Matrix, least: float) -> Array:
    """Descending, and precise enough for tails down to a share ``least`` of the norm."""
    tall = matrix if matrix.shape[0] >= matrix.shape[1] else transposed(matrix)
    if least**2 < GRAM_RESOLUTION:
        return np.linalg.svd(triangular(tall), compute_uv=False)
    return gram_values(gram(tall), least)


def gram_values(gram_matrix: Array, least: float) -> Array:
    """`singular_values` from a Gram matrix."""
    unit = gram_matrix.trace().real or 1
    dtype = "F" if gram_matrix.dtype.kind == "c" else "f"
    scaled = gram_matrix / unit
    if least >= 0.01 and len(scaled) > 512:
        squares = scipy.linalg.eigvalsh(scaled.astype(dtype), check_finite=False).astype(float)
    else:
        squares = np.linalg.eigvalsh(scaled)
    return np.sqrt(unit * squares[::-1].clip(0))


def tail_shares(values: Array) -> Array:
    """Entry k is the share of the energy that the best rank-k approximation leaves."""
    if not values.any():
        return np.zeros(len(values) + 1)
    tails = np.cumsum(((values / values[0]) ** 2)[::-1])[::-1]
    return np.append(tails / tails[0], 0.0)


def rank_for(values: Array, tol: float) -> int:
    """The least rank at which a matrix with these singular values can meet ``tol``."""
    return max(1, int(np.argmax(tail_shares(values) <= tol**2)))
