"""Find the table among the comments, titles and margins of a file."""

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
from dcur.io.options import ReadOptions, option

_COMMENT = ("#", "%")
NO_NUMBERS = (
    f"If this is a numeric table, give {option('delimiter')} or {option('index')}; "
    f"if it is a list of labels, attach it to the data with {option('labels')}."
)


def find_layout(grid: CellGrid, options: ReadOptions) -> TableLayout:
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
    lengths = Counter(len(row.cells) for row in with_numbers)
    width = max(lengths, key=lambda length: (lengths[length], length))
    start = 0
    if options.skip_rows is None:
        start = _comment_length(rows, width, classifier)
        start += _title_length(rows[start:], width, classifier)
    title = rows[:start]
    rows = rows[start:]
    first = rows[0]
    columns = _without_margins(rows, width)

    # R leaves out the name of the column of row labels.
    is_short = len(rows) > 1 and len(first.cells) == columns.stop - 1
    headings = ["", *first.cells] if is_short else first.cells
    if headings[0].startswith("# "):
        headings = [headings[0][2:], *headings[1:]]
    titles = [" ".join(cell.strip() for cell in row.cells if cell.strip()) for row in title]
    layout = TableLayout(titles, None, rows, columns)
    below = TableLayout(titles, dict(enumerate(map(str.strip, headings))), rows[1:], columns)
    has_header = options.header
    if has_header is None:
        has_header = len(headings) >= columns.stop and is_header(grid, below, first.line, options)
    if not has_header:
        _check_title(grid, title, layout)
        return layout
    if len(headings) < columns.stop or _filled(headings[columns.stop :]):
        raise grid.error(
            first.line,
            None,
            f"has {len(first.cells)} names, but the rows below have {width} fields. Correct the "
            f"header, or pass over lines above it with {option('skip_rows')}.",
        )
    if not below.body:
        raise grid.error(first.line, None, "is a header with no rows below it. Export it again.")
    return below


def _comment_length(rows: list[TextRow], width: int, classifier: CellClassifier) -> int:
    """The comments at the top, less the last if it is the header, as NumPy writes it."""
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
    """The number of rows above the header or, without one, above the data."""
    fullest = max(_filled(row.cells) for row in rows if len(row.cells) == width)

    def is_data(cells: list[str]) -> bool:
        is_full = len(cells) >= width and _filled(cells) >= min(3, fullest)
        return is_full and classifier.count_numbers(cells) > 0

    top = list(itertools.takewhile(lambda row: not is_data(row.cells), rows))
    wide = [place for place, row in enumerate(top) if len(row.cells) >= width - 1]
    below = [row.cells[0].strip() for row in rows[len(top) : len(top) + 2]]
    if below and names_rows(below[0], below[1:]):
        # A header of numbers follows, so a row that is one field short is not R's header.
        wide = [place for place in wide if len(top[place].cells) >= width]
    if wide:
        # Of equals take the first, so that a second row of names is refused, not dropped;
        # but a row with every field beats one that is short.
        place = max(
            wide, key=lambda i: (classifier.count_words(top[i].cells), len(top[i].cells), -i)
        )
        cells = top[place].cells
        lone_name = (
            classifier.count_words(cells) == 1
            and fullest <= 2
            and not classifier.count_numbers(cells)
        )
        if classifier.count_words(cells) >= 2 or lone_name:
            later = [i for i in wide if i > place and classifier.is_word(top[i].cells[-1])]
            return later[-1] if lone_name and later else place

    def is_title(cells: list[str]) -> bool:
        is_note = len(cells) < width - 1 or not classifier.count_numbers(cells)
        return is_note and classifier.is_word(next(cell for cell in cells if cell.strip()))

    return len(list(itertools.takewhile(is_title, (row.cells for row in top))))


def _check_title(grid: CellGrid, title: list[TextRow], layout: TableLayout) -> None:
    """Without a header, a padded title looks just like a labelled row with no values."""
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
    def is_used(column: int) -> bool:
        return any(column < len(cells) and cells[column].strip() for _, cells in rows)

    start = next((column for column in range(width) if is_used(column)), 0)
    stop = next((column for column in reversed(range(width)) if is_used(column)), 0) + 1
    return range(start, stop)


def _filled(cells: Sequence[str]) -> int:
    return sum(1 for cell in cells if cell.strip())
