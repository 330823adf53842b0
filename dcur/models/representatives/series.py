"""The series of a record: one for each column of a table, or each fiber of each variable."""

import itertools
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcur.engine.streaming import as_dense, in_memory
from dcur.errors import InputError
from dcur.labels.frame import text
from dcur.linalg.matrices import Array
from dcur.models.representatives.periods import STEP, densified, each_variable
from dcur.standardize.terms import names_dimensions

RANGE = "range"


def arrays_of(data: Any) -> list[xr.DataArray]:
    """Return the variables of a Dataset, or an array alone."""
    return list(data.data_vars.values()) if isinstance(data, xr.Dataset) else [data]


def matrices_of(data: Any, leading: list[Hashable]) -> list[Any]:
    """Return each variable's dense values, lazy if they are, with the ``leading`` axes first."""
    return [as_dense(array.variable.transpose(*leading, ...).data) for array in arrays_of(data)]


def side_by_side(arrays: list[Array], n_leading: int) -> Array:
    """Join the variables along a last axis that runs over all m series."""
    return np.concatenate([own.reshape(*own.shape[:n_leading], -1) for own in arrays], axis=-1)


def series_names(data: Any, leading: list[Hashable]) -> pd.Index:
    """Name the m series: a column by its label, and else by its variable and its labels."""
    names: list[Any] = []
    for array in arrays_of(data):
        dims = [dim for dim in array.dims if dim not in leading]
        labels = [array.get_index(dim) for dim in dims]
        if isinstance(data, xr.DataArray) and len(dims) == 1:
            return labels[0].to_flat_index().rename("series")
        own = [] if array.name is None else [text(array.name)]
        for place in itertools.product(*labels):
            where = [f"{text(dim)}={text(label)}" for dim, label in zip(dims, place, strict=True)]
            names.append(" ".join([*own, *where]) or "value")
    return pd.Index(names, object, name="series")


def require_real(data: Any, what: str) -> None:
    """Refuse complex data, which has no order."""
    if any(array.dtype.kind == "c" for array in arrays_of(data)):
        raise InputError(f"{what} needs real data. Make the real and imaginary parts two series.")


def asks_for_range(scale: Any, data: Any) -> bool:
    """Tell whether ``scale`` asks for each series' range, and names nothing in the data."""
    return isinstance(scale, str) and scale == RANGE and RANGE not in {*data.dims, *data.coords}


def scale_of_series(
    data: Any, dim: Hashable, scale: Any, *, is_cut: bool, is_table: bool, has_own_center: bool
) -> Any:
    """Return ``scale`` as values, where it means a statistic over all steps of the uncut ``data``.

    A spread over the periods alone would leave out the cycle that they share. The columns of a
    table are its variables.
    """
    if asks_for_range(scale, data):
        require_real(data, 'scale="range"')
        values = densified(data).astype(float)
        return _computed(values.max(dim) - values.min(dim))
    if not is_cut or isinstance(scale, bool | np.bool_) or not names_dimensions(scale):
        return scale
    if scale is Ellipsis:
        if has_own_center:
            return scale
        if isinstance(data, xr.Dataset):
            return (data.var([dim]).mean() ** 0.5).compute()
        return data.std(dim).compute() if is_table else scale
    names = set(scale) if isinstance(scale, list | tuple | set) else {scale}
    number = list(data.dims).index(dim)
    is_over_dim = names - {STEP} in ({dim}, {number})
    return data.std(dim).compute() if is_over_dim else scale


def _computed(data: Any) -> Any:
    """Return labelled data in memory. Its variables share one read."""
    values = iter(in_memory([array.data for array in arrays_of(data)], "ranges"))
    return each_variable(lambda array: array.copy(data=next(values)), data)
