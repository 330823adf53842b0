"""Parquet through pyarrow: numeric columns are read lazily by row group, labels at once."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from dcur.errors import require
from dcur.io.blocks import Blocks, Box, box_shape, check_read_size
from dcur.io.contents import FileContents, FileVariable, as_labels
from dcur.io.formats.tables.cell_kinds import IDENTIFIER
from dcur.io.formats.tables.layout import find_column
from dcur.io.formats.tables.long import LongTable, check_distinct
from dcur.io.formats.tables.wide import labelled_table
from dcur.io.location import Location
from dcur.io.options import ReadOptions, option

_LABEL_BYTES = 16  # the least memory that one cell of a column of labels takes
_SAMPLED_ROWS = 1000  # this many rows of a column of text are tried as numbers


@contextmanager
def _file(location: Location, **options: Any) -> Iterator[Any]:
    parquet = require("pyarrow.parquet", extra="io", purpose="Reading Parquet")
    with location.open() as file, parquet.ParquetFile(file, pre_buffer=False, **options) as table:
        yield table


def read(location: Location, options: ReadOptions) -> FileContents:
    """Open a Parquet file as a matrix, or as a long table if the options say so."""
    with _file(location) as table:
        if not table.metadata.num_rows:
            raise location.error("the table has no rows. Export it again.")
        names = table.schema_arrow.names
        if len(set(names)) < len(names):
            raise location.error("two columns have the same name. Rename one of them.")
        reader = _long if options.long else _wide
        return FileContents.single(reader(location, table, options))


def _numeric_dtype(field: Any) -> np.dtype | None:
    """Return the NumPy type of a column, or None if it does not hold numbers."""
    types = require("pyarrow.types", extra="io", purpose="Reading Parquet")
    if types.is_decimal(field.type) or types.is_null(field.type):
        return np.dtype(float)
    if (
        types.is_integer(field.type)
        or types.is_floating(field.type)
        or types.is_boolean(field.type)
    ):
        return np.dtype(field.type.to_pandas_dtype())
    return None


def _columns(location: Location, table: Any, names: Sequence[str]) -> list[Any]:
    """Read some columns whole, if they are within the size limit."""
    check_read_size(
        location, _LABEL_BYTES * table.metadata.num_rows * len(names), f"the columns {list(names)}"
    )
    if not names:
        return []
    groups = map(table.metadata.row_group, range(table.metadata.num_row_groups))
    parts = (group.column(place) for group in groups for place in range(group.num_columns))
    nbytes = sum(part.total_uncompressed_size for part in parts if part.path_in_schema in names)
    check_read_size(location, nbytes, f"the columns {list(names)}")
    # As a dictionary, a long label that many rows share is held once.
    with _file(location, read_dictionary=list(names)) as coded:
        columns = coded.read(columns=list(names), use_threads=False)
    return [columns[name] for name in names]


def _labels(column: Any) -> Any:
    """Return a column as labels: a NumPy array, or an index for periods and zoned times."""
    series = column.to_pandas()
    if isinstance(series.dtype, pd.DatetimeTZDtype | pd.PeriodDtype):
        return pd.Index(series.array)
    return as_labels(series.to_numpy())


def read_frame(location: Location) -> pd.DataFrame:
    """Read a small file whole, with the index that pandas recorded as its first columns."""
    with _file(location) as table:
        n_cells = table.metadata.num_rows * table.metadata.num_columns
        check_read_size(location, _LABEL_BYTES * n_cells, "the table")
        frame = table.read(use_threads=False).to_pandas()
    if frame.index.names == [None] and frame.index.equals(pd.RangeIndex(len(frame))):
        return frame
    return frame.reset_index(names=[name or "" for name in frame.index.names])


def _numbers(column: Any, dtype: np.dtype) -> np.ndarray:
    """Return a column as numbers, with NaN for nulls."""
    if column.null_count or dtype.kind == "f":
        column = column.cast("float32" if dtype == np.float32 else "float64", safe=False)
    return column.to_numpy()


def _long(location: Location, table: Any, options: ReadOptions) -> FileVariable:
    """Read the columns that ``long`` names, and pivot them."""
    schema = table.schema_arrow
    places = [find_column(location, schema.names, key, "long") for key in options.long or ()]
    check_distinct(places)
    names = [schema.names[place] for place in places]
    if (dtype := _numeric_dtype(schema.field(places[-1]))) is None:
        raise location.error(
            f"the column {names[-1]!r} is not numeric. Name the values last in {option('long')}."
        )
    *keys, values = _columns(location, table, names)
    labels = [_labels(key) for key in keys]
    entries = LongTable(location, names[:-1], labels, _numbers(values, dtype), "row {}".format)
    return entries.pivot(names[-1], options.absent)


def _wide(location: Location, table: Any, options: ReadOptions) -> FileVariable:
    """Return the numeric columns as a lazy matrix, whose rows the other columns label."""
    schema = table.schema_arrow
    written = (schema.pandas_metadata or {}).get("index_columns", [])
    index = _index_columns(location, schema.names, written, options)
    dtypes = {field.name: _numeric_dtype(field) for field in schema if field.name not in index}
    texts = [name for name, dtype in dtypes.items() if dtype is None]
    numeric = {name: dtype for name, dtype in dtypes.items() if dtype is not None}
    for name in texts:
        if schema.field(name).type.num_fields:
            raise location.error(f"the column {name!r} is nested. Flatten it into plain columns.")
    if not numeric:
        raise location.error("no column has a numeric type. Convert the values to numbers.")
    labels = []
    for name, column in zip(index + texts, _columns(location, table, index + texts), strict=True):
        values = _labels(column)
        if values.dtype == object:
            values = np.where(pd.isna(values), "", values)
        if name in texts:
            _check_not_numbers(location, name, values)
        labels.append(("" if name.startswith("__index_level_") else name, values))
    if options.index is None and written and isinstance(written[0], dict):
        numbers = _range_index(location, written[0], table.metadata.num_rows)
        if numbers is not None:
            labels.insert(0, (written[0]["name"] or "", numbers))
    return labelled_table(ParquetBlocks(location, table.metadata, numeric), labels, list(numeric))


def _index_columns(
    location: Location, names: list[str], written: list[Any], options: ReadOptions
) -> list[str]:
    """Return the columns that index the rows: those asked for, pandas' own, or a leading ID."""
    if options.index is not None:
        return [names[find_column(location, names, key, "index")] for key in options.index]
    index = [name for name in written if isinstance(name, str)]
    return index or [name for name in names[:1] if IDENTIFIER.fullmatch(name)]


