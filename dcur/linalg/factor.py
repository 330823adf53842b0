"""Gram matrices, thin QR factorisations and leading singular directions.

A is (m, n) throughout. Each routine takes the quickest route that keeps the digits that its caller
needs. A *root* of A is any F with FᴴF = AᴴA: its columns have the same inner products as A's.
"""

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
GRAM_TILE_ROWS = 1024  # each tile also costs an addition of n² entries, so tiles are tall
CHOLESKY_QR_COLUMNS = 64  # up to this many columns, Householder QR is quick enough
OVERSAMPLING = 10  # directions that a randomised SVD carries beyond those that are wanted

# Triangular factors
_PIVOT_TOLERANCE = 8 * EPS  # of a unit diagonal: a smaller pivot is rounding
_QR_TILE_ROWS = 2048
_QR_TILE_ASPECT = 4  # rows for each column, so that the factor carried along adds little work
_QR_PANEL = 32  # the block size for LAPACK's geqrt
_INVERSE_BLOCK = 32  # smaller halves are not worth a recursion

# Thin QR
_TALL_ASPECT = 4  # with more rows than this for each column, work on the short side pays
_TALL_ROWS = 512  # with fewer rows, LAPACK's QR is quick whatever the shape
_TSQR_ASPECT = 8  # rows for each column in a tile, so that the stacked factors are few
_WIDE_FACTOR = 128  # past this many columns, an SVD for the condition number costs too much
# Cholesky QR loses ε·κ² of orthogonality. At this κ that is still less than float32 rounding.
_MOST_CONDITION = 1e4
_MOST_CONDITION_IN_DOUBLE = 300  # stricter where every digit counts and Householder QR is cheap
_MOST_SQUARED_CONDITION = 1e6  # for a single round of Cholesky QR, which then keeps ten digits

# Singular values and vectors
_RESOLVED = 64 * EPS  # a singular value under this share of the largest is rounding
_FEW_DIRECTIONS = 64  # for so few, a power step is cheap, and beats the Gram matrix of the rows
_VERY_WIDE = 16  # unless there are this many columns for each row
_GRAM_RANGE = 1e-4  # a Gram matrix gives eight digits of a σ that is this share of the largest
_SINGLE_TAIL = 0.01  # float32 eigenvalues resolve a tail that is this share of the norm
_LARGE_GRAM = 512  # for fewer columns, float32 saves too little time


def gram(matrix: Matrix, dtype: DTypeLike | None = None) -> Array:
    """Return AᴴA. Tiles are multiplied in ``dtype`` (double by default) and added up in double."""
    if isinstance(matrix, Corrected):
        return matrix.gram()
    wide = double(matrix.dtype)
    if is_scipy(matrix):
        matrix = matrix.astype(wide, copy=False)
        return dense(adjoint(matrix) @ matrix)
    total = np.zeros((matrix.shape[1],) * 2, wide)
    for rows in tiles(matrix.shape, GRAM_TILE_ROWS):
        tile = matrix[rows].astype(dtype or wide, copy=False)
        total += adjoint(tile) @ tile  # NumPy sees the symmetry and calls syrk
    return total


def gram_root(gram_matrix: Array) -> Array:
    """Return F, (rank, n), with FᴴF = G, by pivoted Cholesky.

    G is first scaled to a unit diagonal, so that a small column is resolved as well as a large one.
    """
    norms = np.sqrt(gram_matrix.diagonal().real)
    units = np.where(norms > 0, norms, 1)
    (pstrf,) = scipy.linalg.get_lapack_funcs(("pstrf",), (gram_matrix,))
    upper, pivots, rank, _ = pstrf(gram_matrix / units / units[:, None], tol=_PIVOT_TOLERANCE)
    root = np.zeros((max(rank, 1), len(norms)), gram_matrix.dtype)
    root[:rank, pivots - 1] = np.triu(upper[:rank])
    return root * norms


