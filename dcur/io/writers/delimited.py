"""CSV in UTF-8, which a spreadsheet can open without running anything. A gap is an empty cell."""

import math
import os
import re
import warnings
from collections.abc import Iterable
from typing import IO, Any

import pandas as pd

from dcur.io.formats.tables.cells import POINT
from dcur.io.formats.tables.delimited import marked_columns
from dcur.io.options import option
from dcur.io.writers.output import Output
from dcur.io.writers.table import OutputTable, time_texts

# A plain negative number is no formula, and has to stay a number for the next reader.
_FORMULA = re.compile(r"(?!-\d+(\.\d*)?([eE][+-]?\d+)?\Z)'*\s*[=+@-]")
_JUDGED_ROWS = 1000  # as many as the reader judges a table's layout by


def write(output: Output) -> None:
    """Write the array as a table, a panel of rows at a time."""
    table = OutputTable(output, times_as_text=True)
    # Above a bare matrix, the positions of the columns would pass for a row of data.
    header = table.headings is not None or table.has_index
    with open(output.path, "w", encoding="utf-8", newline="") as file:
        for frame in table.frames():
            if header and (count := _headings_to_quote(table)):
                line = _quoted_header(frame, table.has_index, count)
                if table.has_index and marked_columns(line) != count:
                    _warn_of_unmarked_labels(count)
                file.write(line)
                header = False
            # Readers pass over a row or a margin that is wholly empty.
            gaps = None if table.has_index else frame.isna().to_numpy()
            has_blank = gaps is not None and (gaps.all(axis=1).any() or gaps.all(axis=0).any())
            gap = "NaN" if has_blank else ""
            write_csv(frame, file, index=table.has_index, header=header, gap=gap)
            header = False


def _warn_of_unmarked_labels(count: int) -> None:
    """Warn that quotation marks cannot mark the first ``count`` columns as labels."""
    warnings.warn(
        "The headings need quotation marks of their own, so the file cannot show which columns are "
        f"labels. Open it with {option('header', True)} and the first {count} of its columns in "
        f"{option('index')}, or give the labels names without spaces or commas.",
        stacklevel=2,
    )


def write_column(table: pd.DataFrame, path: os.PathLike[str]) -> None:
    """Write a table of one column, with the heading of its labels quoted if they are numbers."""
    is_doubtful = _are_numbers(table.index[:_JUDGED_ROWS])
    with open(path, "w", encoding="utf-8", newline="") as file:
        if is_doubtful:
            file.write(_quoted_header(table, True, 1))
        write_csv(table, file, header=not is_doubtful)


def _headings_to_quote(table: OutputTable) -> int:
    """Return how many headings are quoted, so that `dcur.open` takes no label for data.

    They are those of the columns of labels, or all if there is no such column. A table that is
    clear without them has none.
    """
    has_numeric_headings = _are_numbers(table.headings_or_positions)
    if not table.has_index:
        return len(table.headings_or_positions) if has_numeric_headings else 0
    index, others = table.row_labels(0, min(_JUDGED_ROWS, math.prod(table.array.shape[:-1])))
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    numeric = [_are_numbers(labels) for labels in [*levels, *others.values()]]
    if index.names == [None]:  # An empty corner says the same.
        is_doubtful = any(numeric[1:])
    else:
        is_doubtful = any(numeric) or has_numeric_headings
    return len(numeric) if is_doubtful else 0


def _are_numbers(labels: Iterable[Any]) -> bool:
    """Return whether at least half of the labels read as numbers."""
    flags = [POINT.is_number(str(label)) for label in labels]
    return 2 * sum(flags) >= len(flags)


def _quoted_header(frame: pd.DataFrame, index: bool, count: int) -> str:
    """Return the first line of a table, with its first ``count`` headings in quotation marks."""
    names = [*(frame.index.names if index else []), *frame.columns]
    cells = ["" if name is None else str(_escaped(name)) for name in names]
    for place, cell in enumerate(cells):
        if place < count or re.search(r'[",\r\n]', cell):
            cells[place] = '"' + cell.replace('"', '""') + '"'
    return ",".join(cells) + "\r\n"


def write_csv(
    table: pd.DataFrame,
    target: str | os.PathLike[str] | IO[str],
    *,
    index: bool = True,
    header: bool = True,
    gap: str = "",
) -> None:
    """Write a table in UTF-8, with an apostrophe before text that would start a formula."""
    table = table.copy(deep=False)
    for place, dtype in enumerate(table.dtypes):
        if dtype.kind == "M":
            table.isetitem(place, time_texts(pd.Index(table.iloc[:, place])).to_numpy())
        elif dtype.kind not in "biufcm":
            table.isetitem(place, table.iloc[:, place].astype(object).map(_escaped))
    table.index = _escaped_labels(table.index)
    table.columns = _escaped_labels(table.columns)
    # Only the characters of the line ending are sure to be quoted within a label.
    table.to_csv(
        target, index=index, header=header, na_rep=gap, lineterminator="\r\n", compression=None
    )


def _escaped_labels(labels: pd.Index) -> pd.Index:
    """Return an index with every label and name escaped that would start a formula."""
    names = [_escaped(name) for name in labels.names]
    if isinstance(labels, pd.MultiIndex):
        levels = [_escaped_labels(labels.get_level_values(n)) for n in range(labels.nlevels)]
        return pd.MultiIndex.from_arrays(levels, names=names)
    if labels.dtype.kind == "M":
        return time_texts(labels).set_names(names)
    if labels.dtype.kind in "biufcm":
        return labels.set_names(names)
    return pd.Index(list(map(_escaped, labels)), object, name=names[0], tupleize_cols=False)


def _escaped(item: Any) -> Any:
    return f"'{item}" if isinstance(item, str) and _FORMULA.match(item) else item
