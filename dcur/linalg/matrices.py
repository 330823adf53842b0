"""The type `Matrix`, and small operations that work alike on its three kinds.

A matrix is a 2-D NumPy array, a SciPy sparse array, or a `Corrected` sparse array. `is_sparse`
and `is_scipy` tell them apart, for the type checker as well. Throughout dcur, the *energy* of a
vector or matrix is its squared Euclidean or Frobenius norm, and Aᴴ is the conjugate transpose.
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeGuard, overload

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike, NDArray

from dcur.linalg.corrected import Corrected, Sparse, squared_entries, with_entries

if TYPE_CHECKING:
    from typing_extensions import TypeIs

Array: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[np.intp]
Matrix: TypeAlias = Array | Sparse | Corrected
Explicit: TypeAlias = Array | Sparse  # a matrix whose entries are stored, as the data's own are

EPS = float(np.finfo(np.float64).eps)
_TILE_ENTRIES = 2**17  # a float64 tile of this size stays in a core's cache
_TILE_ROWS = 256  # fewer rows would keep BLAS from its full speed
_WIDE_PRODUCT = 32  # columns of a factor, from which it pays to store a sparse matrix anew
_CACHE_BYTES = 2**22
_CAST_TILE_ROWS = 32  # for a tile that is copied, the cache counts for more than BLAS does
_VIEW_TILE_ROWS = 2048  # for a tile that is not copied, there is nothing to keep small
_SMALL_PRODUCT = 2**18  # multiplications, below which BLAS starts no threads
_LEAST_BATCH_ROWS = 16  # a batch of lower products is slower than one large product
_LEAST_COPIED_COLUMNS = 16  # narrower pieces are copied faster column by column
_LEAST_BLAS_ROW = 64  # entries; for shorter rows a call of BLAS costs more than it saves
_SUMMED_RUN = 1024  # entries added up in their own precision; it bounds float32 rounding
_TIE = 1e-9  # scores that differ by less than this share differ only by rounding


def double(dtype: DTypeLike) -> np.dtype[Any]:
    """Return float64 or complex128, whichever holds ``dtype``."""
    return np.dtype(np.complex128 if np.dtype(dtype).kind == "c" else np.float64)


def is_single(dtype: DTypeLike) -> bool:
    """Return whether the type is float32 or complex64."""
    return np.dtype(dtype) in (np.float32, np.complex64)


def is_scipy(matrix: object) -> "TypeIs[Sparse]":
    """Return whether this is one of SciPy's sparse arrays, which a `Corrected` one is not."""
    return sp.issparse(matrix)


def is_sparse(matrix: object) -> "TypeIs[Sparse | Corrected]":
    """Return whether the matrix must not be made dense, or only tile by tile."""
    return sp.issparse(matrix) or isinstance(matrix, Corrected)


def _are_dense(matrices: Sequence[Matrix]) -> TypeGuard[Sequence[Array]]:
    """Return whether matrices of one kind are NumPy arrays."""
    return not is_sparse(matrices[0])


def _are_corrected(matrices: Sequence[Matrix]) -> TypeGuard[Sequence[Corrected]]:
    """Return whether matrices of one kind are `Corrected`."""
    return isinstance(matrices[0], Corrected)


def dense(matrix: Matrix, dtype: DTypeLike | None = None) -> Array:
    """Return the matrix as a NumPy array, without a copy if it already is one of that type."""
    return np.asarray(matrix.toarray() if is_sparse(matrix) else matrix, dtype=dtype)


@overload
def adjoint(matrix: Array) -> Array: ...
@overload
def adjoint(matrix: Sparse) -> Sparse: ...
@overload
def adjoint(matrix: Corrected) -> Corrected: ...
def adjoint(matrix: Matrix) -> Matrix:
    """Return Aᴴ, which for real data is a view."""
    return matrix.conj().T if matrix.dtype.kind == "c" else matrix.T


@overload
def transposed(matrix: Array) -> Array: ...
@overload
def transposed(matrix: Sparse) -> Sparse: ...
@overload
def transposed(matrix: Corrected) -> Corrected: ...
def transposed(matrix: Matrix) -> Matrix:
    """Return Aᵀ. A sparse result is stored by rows again."""
    return matrix.T.tocsr() if is_sparse(matrix) else matrix.T


