"""Whether a table's first row holds labels or data."""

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


def is_header(grid: CellGrid, layout: TableLayout, line: int, options: ReadOptions) -> bool:
    """Whether the names of ``layout``, taken from the first row, really are names."""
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
    numeric = [
        column
        for column in layout.columns[has_labels:]
        if any(map(classifier.is_number, layout.cells(column)))
        or not classifier.count_words(layout.cells(column))
    ]
    headings = [layout.name(column) for column in numeric]
    words = [column for column in numeric if classifier.is_word(layout.name(column))]
    numbers = [head for head in headings if classifier.is_number(head)]
    padded = [] if layout.is_fixed_width else [n for n in numbers if ZERO_PADDED.fullmatch(n)]
    if words and len(words) + len(padded) > len(numbers) - len(padded):
        return True
    is_corner = names_rows(corner, below_corner) or (
        not corner and (has_labels or counts_up(below_corner))
    )
    if is_corner and (words or _could_be_labels(_numbers_in(numbers))):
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
        character_pattern(corner) == character_pattern(cell) for cell in below_corner[:50]
    )
    is_suspect = not corner or (has_labels and not is_like_labels)
    if is_corner or _is_unlike_body(layout, numeric, is_suspect):
        raise grid.error(
            line,
            None,
            f"({abbreviated(headings, 4)}) could be column labels or the first row of data. "
            f"Give {_SETTLE_HEADER}.",
        )
    return False


def _numbers_in(cells: Sequence[str]) -> np.ndarray:
    readable = filter(CellClassifier.is_number, cells)
    return np.array([(POINT if POINT.is_number(cell) else COMMA).value(cell) for cell in readable])


def _runs_one_way(values: np.ndarray) -> bool:
    return bool((values[1:] > values[:-1]).all() or (values[1:] < values[:-1]).all())


def _could_be_labels(values: np.ndarray) -> bool:
    return _runs_one_way(values) or bool((values == values.round()).all())


def _is_unlike_body(layout: TableLayout, columns: list[int], is_suspect: bool) -> bool:
    """Years, wavelengths and positions run one way, where rows of data seldom do."""

    def numbers(cells: Sequence[str]) -> np.ndarray:
        return _numbers_in([cells[column] for column in columns if column < len(cells)])

    headings = numbers([layout.name(column) for column in range(layout.columns.stop)])
    rows = [numbers(row.cells) for row in layout.body[:20]]
    body = np.concatenate(rows)
    if len(headings) < 2 or not len(body) or not np.isfinite(headings).all():
        return False
    are_whole = not (headings % 1).any()
    has_fractions = bool((body[np.isfinite(body)] % 1).any())
    if not _runs_one_way(headings):
        return are_whole and has_fractions and len(set(headings)) == len(headings) >= 8
    are_years = are_whole and headings.min() >= 1800 and headings.max() <= 2200
    is_apart = (headings.min() > 2 * body.max() > 0) or (are_years and not 1800 <= body[0] <= 2200)
    are_positions = np.array_equal(headings, np.arange(len(headings)))
    if is_apart or (has_fractions and are_whole and (are_positions or is_suspect)):
        return True
    shortest = 3 if is_suspect or are_positions else 5
    return len(headings) >= shortest and sum(map(_runs_one_way, rows)) <= len(rows) / 2
