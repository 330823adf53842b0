"""Operations on one chunk of a tensor: a NumPy array, or a SciPy or pydata sparse array."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcur.errors import InputError, require
from dcur.linalg.corrected import Sparse
from dcur.linalg.matrices import Array, Indices, slices

_RUN_ENTRIES = 2**18  # that are numbered at once, so that no second array of all is made
_LEAST_ROW_ENTRIES = 8  # on average, from which to search for each row's start beats counting


def is_sparse(chunk: Any) -> bool:
    """Return whether this is a SciPy or a pydata sparse array, without importing the latter."""
    return sp.issparse(chunk) or type(chunk).__module__.partition(".")[0] == "sparse"


def as_numpy(chunk: Any) -> Array:
    """Return a dense chunk as a plain array. Masked entries become NaN."""
    if np.ma.isMaskedArray(chunk):
        if np.ma.is_masked(chunk):
            return np.ma.filled(chunk.astype(np.result_type(chunk.dtype, np.float32)), np.nan)
        return np.asarray(chunk.data)
    return np.asarray(chunk)


def check_fill_value(chunk: Any, name: str = "data") -> None:
    """Refuse a sparse array in which the entries that are not stored are other than zero."""
    if (fill := getattr(chunk, "fill_value", 0)) != 0:
        raise InputError(
            f"The sparse {name} has fill value {fill}, but entries that are not stored must be "
            "zero. Make it dense, or rebuild it with fill_value=0."
        )


def stored_entries(chunk: Any) -> tuple[Sequence[Indices], Array]:
    """Return the positions, one array for each axis, and the values of a sparse chunk."""
    check_fill_value(chunk)
    entries = chunk.tocoo() if sp.issparse(chunk) else chunk.asformat("coo")
    return entries.coords, entries.data


def placed_entries(pieces: Iterable[tuple[Sequence[int], Any]]) -> tuple[list[Indices], Array]:
    """Return `stored_entries` of the array that has each sparse chunk at its first corner."""
    indices = []
    values = []
    for corner, chunk in pieces:
        index, stored = stored_entries(chunk)
        indices.append(np.asarray(index, np.intp) + np.array(corner)[:, None])
        values.append(stored)
    return list(np.concatenate(indices, axis=1)), np.concatenate(values)


def coo(index: Sequence[Indices], values: Array, shape: tuple[int, ...]) -> Any:
    """Return a pydata COO array, the sparse form that xarray can label. No position may repeat."""
    coords = np.array(index, dtype=np.intp).reshape(len(shape), len(values))
    if len(values):
        flat = np.asarray(np.ravel_multi_index(tuple(coords), shape))
        if (flat[1:] < flat[:-1]).any():
            order = np.argsort(flat, kind="stable")
            coords = coords[:, order]
            values = values[order]
    return _sorted_coo(coords, values, shape)


def _sorted_coo(coords: Array, values: Array, shape: tuple[int, ...]) -> Any:
    """Return the pydata COO array of entries in C order. It shares their memory."""
    sparse = require("sparse", extra="sparse", purpose="Sparse data")
    # Told that all is in order, the constructor compiles nothing.
    return sparse.COO(coords, values, shape, has_duplicates=False, sorted=True)


def to_coo(chunk: Any) -> Any:
    """Return any sparse chunk as a pydata COO array, with repeated entries added up."""
    if not sp.issparse(chunk):
        return chunk.asformat("coo")
    entries = chunk.tocsr() if chunk.ndim == 2 else chunk.tocoo()
    if not entries.has_canonical_format:
        entries = entries.copy()
        entries.sum_duplicates()
    if chunk.ndim != 2:
        return coo(*stored_entries(entries), chunk.shape)
    # With the index type of `unfold_entries`, the way back to CSR copies nothing.
    coords = np.empty((2, entries.nnz), _index_type(*chunk.shape, entries.nnz))
    step = max(_RUN_ENTRIES * chunk.shape[0] // max(entries.nnz, 1), 1)
    for run in slices(chunk.shape[0], step):
        starts = entries.indptr[run.start : run.stop + 1]
        rows = np.arange(run.start, run.start + len(starts) - 1, dtype=coords.dtype)
        coords[0, starts[0] : starts[-1]] = rows.repeat(np.diff(starts))
    coords[1] = entries.indices[: entries.nnz]
    return _sorted_coo(coords, entries.data[: entries.nnz], chunk.shape)


def _index_type(*counts: int) -> type[np.signedinteger[Any]]:
    """Return the narrower of SciPy's two index types that holds all these counts."""
    return np.int32 if max(counts) <= np.iinfo(np.int32).max else np.int64


