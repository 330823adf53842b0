"""The exact relative error of an approximation, in one pass."""

from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse as sp

from dcur.engine import chunks
from dcur.engine.execute import compute_chunks
from dcur.engine.lazy import EXTRA_AXIS, as_lazy, is_lazy
from dcur.errors import InputError
from dcur.linalg.estimate import UNCOVERED
from dcur.linalg.factor import GRAM_RESOLUTION, gram
from dcur.linalg.matrices import (
    Array,
    Matrix,
    dense,
    double,
    energy,
    safe_row_norms,
    tiles,
)

_SMALLEST = 1e-200  # an energy under this may have lost terms to underflow


def product_error(data: Any, slabs: Any, weights: Array, axis: int) -> float:
    """‖data − slabs ×_axis weights‖ / ‖data‖ over the values that the data has."""
    local = not (is_lazy(data) or is_lazy(slabs))
    data = as_lazy(data, whole_axis=axis)
    slabs = as_lazy(slabs, (*data.chunks[:axis], -1, *data.chunks[axis + 1 :]))
    index = tuple(range(data.ndim))
    slab_index = (*index[:axis], EXTRA_AXIS, *index[axis + 1 :])
    operands = (slabs, slab_index, as_lazy(weights, (-1, data.chunks[axis])), (EXTRA_AXIS, axis))
    return _ratio(_product_norms, data, (*operands, axis, None), local)


def array_error(data: Any, approximation: Any) -> float:
    """‖data − approximation‖ / ‖data‖ over the values that the data has."""
    data = as_lazy(data)
    operands = (as_lazy(approximation, data.chunks), tuple(range(data.ndim)))
    return _ratio(_array_norms, data, operands, local=False)


def _ratio(kernel: Any, data: da.Array, operands: tuple[Any, ...], local: bool) -> float:
    index = tuple(range(data.ndim))
    meta = np.zeros((0,) * data.ndim, object)
    pairs = da.blockwise(kernel, index, data, index, *operands, align_arrays=False, meta=meta)
    missed, whole = np.hypot.reduce(compute_chunks(pairs, "measuring the error", local=local))
    if not np.isfinite(missed + whole):
        raise InputError(UNCOVERED)
    return float(missed / whole) if whole else (np.inf if missed else 0.0)


def _norms(data: Array, approximation: Array) -> Array:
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
    parts = [_norms(dense(fibers[t]), others[t]) for t in tiles(fibers.shape, 1)]
    return np.hypot.reduce([np.zeros(2), *parts])


def _product_norms(data: Any, slabs: list[Any], weights: list[Array], axis: int) -> Array:
    fibers, known = chunks.unfold_along(data, axis), chunks.unfold_along(slabs[0], axis)
    if sp.issparse(fibers) and (norms := _sparse_norms(fibers, known, weights[0])) is not None:
        return norms
    parts = [_norms(dense(fibers[t]), known[t] @ weights[0]) for t in tiles(fibers.shape, 4)]
    return np.hypot.reduce([np.zeros(2), *parts])


def _sparse_norms(fibers: Matrix, known: Matrix, weights: Array) -> Array | None:
    """By expanding the square, in time linear in the non-zeros; None where that is not safe."""
    fibers = fibers.astype(double(fibers.dtype))
    with np.errstate(all="ignore"):
        whole, products = energy(fibers), gram(known)
        cross = np.vdot(dense(known.conj().T @ fibers), weights).real
        missed = whole - 2 * cross + np.vdot(weights, products @ weights).real
        rounding = whole + products.diagonal().real @ (np.abs(weights) ** 2).sum(axis=1)
    if not fibers.nnz and not rounding:
        return np.zeros(2)
    return np.sqrt([missed, whole]) if missed > max(GRAM_RESOLUTION * rounding, _SMALLEST) else None
