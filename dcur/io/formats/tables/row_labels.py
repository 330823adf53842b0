"""Which columns of a table label its rows."""

import warnings

from dcur.io.formats.tables.cell_kinds import (
    AXIS,
    IDENTIFIER,
    CellClassifier,
    are_labels,
    counts_up,
    has_unit_signs,
)
from dcur.io.formats.tables.cells import CellGrid
from dcur.io.formats.tables.layout import TableLayout
from dcur.io.options import ReadOptions, option

_MIN_COUNTED_ROWS = 5  # fewer cells may count 0, 1, 2, ... by chance


def label_columns(grid: CellGrid, layout: TableLayout, options: ReadOptions) -> list[int]:
    """Return the columns that hold labels, starting with the one that indexes the rows."""
    if options.index == ():
        return []
    classifier = CellClassifier(grid)
    labels = [layout.find(grid.location, key, "index") for key in options.index or ()]
    first = layout.columns[0]
    if options.index is None and _first_is_labels(grid, layout, classifier):
        labels.append(first)
    if labels and layout.names:
        _warn_of_second_header(grid, layout, layout.cells(labels[0]))
    for column in layout.columns:
        cells = layout.cells(column)
        if (
            column in labels
            or not classifier.count_words(cells)
            or not are_labels(cells, classifier)
        ):
            continue
        if any(classifier.is_number(cell) and not cell.isdecimal() for cell in cells):
            continue
        # In one or two rows, a word among numbers is as likely a mistake as a column of text.
        follows_labels = all(before in labels for before in range(first, column))
        follows_labels = follows_labels and not classifier.count_numbers(cells)
        if has_unit_signs(cells) or (classifier.count_words(cells) < 2 and not follows_labels):
            continue
        labels.append(column)
        if not follows_labels and len(labels) < len(layout.columns):
            warnings.warn(
                f"{grid.location}: column {column + 1} ({layout.name(column) or cells[0]!r}) holds "
                f"text, so it labels the rows. Name it in {option('index')} if that is right.",
                stacklevel=2,
            )
    return labels


def _warn_of_second_header(grid: CellGrid, layout: TableLayout, names: list[str]) -> None:
    """Warn if the first row of the body is the only one without a label."""
    if len(names) > 2 and not names[0] and all(names[1:]):
        line = layout.body[0].line
        warnings.warn(
            f"{grid.location}: line {line} has no label, and is read as data. If it is a second "
            f"header, give {option('skip_rows', line - 1)} and {option('header', True)}.",
            stacklevel=2,
        )


def _first_is_labels(grid: CellGrid, layout: TableLayout, classifier: CellClassifier) -> bool:
    """Return whether the first column holds labels, and warn if it might and is read as data."""
    first = layout.columns[0]
    name = layout.name(first)
    cells = layout.cells(first)
    if len(layout.columns) == 1 or has_unit_signs(cells):
        return False
    if are_labels(cells, classifier) and not layout.is_fixed_width:
        return True
    if layout.names and (not name or IDENTIFIER.fullmatch(name)):
        return True
    if (
        AXIS.fullmatch(name)
        and classifier.count_words(cells)
        and not any("." in cell for cell in cells)
    ):
        return True
    if AXIS.fullmatch(name) or (len(cells) >= _MIN_COUNTED_ROWS and counts_up(cells)):
        shown = f" ({name!r})" if name else ""
        warnings.warn(
            f"{grid.location}: the first column{shown} is read as data. Give "
            f"{option('index', 0)} if it labels the rows, or {option('index', False)} if not.",
            stacklevel=2,
        )
    return False
