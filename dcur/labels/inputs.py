"""Any supported input as a checked DataArray."""

import math
import os
from collections.abc import Hashable
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from dcur.engine import chunks, internals, lazy
from dcur.errors import InputError

_NUMERIC = "biufc"


def as_labelled(data: Any, *, least_order: int = 2, name: str = "data") -> xr.DataArray:
    """A DataArray over a NumPy, pydata sparse or Dask array. No values are copied or read."""
    if internals.plans_queries():
        raise InputError(
            "dcur does not work with Dask's experimental array query planning. Turn the setting "
            "array.query-planning off before importing Dask."
        )
    array = _wrap(data, name)
    if not isinstance(array.dtype, np.dtype) or array.dtype.kind not in _NUMERIC:
        raise InputError(
            f"The {name} has dtype {array.dtype}, which is not numeric. Convert it to numbers "
            "first, for example with astype(float)."
        )
    if array.ndim < least_order:
        raise InputError(
            f"The {name} has shape {array.shape}; it needs at least {least_order} dimensions."
        )
    if 0 in array.shape:
        raise InputError(f"The {name} is empty: its shape is {array.shape}. Check the selection.")
    if len(set(array.dims)) < array.ndim:
        raise InputError(f"The {name} has dimensions {array.dims}; rename the repeated one.")
    variable = array.variable
    if variable.chunks is None and not (
        internals.is_in_memory(variable) or chunks.is_sparse(internals.held_values(variable))
    ):
        # Opened by xarray without chunks: touching the values would load them all.
        array = array.chunk("auto")
    values = array.data
    if lazy.is_lazy(values):
        _check_chunks(values, name)
    elif not chunks.is_sparse(values) and type(values) is not np.ndarray:
        array = array.copy(deep=False, data=np.asarray(values))
    fill = getattr(internals.meta_of(values), "fill_value", 0)
    if lazy.holds_sparse(values) and fill != 0:
        raise InputError(
            f"The sparse {name} has fill value {fill}, but entries that are not stored must be "
            "zero. Make it dense, or rebuild it with fill_value=0."
        )
    return array


def resolve_dim(array: xr.DataArray, dim: Hashable | None) -> int:
    """The axis that ``dim`` names or numbers, or that a coordinate of this name runs along.

    By default it is the one that the file's reader proposed, or else the last.
    """
    if dim is None:
        proposed = array.encoding.get("dcur_dim")
        return array.dims.index(proposed) if proposed in array.dims else array.ndim - 1
    is_number = isinstance(dim, int | np.integer) and not isinstance(dim, bool)
    if not isinstance(dim, bool) and isinstance(dim, Hashable) and dim in array.dims:
        return array.dims.index(dim)
    if isinstance(dim, str) and dim in array.coords and array[dim].ndim == 1:
        return array.dims.index(array[dim].dims[0])
    if is_number and -array.ndim <= dim < array.ndim:  # type: ignore[operator]
        return int(dim) % array.ndim  # type: ignore[call-overload]
    raise InputError(
        f"dim={dim!r} is not a dimension of the data. Use one of "
        f"{', '.join(map(repr, array.dims))}, or an axis number from 0 to {array.ndim - 1}."
    )


def is_labelled(data: Any) -> bool:
    return isinstance(data, xr.DataArray | xr.Dataset | pd.DataFrame | pd.Series)


def _wrap(data: Any, name: str) -> xr.DataArray:
    if isinstance(data, xr.DataArray):
        return data
    if isinstance(data, xr.Dataset):
        if len(data.data_vars) == 1:
            return next(iter(data.data_vars.values()))
        names = ", ".join(map(repr, data.data_vars))
        raise InputError(f"The {name} is a Dataset of {names}. Pass one variable: data[name].")
    if isinstance(data, str | os.PathLike):
        raise InputError(f"The {name} is a path, not an array. Pass dcur.open(path).")
    if isinstance(data, pd.DataFrame):
        return _from_table(data)
    if isinstance(data, pd.Series):
        return xr.DataArray(data)
    if lazy.is_lazy(data):
        _check_chunks(data, name)
        data = lazy.as_coo_chunks(data) if sp.issparse(internals.meta_of(data)) else data
    elif chunks.is_sparse(data):
        data = chunks.to_coo(data)
    elif hasattr(data, "chunks") and hasattr(data, "dtype") and not hasattr(data, "__len__"):
        data = da.from_zarr(data)
    elif not np.ma.isMaskedArray(data):
        try:
            data = np.asarray(data)
        except ValueError as error:
            raise InputError(f"The {name} is not a rectangular array: {error}") from None
    # xarray would name the array after its Dask key.
    return xr.DataArray(xr.Variable([f"dim_{axis}" for axis in range(data.ndim)], data))


def _check_chunks(array: da.Array, name: str) -> None:
    if any(math.isnan(length) for length in array.shape):
        raise InputError(
            f"The {name} has unknown chunk sizes. Call compute_chunk_sizes() on the Dask array."
        )


def _from_table(table: pd.DataFrame) -> xr.DataArray:
    if text := [c for c, dtype in table.dtypes.items() if dtype.kind not in _NUMERIC]:
        raise InputError(
            f"These columns are not numeric: {', '.join(map(repr, text[:5]))}. Move labels into "
            "the index with set_index, and drop or convert the others."
        )
    dtypes = set(table.dtypes)
    if dtypes and all(isinstance(d, pd.SparseDtype) and d.fill_value == 0 for d in dtypes):
        values = chunks.to_coo(table.sparse.to_coo())
    elif all(isinstance(dtype, np.dtype) for dtype in dtypes):
        values = table.to_numpy(np.result_type(*dtypes or [float]))
    else:
        values = table.to_numpy(float, na_value=np.nan)
    dims = [
        f"dim_{a}" if axis.name is None else str(axis.name) for a, axis in enumerate(table.axes)
    ]
    if dims[0] == dims[1]:
        dims[1] = f"{dims[1]}_2"
    array = xr.DataArray(values, dims=dims)
    for dim, index in zip(dims, table.axes, strict=True):
        if isinstance(index, pd.MultiIndex):
            taken = {*dims, *array.coords}
            levels = [
                f"{dim}_level_{i}" if n is None else str(n) for i, n in enumerate(index.names)
            ]
            index = index.set_names([f"{n}_2" if n in taken else n for n in levels])
            array = array.assign_coords(xr.Coordinates.from_pandas_multiindex(index, dim))
        else:
            array = array.assign_coords({dim: (dim, index)})
    return array
