"""The exact error of an approximation, in one pass: in all, or slab by slab."""

from typing import Any

import dask.array as da
import numpy as np

from dcur.engine import chunks
from dcur.engine.execute import compute_chunks
from dcur.engine.lazy import EXTRA_AXIS, as_lazy, is_lazy, mode_product, norms
from dcur.errors import InputError
from dcur.linalg.corrected import Sparse
from dcur.linalg.estimate import UNCOVERED
from dcur.linalg.factor import GRAM_RESOLUTION, gram
from dcur.linalg.matrices import (
    Array,
    Explicit,
    dense,
    double,
    energy,
    is_scipy,
    safe_row_norms,
    tiles,
)

_SMALLEST = 1e-200  # an energy under this may have lost terms to underflow


def product_norms(data: Any, slabs: Any, weights: Array, axis: int) -> Array:
    """Return ‖data − slabs ×_axis weights‖ and ‖data‖, over the values that the data has."""
    local = not (is_lazy(data) or is_lazy(slabs))
    data = as_lazy(data, whole_axis=axis)
    slabs = as_lazy(slabs, (*data.chunks[:axis], -1, *data.chunks[axis + 1 :]))
    index = tuple(range(data.ndim))
    slab_index = (*index[:axis], EXTRA_AXIS, *index[axis + 1 :])
    operands = (slabs, slab_index, as_lazy(weights, (-1, data.chunks[axis])), (EXTRA_AXIS, axis))
    return _total_norms(_chunk_product_norms, data, (*operands, axis, None), local)


def array_error(data: Any, approximation: Any) -> float:
    """Return ‖data − approximation‖ / ‖data‖, over the values that the data has."""
    return relative_error(array_norms(data, approximation))


def array_norms(data: Any, approximation: Any) -> Array:
    """Return ‖data − approximation‖ and ‖data‖, over the values that the data has."""
    data = as_lazy(data)
    operands = (as_lazy(approximation, data.chunks), tuple(range(data.ndim)))
    return _total_norms(_array_norms, data, operands, local=False)


def relative_error(norms: Array) -> float:
    """Return the ratio of the norm of the error to that of the data, which ``norms`` holds."""
    missed, whole = norms
    if not np.isfinite(missed + whole):
        raise InputError(UNCOVERED)
    return float(missed / whole) if whole else (np.inf if missed else 0.0)


def _total_norms(kernel: Any, data: da.Array, operands: tuple[Any, ...], local: bool) -> Array:
    index = tuple(range(data.ndim))
    meta = np.zeros((0,) * data.ndim, object)
    pairs = da.blockwise(kernel, index, data, index, *operands, align_arrays=False, meta=meta)
    return np.hypot.reduce(compute_chunks(pairs, "measuring the error", local=local))


def _norms(data: Array, approximation: Array) -> Array:
    """Return the norm of the difference and that of the data, without overflow."""
    data = data.astype(double(data.dtype), copy=False)
    with np.errstate(all="ignore"):
        # Most tiles have no gaps, and squares that neither overflow nor underflow.
        if _SMALLEST < (whole := energy(data)) < np.inf:
            missed = energy(data - approximation)
            if _SMALLEST < missed < np.inf:
                return np.sqrt([missed, whole])
        present = ~np.isnan(data)
        data = data[present]
        return safe_row_norms(np.array([data - approximation[present], data]))


def _array_norms(data: Any, approximation: Array) -> Array:
    fibers, others = (chunks.unfold_along(part, data.ndim - 1) for part in (data, approximation))
    parts = [_norms(dense(fibers[t]), dense(others[t])) for t in tiles(fibers.shape, 1)]
    return np.hypot.reduce([np.zeros(2), *parts])


def _chunk_product_norms(data: Any, slabs: list[Any], weights: list[Array], axis: int) -> Array:
    fibers = chunks.unfold_along(data, axis)
    known = chunks.unfold_along(slabs[0], axis)
    if is_scipy(fibers) and (norms := _sparse_norms(fibers, known, weights[0])) is not None:
        return norms
    parts = [_norms(dense(fibers[t]), known[t] @ weights[0]) for t in tiles(fibers.shape, 4)]
    return np.hypot.reduce([np.zeros(2), *parts])


def _sparse_norms(fibers: Sparse, known: Explicit, weights: Array) -> Array | None:
    """Return `_norms` by expanding the square, in time linear in the non-zeros; None if unsafe."""
    fibers = fibers.astype(double(fibers.dtype))
    with np.errstate(all="ignore"):
        whole = energy(fibers)
        products = gram(known)
        cross = np.vdot(dense(known.conj().T @ fibers), weights).real
        missed = whole - 2 * cross + np.vdot(weights, products @ weights).real
        rounding = whole + products.diagonal().real @ (np.abs(weights) ** 2).sum(axis=1)
    if not fibers.nnz and not rounding:
        return np.zeros(2)
    return np.sqrt([missed, whole]) if missed > max(GRAM_RESOLUTION * rounding, _SMALLEST) else None


def dense_slab_norms(array: Any, slabs: Any, weights: Array, axis: int, local: bool) -> Array:
    """Return two rows: each slab's distance from slabs ×_axis weights, and its norm.

    Both are NaN for a slab that is missing.
    """
    dtype = np.result_type(array.dtype, slabs.dtype, np.float32)
    rebuilt = mode_product(slabs, weights, axis, dtype)
    array = as_lazy(array, None if is_lazy(array) else rebuilt.chunks)
    # Side by side, so that one read of each chunk serves both norms.
    both = norms(np.concatenate([array - rebuilt, array], axis), axis, of_slabs=True)
    return np.concatenate(compute_chunks(both, "measuring the error", local=local)).reshape(2, -1)
