"""A sheet's header of several rows, whose upper cells are merged across groups of columns."""

import itertools
from collections.abc import Sequence

from dcur.io.formats.tables.cell_kinds import CellClassifier
from dcur.io.formats.tables.cells import CellGrid, TextRow
from dcur.io.formats.tables.layout import TableLayout
from dcur.io.options import ReadOptions, option


def spread(grid: CellGrid, row: TextRow) -> list[str]:
    """Return a row's cells, with the text of a merged cell in every column that it spans."""
    cells = [cell.strip() for cell in row.cells]
    for span in grid.merged_across.get(row.line, ()):
        for column in range(span.start + 1, min(span.stop, len(cells))):
            cells[column] = cells[span.start]
    return cells


def stacked_layout(grid: CellGrid, rows: list[TextRow], options: ReadOptions) -> TableLayout | None:
    """Return the layout of a sheet whose header has several rows, or None for any other table.

    ``rows`` are the first ones, padded to one length. The lowest row of the header names the
    columns, unless its names repeat; then those of all its rows are joined by underscores.
    """
    if not grid.merged_across or options.header is False:
        return None
    # A title has one cell, or far fewer than the table has columns.
    most_in_title = max(1, max(len(_filled(row)) for row in rows) - 2)
    start = 0
    while start < len(rows) - 1 and not _heads_groups(grid, rows[start], rows[start + 1]):
        if len(_filled(rows[start])) > most_in_title:
            return None
        start += 1
    pairs = itertools.pairwise(rows[start:])
    depth = 1 + len(list(itertools.takewhile(lambda pair: _heads_groups(grid, *pair), pairs)))
    header = rows[start : start + depth]
    body = rows[start + depth :]
    if depth == 1 or not body:
        return None
    used = {column for row in rows[start:] for column in _filled(row)}
    columns = range(min(used), max(used) + 1)
    index = _index_names(grid, header, body, columns)
    if not index and not _is_lowest_header(grid, header, body, columns, options):
        return None
    if any(index.values()):
        body = body[1:]
    levels = [spread(grid, row) for row in header]
    names = _joined(levels, [column for column in columns if column not in index]) | index
    corner = max(index, default=None)
    groups = [("" if corner is None else cells[corner], cells) for cells in levels]
    titles = [" ".join(row.cells[at].strip() for at in _filled(row)) for row in rows[:start]]
    return TableLayout(titles, names, body, columns, groups, frozenset(index))


def _filled(row: TextRow) -> list[int]:
    """Return the columns in which a row is not blank."""
    return [column for column, cell in enumerate(row.cells) if cell.strip()]


def _heads_groups(grid: CellGrid, row: TextRow, below: TextRow) -> bool:
    """Return whether a row is more than a title, and has a merged cell right above several."""
    own = _filled(row)
    if below.line != row.line + 1 or len(own) < 2:
        return False
    spans = [span for span in grid.merged_across.get(row.line, ()) if span.start in own]
    return any(len(set(span).intersection(_filled(below))) > 1 for span in spans)


def _index_names(
    grid: CellGrid, header: list[TextRow], body: list[TextRow], columns: range
) -> dict[int, str]:
    """Return the names of the columns of labels, if the sheet is laid out as pandas does it.

    pandas puts them in a row of their own below the header, which is blank if there are none. Above
    the last of them stand the names of the header's rows, or nothing.
    """
    first_group = min(span.start for span in grid.merged_across[header[0].line])
    has_blank_row = body[0].line > header[-1].line + 1
    named = [] if has_blank_row else _filled(body[0])
    if not has_blank_row and (len(body) < 2 or named[-1] >= first_group):
        return {}
    corner = named[-1] if named else _last_unnamed_index(grid, header[0], body, columns)
    above = [row.cells[corner].strip() for row in header]
    are_level_names = all(above) and len(set(above)) == len(above)
    if corner >= first_group or (any(above) and not are_level_names):
        return {}
    index = range(columns.start, corner + 1)
    return {column: body[0].cells[column].strip() if named else "" for column in index}


def _last_unnamed_index(grid: CellGrid, top: TextRow, body: list[TextRow], columns: range) -> int:
    """Return the last column of labels, if the ``top`` row has only its own name above those."""
    column = min(_filled(top))
    is_group = any(span.start == column for span in grid.merged_across[top.line])
    follows_level = any(before in grid.merged_down for before in range(column))
    has_fractions = any("." in row.cells[column] for row in body)
    is_named_level = follows_level and not is_group and not has_fractions
    return column if is_named_level else max(columns.start, column - 1)


def _is_lowest_header(
    grid: CellGrid, header: list[TextRow], body: list[TextRow], columns: range, options: ReadOptions
) -> bool:
    """Return whether the row below the merged cells holds labels. Refuse one that may be data."""
    classifier = CellClassifier(grid)
    upper, lowest = header[-2:]
    first = columns.start
    if not classifier.count_numbers(lowest.cells):
        return classifier.count_words(lowest.cells) > 1
    is_corner_merged = upper.line in grid.merged_down.get(first, ())
    is_corner_blank = not lowest.cells[first].strip() and all(first in _filled(r) for r in body)
    if is_corner_merged or is_corner_blank:
        return True
    grouped = [lowest.cells[span.start : span.stop] for span in grid.merged_across[upper.line]]
    if options.header or not any(map(classifier.count_numbers, grouped)):
        return False
    raise grid.error(
        lowest.line,
        None,
        "lies below merged headings, and could be column labels or the first row of data. If it "
        f"is data, give {option('header', True)}. If it holds labels, give "
        f"{option('skip_rows', lowest.line - 1)} too.",
    )


def _joined(levels: Sequence[list[str]], columns: list[int]) -> dict[int, str]:
    """Return each column's lowest heading or, if any of those repeats, all its headings joined."""
    # A cell that is merged downwards stands in several rows, and counts once.
    parts = {
        column: [name for name, _ in itertools.groupby(row[column] for row in levels) if name]
        for column in columns
    }
    lowest = {column: "".join(names[-1:]) for column, names in parts.items()}
    if len(set(lowest.values())) == len(lowest):
        return lowest
    return {column: "_".join(names) for column, names in parts.items()}
