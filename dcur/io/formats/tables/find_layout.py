"""The search for a table among the comments, titles and margins of a file."""

import itertools
from collections import Counter
from collections.abc import Sequence

from dcur.io.formats.tables.cell_kinds import (
    CellClassifier,
    names_rows,
)
from dcur.io.formats.tables.cells import CellGrid, TextRow, sample
from dcur.io.formats.tables.header import is_header
from dcur.io.formats.tables.layout import TableLayout
from dcur.io.formats.tables.merged_header import spread, stacked_layout
from dcur.io.options import ReadOptions, option

_COMMENT = ("#", "%")
NO_NUMBERS = (
    f"If this is a numeric table, give {option('delimiter')} or {option('index')}; "
    f"if it is a list of labels, attach it to the data with {option('labels')}."
)
_MIN_FILLED = 3  # a row with fewer filled cells may be a title that holds a number


def find_layout(grid: CellGrid, options: ReadOptions) -> TableLayout:
    """Return where the title, header and body of a table are, judged from its first rows.

    The table's width is the most common length among the rows that hold a number.
    """
    rows = sample(grid.rows())
    if not rows:
        raise grid.location.error("the table is empty. Export it again.")
    classifier = CellClassifier(grid)
    if grid.sheet is not None:
        width = max(len(row.cells) for row in rows)
        rows = [TextRow(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    with_numbers = [row for row in rows if any(map(classifier.is_number, row.cells))]
    if not with_numbers:
        raise grid.error(
            rows[-1].line,
            None,
            f"is {', '.join(rows[-1].cells)[:60]!r}, and no row up to it has a number. "
            + NO_NUMBERS,
        )
    if (stacked := stacked_layout(grid, rows, options)) is not None:
        return stacked
    lengths = Counter(len(row.cells) for row in with_numbers)
    width = max(lengths, key=lambda length: (lengths[length], length))
    start = 0
    if options.skip_rows is None:
        start = _comment_length(rows, width, classifier)
        start += _title_length(rows[start:], width, classifier)
    title = rows[:start]
    rows = rows[start:]
    return _split_off_header(grid, title, rows, width, options)


def _split_off_header(
    grid: CellGrid, title: list[TextRow], rows: list[TextRow], width: int, options: ReadOptions
) -> TableLayout:
    """Return the layout of the ``rows`` below a title, with the first as header if it is one."""
    first = rows[0]
    columns = _without_margins(rows, width)

    # R leaves out the name of the column of row labels.
    is_short = len(rows) > 1 and len(first.cells) == columns.stop - 1
    headings = ["", *first.cells] if is_short else first.cells
    if first.line in grid.merged_across:
        headings = spread(grid, first)
    if headings[0].startswith("# "):
        headings = [headings[0][2:], *headings[1:]]
    titles = [" ".join(cell.strip() for cell in row.cells if cell.strip()) for row in title]
    without_header = TableLayout(titles, None, rows, columns)
    with_header = TableLayout(titles, dict(enumerate(map(str.strip, headings))), rows[1:], columns)
    has_header = options.header
    if has_header is None:
        has_header = len(headings) >= columns.stop and is_header(
            grid, with_header, first.line, options
        )
    if not has_header:
        _check_title(grid, title, without_header)
        return without_header
    if len(headings) < columns.stop or _filled(headings[columns.stop :]):
        raise grid.error(
            first.line,
            None,
            f"has {len(first.cells)} names, but the rows below have {width} fields. Correct the "
            f"header, or pass over lines above it with {option('skip_rows')}.",
        )
    if not with_header.body:
        raise grid.error(first.line, None, "is a header with no rows below it. Export it again.")
    return with_header


def _comment_length(rows: list[TextRow], width: int, classifier: CellClassifier) -> int:
    """Count the comment rows at the top, less the last if it is a header as NumPy writes it."""
    count = sum(1 for _ in itertools.takewhile(lambda row: row.cells[0].startswith(_COMMENT), rows))
    if not any(
        len(row.cells) == width and classifier.count_numbers(row.cells) for row in rows[count:]
    ):
        return 0
    if (
        count
        and len(rows[count - 1].cells) == width
        and classifier.count_numbers(rows[count].cells)
    ):
        return count - 1
    return count


def _title_length(rows: list[TextRow], width: int, classifier: CellClassifier) -> int:
    """Return the number of rows above the header or, without one, above the data."""
    fullest = max(_filled(row.cells) for row in rows if len(row.cells) == width)

    def is_data(cells: list[str]) -> bool:
        is_full = len(cells) >= width and _filled(cells) >= min(_MIN_FILLED, fullest)
        return is_full and classifier.count_numbers(cells) > 0

    def is_title(cells: list[str]) -> bool:
        is_note = len(cells) < width - 1 or not classifier.count_numbers(cells)
        return is_note and classifier.is_word(next(cell for cell in cells if cell.strip()))

    top = [row.cells for row in itertools.takewhile(lambda row: not is_data(row.cells), rows)]
    below = [row.cells[0].strip() for row in rows[len(top) : len(top) + 2]]
    # R's header is one field short. No row is that header if a header of numbers follows.
    has_numeric_header = bool(below) and names_rows(below[0], below[1:])
    min_width = width if has_numeric_header else width - 1
    header = _header_position(top, min_width, fullest, classifier)
    return len(list(itertools.takewhile(is_title, top))) if header is None else header


def _header_position(
    top: list[list[str]], min_width: int, fullest: int, classifier: CellClassifier
) -> int | None:
    """Return which of the rows above the data is a header of words, if any is.

    ``fullest`` is the greatest number of filled cells in a row of the table.
    """
    wide = [place for place, cells in enumerate(top) if len(cells) >= min_width]
    if not wide:
        return None
    # Of equals take the first, so that a second row of names is refused, not dropped;
    # but a row with every field beats one that is short.
    best = max(wide, key=lambda i: (classifier.count_words(top[i]), len(top[i]), -i))
    n_words = classifier.count_words(top[best])
    if n_words >= 2:
        return best
    if n_words == 1 and fullest <= 2 and not classifier.count_numbers(top[best]):
        # Above so narrow a table, a title looks like a header. The nearest to the data wins.
        later = [place for place in wide if place > best and classifier.is_word(top[place][-1])]
        return later[-1] if later else best
    return None


def _check_title(grid: CellGrid, title: list[TextRow], layout: TableLayout) -> None:
    """Refuse a padded title above a table with no header: it could be a row without values."""
    classifier = CellClassifier(grid)
    is_padded = title and len(title[-1].cells) >= layout.columns.stop > 1
    if is_padded and classifier.count_words(layout.cells(layout.columns[0])):
        line = title[-1].line
        raise grid.error(
            line,
            None,
            f"could be a title or a row without values. Give {option('skip_rows', line)} "
            f"to pass over it, or {option('skip_rows', line - 1)} to keep it.",
        )


def _without_margins(rows: list[TextRow], width: int) -> range:
    """Return the columns from the first to the last that is not blank."""

    def is_used(column: int) -> bool:
        return any(column < len(cells) and cells[column].strip() for _, cells in rows)

    start = next((column for column in range(width) if is_used(column)), 0)
    stop = next((column for column in reversed(range(width)) if is_used(column)), 0) + 1
    return range(start, stop)


def _filled(cells: Sequence[str]) -> int:
    """Count the cells that are not blank."""
    return sum(1 for cell in cells if cell.strip())
