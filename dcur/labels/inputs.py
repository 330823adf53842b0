"""Turn any supported input into a checked DataArray."""

import math
import numbers
import os
from collections.abc import Hashable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from dcur.engine import chunks, internals, lazy
from dcur.errors import InputError
from dcur.labels import anndata, tables
from dcur.labels.gaps import declared_markers, keeping_mask, with_gaps_as_nan
from dcur.settings import check_limit

_NUMERIC = "biufc"
_ARRAY_PROTOCOLS = ("__array__", "__array_interface__", "__array_struct__")
_FIBERS_PER_GRAPH_BYTE = 128  # a task takes about 1 kB, and 2**17 fibers of a sparse array


def as_labelled(
    data: Any, *, least_order: int = 2, name: str = "data", why_one: str = ""
) -> xr.DataArray:
    """Return a DataArray over a NumPy, pydata sparse or Dask array, with NaN for gaps.

    Lazy data stays lazy. ``why_one`` is added to the refusal of several variables.
    """
    if internals.plans_queries():
        raise InputError(
            "dcur does not work with Dask's experimental array query planning. Turn the setting "
            "array.query-planning off before importing Dask."
        )
    array = _wrap(data, name, why_one)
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
    if chunks.is_sparse(values):
        # Lazy chunks are checked as they are read. Dask's empty meta may have any fill value.
        chunks.check_fill_value(values, name)
    if lazy.holds_sparse(values):
        _check_sparse_shape(values, name)
    return with_gaps_as_nan(array)


def resolve_dim(array: xr.DataArray, dim: Hashable | None) -> int:
    """Return the axis that ``dim`` names or numbers, or that such a coordinate runs along.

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
    """Tell whether the data brings labels of its own."""
    has_index = isinstance(data, xr.DataArray | xr.Dataset | pd.Series)
    return has_index or tables.is_table(data) or anndata.is_anndata(data)


def is_pandas_like(data: Any) -> bool:
    """Tell whether the data is a Series or a table, whose axes have labels but often no names."""
    return isinstance(data, pd.Series) or tables.is_table(data)


def _wrap(data: Any, name: str, why_one: str) -> xr.DataArray:
    if isinstance(data, xr.DataArray):
        return data
    if isinstance(data, xr.Dataset):
        if len(data.data_vars) == 1:
            return next(iter(data.data_vars.values()))
        names = ", ".join(map(repr, data.data_vars))
        raise InputError(
            f"The {name} is a Dataset of {names}, and here it has to be one array{why_one}. "
            "Pass one variable: data[name], or --var NAME. Or join them with to_dataarray()."
        )
    if isinstance(data, str | os.PathLike):
        raise InputError(f"The {name} is a path, not an array. Pass dcur.open(path).")
    if tables.is_table(data):
        return tables.from_table(data)
    if anndata.is_anndata(data):
        values = _values(anndata.matrix_of(data, name), name)
        return xr.DataArray(
            xr.Variable(anndata.DIMS, values), anndata.coordinates_of(data), name="X"
        )
    if isinstance(data, pd.Series):
        return xr.DataArray(_with_numpy_dtype(data), attrs=tables.stated_unit(data))
    values = _values(data, name)
    dims = [f"dim_{axis}" for axis in range(values.ndim)]
    # xarray would name the array after its Dask key.
    return xr.DataArray(xr.Variable(dims, values, declared_markers(data)))


def _with_numpy_dtype(series: pd.Series) -> pd.Series:
    """Return nullable numbers, and categories that are numbers, as floats with NaN for gaps.

    Mapping a categorical column to numbers, such as a weight for each class, gives such categories.
    """
    dtype = series.dtype
    held = dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype
    if isinstance(dtype, np.dtype) or held.kind not in "iuf":
        return series
    return series.astype(float)


def _values(data: Any, name: str) -> Any:
    if lazy.is_lazy(data):
        _check_chunks(data, name)
        return lazy.as_coo_chunks(data) if sp.issparse(internals.meta_of(data)) else data
    if chunks.is_sparse(data):
        _check_sparse_shape(data, name)
        return chunks.to_coo(data)
    _check_is_array(data, name)
    if hasattr(data, "chunks") and hasattr(data, "dtype") and not hasattr(data, "__len__"):
        return da.from_zarr(data)
    try:
        return keeping_mask(data)
    except ValueError as error:
        raise InputError(f"The {name} is not a rectangular array: {error}") from None
    except TypeError as error:
        raise InputError(
            f"The {name} is of type {_type_name(data)}, which NumPy cannot convert: {error}"
        ) from None


def _check_is_array(data: Any, name: str) -> None:
    """Refuse other objects. NumPy would walk through anything with a length, for hours."""
    item = data
    for _ in range(64):
        if not isinstance(item, Sequence) or isinstance(item, str | bytes | memoryview) or not item:
            break
        item = item[0]
    is_entry = item is not data and (item is None or np.isscalar(item))
    is_plain = isinstance(item, Sequence | numbers.Number) and not isinstance(item, bytes)
    has_protocol = any(hasattr(item, protocol) for protocol in _ARRAY_PROTOCOLS)
    if is_entry or is_plain or (has_protocol and not anndata.is_anndata(item)) or _is_buffer(item):
        return
    if _type_name(data) == "dcur.Summary":
        raise InputError(
            f"The {name} is a summary, which only dcur.cur and dcur.cx take. Pass data."
        )
    holding = "" if item is data else f" and holds {_type_name(item)}"
    raise InputError(
        f"The {name} is of type {_type_name(data)}{holding}, which is not an array. Pass an array "
        "of NumPy, Dask, xarray or SciPy, a table of pandas, Polars or Arrow, or an AnnData; "
        "collect a lazy query first, and open a file with dcur.open."
    )


def _is_buffer(data: Any) -> bool:
    try:
        return not isinstance(data, bytes) and memoryview(data).ndim > 0
    except TypeError:
        return False


def _type_name(data: Any) -> str:
    package = type(data).__module__.partition(".")[0]
    return f"{package}.{type(data).__name__}".removeprefix("builtins.")


def _check_sparse_shape(array: Any, name: str) -> None:
    """Refuse a shape whose index alone is too large. A few entries may declare any shape."""
    shape = [int(length) for length in array.shape]
    what = f"The index of the sparse {name}, of shape {tuple(shape)},"
    fibers = math.prod(shape) // max([1, *shape])
    lines = 0 if lazy.is_lazy(array) else sum(shape)
    nbytes = 8 * lines + fibers // _FIBERS_PER_GRAPH_BYTE
    check_limit("factor", nbytes, what, "Drop its empty rows and columns")


def _check_chunks(array: da.Array, name: str) -> None:
    if any(math.isnan(length) for length in array.shape):
        raise InputError(
            f"The {name} has unknown chunk sizes. Call compute_chunk_sizes() on the Dask array."
        )
