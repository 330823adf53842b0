"""From rows of text to a labelled matrix, or to the entries of a long table."""

import warnings
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
import xarray as xr

from dcur.io.blocks import Blocks, MemoryBlocks, check_read_size
from dcur.io.contents import FileVariable
from dcur.io.formats.tables.cells import TRUTH, CellGrid, TextRow, find_decimal, sample, unguarded
from dcur.io.formats.tables.find_layout import NO_NUMBERS, find_layout
from dcur.io.formats.tables.layout import TableLayout
from dcur.io.formats.tables.long import LongTable, check_distinct, label_variable
from dcur.io.formats.tables.row_labels import label_columns
from dcur.io.options import ReadOptions, option

_CHECK_EVERY = 2**20  # at most this many values are read between checks of the size limit
_BYTES_PER_LABEL = 64  # the memory that is allowed for one label as a Python string
_FLAG_ROWS = 50  # this many rows tell whether a table holds only TRUE and FALSE
_TOTALS = ("total", "totals", "grand total", "sum")


def read_grid(grid: CellGrid, options: ReadOptions, delimiter: str | None = None) -> FileVariable:
    """Read a table of text cells as a labelled array.

    With a ``delimiter`` and no option ``decimal``, the decimal mark is detected.
    """
    grid = _with_flags_as_numbers(grid)
    layout = find_layout(grid, options)
    if options.long:
        *labels, value = (layout.find(grid.location, key, "long") for key in options.long)
        check_distinct([*labels, value])
        columns = [value]
    else:
        labels = label_columns(grid, layout, options)
        columns = sorted(set(layout.columns) - set(labels))
    if not columns:
        raise grid.location.error(f"no column holds numbers. {NO_NUMBERS}")
    if delimiter is not None and options.decimal is None:
        decimal = find_decimal(grid, columns, layout.body[0].line, delimiter)
        grid = replace(grid, notation=replace(grid.notation, decimal=decimal))
    values, texts, lines = _read_body(grid, layout, columns, labels, options)

    names = [unguarded(layout.name(column)) for column in labels]
    if options.long:
        table = LongTable(grid.location, names, texts, values, lambda row: grid.place(lines[row]))
        variable = table.pivot(layout.name(columns[0]), options.absent)
    else:
        blocks = MemoryBlocks(grid.location, values.reshape(-1, len(columns)))
        headings = [unguarded(layout.name(column)) for column in columns] if layout.names else None
        variable = labelled_table(blocks, list(zip(names, texts, strict=True)), headings)
        for place, (name, cells) in enumerate(layout.levels):
            is_free = name and name not in (*variable.coords, *variable.dims)
            level = xr.Variable("dim_1", np.array([cells[column] for column in columns], object))
            variable.coords[name if is_free else f"dim_1_level_{place}"] = level
        _warn_of_totals(grid, "row", texts[0] if texts else [])
        _warn_of_totals(grid, "column", headings or [])
    if layout.title:
        variable.attrs["title"] = "\n".join(layout.title)
    return variable


def _with_flags_as_numbers(grid: CellGrid) -> CellGrid:
    """Return a table that holds only TRUE and FALSE beside its labels with 1 and 0 for them."""
    body = sample(grid.rows(), _FLAG_ROWS)[1:]
    cells = [cell.strip().lower() for row in body for cell in row.cells[1:] or row.cells]
    filled = [cell for cell in cells if not grid.notation.is_missing(cell)]
    if not filled or not all(cell in TRUTH for cell in filled):
        return grid
    digits = {word: str(int(flag)) for word, flag in TRUTH.items()}
    # The first column holds either labels, such as the country code NO, or flags as well.
    start = 0 if all(row.cells[0].strip().lower() in TRUTH for row in body) else 1

    def rows() -> Iterator[TextRow]:
        for line, own in grid.rows():
            flags = [digits.get(cell.strip().lower(), cell) for cell in own[start:]]
            is_header = line < body[0].line and not all(map(str.isdecimal, flags))
            yield TextRow(line, own if is_header else own[:start] + flags)

    return replace(grid, rows=rows)


