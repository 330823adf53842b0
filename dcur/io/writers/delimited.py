"""CSV in UTF-8, which a spreadsheet can open without running anything. A gap is an empty cell."""

import os
import re
from typing import IO, Any

import pandas as pd

from dcur.io.writers.output import Output
from dcur.io.writers.table import OutputTable

# A plain negative number is no formula, and has to stay a number for the next reader.
_FORMULA = re.compile(r"(?!-\d+(\.\d*)?([eE][+-]?\d+)?\Z)\s*[=+@-]")


def write(output: Output) -> None:
    """Write the array as a table, a panel of rows at a time."""
    table = OutputTable(output)
    # Above a bare matrix, the positions of the columns would pass for a row of data.
    header = table.headings is not None or table.has_index
    with open(output.path, "w", encoding="utf-8", newline="") as file:
        for frame in table.frames():
            write_csv(frame, file, index=table.has_index, header=header)
            header = False


def write_csv(
    table: pd.DataFrame,
    target: str | os.PathLike[str] | IO[str],
    *,
    index: bool = True,
    header: bool = True,
) -> None:
    """Write a table in UTF-8, with an apostrophe before text that would start a formula."""
    table = table.copy(deep=False)
    for place, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufcmM":
            table.isetitem(place, table.iloc[:, place].astype(object).map(_escaped))
    table.index = _escaped_labels(table.index)
    table.columns = _escaped_labels(table.columns)
    # Only the characters of the line ending are sure to be quoted within a label.
    table.to_csv(target, index=index, header=header, lineterminator="\r\n", compression=None)


def _escaped_labels(labels: pd.Index) -> pd.Index:
    """Return an index with every label and name escaped that would start a formula."""
    names = [_escaped(name) for name in labels.names]
    if isinstance(labels, pd.MultiIndex):
        levels = [_escaped_labels(labels.get_level_values(n)) for n in range(labels.nlevels)]
        return pd.MultiIndex.from_arrays(levels, names=names)
    if labels.dtype.kind in "biufcmM":
        return labels.set_names(names)
    return pd.Index(list(map(_escaped, labels)), object, name=names[0], tupleize_cols=False)


def _escaped(item: Any) -> Any:
    return f"'{item}" if isinstance(item, str) and _FORMULA.match(item) else item
