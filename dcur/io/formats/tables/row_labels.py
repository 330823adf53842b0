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
    if options.index is None and layout.names:
        labels += _further_codes(grid, layout, len(labels))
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
    if options.index is None and layout.names and labels:
        _warn_of_numbered_level(grid, layout, labels)
    return labels


def _further_codes(grid: CellGrid, layout: TableLayout, start: int) -> list[int]:
    """Return the leading columns from ``start`` on, up to the last whose numbers are labels.

    Those are merged cells, codes such as 007, and whole numbers under a name such as ``site_id``.
    """
    classifier = CellClassifier(grid)
    leading = layout.columns[start:-1]
    count = 0
    for place, column in enumerate(leading, start=1):
        cells = layout.cells(column)
        looks_like_labels = are_labels(cells, classifier) and not layout.is_fixed_width
        is_code = looks_like_labels or IDENTIFIER.fullmatch(layout.name(column))
        is_marked = layout.is_marked_as_labels(grid, column)
        if is_marked or (is_code and all(map(str.isdecimal, cells))):
            count = place
        elif not looks_like_labels or classifier.count_numbers(cells) or has_unit_signs(cells):
            break
    return list(leading[:count])


def _warn_of_numbered_level(grid: CellGrid, layout: TableLayout, labels: list[int]) -> None:
    """Warn if the labels repeat, and the whole numbers beside them tell the rows apart."""
    column = max(labels) + 1
    if column >= layout.columns[-1] or not _are_whole_among_fractions(layout, column):
        return
    keys = [layout.cells(label) for label in labels]
    n_labels = len(set(zip(*keys, strict=False)))
    n_pairs = len(set(zip(*keys, layout.cells(column), strict=False)))
    if n_labels < n_pairs == len(layout.body):
        warnings.warn(
            f"{grid.location}: column {column + 1} ({layout.name(column)!r}) is read as data. If "
            f"it labels the rows too, name every column of labels in {option('index')}.",
            stacklevel=2,
        )


def _are_whole_among_fractions(layout: TableLayout, column: int) -> bool:
    """Return whether a column has only whole numbers, and each one to its right has others."""

    def is_whole(place: int) -> bool:
        return all(cell.removeprefix("-").isdecimal() for cell in layout.cells(place))

    return is_whole(column) and not any(map(is_whole, range(column + 1, layout.columns.stop)))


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
    is_marked = layout.is_marked_as_labels(grid, first)
    if layout.names and (not name or IDENTIFIER.fullmatch(name) or is_marked):
        return True
    if (
        AXIS.fullmatch(name)
        and classifier.count_words(cells)
        and not any("." in cell for cell in cells)
    ):
        return True
    are_distinct_codes = (
        name and len(set(cells)) == len(cells) and _are_whole_among_fractions(layout, first)
    )
    may_be_codes = len(cells) >= _MIN_COUNTED_ROWS and (counts_up(cells) or are_distinct_codes)
    if AXIS.fullmatch(name) or may_be_codes:
        shown = f" ({name!r})" if name else ""
        warnings.warn(
            f"{grid.location}: the first column{shown} is read as data. Give "
            f"{option('index', 0)} if it labels the rows, or {option('index', False)} if not.",
            stacklevel=2,
        )
    return False