def _warn_of_totals(grid: CellGrid, kind: str, labels: Sequence[str] | np.ndarray) -> None:
    """Warn if the last row or column is labelled as a total."""
    if len(labels) and labels[-1].lower().rstrip(":") in _TOTALS:
        warnings.warn(
            f"{grid.location}: the last {kind}, {labels[-1]!r}, is read as data. "
            "Remove it if it sums the others.",
            stacklevel=2,
        )


def _read_body(
    grid: CellGrid, layout: TableLayout, columns: list[int], labels: list[int], options: ReadOptions
) -> tuple[np.ndarray, list[np.ndarray], Sequence[int]]:
    """Return the numbers in row order, the text of each column of labels, and the line numbers."""
    are_adjacent = columns[-1] - columns[0] + 1 == len(columns)
    pick = itemgetter(slice(columns[0], columns[-1] + 1)) if are_adjacent else itemgetter(*columns)
    values = array("d")
    lines = array("q")
    texts: list[list[str]] = [[] for _ in labels]
    # A long table repeats its labels, so each is kept once.
    seen: dict[str, str] = {}
    next_check = 0
    for row in layout.rows(grid):
        try:
            values.fromlist(grid.notation.values(pick(row.cells)))
        except ValueError:
            raise _not_a_number(grid, layout, row, columns, options) from None
        for column, text in zip(labels, texts, strict=True):
            label = row.cells[column].strip()
            if label not in seen:
                seen[label] = unguarded(label)
            text.append(seen[label])
        lines.append(row.line)
        if len(values) >= next_check:
            nbytes = 8 * (len(values) + len(lines) * (1 + len(labels)))
            what = f"the table up to {grid.place(row.line)}"
            check_read_size(grid.location, nbytes + _BYTES_PER_LABEL * len(seen), what)
            next_check = len(values) + min(len(values), _CHECK_EVERY)
    check_read_size(grid.location, 8 * len(values), "the table")
    return np.asarray(values), [np.array(text, object) for text in texts], lines


def _not_a_number(
    grid: CellGrid, layout: TableLayout, row: TextRow, columns: list[int], options: ReadOptions
) -> Exception:
    """Return the error for the first word among a row's numbers, with the likely remedies."""
    column = next(column for column in columns if grid.notation.is_word(row.cells[column]))
    cell = row.cells[column].strip()
    remedies = [f"give {option('missing')} if it marks a missing value"]
    if any(mark in cell for mark in ",.") and any(map(str.isdigit, cell)):
        remedies = [f"check {option('decimal')}, which is {grid.notation.decimal!r}"]
    if not options.long:
        remedies.append(f"name the column in {option('index')} if it holds labels")
    if row.line == layout.body[0].line:
        remedies.append(f"give {option('skip_rows')} if the table starts further down")
    name = f" ({layout.name(column)!r})" if layout.name(column) else ""
    return grid.location.error(
        f"{grid.place(row.line, column)}{name} is {cell[:40]!r}, not a number. "
        f"Correct it, or {', or '.join(remedies)}."
    )


def labelled_table(
    blocks: Blocks, labels: list[tuple[str, Any]], headings: Sequence[str] | None
) -> FileVariable:
    """Return a matrix with labels for its rows and ``headings`` for its columns.

    ``labels`` has the name and values of each column of labels. The first names and indexes the
    rows, and the others become further coordinates.
    """
    row_dim = labels[0][0] if labels and labels[0][0] not in ("", "dim_1") else "dim_0"
    variable = FileVariable(blocks, (row_dim, "dim_1"), record_dim=row_dim)
    for place, (name, values) in enumerate(labels):
        name = name if place else row_dim
        while not name or name in variable.coords or name == "dim_1":
            name = f"{name or 'label'}_{place}"
        variable.coords[name] = label_variable(row_dim, values)
    if headings is not None:
        variable.coords["dim_1"] = xr.Variable("dim_1", np.array(headings, object))
    return variable
