"""The decision whether a table's first row holds labels or data."""

from collections.abc import Sequence

import numpy as np

from dcur.io.contents import abbreviated
from dcur.io.formats.tables.cell_kinds import (
    ZERO_PADDED,
    CellClassifier,
    are_labels,
    character_pattern,
    counts_up,
    names_rows,
)
from dcur.io.formats.tables.cells import COMMA, POINT, CellGrid
from dcur.io.formats.tables.layout import TableLayout
from dcur.io.options import ReadOptions, option

_SETTLE_HEADER = f"{option('header', True)} or {option('header', False)}"
_COMPARED_LABELS = 50  # the top left cell is compared with this many labels below it
_COMPARED_ROWS = 20  # the first row is compared with this many rows below it
_FIRST_YEAR = 1800
_LAST_YEAR = 2200
# A short row of data may be monotonic, or hold distinct integers, by chance. These lengths make
# that unlikely; the last applies where something else already points to a header.
_MIN_DISTINCT_INTEGERS = 8
_MIN_MONOTONIC = 5
_MIN_MONOTONIC_IF_SUSPECT = 3


def is_header(grid: CellGrid, layout: TableLayout, line: int, options: ReadOptions) -> bool:
    """Return whether the names of ``layout``, taken from the first row, really are names.

    They are if an option names a column, if words outnumber numbers above the numeric columns, or
    if the top left cell heads a column of labels. A row that could be either is refused.
    """
    classifier = CellClassifier(grid)
    named = [key for key in options.long or options.index or () if isinstance(key, str)]
    if any(not key.removeprefix("-").isdecimal() for key in named):
        return True
    if not layout.body:
        return not classifier.count_numbers([layout.name(column) for column in layout.columns])
    first = layout.columns[0]
    corner = layout.name(first)
    below_corner = layout.cells(first)
    has_labels = are_labels(below_corner, classifier) and not layout.is_fixed_width
    others = layout.columns[1:] if has_labels else layout.columns
    numeric = [column for column in others if _may_be_numeric(layout.cells(column), classifier)]
    headings = [layout.name(column) for column in numeric]
    words = [column for column in numeric if classifier.is_word(layout.name(column))]
    numbers = [head for head in headings if classifier.is_number(head)]
    padded = [] if layout.is_fixed_width else [n for n in numbers if ZERO_PADDED.fullmatch(n)]
    if words and len(words) + len(padded) > len(numbers) - len(padded):
        return True
    has_corner_heading = names_rows(corner, below_corner) or (
        not corner and (has_labels or counts_up(below_corner))
    )
    if has_corner_heading and (words or _could_be_labels(_numbers_in(numbers))):
        return True
    if padded and len(padded) == len(numbers):
        return True
    if words:
        raise grid.error(
            line,
            words[0],
            f"is {layout.name(words[0])!r} in a row of numbers. If this row holds the column "
            f"labels, give {option('header', True)}; otherwise correct the cell.",
        )
    is_like_labels = any(
        character_pattern(corner) == character_pattern(cell)
        for cell in below_corner[:_COMPARED_LABELS]
    )
    is_suspect = not corner or (has_labels and not is_like_labels)
    if has_corner_heading or _is_unlike_body(layout, numeric, is_suspect):
        raise grid.error(
            line,
            None,
            f"({abbreviated(headings, 4)}) could be column labels or the first row of data. "
            f"Give {_SETTLE_HEADER}.",
        )
    return False


def _may_be_numeric(cells: Sequence[str], classifier: CellClassifier) -> bool:
    """Return whether a column has a number, or at least has no word."""
    return any(map(classifier.is_number, cells)) or not classifier.count_words(cells)


def _numbers_in(cells: Sequence[str]) -> np.ndarray:
    """Return the values of the cells that are numbers, with either decimal mark."""
    readable = filter(CellClassifier.is_number, cells)
    return np.array([(POINT if POINT.is_number(cell) else COMMA).value(cell) for cell in readable])


def _is_monotonic(values: np.ndarray) -> bool:
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def _could_be_labels(values: np.ndarray) -> bool:
    """Return whether numbers are strictly monotonic or all whole, as labels would be."""
    return _is_monotonic(values) or bool((values == values.round()).all())


def _is_unlike_body(layout: TableLayout, columns: list[int], is_suspect: bool) -> bool:
    """Return whether a first row of numbers stands out from the rows below it.

    Years, wavelengths and positions are monotonic, and rows of data seldom are. ``is_suspect`` says
    that the top left cell already points to a header, so that less evidence is needed.
    """

    def numbers(cells: Sequence[str]) -> np.ndarray:
        return _numbers_in([cells[column] for column in columns if column < len(cells)])

    headings = numbers([layout.name(column) for column in range(layout.columns.stop)])
    rows = [numbers(row.cells) for row in layout.body[:_COMPARED_ROWS]]
    body = np.concatenate(rows)
    if len(headings) < 2 or not len(body) or not np.isfinite(headings).all():
        return False
    are_whole = not (headings % 1).any()
    has_fractions = bool((body[np.isfinite(body)] % 1).any())
    if not _is_monotonic(headings):
        return (
            are_whole
            and has_fractions
            and len(set(headings)) == len(headings) >= _MIN_DISTINCT_INTEGERS
        )
    are_years = are_whole and headings.min() >= _FIRST_YEAR and headings.max() <= _LAST_YEAR
    if are_years and not _FIRST_YEAR <= body[0] <= _LAST_YEAR:
        return True
    if headings.min() > 2 * body.max() > 0:
        return True
    are_positions = np.array_equal(headings, np.arange(len(headings)))
    is_suspect = is_suspect or are_positions
    if has_fractions and are_whole and is_suspect:
        return True
    shortest = _MIN_MONOTONIC_IF_SUSPECT if is_suspect else _MIN_MONOTONIC
    return len(headings) >= shortest and sum(map(_is_monotonic, rows)) <= len(rows) / 2
