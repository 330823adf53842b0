"""An array that comes with the data, such as a mean or weights, lined up with it."""

from collections.abc import Hashable
from typing import Any

import pandas as pd
import xarray as xr

from dcur.engine import chunks, lazy
from dcur.errors import InputError
from dcur.labels.frame import Frame, has_default_dims
from dcur.labels.inputs import as_labelled, is_labelled


def broadcastable(frame: Frame, axis: int, given: Any, name: str) -> Any:
    """Its values with an axis for each of the data's, of length 1 where it does not vary."""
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
    if is_labelled(given) and set(array.dims) <= set(frame.dims) and not _is_unnamed(given):
        dims = [dim for dim in frame.dims if dim in array.dims]
    elif has_default_dims(array.dims) or has_default_dims(frame.dims):
        array, dims = _matched_by_shape(frame, axis, array, what)
    else:
        raise InputError(
            f"The {what} has dimensions {array.dims}, and the data has {frame.dims}. Rename them, "
            "or reduce it over the others."
        )
    values = frame.conform(array, dims, what)
    if lazy.holds_sparse(values):
        values = (values if chunks.is_sparse(values) else values.compute()).todense()
    return values.reshape([n if dim in dims else 1 for dim, n in frame.sizes.items()])


def _is_unnamed(given: Any) -> bool:
    return isinstance(given, pd.Series) and given.index.name is None


def _matched_by_shape(
    frame: Frame, axis: int, array: xr.DataArray, what: str
) -> tuple[xr.DataArray, list[Hashable]]:
    dim, shape = frame.dims[axis], array.shape
    if array.ndim == len(frame.dims):
        spare = [own for own, n in array.sizes.items() if n == 1]
        dims = [d for d, own in zip(frame.dims, array.dims, strict=True) if own not in spare]
        return _named(array.squeeze(spare, drop=True), dims), dims
    sides = [[], [dim], [other for other in frame.dims if other != dim]]
    fitting = [side for side in sides if shape == tuple(frame.sizes[d] for d in side)]
    if len(fitting) == 2:  # a square matrix: only labels can tell
        own = array.dims[0]
        fitting = [side for side in fitting if not frame.differing_labels(side[0], array, own)]
    if len(fitting) != 1:
        raise InputError(
            f"The {what} has shape {shape}, which does not say where it goes in data of shape "
            f"{frame.shape}. Pass a DataArray, or give it an axis of length 1 for each dimension "
            "that it lacks."
        )
    return _named(array, fitting[0]), fitting[0]


def _named(array: xr.DataArray, dims: list[Hashable]) -> xr.DataArray:
    pairs = zip(dims, array.dims, strict=True)
    labels = {
        new: (new, array.indexes[old].to_flat_index()) for new, old in pairs if old in array.indexes
    }
    return xr.DataArray(array.data, labels, dims)
