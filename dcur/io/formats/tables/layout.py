"""Where a table's title, header and body are, and its columns by name."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from dcur.io.contents import abbreviated
from dcur.io.formats.tables.cells import CellGrid, TextRow
from dcur.io.location import Location
from dcur.io.options import option

_FIXED_WIDTH_ROWS = 20  # this many rows are looked at to tell whether all numbers are padded


@dataclass
class TableLayout:
    """The title, the column names and the first rows of a table.

    Columns are counted as in the file. Those outside ``columns`` are blank margins. ``names`` is
    None if the table has no header. A header of several rows has the name and the cells of each in
    ``levels``, and may mark some columns as the ``index``.
    """

    title: list[str]
    names: dict[int, str] | None
    body: list[TextRow]  # only its first rows
    columns: range
    levels: list[tuple[str, list[str]]] = field(default_factory=list)
    index: frozenset[int] = frozenset()

    def is_marked_as_labels(self, grid: CellGrid, column: int) -> bool:
        """Return whether the header, or a merged cell below it, makes a column one of labels."""
        lines = grid.merged_down.get(column, ())
        return column in self.index or max(lines, default=0) >= self.body[0].line

    def name(self, column: int) -> str:
        return self.names[column] if self.names else ""

    def cells(self, column: int) -> list[str]:
        """Return a column's cells in the first rows."""
        return [row.cells[column].strip() for row in self.body if column < len(row.cells)]

    @property
    def is_fixed_width(self) -> bool:
        """Whether every number is padded with zeros, so that the padding marks no label."""
        cells = [
            cell.strip()
            for row in self.body[:_FIXED_WIDTH_ROWS]
            for cell in row.cells
            if cell.strip()
        ]
        return all(map(str.isdecimal, cells)) and len(set(map(len, cells))) == 1

    def find(self, location: Location, key: str | int, argument: str) -> int:
        """Return the file's column for a name, or for a position within the margins."""
        names = [self.name(column) for column in self.columns]
        return self.columns[find_column(location, names, key, argument)]

    def rows(self, grid: CellGrid) -> Iterator[TextRow]:
        """Yield every row of the body, checked for its length."""
        start = self.columns.start
        stop = self.columns.stop
        for row in itertools.dropwhile(lambda row: row.line < self.body[0].line, grid.rows()):
            cells = row.cells
            if len(cells) < stop and cells[0].startswith("#"):
                continue
            if len(cells) < stop and grid.sheet is not None:
                cells += [""] * (stop - len(cells))
            if len(cells) < stop or "".join(cells[:start] + cells[stop:]).strip():
                raise grid.error(
                    row.line,
                    None,
                    f"has {len(cells)} fields where the table has {stop}. Complete the row if the "
                    "file is truncated, quote labels that hold the delimiter, and pass over lines "
                    f"above the table with {option('skip_rows')}.",
                )
            yield row


def find_column(location: Location, names: Sequence[str], key: str | int, argument: str) -> int:
    """Return the position for a column's name or number. Errors name the option ``argument``."""
    if isinstance(key, str) and names.count(key) == 1:
        return names.index(key)
    if str(key).removeprefix("-").isdecimal() and -len(names) <= int(key) < len(names):
        return int(key) % len(names)
    found = "several columns are" if key in names else "no column is"
    listed = f"one of {abbreviated([name for name in names if name])}, or " if any(names) else ""
    raise location.error(
        f"{found} called {key!r}. Give {option(argument)} {listed}a position from 0 to "
        f"{len(names) - 1}."
    )