@overload
def stack_rows(matrices: Sequence[Array]) -> Array: ...
@overload
def stack_rows(matrices: Sequence[Matrix]) -> Matrix: ...
def stack_rows(matrices: Sequence[Matrix]) -> Matrix:
    """Return matrices of one kind and width, one above the other."""
    if len(matrices) == 1:
        return matrices[0]
    if _are_dense(matrices):
        return np.concatenate(matrices)
    if _are_corrected(matrices):
        return Corrected.stack(matrices)
    return sp.vstack(matrices, format="csr")


@overload
def take_rows(matrices: Sequence[Array], rows: Indices) -> Array: ...
@overload
def take_rows(matrices: Sequence[Matrix], rows: Indices) -> Matrix: ...
def take_rows(matrices: Sequence[Matrix], rows: Indices) -> Matrix:
    """Return ``stack_rows(matrices)[rows]`` for ascending rows, without a copy of the others."""
    starts = np.cumsum([0, *(matrix.shape[0] for matrix in matrices[:-1])])
    shares = np.split(rows, np.searchsorted(rows, starts[1:]))
    pieces = zip(matrices, shares, starts, strict=True)
    return stack_rows([matrix[share - start] for matrix, share, start in pieces])


@overload
def place_columns(pieces: Sequence[tuple[Indices, Array]]) -> Array: ...
@overload
def place_columns(pieces: Sequence[tuple[Indices, Matrix]]) -> Matrix: ...
def place_columns(pieces: Sequence[tuple[Indices, Matrix]]) -> Matrix:
    """Return the matrix that has each piece's columns at that piece's positions.

    Together, the positions cover every column once.
    """
    positions = np.concatenate([where for where, _ in pieces])
    joined = _stack_columns([part for _, part in pieces])
    return joined if (np.diff(positions) > 0).all() else joined[:, np.argsort(positions)]


def _stack_columns(parts: Sequence[Matrix]) -> Matrix:
    """Return matrices of one kind and height, side by side."""
    if len(parts) == 1:
        return parts[0]
    if _are_corrected(parts):
        return transposed(Corrected.stack([part.T for part in parts]))
    if not _are_dense(parts):
        return sp.hstack(parts, format="csr")
    if parts[0].flags.c_contiguous and parts[0].shape[1] >= _LEAST_COPIED_COLUMNS:
        return np.concatenate(parts, axis=1)
    return np.concatenate([part.T for part in parts]).T  # this copies along memory


