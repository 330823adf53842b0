"""Rows of text cells, and the numbers that people write in them."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from dcur.errors import InputError
from dcur.io.location import Location
from dcur.io.options import option

MISSING = frozenset(
    ["", "na", "n/a", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "\\n", ".", "?"]
)
# Spreadsheets write these in the language of their user.
TRUTH = dict.fromkeys(["true", "wahr", "vrai", "verdadero", "vero", "waar", "yes"], True)
TRUTH |= dict.fromkeys(["false", "falsch", "faux", "falso", "onwaar", "no"], False)
_FORMULA_GUARD = re.compile(r"'+\s*[=+@-]")
_EXPONENT = r"(?:[eEdD][-+\u2212]?[0-9]+)?"
_SPACES = " \u00a0\u202f\u2009'\u2019"
# The layout is judged from the first rows. In a wide table they end at this many cells, but
# not before there are enough rows to compare.
_SAMPLE_CELLS = 200_000
_MIN_SAMPLE_ROWS = 20


class TextRow(NamedTuple):
    """The cells of one row, and the number of the line on which it starts, from 1."""

    line: int
    cells: list[str]


class _Cell(NamedTuple):
    """The text of one cell, and its place in the file."""

    line: int
    column: int
    text: str


@dataclass(frozen=True)
class Notation:
    """How numbers are written. The mark that is not decimal may separate thousands."""

    decimal: str = "."
    missing_words: tuple[str, ...] = ()

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        """The pattern of a number, with optional thousands separators and exponent."""
        point = re.escape(self.decimal)
        marks = _SPACES + ",.".replace(self.decimal, "")
        whole = rf"[1-9][0-9]{{0,2}}([{marks}])[0-9]{{3}}(?:\1[0-9]{{3}})*|[0-9]+"
        digits = rf"(?:{whole})(?:{point}[0-9]*)?|{point}[0-9]+"
        return re.compile(rf"[-+\u2212]?(?:(?:{digits}){_EXPONENT}|(?i:inf|infinity))")

    @cached_property
    def _to_python(self) -> dict[int, str | None]:
        marks: dict[str, str | None] = dict.fromkeys(_SPACES + ",.")
        return str.maketrans(marks | {self.decimal: ".", "\u2212": "-", "d": "e", "D": "e"})

    def is_missing(self, cell: str) -> bool:
        cell = cell.strip()
        return cell.lower() in MISSING or cell in self.missing_words

    def is_number(self, cell: str) -> bool:
        return self._pattern.fullmatch(cell.strip()) is not None

    def is_word(self, cell: str) -> bool:
        """Return whether a cell is neither a number nor a mark for a missing value."""
        return not self.is_missing(cell) and not self.is_number(cell)

    def value(self, cell: str) -> float:
        """Return a cell's number, or NaN if it is missing. Raise ValueError for a word."""
        if self.is_missing(cell):
            return float("nan")
        if not self.is_number(cell):
            raise ValueError(cell)
        return float(cell.strip().translate(self._to_python))

    def values(self, cells: Sequence[str]) -> list[float]:
        """Return the ``value`` of each cell, at the speed of ``float`` for the usual row."""
        joined = "\0".join(cells)
        # Python also takes 1_000 and the digits of other scripts.
        is_plain = joined.isascii() and "_" not in joined and not self.missing_words
        if not is_plain or (self.decimal == "," and "." in joined):
            return [self.value(cell) for cell in cells]
        plain = joined.replace(",", ".").split("\0") if self.decimal == "," else cells
        try:
            return list(map(float, plain))
        except ValueError:
            return [self._value_or_retry(*pair) for pair in zip(plain, cells, strict=True)]

    def _value_or_retry(self, plain: str, cell: str) -> float:
        try:
            return float(plain)
        except ValueError:
            return self.value(cell)


POINT = Notation(".")
COMMA = Notation(",")


