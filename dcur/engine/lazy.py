"""Lazy arrays made from the data or from factors. Nothing here reads anything."""

import itertools
import math
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.array.core import elemwise, normalize_chunks, slices_from_chunks
from numpy.typing import DTypeLike

from dcur.engine import chunks
from dcur.engine.block import cleaned, nan_flags, stored
from dcur.engine.execute import thread_count
from dcur.engine.internals import meta_of
from dcur.engine.rereading import Rereader
from dcur.linalg.matrices import (
    Array,
    Indices,
    Matrix,
    dense,
    double,
    expanded,
    row_energies,
    slices,
)
from dcur.settings import size_setting

Kernel = Callable[[Matrix, Indices, Indices], Array]  # values, and their rows' and columns' numbers

CHUNK_BYTES = 2**26
EXTRA_AXIS = -1  # in blockwise indices, which are otherwise the axis numbers
_SLABS_IN_A_CHUNK = 128  # of a product, if there are that many
_SPARSE_PANEL = 2**17  # fibers in a chunk of a sparse array
_RUN_PER_TERM = 4  # the length of a joined piece of a fiber, over that of its term in a sum
_JOINED_BYTES = 2**24  # of a chunk of joined pieces, so that every thread gets several
_READS_PER_THREAD = 2  # chunks that may be read ahead of a running sum
_TILE_ENTRIES = 2**18  # values or terms of a tile of fibers, so that it stays in the cache
_LEAST_TILE_FIBERS = 256  # so that a tile is still worth the calls of a kernel


def is_lazy(array: Any) -> bool:
    return isinstance(array, da.Array)


def holds_sparse(array: Any) -> bool:
    return chunks.is_sparse(meta_of(array))