def tiles(shape: tuple[int, ...], least: int = _TILE_ROWS) -> Iterator[slice]:
    """Yield runs of rows that fit in the cache, but have at least ``least`` rows."""
    return slices(shape[0], max(least, _TILE_ENTRIES // max(shape[1], 1)))


def slices(length: int, step: int) -> Iterator[slice]:
    """Yield consecutive runs of ``step`` positions that together cover ``length``."""
    return (slice(start, start + step) for start in range(0, length, step))


def repeated(row: Array, shape: tuple[int, ...], least: int = _TILE_ROWS) -> Array:
    """Return a row repeated to the height of one of the `tiles`.

    To combine a tile with it, NumPy runs one loop. Broadcasting would run one for each row.
    """
    height = min(next(tiles(shape, least)).stop, shape[0])
    return np.tile(row, (height, 1))


def squared(values: Array) -> Array:
    """Return |values|², entry by entry."""
    return values.real**2 + values.imag**2 if values.dtype.kind == "c" else values * values


def zeroed(values: Array, is_kept: Array) -> Array:
    """Return ``np.where(is_kept, values, 0)``, several times faster where the flags scatter."""
    if values.dtype.kind != "f" or values.itemsize > np.dtype(float).itemsize:
        return np.where(is_kept, values, 0)
    # Multiplying the bits takes no branch, and clears NaN too.
    return (values.view(f"u{values.itemsize}") * is_kept).view(values.dtype)


def row_energies(matrix: Matrix) -> Array:
    """Return the squared norm of each row, in the precision of the matrix."""
    if isinstance(matrix, Corrected):
        return matrix.row_energies()
    if is_scipy(matrix):
        squares = squared_entries(matrix)
        return squares @ np.ones(matrix.shape[1], squares.dtype)
    if matrix.dtype.kind == "c":
        return row_energies(matrix.real) + row_energies(matrix.imag)
    if matrix.shape[1] >= _LEAST_BLAS_ROW and matrix.strides[1] == matrix.itemsize:
        return np.vecdot(matrix, matrix)
    return np.einsum("ij,ij->i", matrix, matrix)


def precise_row_energies(matrix: Matrix) -> Array:
    """Return the squared norm of each row in float64, without a float64 copy of a dense matrix."""
    dtype = double(matrix.dtype)
    if is_scipy(matrix):
        return row_energies(with_entries(matrix, matrix.data.astype(dtype, copy=False)))
    if is_sparse(matrix) or matrix.dtype == dtype:
        return row_energies(matrix)
    return np.concatenate(
        [row_energies(matrix[rows].astype(dtype)) for rows in tiles(matrix.shape, 1)]
    )


def energy(matrix: Matrix) -> float:
    """Return ‖A‖_F², or the squared norm of a vector."""
    if isinstance(matrix, Corrected):
        return float(matrix.row_energies().sum())
    if is_scipy(matrix):
        flat = matrix.data
    elif matrix.flags.c_contiguous or matrix.flags.f_contiguous:
        flat = matrix.ravel(order="K")
    else:
        return float(row_energies(matrix).sum(dtype=np.float64))
    whole = flat.size - flat.size % _SUMMED_RUN
    runs = flat[:whole].reshape(-1, _SUMMED_RUN)
    rest = flat[whole:]
    return float(np.vecdot(runs, runs).real.sum(dtype=np.float64) + np.vdot(rest, rest).real)


def safe_row_norms(matrix: Array) -> Array:
    """Return the norm of each row, even where its square would overflow or underflow."""
    peaks = np.abs(matrix).max(axis=1, initial=0)
    peaks = np.where(peaks > 0, peaks, 1)
    return np.sqrt(row_energies(matrix / peaks[:, None])) * peaks


def product(matrix: Matrix, thin: Array) -> Array:
    """Return ``matrix @ thin``, (m, n) by (n, k), without a cast of all of ``matrix`` at once."""
    dtype = np.result_type(matrix.dtype, thin.dtype)
    if is_sparse(matrix) or matrix.dtype == dtype:
        return matrix @ thin
    out = np.empty((matrix.shape[0], thin.shape[1]), dtype)
    for rows in tiles(matrix.shape, _CAST_TILE_ROWS):
        np.matmul(matrix[rows].astype(dtype), thin, out=out[rows])
    return out


def expanded(thin: Matrix, weights: Array, dtype: DTypeLike) -> Array:
    """Return ``thin @ weights``, (m, k) by (k, n), computed in the precision of ``weights``.

    The result has type ``dtype``. This runs in the user's own computes, where BLAS is not limited
    to one thread. A batch of small products stays in the cache, and starts no threads.
    """
    thin = thin.astype(weights.dtype, copy=False)
    height = _SMALL_PRODUCT // weights.size
    if is_sparse(thin) or height < _LEAST_BATCH_ROWS:
        return (thin @ weights).astype(dtype, copy=False)
    out = np.empty((len(thin), weights.shape[1]), dtype)
    whole = len(thin) - len(thin) % height
    batches = thin[:whole].reshape(-1, height, thin.shape[1])
    np.matmul(batches, weights, out=out[:whole].reshape(-1, height, out.shape[1]))
    np.matmul(thin[whole:], weights, out=out[whole:])
    return out


def inner(thin: Array, matrix: Matrix) -> Array:
    """Return ``thinᴴ @ matrix``, of shape (k, n), for ``thin`` (m, k) and ``matrix`` (m, n).

    Tiles are multiplied in the wider precision of the two, and added up in double precision.
    """
    dtype = np.result_type(matrix.dtype, thin.dtype)
    if is_sparse(matrix):
        by_columns = matrix.T
        if thin.shape[1] >= _WIDE_PRODUCT and 8 * thin.shape[1] * matrix.shape[1] > _CACHE_BYTES:
            by_columns = by_columns.tocsr()  # else each entry adds to a row that is not cached
        return (by_columns @ thin.conj()).T.astype(double(dtype), copy=False)
    total = np.zeros((thin.shape[1], matrix.shape[1]), double(dtype))
    least = _VIEW_TILE_ROWS if matrix.dtype == dtype else _TILE_ROWS
    for rows in tiles((len(matrix), max(total.shape)), least):
        total += adjoint(thin[rows]) @ matrix[rows].astype(dtype, copy=False)
    return total


def first_best(scores: Array) -> int:
    """Return the position of the largest score. Of near ties the first wins, not rounding."""
    best = scores.max()
    return int(np.argmax(scores >= best - _TIE * abs(best)))


def largest(scores: Array, count: int) -> Indices:
    """Return the positions of the ``count`` largest scores, in no particular order."""
    if count >= scores.size:
        return np.arange(scores.size)
    return np.argpartition(-scores, count)[:count]