def triangular(matrix: Matrix) -> Array:
    """Return a root of A with at most n rows, by Householder QR, tile after tile.

    It is upper triangular if m > n. Otherwise it is A itself, dense and in double precision.
    """
    dtype = double(matrix.dtype)
    n = matrix.shape[1]
    if is_scipy(matrix):
        matrix = matrix.tocsr()
        matrix = matrix[np.diff(matrix.indptr) > 0]  # empty rows add nothing
    root = np.zeros((0, n), dtype)
    (geqrt,) = scipy.linalg.get_lapack_funcs(("geqrt",), (root,))
    for rows in tiles(matrix.shape, max(_QR_TILE_ROWS, _QR_TILE_ASPECT * n)):
        root = np.concatenate([root, dense(matrix[rows])], dtype=dtype)
        if len(root) > n:
            packed, _, _ = geqrt(min(_QR_PANEL, n), root)
            root = np.triu(packed[:n])
    return root if len(root) else np.zeros((1, n), dtype)


def thin_qr(
    matrix: Array, dtype: DTypeLike | None = None, *, overwrite: bool = False
) -> tuple[Array, Array]:
    """Return Q with orthonormal columns, held in ``dtype`` (double by default), and R = QᴴA.

    With ``overwrite``, Q may take the memory of A.
    """
    dtype = dtype or double(matrix.dtype)
    rows, n = matrix.shape
    if rows < max(_TALL_ASPECT * n, _TALL_ROWS):
        basis, upper = np.linalg.qr(dense(matrix, double(dtype)))
        return basis.astype(dtype, copy=False), upper
    # Cholesky QR runs at the speed of a matrix product, but loses digits as conditioning grows.
    upper, condition = _cholesky(gram(matrix))
    basis = matrix if overwrite and matrix.dtype == dtype else np.empty(matrix.shape, dtype)
    is_strict = not is_single(dtype) and n <= _WIDE_FACTOR
    if condition > (_MOST_CONDITION_IN_DOUBLE if is_strict else _MOST_CONDITION):
        return basis, _householder_into(basis, matrix)
    _multiply_into(basis, matrix, triangular_inverse(upper))
    if not is_single(dtype):  # a second round restores the digits
        correction, _ = _cholesky(gram(basis))
        _multiply_into(basis, basis, triangular_inverse(correction))
        upper = correction @ upper
    return basis, upper


def _cholesky(gram_matrix: Array) -> tuple[Array, float]:
    """Return the upper Cholesky factor, and its condition number once its columns have norm 1.

    If there is no factor, the condition number is infinite.
    """
    try:
        upper = np.linalg.cholesky(gram_matrix, upper=True)
    except np.linalg.LinAlgError:
        return gram_matrix, np.inf
    unit = upper / np.sqrt(gram_matrix.diagonal().real)
    if len(unit) > _WIDE_FACTOR:
        # An estimate, from above for the inverse and from below for the matrix.
        return upper, float(np.sqrt(energy(triangular_inverse(unit)) * row_energies(unit).max()))
    return upper, float(np.linalg.cond(unit))


def safe_cholesky(columns: Array) -> Array | None:
    """Return R of the QR factorisation by Cholesky, or None if that would cost over six digits."""
    try:
        upper = np.linalg.cholesky(adjoint(columns) @ columns, upper=True)
    except np.linalg.LinAlgError:
        return None
    scaled = triangular_inverse(upper) * np.sqrt(row_energies(upper.T))[:, None]
    return upper if energy(scaled) < _MOST_SQUARED_CONDITION else None


def triangular_inverse(upper: Array) -> Array:
    """Return the inverse of an upper triangular matrix, by halves, so that products do the work."""
    half = len(upper) // 2
    if half < _INVERSE_BLOCK:
        return np.linalg.inv(upper)
    inverse = np.zeros_like(upper)
    first = triangular_inverse(upper[:half, :half])
    last = triangular_inverse(upper[half:, half:])
    inverse[:half, :half] = first
    inverse[half:, half:] = last
    inverse[:half, half:] = -first @ upper[:half, half:] @ last
    return inverse


def _multiply_into(out: Array, matrix: Array, square: Array) -> None:
    """Write ``matrix @ square`` into ``out``, which may be the matrix itself."""
    for rows in tiles(matrix.shape):
        out[rows] = matrix[rows].astype(square.dtype, copy=False) @ square


