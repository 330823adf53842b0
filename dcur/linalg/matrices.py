"""Small operations that work alike on NumPy arrays and SciPy CSR arrays."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike, NDArray

from dcur.linalg.corrected import Corrected

Array: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[np.intp]
Matrix: TypeAlias = Any  # a 2-D NumPy array, a SciPy CSR array, or one that is `Corrected`

EPS = float(np.finfo(np.float64).eps)
_TILE_ENTRIES = 2**17  # a float64 tile of this size stays in a core's cache
_SMALL_PRODUCT = 2**18  # multiplications


def double(dtype: DTypeLike) -> np.dtype[Any]:
    """float64 or complex128, whichever holds ``dtype``."""
    return np.dtype(np.complex128 if np.dtype(dtype).kind == "c" else np.float64)


def is_single(dtype: DTypeLike) -> bool:
    return np.dtype(dtype) in (np.float32, np.complex64)


def is_sparse(matrix: Matrix) -> bool:
    """Whether the matrix must not be made dense, or only tile by tile."""
    return sp.issparse(matrix) or isinstance(matrix, Corrected)


def dense(matrix: Matrix, dtype: DTypeLike | None = None) -> Array:
    return np.asarray(matrix.toarray() if is_sparse(matrix) else matrix, dtype=dtype)


def adjoint(matrix: Matrix) -> Matrix:
    return matrix.conj().T if matrix.dtype.kind == "c" else matrix.T


def transposed(matrix: Matrix) -> Matrix:
    return matrix.T.tocsr() if is_sparse(matrix) else matrix.T


def stack_rows(matrices: Sequence[Matrix]) -> Matrix:
    if len(matrices) == 1:
        return matrices[0]
    if isinstance(matrices[0], Corrected):
        return Corrected.stack(matrices)
    if sp.issparse(matrices[0]):
        return sp.vstack(matrices, format="csr")
    return np.concatenate(matrices)


def take_rows(matrices: Sequence[Matrix], rows: Indices) -> Matrix:
    """The ascending ``rows`` of `stack_rows`, without a copy of the others."""
    starts = np.cumsum([0, *(matrix.shape[0] for matrix in matrices[:-1])])
    shares = np.split(rows, np.searchsorted(rows, starts[1:]))
    return stack_rows(
        [m[share - start] for m, share, start in zip(matrices, shares, starts, strict=True)]
    )


def place_columns(pieces: Sequence[tuple[Indices, Matrix]]) -> Matrix:
    """Set pieces side by side, each at its positions. Together they cover every column once."""
    positions = np.concatenate([where for where, _ in pieces])
    parts = [part for _, part in pieces]
    if len(parts) == 1:
        joined = parts[0]
    elif isinstance(parts[0], Corrected):
        joined = transposed(Corrected.stack([part.T for part in parts]))
    elif sp.issparse(parts[0]):
        joined = sp.hstack(parts, format="csr")
    elif parts[0].flags.c_contiguous and parts[0].shape[1] >= 16:
        joined = np.concatenate(parts, axis=1)
    else:  # copy along memory
        joined = np.concatenate([part.T for part in parts]).T
    return joined if (np.diff(positions) > 0).all() else joined[:, np.argsort(positions)]


def tiles(shape: tuple[int, ...], least: int = 256) -> Iterator[slice]:
    """Runs of rows that fit in the cache, yet are long enough for BLAS to run at full speed."""
    step = max(least, _TILE_ENTRIES // max(shape[1], 1))
    return (slice(start, start + step) for start in range(0, shape[0], step))


def repeated(row: Array, shape: tuple[int, ...], least: int = 256) -> Array:
    """A row as a whole one of the `tiles`. NumPy then runs one loop, and not one for each row."""
    height = min(next(tiles(shape, least)).stop, shape[0])
    return np.tile(row, (height, 1))


def squared(values: Array) -> Array:
    """|values|², entry by entry."""
    return values.real**2 + values.imag**2 if values.dtype.kind == "c" else values * values


def row_energies(matrix: Matrix) -> Array:
    """Squared row norms, in the precision of the matrix."""
    if isinstance(matrix, Corrected):
        return matrix.row_energies()
    if sp.issparse(matrix):
        matrix = matrix.tocsr()
        squares = sp.csr_array((squared(matrix.data), matrix.indices, matrix.indptr), matrix.shape)
        return squares @ np.ones(matrix.shape[1], squares.dtype)
    if matrix.dtype.kind == "c":
        return row_energies(matrix.real) + row_energies(matrix.imag)
    if matrix.shape[1] >= 64 and matrix.strides[1] == matrix.itemsize:
        return np.vecdot(matrix, matrix)  # BLAS, which pays for long rows
    return np.einsum("ij,ij->i", matrix, matrix)


def precise_row_energies(matrix: Matrix) -> Array:
    """Squared row norms in float64, without a float64 copy of the whole matrix."""
    dtype = double(matrix.dtype)
    if is_sparse(matrix) or matrix.dtype == dtype:
        return row_energies(matrix.astype(dtype, copy=False))
    return np.concatenate([row_energies(matrix[t].astype(dtype)) for t in tiles(matrix.shape, 1)])


def energy(matrix: Matrix) -> float:
    """The squared Frobenius norm."""
    if isinstance(matrix, Corrected):
        return float(matrix.row_energies().sum())
    if not sp.issparse(matrix) and not (matrix.flags.c_contiguous or matrix.flags.f_contiguous):
        return float(row_energies(matrix).sum(dtype=np.float64))
    flat = matrix.data if sp.issparse(matrix) else matrix.ravel(order="K")
    # Short runs keep the rounding of a float32 sum small.
    whole = flat.size - flat.size % 1024
    runs, rest = flat[:whole].reshape(-1, 1024), flat[whole:]
    return float(np.vecdot(runs, runs).real.sum(dtype=np.float64) + np.vdot(rest, rest).real)


def safe_row_norms(matrix: Array) -> Array:
    """Row norms that neither overflow nor underflow."""
    peaks = np.abs(matrix).max(axis=1, initial=0)
    peaks = np.where(peaks > 0, peaks, 1)
    return np.sqrt(row_energies(matrix / peaks[:, None])) * peaks


def product(matrix: Matrix, thin: Array) -> Array:
    """``matrix @ thin`` in the precision of ``thin``, without casting all of ``matrix`` at once."""
    dtype = np.result_type(matrix.dtype, thin.dtype)
    if is_sparse(matrix) or matrix.dtype == dtype:
        return matrix @ thin
    out = np.empty((matrix.shape[0], thin.shape[1]), dtype)
    for tile in tiles(matrix.shape, 32):
        np.matmul(matrix[tile].astype(dtype), thin, out=out[tile])
    return out


def expanded(thin: Matrix, weights: Array, dtype: DTypeLike) -> Array:
    """``thin @ weights`` as ``dtype``, computed in the precision of ``weights``.

    This runs in the caller's own computes, where BLAS is not limited. A batch of small products
    stays in the cache, and under the size at which BLAS would start threads of its own.
    """
    thin, height = thin.astype(weights.dtype, copy=False), _SMALL_PRODUCT // weights.size
    if sp.issparse(thin) or height < 16:
        return (thin @ weights).astype(dtype, copy=False)
    out = np.empty((len(thin), weights.shape[1]), dtype)
    whole = len(thin) - len(thin) % height
    batches = (array[:whole].reshape(-1, height, array.shape[1]) for array in (thin, out))
    np.matmul(next(batches), weights, out=next(batches))
    np.matmul(thin[whole:], weights, out=out[whole:])
    return out


def inner(thin: Array, matrix: Matrix) -> Array:
    """``thinᴴ @ matrix``: tiles in the precision of ``thin``, added up in double precision."""
    dtype = np.result_type(matrix.dtype, thin.dtype)
    if is_sparse(matrix):
        return (matrix.T @ thin.conj()).T.astype(double(dtype), copy=False)
    total = np.zeros((thin.shape[1], matrix.shape[1]), double(dtype))
    # Without a cast there is no copy to keep small, so tiles can be taller.
    least = 2048 if matrix.dtype == dtype else 256
    for tile in tiles((len(matrix), max(thin.shape[1], matrix.shape[1])), least):
        total += adjoint(thin[tile]) @ matrix[tile].astype(dtype, copy=False)
    return total


def first_best(scores: Array) -> int:
    """The first of the largest scores. Near ties count as ties, so rounding does not decide."""
    best = scores.max()
    return int(np.argmax(scores >= best - 1e-9 * abs(best)))


def largest(scores: Array, count: int) -> Indices:
    """The positions of the ``count`` largest scores, in no order."""
    if count >= scores.size:
        return np.arange(scores.size)
    return np.argpartition(-scores, count)[:count]
