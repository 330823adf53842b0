"""What cells look like: numbers, words, labels, or the name of a column of labels."""

import re
from collections.abc import Sequence

from dcur.io.formats.tables.cells import COMMA, POINT, CellGrid

IDENTIFIER = re.compile(
    r"(?i:(.*[\W_])?ids?|(gene|user|item|sample|cell|row)id|index|idx|unnamed: 0|row\.?names?)"
    r"|.*[a-z]I[dD]"
)
AXIS = re.compile(
    r"(?i)(year|time|date|day|month|wavelength|wavenumber|frequency|sample|gene|user|item|name"
    r"|row|no|nr|label|class)\b.*"
)
ZERO_PADDED = re.compile(r"0[0-9]+")
_WITH_UNIT_SIGN = re.compile(r"[-+(]?([$€£¥]\s*[-+]?[0-9][0-9., ]*|[0-9][0-9.,\s]*[%$€£¥])\)?")


class CellClassifier:
    """Judges cells before the decimal mark is known."""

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
    """Whether a cell is a name such as "sample", and not the first of "sample A", "sample B"."""
    matches = [IDENTIFIER.fullmatch(cell) or AXIS.fullmatch(cell) for cell in [corner, *below[:1]]]
    is_first_of_many = (
        len(matches) > 1 and matches[1] and character_pattern(corner) == character_pattern(below[0])
    )
    return bool(matches[0]) and not is_first_of_many


def character_pattern(label: str) -> str:
    return re.sub(r"[0-9]+", "0", re.sub(r"[A-Z]+", "A", re.sub(r"[a-z]+", "a", label)))


def are_labels(cells: Sequence[str], classifier: CellClassifier) -> bool:
    """Mostly words, but not one mark such as "n.d." among measurements; or codes such as 007."""
    words = [cell for cell in cells if classifier.is_word(cell)]
    numbers = [cell for cell in cells if classifier.is_number(cell)]
    if len(words) > len(numbers):
        return not numbers or len(set(words)) > 1
    return any(map(ZERO_PADDED.fullmatch, numbers)) and all(map(str.isdecimal, numbers))


def counts_up(cells: Sequence[str]) -> bool:
    return list(cells) in ([str(n + start) for n in range(len(cells))] for start in (0, 1))


def has_unit_signs(cells: Sequence[str]) -> bool:
    """Percentages and prices are data that dcur cannot read, never labels."""
    return sum(1 for cell in cells if _WITH_UNIT_SIGN.fullmatch(cell)) > len(cells) / 2
