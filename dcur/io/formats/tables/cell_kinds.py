"""What cells look like: numbers, words, labels, or the name of a column of labels."""

import re
from collections.abc import Sequence

from dcur.io.formats.tables.cells import COMMA, POINT, CellGrid

# A column with such a name holds labels, even if they are numbers.
IDENTIFIER = re.compile(
    r"(?i:(.*[\W_])?ids?|(gene|user|item|sample|cell|row)id|index|idx|unnamed: 0|row\.?names?)"
    r"|.*[a-z]I[dD]"
)
# A column with such a name may hold labels or data.
AXIS = re.compile(
    r"(?i)(year|time|date|day|month|wavelength|wavenumber|frequency|sample|gene|user|item|name"
    r"|row|no|nr|label|class)\b.*"
)
ZERO_PADDED = re.compile(r"0[0-9]+")
_WITH_UNIT_SIGN = re.compile(r"[-+(]?([$€£¥]\s*[-+]?[0-9][0-9., ]*|[0-9][0-9.,\s]*[%$€£¥])\)?")


class CellClassifier:
    """A test of cells for numbers and words that needs no decimal mark to be known."""

    def __init__(self, grid: CellGrid) -> None:
        self.is_missing = grid.notation.is_missing

    @staticmethod
    def is_number(cell: str) -> bool:
        return POINT.is_number(cell) or COMMA.is_number(cell)

    def is_word(self, cell: str) -> bool:
        return not self.is_missing(cell) and not self.is_number(cell)

    def count_words(self, cells: Sequence[str]) -> int:
        return sum(map(self.is_word, cells))

    def count_numbers(self, cells: Sequence[str]) -> int:
        return sum(map(self.is_number, cells))


def names_rows(corner: str, below: Sequence[str]) -> bool:
    """Return whether the top left cell is the heading of a column of labels.

    A name such as "sample" is one, but the first of "sample A", "sample B" is not.
    """
    if not _is_label_heading(corner):
        return False
    if not below or not _is_label_heading(below[0]):
        return True
    return character_pattern(corner) != character_pattern(below[0])


def _is_label_heading(cell: str) -> bool:
    return bool(IDENTIFIER.fullmatch(cell) or AXIS.fullmatch(cell))


def character_pattern(label: str) -> str:
    """Return a label with each run of capitals, small letters or digits as A, a or 0."""
    return re.sub(r"[0-9]+", "0", re.sub(r"[A-Z]+", "A", re.sub(r"[a-z]+", "a", label)))


def are_labels(cells: Sequence[str], classifier: CellClassifier) -> bool:
    """Return whether a column's cells are mostly words, or are codes such as 007.

    One word that is repeated among measurements, such as "n.d.", does not make them labels.
    """
    words = [cell for cell in cells if classifier.is_word(cell)]
    numbers = [cell for cell in cells if classifier.is_number(cell)]
    if len(words) > len(numbers):
        return not numbers or len(set(words)) > 1
    return any(map(ZERO_PADDED.fullmatch, numbers)) and all(map(str.isdecimal, numbers))


def counts_up(cells: Sequence[str]) -> bool:
    """Return whether the cells are the consecutive integers from 0 or from 1."""
    return list(cells) in ([str(n + start) for n in range(len(cells))] for start in (0, 1))


def has_unit_signs(cells: Sequence[str]) -> bool:
    """Return whether most cells are percentages or prices: unreadable data, but never labels."""
    return sum(1 for cell in cells if _WITH_UNIT_SIGN.fullmatch(cell)) > len(cells) / 2