def _householder_into(basis: Array, matrix: Array) -> Array:
    """Write Q into ``basis``, which may be the matrix itself, and return R.

    This is tall-skinny QR: each tile is factorised, and then the stack of their triangular factors.
    """
    n = matrix.shape[1]
    runs = list(tiles(matrix.shape, _TSQR_ASPECT * n))
    uppers = []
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
    """The k leading singular values of a matrix, descending, and its right vectors, (n, k)."""

    values: Array
    vectors: Array

    def leading(self, count: int) -> "Directions":
        """Return the first ``count`` directions."""
        return Directions(self.values[:count], self.vectors[:, :count])

    def resolved(self, share: float = _RESOLVED) -> "Directions":
        """Return the directions whose value is over ``share`` of the largest."""
        return self.leading(int((self.values > share * self.values[:1]).sum()))


def exact_directions(matrix: Array) -> Directions:
    """Return all directions of A, by an SVD of its triangular factor."""
    rows, n = matrix.shape
    if n > _TALL_ASPECT * rows:
        basis, upper = thin_qr(adjoint(matrix))
        vectors, values, _ = np.linalg.svd(upper)
        return Directions(values, basis @ vectors)
    _, values, vectors = np.linalg.svd(triangular(matrix), full_matrices=False)
    return Directions(values, adjoint(vectors))


def gram_directions(gram_matrix: Array) -> Directions:
    """Return all directions of A from AᴴA. Values under √ε of the largest are only rounding."""
    values, vectors = np.linalg.eigh(gram_matrix)
    return Directions(np.sqrt(values[::-1].clip(0)), vectors[:, ::-1])


def is_small_gram(size: int, count: int) -> bool:
    """Return whether all eigenvectors of a Gram matrix cost little more than ``count`` do."""
    return size <= _TALL_ASPECT * (count + OVERSAMPLING)


def top_directions(matrix: Matrix, count: int) -> Directions:
    """Return about the ``count`` leading directions of A.

    Unless A is small, this is a randomised SVD with one power step, from a fixed seed.
    """
    rows, n = matrix.shape
    width = count + OVERSAMPLING
    is_wide = n > (_VERY_WIDE if count <= _FEW_DIRECTIONS else 1) * rows
    if is_wide and is_small_gram(rows, count) and not is_sparse(matrix):
        # AAᴴ gives the left vectors U, and then V = AᴴU / σ.
        short = gram_directions(gram(adjoint(matrix))).leading(count)
        if short.values[-1] > _GRAM_RANGE * short.values[0]:
            return Directions(short.values, adjoint(inner(short.vectors / short.values, matrix)))
    if min(matrix.shape) <= 2 * width:  # a sketch would not be much smaller
        return exact_directions(dense(matrix, double(matrix.dtype))).leading(count)
    dtype = matrix.dtype
    probe = np.random.default_rng(0).standard_normal((rows, width)).astype(dtype)
    right, _ = thin_qr(adjoint(inner(probe, matrix)), dtype)
    left, _ = thin_qr(product(matrix, right), dtype)
    return exact_directions(inner(left, matrix)).leading(count)


def singular_values(matrix: Matrix, least: float) -> Array:
    """Return the singular values, descending, and precise for tails down to ``least``·‖A‖_F."""
    tall = matrix if matrix.shape[0] >= matrix.shape[1] else transposed(matrix)
    if least**2 < GRAM_RESOLUTION:
        return np.linalg.svd(triangular(tall), compute_uv=False)
    return gram_values(gram(tall), least)


def gram_values(gram_matrix: Array, least: float) -> Array:
    """Return the singular values of A from AᴴA, precise for tails down to ``least``·‖A‖_F."""
    unit = gram_matrix.trace().real or 1
    scaled = gram_matrix / unit
    if least >= _SINGLE_TAIL and len(scaled) > _LARGE_GRAM:
        dtype = np.complex64 if gram_matrix.dtype.kind == "c" else np.float32
        squares = scipy.linalg.eigvalsh(scaled.astype(dtype), check_finite=False).astype(float)
    else:
        squares = np.linalg.eigvalsh(scaled)
    return np.sqrt(unit * squares[::-1].clip(0))


def tail_shares(values: Array) -> Array:
    """Return ‖A − A_k‖_F² / ‖A‖_F² for k = 0, …, len(values), from the singular values of A."""
    if not values.any():
        return np.zeros(len(values) + 1)
    tails = np.cumsum(((values / values[0]) ** 2)[::-1])[::-1]
    return np.append(tails / tails[0], 0.0)


def rank_for(values: Array, tol: float) -> int:
    """Return the least rank at which a matrix with these singular values can meet ``tol``."""
    return max(1, int(np.argmax(tail_shares(values) <= tol**2)))