def as_lazy(array: Any, sizes: Any = None, *, whole_axis: int | None = None) -> da.Array:
    """Return a Dask array with the given chunk sizes. Unlike ``from_array``, it copies nothing."""
    if is_lazy(array):
        return array if sizes is None else array.rechunk(sizes)
    if sizes is None and chunks.is_sparse(array):
        side = int(_SPARSE_PANEL ** (1 / max(array.ndim - 1, 1)))
        sizes = [-1 if axis == whole_axis else side for axis in range(array.ndim)]
    elif sizes is None:
        sizes = [-1 if axis == whole_axis else "auto" for axis in range(array.ndim)]
    sizes = normalize_chunks(tuple(sizes), array.shape, CHUNK_BYTES // 2, array.dtype)
    name = f"dcur-array-{uuid.uuid4().hex}"
    keys = itertools.product([name], *(range(len(along)) for along in sizes))
    parts = (chunks.cut(array, where) for where in slices_from_chunks(sizes))
    return da.Array(dict(zip(keys, parts, strict=True)), name, sizes, meta=meta_like(array))


def lazy_array(source: Any, sizes: Any, meta: Any) -> da.Array:
    """Return an array whose tasks call ``source[index]``. ``meta`` is an empty chunk."""
    # A name hashed from the path would hand out stale chunks once the file is rewritten.
    name = f"open-{uuid.uuid4().hex}"
    # With fancy=False, Dask would stop pushing even plain slices down to the source.
    return da.from_array(source, chunks=sizes, name=name, meta=meta, asarray=False)


def as_coo_chunks(array: da.Array) -> da.Array:
    """Convert SciPy's sparse chunks to pydata's, which xarray can label."""
    return array.map_blocks(chunks.to_coo, meta=meta_like(array))


def meta_like(array: Any, dtype: DTypeLike | None = None) -> Any:
    """Return an empty chunk of the array's kind, and by default of its dtype."""
    dtype = array.dtype if dtype is None else dtype
    shape = (0,) * array.ndim
    if holds_sparse(array):
        return chunks.coo([np.zeros(0, np.intp)] * array.ndim, np.zeros(0, dtype), shape)
    return np.zeros(shape, dtype)


def _dense_meta(ndim: int, dtype: DTypeLike) -> Array:
    return np.zeros((0,) * ndim, dtype)


def take_slabs(array: Any, positions: Indices, axis: int) -> Any:
    """Take the slabs at ascending ``positions``. Other chunks of a lazy array stay unread."""
    if not is_lazy(array):
        return chunks.take(array, positions, axis)
    edges = np.cumsum((0, *array.chunks[axis]))
    owners = np.searchsorted(edges, positions, "right") - 1
    numbers, counts = np.unique(owners, return_counts=True)
    if len(numbers) < array.numblocks[axis]:
        array = array.blocks[(slice(None),) * axis + (numbers.tolist(),)]
    local = da.from_array(positions - edges[owners], chunks=(tuple(counts.tolist()),))
    index = tuple(range(array.ndim))
    meta = meta_like(array)
    taken = da.blockwise(
        chunks.take,
        *(index, array, index, local, (axis,), axis, None),
        adjust_chunks={axis: local.chunks[0]},
        align_arrays=False,
        meta=meta,
    )
    return with_whole_axis(taken, axis) if holds_sparse(array) else taken


def _replaced(items: Sequence[Any], axis: int, item: Any) -> tuple[Any, ...]:
    return (*items[:axis], item, *items[axis + 1 :])


def mode_product(
    tensor: Any, matrix: Array, axis: int, dtype: DTypeLike, *, precise: bool = True
) -> da.Array:
    """Multiply each fiber along ``axis``, of length k, by ``matrix``, of shape (k, n).

    The result has ``dtype``. Unless ``precise``, so has the arithmetic.
    """
    dtype = np.dtype(dtype)
    count, length = matrix.shape
    tensor = as_lazy(tensor, whole_axis=axis)
    if not holds_sparse(tensor):
        tensor = tensor.rechunk({axis: -1})
        # A chunk of the product should hold a good many slabs without growing large.
        most = CHUNK_BYTES // (dtype.itemsize * max(count, min(length, _SLABS_IN_A_CHUNK)))
        tensor = tensor.rechunk(_smaller_panels(tensor.chunks, axis, most))
    fibers = math.prod(tensor.chunksize) // tensor.chunksize[axis]
    step = max(1, CHUNK_BYTES // (fibers * dtype.itemsize))
    weights = as_lazy(matrix.astype(double(dtype) if precise else dtype), (-1, step))
    index = tuple(range(tensor.ndim))
    return da.blockwise(
        _multiply,
        *(_replaced(index, axis, EXTRA_AXIS), tensor, index, weights, (axis, EXTRA_AXIS)),
        *(axis, None, dtype, None),
        align_arrays=False,
        meta=_dense_meta(tensor.ndim, dtype),
    )


def product_beside(tensor: da.Array, matrix: Array, axis: int, like: da.Array) -> da.Array:
    """Return a `mode_product` in the chunks of ``like``, each made only after that chunk is."""
    dtype = np.result_type(tensor.dtype, matrix)
    weights = as_lazy(matrix.astype(dtype), (-1, like.chunks[axis]))
    index = tuple(range(tensor.ndim))
    return da.blockwise(
        _multiply,
        *(index, in_panels_of(like, tensor, axis), _replaced(index, axis, EXTRA_AXIS)),
        *(weights, (EXTRA_AXIS, axis), axis, None, dtype, None, like, index),
        align_arrays=False,
        meta=_dense_meta(tensor.ndim, dtype),
    )


def in_panels_of(array: da.Array, tensor: Any, axis: int) -> da.Array:
    """Return a tensor over the array's fibers, with one chunk for each of the array's panels."""
    return as_lazy(tensor, _replaced(array.chunks, axis, -1))


def _smaller_panels(sizes: Sequence[Sequence[int]], axis: int, most: int) -> tuple[Any, ...]:
    """Split chunks, outermost axes first, until none has more than ``most`` fibers."""
    split = [tuple(along) for along in sizes]
    others = [other for other in range(len(sizes)) if other != axis]
    for other in others:
        rest = math.prod(max(split[a]) for a in others if a != other)
        split[other] = _shortened(split[other], most // rest)
    return tuple(split)


def _shortened(lengths: Sequence[int], most: int) -> tuple[int, ...]:
    """Return the lengths of chunks along one axis, with those over ``most`` split."""
    parts = [normalize_chunks(max(most, 1), (length,))[0] for length in lengths]
    return tuple(itertools.chain.from_iterable(parts))


def _multiply(
    parts: list[Any], weights: list[Array], axis: int, dtype: DTypeLike, *awaited: Any
) -> Array:
    chunk = chunks.join(parts, axis)
    fibers = chunks.unfold_along(chunk, axis)
    return chunks.fold_along(expanded(fibers, weights[0], dtype), chunk.shape, axis)


def norms(array: Any, axis: int, *, of_slabs: bool) -> da.Array:
    """Return the norms of the slabs or the fibers along ``axis``. NaNs are skipped.

    One that is NaN throughout has the norm NaN.
    """
    array = as_lazy(array, whole_axis=axis)
    over = tuple(a for a in range(array.ndim) if (a != axis) == of_slabs)
    sizes = tuple((1,) * len(c) if a in over else c for a, c in enumerate(array.chunks))
    meta = _dense_meta(array.ndim, float)
    parts = array.map_blocks(_chunk_norms, over, chunks=sizes, meta=meta)
    total = da.reduction(parts, _add_norms, _add_norms, over, keepdims=True, dtype=float, meta=meta)
    return total.squeeze(over)


def _chunk_norms(chunk: Any, over: tuple[int, ...]) -> Array:
    raw = chunks.unfold(chunk, [a for a in range(chunk.ndim) if a not in over], over)
    values = cleaned(raw)
    peak = np.abs(stored(values)).max(initial=0)
    unit = peak if 0 < peak < np.inf else 1.0
    stored(values)[...] /= unit
    lengths = np.sqrt(row_energies(values)) * unit
    if raw.dtype.kind in "fc":
        lengths[nan_flags(raw).sum(axis=1) == raw.shape[1]] = np.nan
    return lengths.reshape([1 if a in over else n for a, n in enumerate(chunk.shape)])


def _add_norms(parts: Array, axis: tuple[int, ...], keepdims: bool) -> Array:
    total = np.where(np.isnan(parts), 0, parts)
    for along in axis:
        total = np.hypot.reduce(total, axis=along, keepdims=True)
    total = np.where(np.isnan(parts).all(axis=axis, keepdims=True), np.nan, total)
    return total if keepdims else total.squeeze(axis)


def sum_over_pieces(
    array: Any,
    axis: int,
    term: Kernel,
    finish: Callable[[Array], Array],
    widths: tuple[int, int],
    dtype: DTypeLike,
    *,
    may_reread: bool = False,
) -> da.Array:
    """Replace each fiber along ``axis`` by ``finish(Σ term(piece, its rows, its columns))``.

    Both functions take and give one row per fiber; ``widths`` are the lengths of their rows.
    With ``may_reread``, fibers that are too long to hold get a read of their own, a run of chunks
    at a time, which nothing else that is made of the array shares.
    """
    array = as_lazy(array, whole_axis=axis)
    sizes = array.chunks if holds_sparse(array) else _pieces_for_sums(array, axis, widths)
    if len(sizes[axis]) == 1:  # no wide term has to leave its tile
        term = partial(_finished_in_tiles, term, finish, widths[0])
        whole = _terms(array.rechunk(sizes), axis, term, widths[1], dtype)
        return da.moveaxis(whole.squeeze(axis), -1, axis)
    term = partial(_finished_in_tiles, term, np.asarray, widths[0])
    if may_reread and (source := Rereader.if_needed(array, axis)):
        total = _running_sum(source, sizes, term, widths[0]).squeeze(axis)
    else:
        terms = _terms(array.rechunk(sizes), axis, term, widths[0], double(array.dtype))
        total = terms.sum(axis=axis, split_every=2)  # the terms are large, so few should wait
    sizes = (*total.chunks[:-1], (widths[1],))
    meta = _dense_meta(array.ndim, dtype)
    return da.moveaxis(total.map_blocks(_finish, finish, chunks=sizes, meta=meta), -1, axis)


def _terms(
    array: da.Array, axis: int, term: Kernel, width: int, dtype: DTypeLike, start: int = 0
) -> da.Array:
    """Return each chunk's term, along an extra last axis. The first column has number ``start``."""
    index = tuple(range(array.ndim))
    positions = [(da.arange(array.shape[a], chunks=(array.chunks[a],)), (a,)) for a in index]
    return da.blockwise(
        partial(_term, term, axis, array.shape, start),
        *((*index, EXTRA_AXIS), array, index, *itertools.chain(*positions)),
        new_axes={EXTRA_AXIS: width},
        adjust_chunks={axis: 1},
        align_arrays=False,
        meta=_dense_meta(array.ndim + 1, dtype),
    )


def _running_sum(source: Rereader, sizes: Sequence[Any], term: Kernel, width: int) -> da.Array:
    """Add up the `_terms` of chunks of these sizes, reading each run when earlier ones are done."""
    axis = source.axis
    edges = np.cumsum((0, *sizes[axis]))
    numbers = np.searchsorted(np.cumsum((0, *source.array.chunks[axis])), edges).tolist()
    runs_at_once = math.ceil(_READS_PER_THREAD * thread_count() / max(numbers[1], 1))
    totals: list[da.Array] = []
    for at, run in enumerate(itertools.pairwise(numbers)):
        after = [totals[at - runs_at_once]] if at >= runs_at_once else []
        piece = source.read(after, slice(*run)).rechunk(_replaced(sizes, axis, -1))
        terms = _terms(piece, axis, term, width, double(piece.dtype), int(edges[at]))
        totals.append(totals[-1] + terms if totals else terms)
    return totals[-1]


def _pieces_for_sums(array: da.Array, axis: int, widths: tuple[int, int]) -> tuple[Any, ...]:
    """Return chunks whose terms are small, and if possible smaller than the chunks themselves.

    Pieces that are shorter than a term are joined into runs, as far as a run fits in memory.
    """
    lengths = array.chunks[axis]
    chunk_bytes = math.prod(array.chunksize) * array.dtype.itemsize
    if widths[0] > max(lengths):
        wanted = math.ceil(_RUN_PER_TERM * widths[0] / max(lengths))
        count = max(min(wanted, size_setting("blocks.largest") // max(chunk_bytes, 1)), 1)
        lengths = tuple(sum(lengths[at : at + count]) for at in range(0, len(lengths), count))
    sizes = _replaced(array.chunks, axis, lengths)
    most = CHUNK_BYTES // (8 * widths[len(lengths) == 1])
    if lengths != array.chunks[axis]:
        most = min(most, _JOINED_BYTES // (max(lengths) * array.dtype.itemsize))
    return _smaller_panels(sizes, axis, most)


def _finished_in_tiles(
    term: Kernel,
    finish: Callable[[Array], Array],
    width: int,
    fibers: Matrix,
    rows: Indices,
    columns: Indices,
) -> Array:
    """Return ``finish(term(...))`` of some fibers, a tile at a time if they are dense."""
    step = max(_TILE_ENTRIES // max(width, len(columns), 1), _LEAST_TILE_FIBERS)
    if not isinstance(fibers, np.ndarray) or len(rows) <= step:
        return finish(term(fibers, rows, columns))
    parts = [finish(term(fibers[run], rows[run], columns)) for run in slices(len(rows), step)]
    return np.concatenate(parts)


def map_whole_fibers(array: Any, axis: int, kernel: Kernel, width: int, dtype: DTypeLike) -> Any:
    """Replace each fiber by ``width`` values from a kernel that has to see it whole."""
    finish = np.real if np.dtype(dtype).kind != "c" else np.asarray
    return sum_over_pieces(
        with_whole_axis(array, axis), axis, kernel, finish, (width, width), dtype
    )


def with_whole_axis(array: Any, axis: int) -> da.Array:
    """Return a lazy array whose chunks span ``axis``."""
    array = as_lazy(array, whole_axis=axis)
    if not holds_sparse(array) or array.numblocks[axis] == 1:
        return array.rechunk({axis: -1})
    index = tuple(range(array.ndim))
    lengths = {EXTRA_AXIS: array.shape[axis]}
    whole = _replaced(index, axis, EXTRA_AXIS)
    meta = meta_like(array)
    return da.blockwise(chunks.join, whole, array, index, axis, None, new_axes=lengths, meta=meta)


def with_short_chunks(array: da.Array, axis: int, most: int) -> da.Array:
    """Split the chunks that are longer than ``most`` along ``axis``."""
    return array.rechunk({axis: _shortened(array.chunks[axis], most)})


def densified(array: Any, axis: int) -> da.Array:
    """Return a lazy array with dense chunks that span ``axis``, which has to be short."""
    array = with_whole_axis(array, axis)
    if not holds_sparse(array):
        return array
    return array.map_blocks(_densify, axis, meta=_dense_meta(array.ndim, array.dtype))


def _densify(chunk: Any, axis: int) -> Array:
    return chunks.fold_along(dense(chunks.unfold_along(chunk, axis)), chunk.shape, axis)


def _term(
    term: Kernel, axis: int, shape: tuple[int, ...], start: int, chunk: Any, *positions: Indices
) -> Array:
    others = [other for other in range(len(shape)) if other != axis]
    rows = np.ravel_multi_index(np.ix_(*(positions[a] for a in others)), [shape[a] for a in others])
    values = term(chunks.unfold_along(chunk, axis), rows.ravel(), start + positions[axis])
    return values.reshape(*_replaced(chunk.shape, axis, 1), values.shape[1])


def _finish(total: Array, finish: Callable[[Array], Array]) -> Array:
    values = finish(total.reshape(-1, total.shape[-1]))
    return values.reshape(*total.shape[:-1], values.shape[1])


def elementwise(function: Callable[..., Array], *arrays: Any) -> da.Array:
    """Apply a real function of single entries to arrays that broadcast. At least one is lazy."""
    return elemwise(function, *arrays, dtype=float)


def fill_gaps(array: Any, approximation: da.Array) -> da.Array:
    """Return the approximation where the array is NaN, and the array elsewhere."""
    array = as_lazy(array)
    dtype = array.dtype if array.dtype.kind in "fc" else approximation.dtype
    meta = _dense_meta(array.ndim, dtype)
    if np.can_cast(approximation.dtype, dtype, "same_kind"):
        approximation = approximation.astype(dtype)  # first, so that less has to be moved
    return da.map_blocks(_fill, array, approximation.rechunk(array.chunks), dtype, meta=meta)


def _fill(chunk: Any, approximation: Array, wanted: DTypeLike) -> Array:
    chunk = chunks.as_numpy(chunk)
    return np.where(np.isnan(chunk), approximation, chunk).astype(wanted, copy=False)
