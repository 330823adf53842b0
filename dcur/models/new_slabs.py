"""Any number of slabs over the fitted fibers: their check, their standardiser and their sums."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from dcur.engine import chunks, lazy
from dcur.errors import InputError
from dcur.labels.inputs import as_labelled, is_labelled
from dcur.linalg.matrices import Array, Indices, Matrix, dense, transposed
from dcur.models.readings import renamed
from dcur.standardize.blocks import MatrixStandardizer
from dcur.standardize.variable import VariableStandardizer

# From s new slabs, (s, m), their numbers, k fitted ones, (k, m), and the m fibers' numbers to a row
# for each new slab.
Kernel = Callable[[Matrix, Indices, Array, Indices], Array]

_MOST_TERMS = 2**22  # that a task holds
_OPTIONS = {"mean": "center", "scale": "scale"}  # the argument that gives each term
_NEUTRAL = {"mean": 0.0, "scale": 1.0, "weights": 1.0}


def as_slabs(own: VariableStandardizer, data: Any) -> xr.DataArray:
    """Return any number of slabs that match the fitted ones, with the fitted dimensions."""
    frame = own.frame
    array = as_labelled(data, least_order=1)
    if is_labelled(data) and set(array.dims) == set(frame.dims):
        array = array.transpose(*frame.dims)
    shape = list(frame.shape)
    if array.ndim == len(shape):
        shape[own.axis] = array.shape[own.axis]
    coords = frame.coords.drop_dims([frame.dims[own.axis]], errors="ignore")
    replace(frame, shape=tuple(shape), coords=coords).conform(data)
    return renamed(array, frame.dims)


def standardizer_for(
    own: VariableStandardizer, array: xr.DataArray, slab_statistics: Sequence[str]
) -> VariableStandardizer:
    """Return the fit's standardiser for the slabs of ``array``.

    A slab takes the mean of its group. Where each fitted slab had a statistic of its own, that is
    left unknown, and found from the new slab's values.
    """
    terms: dict[str, Any] = {}
    for name, term in own.terms():
        if name == "mean" and own.grouping is not None:
            others = tuple(axis for axis in range(array.ndim) if axis != own.axis)
            has_mean = ~np.isnan(np.asarray(term.values)).all(axis=others)
            terms[name] = replace(term, groups=own.grouping.codes(array, has_mean).values)
        elif name in slab_statistics:
            # A length of 1 would mean one statistic for all slabs, which no chunk finds by itself.
            shape = list(term.shape)
            shape[own.axis] = max(array.shape[own.axis], 2)
            terms[name] = replace(term, shape=tuple(shape), values=None)
        elif name in _OPTIONS and term.varies_by_slab:
            try:
                own.frame.conform(array)
            except InputError:
                raise InputError(
                    f"{_OPTIONS[name]} gave a value for each of the fitted slabs, and there is "
                    "none for these. Apply it to both sets of data yourself, and fit without it."
                ) from None
    return replace(own, **terms)


def by_slab(own: VariableStandardizer) -> MatrixStandardizer:
    """Return the map for a matrix with a row for each slab, under which slabs are compared.

    The weights of slabs are left out. Fibers that the fit never saw get neutral terms.
    """
    terms: dict[str, Any] = {}
    for name, term in own.terms():
        if name == "weights" and term.varies_by_slab:
            terms[name] = None
        elif term.values is not None:
            values = np.nan_to_num(np.asarray(term.values), nan=_NEUTRAL[name])
            terms[name] = replace(term, values=values)
    return replace(own, **terms).for_matrix().T


def sum_over_fibers(
    kernel: Kernel,
    values: Any,
    fitted: Any,
    axis: int,
    width: int,
    dtype: DTypeLike,
    standardizer: MatrixStandardizer,
) -> da.Array:
    """Return, lazily, the sum of the kernel over the chunks of ``values``: shape (slabs, width).

    ``fitted`` has a few slabs over the same fibers. The kernel applies the ``standardizer``.
    """
    index = tuple(range(values.ndim))
    others = tuple(other for other in index if other != axis)
    values = lazy.as_lazy(values, whole_axis=axis)
    if standardizer.unknown:
        values = _with_whole_slabs(values, axis)
    values = lazy.with_short_chunks(values, axis, _MOST_TERMS // width)
    sizes = tuple(-1 if own == axis else values.chunks[own] for own in index)
    fitted = lazy.densified(fitted, axis).rechunk(sizes)
    their_index = tuple(lazy.EXTRA_AXIS if own == axis else own for own in index)
    places = [(da.arange(values.shape[a], chunks=(values.chunks[a],)), (a,)) for a in index]
    terms = da.blockwise(
        partial(_of_chunk, kernel, axis, [values.shape[other] for other in others]),
        (*index, lazy.EXTRA_AXIS),
        *(values, index, fitted, their_index, *itertools.chain(*places)),
        adjust_chunks={**dict.fromkeys(others, 1), lazy.EXTRA_AXIS: width},
        align_arrays=False,
        meta=np.zeros((0,) * (values.ndim + 1), dtype),
    )
    return terms.sum(axis=others)


def _of_chunk(
    kernel: Kernel, axis: int, slab_shape: list[int], chunk: Any, fitted: Array, *places: Indices
) -> Array:
    """Return one chunk's term, with a length of 1 along each axis of a slab."""
    slabs = places[axis]
    grid = np.ix_(*places[:axis], *places[axis + 1 :])
    fibers = np.ravel_multi_index(grid, slab_shape).ravel()
    new = transposed(chunks.unfold_along(chunk, axis))
    term = kernel(new, slabs, dense(chunks.unfold_along(fitted, axis)).T, fibers)
    return term.reshape(*(len(slabs) if own == axis else 1 for own in range(chunk.ndim)), -1)


def _with_whole_slabs(values: da.Array, axis: int) -> da.Array:
    """Rechunk so that each chunk can find the statistics of its slabs."""
    if not lazy.holds_sparse(values):
        return values.rechunk(tuple("auto" if own == axis else -1 for own in range(values.ndim)))
    for other in range(values.ndim):
        if other != axis:
            values = lazy.with_whole_axis(values, other)
    return values