def _range_index(location: Location, record: dict[str, Any], n_rows: int) -> np.ndarray | None:
    """Return the labels of a RangeIndex that pandas recorded, unless it only counts the rows."""
    positions = range(record["start"], record["stop"], record["step"])
    is_default = not record["name"] and (positions.start, positions.step) == (0, 1)
    if is_default or len(positions) != n_rows:
        return None
    check_read_size(location, 8 * len(positions), "the index")
    return np.arange(positions.start, positions.stop, positions.step)


def _check_not_numbers(location: Location, name: str, values: np.ndarray) -> None:
    """Refuse a column of text that is mostly decimal numbers.

    One stray word makes a writer store a whole column of measurements as text.
    """
    if values.dtype != object or not isinstance(values[0], str):
        return
    first = pd.Series(values[:_SAMPLED_ROWS])
    is_number = pd.to_numeric(first, errors="coerce").notna()
    if is_number.mean() > 0.5 and first[is_number].str.contains(".", regex=False).any():
        words = np.flatnonzero(pd.to_numeric(pd.Series(values), errors="coerce").isna())
        stray = f", and row {words[0]} is {values[words[0]]!r}" if len(words) else ""
        raise location.error(
            f"the column {name!r} holds numbers as text{stray}. Convert it, "
            f"or name it in {option('index')} if it holds labels."
        )


class ParquetBlocks(Blocks):
    """The numeric columns of a Parquet file as a matrix, read by row group and column."""

    def __init__(self, location: Location, metadata: Any, dtypes: dict[str, np.dtype]) -> None:
        groups = [metadata.row_group(place) for place in range(metadata.num_row_groups)]
        lengths = [group.num_rows for group in groups]
        dtype = np.result_type(*set(dtypes.values()))
        if dtype.kind != "f" and any(_may_have_nulls(group, dtypes) for group in groups):
            dtype = np.promote_types(dtype, np.float32)
        super().__init__(location, (sum(lengths), len(dtypes)), dtype, (max(lengths), 1), (1, 0))
        self.uneven_chunks[0] = tuple(length for length in lengths if length)
        self.edges = np.cumsum([0, *lengths])
        self.names = list(dtypes)

    def read(self, box: Box) -> np.ndarray:
        rows = box[0]
        names = self.names[box[1]]
        first = int(np.searchsorted(self.edges, rows.start, side="right")) - 1
        groups = list(range(first, int(np.searchsorted(self.edges, rows.stop))))
        with _file(self.location) as table:
            columns = table.read_row_groups(groups, columns=names, use_threads=False)
        values = np.empty(box_shape(box), self.dtype, order="F")
        columns = columns.slice(rows.start - self.edges[first], len(values))
        for place, name in enumerate(names):
            values[:, place] = _numbers(columns[name], self.dtype)
        return values


def _may_have_nulls(group: Any, names: dict[str, np.dtype]) -> bool:
    """Return whether a row group's statistics leave room for a null in the named columns."""
    columns = (group.column(place) for place in range(group.num_columns))
    counts = (column.statistics for column in columns if column.path_in_schema in names)
    return any(count is None or not count.has_null_count or count.null_count for count in counts)
