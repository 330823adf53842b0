"""Tables of pandas, Polars and Arrow as labelled matrices."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcur.engine import chunks
from dcur.errors import InputError

_NUMERIC = "biufc"
_FOREIGN = {("polars", "DataFrame"), ("pyarrow", "Table"), ("pyarrow", "RecordBatch")}


def is_table(data: Any) -> bool:
    return isinstance(data, pd.DataFrame) or _library(data) is not None


def from_table(table: Any) -> xr.DataArray:
    """Polars and Arrow have no index, so their leading columns of text or dates label the rows."""
    if isinstance(table, pd.DataFrame):
        return _from_pandas(table)
    frame = _polars_frame(table) if _library(table) == "polars" else _arrow_frame(table)
    kinds = zip(frame.columns, frame.dtypes, strict=True)
    labels = [name for name, _ in itertools.takewhile(lambda c: c[1].kind not in _NUMERIC, kinds)]
    if labels:
        frame = frame.set_index(labels, append=not isinstance(frame.index, pd.RangeIndex))
    return _from_pandas(frame, "Put the columns of labels first")


def _library(data: Any) -> str | None:
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(data).__mro__}
    return next((library for library, _ in kinds & _FOREIGN), None)


def _polars_frame(table: Any) -> pd.DataFrame:
    """``to_pandas`` would need pyarrow, and gives objects for decimals and gappy booleans."""
    columns = {}
    for column in table.get_columns():
        kind = column.dtype.to_python()
        widens = column.dtype.is_decimal() or (kind in (bool, type(None)) and column.null_count())
        columns[column.name] = (column.cast(float) if widens else column).to_numpy()
    return pd.DataFrame(columns, copy=False)


def _arrow_frame(table: Any) -> pd.DataFrame:
    import pyarrow as pa

    table = pa.table(table)
    for place, column in enumerate(table.columns):
        is_truth = pa.types.is_boolean(column.type) or pa.types.is_null(column.type)
        if pa.types.is_decimal(column.type) or (is_truth and column.null_count):
            table = table.set_column(place, table.column_names[place], column.cast(pa.float64()))
    return table.to_pandas(date_as_object=False)


def _from_pandas(
    table: pd.DataFrame, remedy: str = "Move labels into the index with set_index"
) -> xr.DataArray:
    if text := [c for c, dtype in table.dtypes.items() if dtype.kind not in _NUMERIC]:
        raise InputError(
            f"These columns are not numeric: {', '.join(map(repr, text[:5]))}. {remedy}, "
            "and drop or convert the others."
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
