"""The cells of a small table that goes with the data, such as costs or a target.

Its values may be words, and only the data's labels can tell its own labels from them. So the file
is decoded and split as any table is, but its layout is left to the caller.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from dcur.errors import InputError
from dcur.io import detection
from dcur.io.formats.tables import delimited, parquet, workbook
from dcur.io.formats.tables.cells import CellGrid, Notation, TextRow, find_decimal, unguarded
from dcur.io.location import Location
from dcur.io.options import ReadOptions
from dcur.io.text import TextFile

_CELL_BYTES = 64  # the memory that is allowed for one cell as a Python string


@dataclass(frozen=True)
class Columns:
    """Rows of equal length, without the comments and blank margins around them.

    ``delimiter`` is None unless the file is text. ``decimal`` is the mark that the user gave for
    the data, and ``margin`` counts the blank columns on the left.
    """

    grid: CellGrid
    rows: list[TextRow]
    delimiter: str | None
    decimal: str | None
    margin: int

    @property
    def width(self) -> int:
        return len(self.rows[0].cells)

    def notation(self, *columns: int) -> Notation:
        """Return how some columns' numbers are written. The user's mark settles only a doubt."""
        if self.delimiter is None:
            return self.grid.notation
        places = [self.margin + column for column in columns]
        try:
            mark = find_decimal(self.grid, places, self.rows[0].line, self.delimiter)
        except InputError:
            if self.decimal is None:
                raise
            mark = self.decimal
        return replace(self.grid.notation, decimal=mark)


def read_columns(location: Location, options: ReadOptions) -> Columns | None:
    """Return the cells of a text table, a workbook or a Parquet file, and None for other formats.

    The encoding in ``options`` is the data's, and so serves only for text that is not Unicode.
    """
    delimiter = None
    with location.reading():
        kind = detection.detect(location, options)
        if kind == "csv":
            costs = dict.fromkeys("\n\t;,", _CELL_BYTES)
            text = TextFile(location, None, options.encoding, costs)
            grid, delimiter = delimited.split_text(text, options)
        elif kind == "xlsx":
            grid = workbook.first_sheet(location, replace(options, decimal=None))
        elif kind == "parquet":
            grid = _parquet_cells(location, options)
        else:
            return None
        rows = [TextRow(line, [unguarded(c.strip()) for c in cells]) for line, cells in grid.rows()]
    if not rows:
        raise location.error("the table is empty. Export it again.")
    rows = _without_notes(rows)
    used = {place for row in rows for place, cell in enumerate(row.cells) if cell}
    span = range(min(used), max(used) + 1)
    if len(rows) > 1 and delimiter and len(rows[0].cells) == len(rows[1].cells) - 1 == span[-1]:
        rows[0].cells.insert(0, "")  # R leaves out the name of the column of labels.
    rows = [
        TextRow(line, (cells + [""] * span.stop)[span.start : span.stop]) for line, cells in rows
    ]
    return Columns(grid, rows, delimiter, options.decimal, span.start)


def _without_notes(rows: Sequence[TextRow]) -> list[TextRow]:
    """Return the rows without the comments that are shorter or longer than most rows."""
    usual = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    return [row for row in rows if len(row.cells) == usual or not row.cells[0].startswith("#")]


def _parquet_cells(location: Location, options: ReadOptions) -> CellGrid:
    """Return a Parquet file as rows of text, with the names of its columns in row 0."""
    frame = parquet.read_frame(location)
    cells = frame.astype(str).where(frame.notna(), "").to_numpy().tolist()
    rows = [TextRow(*row) for row in enumerate([list(map(str, frame.columns)), *cells])]
    return CellGrid(location, lambda: iter(rows), Notation(".", options.missing_words))
