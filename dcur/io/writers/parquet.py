"""Parquet, a row group at a time, with the labels of the rows as pandas' index."""

from collections import Counter
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dcur.errors import InputError
from dcur.io.contents import type_of
from dcur.io.writers.output import Output
from dcur.io.writers.table import OutputTable

_TIMES = ("date", "datetime", "period")  # Parquet has types for these objects


def write(output: Output) -> None:
    """Write the array as a table, with one row group for each panel of rows."""
    table = OutputTable(_with_plain_labels(output))
    names = Counter([*table.headings_or_positions, *table.row_labels(0, 1)[1]])
    if repeated := [name for name, count in names.items() if count > 1]:
        raise InputError(
            f"Parquet cannot hold two columns named {repeated[0]!r}. Make the labels along "
            f"{table.column_dim!r} unique, or write another format."
        )
    with ExitStack() as stack:
        file = None
        for frame in table.frames():
            group = pa.Table.from_pandas(frame, preserve_index=table.has_index, nthreads=1)
            file = file or stack.enter_context(pq.ParquetWriter(output.path, group.schema))
            file.write_table(group)


def _with_plain_labels(output: Output) -> Output:
    """Turn objects other than times into text, so that every row group has the same types."""
    array = output.array
    for name, coord in output.array.coords.items():
        is_level = isinstance(array.indexes.get(name), pd.MultiIndex)
        if type_of(coord.variable) == np.dtype(object) and coord.ndim and not is_level:
            if pd.api.types.infer_dtype(coord.values.ravel(), skipna=False) in _TIMES:
                continue
            text = np.frompyfunc(str, 1, 1)(coord.values)
            array = array.assign_coords({name: (coord.dims, text)})
    return replace(output, array=array)
