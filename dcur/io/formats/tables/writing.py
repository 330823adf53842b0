"""Tables as CSV that a spreadsheet can open without running anything in it."""

import os
import re
from typing import IO, Any

import pandas as pd

# A plain negative number is no formula, and has to stay a number for the next reader.
_FORMULA = re.compile(r"(?!-\d+(\.\d*)?([eE][+-]?\d+)?\Z)\s*[=+@-]")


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