class EitherNotation(Notation):
    """The notation of numbers kept as text in a workbook.

    It takes any number that has just one reading, and so not ``1,234``.
    """

    def is_number(self, cell: str) -> bool:
        return POINT.is_number(cell) != ("," in cell and COMMA.is_number(cell))

    def value(self, cell: str) -> float:
        if self.is_missing(cell) or not self.is_number(cell):
            return super().value(cell)
        return (POINT if POINT.is_number(cell) else COMMA).value(cell)


@dataclass
class CellGrid:
    """A table as rows of text. ``rows`` starts afresh at each call and skips empty rows.

    Of a sheet's merged cells, ``merged_down`` has the first lines by column, and ``merged_across``
    has the columns that each spans by line.
    """

    location: Location
    rows: Callable[[], Iterator[TextRow]]
    notation: Notation
    sheet: str | None = None
    merged_down: dict[int, list[int]] = field(default_factory=dict)
    merged_across: dict[int, list[range]] = field(default_factory=dict)

    def place(self, line: int, column: int | None = None) -> str:
        """Return how a message names a row or a cell, by line or as a spreadsheet does."""
        if self.sheet is None:
            return f"line {line}" + ("" if column is None else f", column {column + 1}")
        if column is None:
            return f"sheet {self.sheet!r}, row {line}"
        letters = ""
        while column >= 0:
            letters = chr(ord("A") + column % 26) + letters
            column = column // 26 - 1
        return f"sheet {self.sheet!r}, cell {letters}{line}"

    def error(self, line: int, column: int | None, problem: str) -> InputError:
        """Return an InputError that starts with the file and the place in it."""
        return self.location.error(f"{self.place(line, column)} {problem}")


def unguarded(cell: str) -> str:
    """Return a cell without the apostrophe that kept a spreadsheet from running it as a formula."""
    return cell[1:] if _FORMULA_GUARD.match(cell) else cell


def sample(rows: Iterable[TextRow], most_rows: int = 1000) -> list[TextRow]:
    """Return the first rows, enough to tell the layout by."""
    taken: list[TextRow] = []
    cells = 0
    for row in rows:
        taken.append(row)
        cells += len(row.cells)
        if len(taken) >= most_rows or (cells > _SAMPLE_CELLS and len(taken) >= _MIN_SAMPLE_ROWS):
            break
    return taken


def find_decimal(grid: CellGrid, columns: Sequence[int], first_line: int, delimiter: str) -> str:
    """Return the decimal mark, from the first number that can be read in only one way."""
    # Each mark maps to the first number that has it and can be read in both ways.
    doubtful: dict[str, _Cell] = {}
    with_integers: set[int] = set()
    with_last_zero: set[int] = set()
    for line, cells in grid.rows():
        joined = "".join(cells)
        is_informative = "," in joined or "." in joined or len(with_integers) < len(columns)
        if line < first_line or not is_informative:
            continue
        for column in columns:
            cell = cells[column].strip() if column < len(cells) else ""
            readings = [notation for notation in (POINT, COMMA) if notation.is_number(cell)]
            if len(readings) == 1:
                return readings[0].decimal
            if readings and ("," in cell or "." in cell):
                doubtful.setdefault("," if "," in cell else ".", _Cell(line, column, cell))
                if cell.endswith("0"):
                    with_last_zero.add(column)
            elif readings:
                with_integers.add(column)
    if not doubtful:
        return "."
    # Semicolons go with decimal commas, and every other delimiter with points. But whatever
    # wrote 4.500 for four and a half would not have written a bare 2 in the same column.
    usual = "," if delimiter == ";" else "."
    contradicting_columns = with_integers if usual == "," else with_integers & with_last_zero
    if set(doubtful) == {usual} and (delimiter == "," or not contradicting_columns):
        return usual
    line, column, cell = min(doubtful.values())
    raise grid.error(
        line,
        column,
        f"is {cell!r}, and no cell tells whether that mark is decimal or separates thousands. "
        f"Give {option('decimal', ',')} or {option('decimal', '.')}.",
    )
