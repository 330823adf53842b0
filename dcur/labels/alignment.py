"""Align an array that comes with the data, such as a mean or weights, with the data's axes."""

from collections.abc import Hashable
from typing import Any

import pandas as pd
import xarray as xr

from dcur.engine import chunks, lazy
from dcur.errors import InputError
from dcur.labels.frame import Frame, has_default_dims
from dcur.labels.inputs import as_labelled, is_labelled, is_pandas_like
from dcur.labels.times import comparable
from dcur.linalg.matrices import Indices


def broadcastable(frame: Frame, axis: int, given: Any, name: str) -> Any:
    """Return the values of ``given`` with all the data's axes, of length 1 where it is constant.

    ``given`` is an array or the name of a coordinate. It is matched by the names of its dimensions
    if it can be, and otherwise by its shape; a Series or a table is first tried by its labels.
    Labels that are the data's in another order are put in the data's order.
    ``axis`` is that of the slabs, and ``name`` is the option's, for messages.
    """
    what = f"{name} array"
    if isinstance(given, str):
        if given not in frame.coords.variables:
            known = ", ".join(map(repr, frame.coords.variables)) or "none"
            raise InputError(
                f"{name}={given!r} is not a coordinate of the data, which has {known}. Name one, "
                "or pass an array."
            )
        given = frame.coords[given]
    array = as_labelled(given, least_order=0, name=what)
    if is_pandas_like(given) and (aligned := _matched_by_labels(frame, array)) is not None:
        array = aligned
        dims = [dim for dim in frame.dims if dim in array.dims]
    elif is_labelled(given) and set(array.dims) <= set(frame.dims) and not _is_unnamed(given):
        dims = [dim for dim in frame.dims if dim in array.dims]
    elif has_default_dims(array.dims) or has_default_dims(frame.dims):
        array, dims = _matched_by_shape(frame, axis, array, what)
    else:
        raise InputError(
            f"The {what} has dimensions {array.dims}, and the data has {frame.dims}. Rename them, "
            "or reduce it over the others."
        )
    for dim in dims:
        if (order := _reordering(frame, dim, array, dim)) is not None:
            array = array.isel({dim: order})
    values = frame.conform(array, dims, what)
    if lazy.holds_sparse(values):
        values = (values if chunks.is_sparse(values) else values.compute()).todense()
    return values.reshape([n if dim in dims else 1 for dim, n in frame.sizes.items()])


def _reordering(frame: Frame, dim: Hashable, array: xr.DataArray, own: Hashable) -> Indices | None:
    """Return the positions along ``own`` of the data's labels, if only their order differs."""
    if array.sizes[own] != frame.sizes[dim]:
        return None
    if (differing := frame.differing_labels(dim, array, own)) is None:
        return None
    ours, theirs = differing
    if not (ours.is_unique and theirs.is_unique):
        return None
    at = theirs.get_indexer(ours)
    return at if (at >= 0).all() else None


def _is_unnamed(given: Any) -> bool:
    """Return whether ``given`` is a Series whose index does not name a dimension."""
    return isinstance(given, pd.Series) and given.index.name is None


def _matched_by_labels(frame: Frame, array: xr.DataArray) -> xr.DataArray | None:
    """Return a Series or table at the data's labels, if those say where each of its axes goes."""
    dims: list[Hashable] = []
    for own in array.dims:
        theirs = array.indexes[own]
        candidates = [own] if own in frame.dims and not has_default_dims([own]) else frame.dims
        found = {dim: _positions_in(theirs, frame, dim) for dim in candidates}
        fitting = [(dim, at) for dim, at in found.items() if at is not None]
        if len(fitting) != 1 or fitting[0][0] in dims:
            return None
        dim, at = fitting[0]
        dims.append(dim)
        array = array.isel({own: at})
    return xr.DataArray(array.data, dims=dims)


def _positions_in(theirs: pd.Index, frame: Frame, dim: Hashable) -> Indices | None:
    """Return where each of the data's labels along ``dim`` is among ``theirs``, if all are."""
    if isinstance(theirs, pd.RangeIndex) or (ours := frame.labels_like(dim, theirs)) is None:
        return None
    # Some numbers may be among many others by chance.
    if ours.dtype.kind in "iuf" and len(ours) != len(theirs) and theirs.name != dim:
        return None
    ours, theirs = comparable(ours, theirs)
    if not theirs.is_unique:
        return None
    at = theirs.get_indexer(ours)
    return at if (at >= 0).all() else None


def _matched_by_shape(
    frame: Frame, axis: int, array: xr.DataArray, what: str
) -> tuple[xr.DataArray, list[Hashable]]:
    """Give an array the data's names for its dimensions, and return it with those names.

    It must have an axis for each of the data's, or be a scalar, a value for each slab, or have the
    shape of one slab.
    """
    dim = frame.dims[axis]
    shape = array.shape
    if array.ndim == len(frame.dims):
        constant = [own for own, n in array.sizes.items() if n == 1]
        dims = [d for d, own in zip(frame.dims, array.dims, strict=True) if own not in constant]
        return _with_dims(array.squeeze(constant, drop=True), dims), dims
    choices = [[], [dim], [other for other in frame.dims if other != dim]]
    fitting = [dims for dims in choices if shape == tuple(frame.sizes[d] for d in dims)]
    if len(fitting) == 2:  # a square matrix: only labels can tell
        own = array.dims[0]
        fitting = [
            [other]
            for (other,) in fitting
            if not frame.differing_labels(other, array, own)
            or _reordering(frame, other, array, own) is not None
        ]
    if len(fitting) != 1:
        raise InputError(
            f"The {what} has shape {shape}, which does not say where it goes in data of shape "
            f"{frame.shape}. Pass a DataArray, or give it an axis of length 1 for each dimension "
            "that it lacks."
        )
    return _with_dims(array, fitting[0]), fitting[0]


def _with_dims(array: xr.DataArray, dims: list[Hashable]) -> xr.DataArray:
    """Return the array under new names for its dimensions, with only its index labels."""
    pairs = zip(dims, array.dims, strict=True)
    labels = {
        new: (new, array.indexes[old].to_flat_index()) for new, old in pairs if old in array.indexes
    }
    return xr.DataArray(array.data, labels, dims)
