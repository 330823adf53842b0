"""Take any data at the chosen slabs or fibers, with its own labels."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dcur.engine import function, lazy
from dcur.errors import InputError
from dcur.labels import georeference
from dcur.labels.frame import Frame, has_default_dims
from dcur.labels.inputs import as_labelled, is_labelled
from dcur.linalg.matrices import Indices
from dcur.models import readings


def slabs_of(data: Any, frame: Frame, axis: int, positions: Indices) -> Any:
    """Return the slabs of ``data`` that have the labels of the frame's at ``positions``."""
    dim = frame.dims[axis]
    if isinstance(data, xr.Dataset) and dim in data.dims:
        along = {name: a for name, a in data.data_vars.items() if dim in a.dims}
        each = {name: slabs_of(a, frame, axis, positions) for name, a in along.items()}
        return data.drop_dims([dim]).assign(each)
    array = _named(data, frame, [dim])
    at = readings.locate(array, frame, {dim: positions})[dim]
    order = np.argsort(at)
    values = function.take_slabs(array.data, at[order], array.get_axis_num(dim))
    own = Frame.of(array)
    coords = own.coords.isel({dim: at[order]}, missing_dims="ignore")
    picked = replace(own, shape=values.shape, coords=coords).label(values)
    picked = picked if (np.diff(at) > 0).all() else picked.isel({dim: np.argsort(order)})
    picked.attrs = {**picked.attrs, **georeference.attrs_of_bands(array, dim, at)}
    return picked


def fibers_of(
    data: Any, frame: Frame, axis: int, positions: Mapping[Hashable, Indices]
) -> xr.DataArray:
    """Return the fibers of ``data`` that have the labels of the frame's at paired ``positions``."""
    array = _named(data, frame, list(positions))
    picks = {dim: ("fiber", at) for dim, at in readings.locate(array, frame, positions).items()}
    dims = ["fiber", *(dim for dim in array.dims if dim not in picks)]
    if lazy.holds_sparse(array.data):
        values = readings.at_fibers(array.drop_attrs(deep=False), frame, axis, positions).data
    else:
        index = {dim: xr.Variable(*pick) for dim, pick in picks.items()}
        values = array.variable.isel(index).transpose(*dims).data
    return Frame.of(array).label(values, dims, picks)


def _named(data: Any, frame: Frame, needed: list[Hashable]) -> xr.DataArray:
    """Return the data, with the fit's names for its dimensions if it has none of its own."""
    array = as_labelled(data, least_order=1)
    is_plain = has_default_dims(array.dims) or has_default_dims(frame.dims)
    if is_labelled(data) and set(needed) <= set(array.dims):
        return array
    if is_plain and array.ndim in (len(frame.dims), len(needed)):
        return readings.renamed(array, needed if array.ndim == len(needed) else frame.dims)
    raise InputError(
        f"The data has dimensions {array.dims}, and the picks lie along "
        f"{', '.join(map(repr, needed))}. Rename them, or pass a plain array like the fitted one."
    )
