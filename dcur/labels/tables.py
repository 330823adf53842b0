"""Turn the tables of pandas, Polars and Arrow into labelled matrices."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcur.engine import chunks
from dcur.errors import InputError
from dcur.labels.units import unit_of

_NUMERIC = "biufc"  # kinds of dtype
# These are known by their package and class, so that neither package has to be imported.
_FOREIGN = {("polars", "DataFrame"), ("pyarrow", "Table"), ("pyarrow", "RecordBatch")}


def is_table(data: Any) -> bool:
    """Return whether ``data`` is a table that `from_table` takes."""
    return isinstance(data, pd.DataFrame) or _library(data) is not None


def from_table(table: Any) -> xr.DataArray:
    """Return a table as a DataArray of rows × columns.

    Polars and Arrow have no index, so their leading columns of text or dates label the rows.
    """
    if isinstance(table, pd.DataFrame):
        return _from_pandas(table)
    frame = _polars_frame(table) if _library(table) == "polars" else _arrow_frame(table)
    labels = []
    for name, dtype in frame.dtypes.items():
        if dtype.kind in _NUMERIC:
            break
        labels.append(name)
    if labels:
        frame = frame.set_index(labels, append=not isinstance(frame.index, pd.RangeIndex))
    return _from_pandas(frame, "Put the columns of labels first")


def stated_unit(table: pd.DataFrame | pd.Series) -> dict[str, str]:
    """Return the attribute ``units`` alone, if pandas holds one."""
    unit = unit_of(table.attrs)
    return {"units": unit} if unit else {}


def _library(data: Any) -> str | None:
    """Return "polars" or "pyarrow" for a table of that package, and otherwise None."""
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(data).__mro__}
    return next((library for library, _ in kinds & _FOREIGN), None)


def _polars_frame(table: Any) -> pd.DataFrame:
    """Convert a Polars table to pandas, with floats for decimals and for booleans with gaps.

    Its own ``to_pandas`` would need pyarrow, and would give objects for those columns.
    """
    columns = {}
    for column in table.get_columns():
        is_boolean = column.dtype.to_python() in (bool, type(None))
        needs_float = column.dtype.is_decimal() or (is_boolean and column.null_count())
        columns[column.name] = (column.cast(float) if needs_float else column).to_numpy()
    return pd.DataFrame(columns, copy=False)


def _arrow_frame(table: Any) -> pd.DataFrame:
    """Convert an Arrow table to pandas, with floats for decimals and for booleans with gaps."""
    import pyarrow as pa

    table = pa.table(table)
    for place, column in enumerate(table.columns):
        is_boolean = pa.types.is_boolean(column.type) or pa.types.is_null(column.type)
        if pa.types.is_decimal(column.type) or (is_boolean and column.null_count):
            table = table.set_column(place, table.column_names[place], column.cast(pa.float64()))
    return table.to_pandas(date_as_object=False)


def _from_pandas(
    table: pd.DataFrame, remedy: str = "Move labels into the index with set_index"
) -> xr.DataArray:
    """Return a DataFrame as a DataArray. Refuse columns that are not numeric, with ``remedy``."""
    if text := [c for c, dtype in table.dtypes.items() if dtype.kind not in _NUMERIC]:
        raise InputError(
            f"These columns are not numeric: {', '.join(map(repr, text[:5]))}. {remedy}, "
            "and drop or convert the others."
        )
    row_dim = "dim_0" if table.index.name is None else str(table.index.name)
    column_dim = "dim_1" if table.columns.name is None else str(table.columns.name)
    if row_dim == column_dim:
        column_dim = f"{column_dim}_2"
    array = xr.DataArray(_matrix(table), dims=[row_dim, column_dim])
    array.attrs = stated_unit(table)
    array = _with_index(array, row_dim, table.index)
    return _with_index(array, column_dim, table.columns)


def _matrix(table: pd.DataFrame) -> Any:
    """Return the values of a numeric table, as a sparse matrix if all its columns are sparse."""
    dtypes = set(table.dtypes)
    if dtypes and all(isinstance(d, pd.SparseDtype) and d.fill_value == 0 for d in dtypes):
        return chunks.to_coo(table.sparse.to_coo())
    if all(isinstance(dtype, np.dtype) for dtype in dtypes):
        return table.to_numpy(np.result_type(*dtypes or [float]))
    return table.to_numpy(float, na_value=np.nan)


def _with_index(array: xr.DataArray, dim: str, index: pd.Index) -> xr.DataArray:
    """Label one dimension. Each level of a MultiIndex becomes a coordinate with a free name."""
    if not isinstance(index, pd.MultiIndex):
        return array.assign_coords({dim: (dim, index)})
    taken = {*array.dims, *array.coords}
    levels = [
        f"{dim}_level_{i}" if name is None else str(name) for i, name in enumerate(index.names)
    ]
    index = index.set_names([f"{name}_2" if name in taken else name for name in levels])
    return array.assign_coords(xr.Coordinates.from_pandas_multiindex(index, dim))