def unfold_entries(
    index: Sequence[Indices],
    values: Array,
    shape: Sequence[int],
    row_axes: Sequence[int],
    column_axes: Sequence[int],
) -> Sparse:
    """Return the CSR unfolding of a tensor of this shape, given by its stored entries.

    It shares their memory if they are in its own order already.
    """
    sizes = [math.prod(shape[a] for a in axes) for axes in (row_axes, column_axes)]
    index_type = _index_type(*sizes, len(values))

    def flat(axes: Sequence[int]) -> Array:
        if len(axes) == 1:
            return index[axes[0]].astype(index_type, copy=False)
        sides = [shape[a] for a in axes]
        return np.ravel_multi_index([index[a] for a in axes], sides).astype(index_type, copy=False)

    rows = flat(row_axes)
    columns = flat(column_axes)
    if len(values) > _LEAST_ROW_ENTRIES * sizes[0] and (rows[:-1] <= rows[1:]).all():
        starts = np.searchsorted(rows, np.arange(sizes[0] + 1, dtype=index_type))
        parts = map(np.ascontiguousarray, (values, columns, starts.astype(index_type)))
        matrix = sp.csr_array(tuple(parts), tuple(sizes))
        if matrix.has_canonical_format:
            return matrix
    return sp.csr_array((values, (rows, columns)), tuple(sizes))


def unfold(chunk: Any, row_axes: Sequence[int], column_axes: Sequence[int]) -> Array | Sparse:
    """Return the chunk as a matrix, whose rows and columns run over these axes in C order.

    It is a view where the strides allow that, and CSR if the chunk is sparse.
    """
    if is_sparse(chunk):
        return unfold_entries(*stored_entries(chunk), chunk.shape, row_axes, column_axes)
    rows = math.prod(chunk.shape[axis] for axis in row_axes)
    columns = math.prod(chunk.shape[axis] for axis in column_axes)
    return as_numpy(chunk).transpose(*row_axes, *column_axes).reshape(rows, columns)


def unfold_along(chunk: Any, axis: int) -> Array | Sparse:
    """Return the unfolding whose columns are the positions along ``axis``."""
    return unfold(chunk, [other for other in range(chunk.ndim) if other != axis], [axis])


def fold_along(matrix: Array, shape: Sequence[int], axis: int) -> Array:
    """Return the reverse of `unfold_along`. The length of ``axis`` is the matrix's width."""
    others = [length for other, length in enumerate(shape) if other != axis]
    return np.moveaxis(matrix.reshape(*others, matrix.shape[1]), -1, axis)


def take(chunk: Any, positions: Indices, axis: int) -> Any:
    """Return ``np.take`` of ascending positions. A sparse chunk stays sparse."""
    if not is_sparse(chunk):
        if chunk.flags.c_contiguous:
            return as_numpy(chunk.take(positions, axis))
        # Slower, but take would first copy a strided array whole.
        return as_numpy(chunk[(slice(None),) * axis + (positions,)])
    index, values = stored_entries(chunk)
    renumbered = np.full(chunk.shape[axis], -1)
    renumbered[positions] = np.arange(len(positions))
    (kept,) = np.nonzero((renumbered >= 0)[index[axis]])
    index = [along[kept] for along in index]
    index[axis] = renumbered[index[axis]]
    shape = (*chunk.shape[:axis], len(positions), *chunk.shape[axis + 1 :])
    return coo(index, values[kept], shape)


def cut(array: Any, where: Sequence[slice]) -> Any:
    """Return a box of an array: a view, or a sparse array made without compiling anything."""
    if not is_sparse(array):
        return array[tuple(where)]
    index, values = stored_entries(array)
    inside = [(i >= s.start) & (i < s.stop) for i, s in zip(index, where, strict=True)]
    (kept,) = np.nonzero(np.logical_and.reduce(inside))
    index = [i[kept] - s.start for i, s in zip(index, where, strict=True)]
    return coo(index, values[kept], tuple(s.stop - s.start for s in where))


def join(parts: Sequence[Any], axis: int) -> Any:
    """Return ``np.concatenate`` of the chunks. Sparse chunks stay sparse."""
    if len(parts) == 1:
        return parts[0]
    if not is_sparse(parts[0]):
        return np.concatenate(parts, axis)
    indices = []
    values = []
    shape = list(parts[0].shape)
    shape[axis] = 0
    for part in parts:
        index, stored = stored_entries(part)
        indices.append(np.array(index, np.intp))
        indices[-1][axis] += shape[axis]
        values.append(stored)
        shape[axis] += part.shape[axis]
    return coo(list(np.concatenate(indices, axis=1)), np.concatenate(values), tuple(shape))


def join_grid(parts: Sequence[Any], counts: Sequence[int]) -> Any:
    """Join chunks that are listed in C order, with ``counts`` of them along the axes."""
    for axis, count in reversed(list(enumerate(counts))):
        parts = [join(parts[at : at + count], axis) for at in range(0, len(parts), count)]
    return parts[0]
