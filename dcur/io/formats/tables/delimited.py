"""CSV, TSV and columns separated by spaces, split by the standard library's ``csv``.

pandas is not used: it renames repeated labels, turns ``007`` and ``NA`` among labels into numbers
and gaps, pads short rows in silence, and detects neither the decimal mark nor the labels.
"""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

from dcur.io.contents import FileContents
from dcur.io.formats.tables.cells import COMMA, POINT, CellGrid, Notation, TextRow
from dcur.io.formats.tables.wide import read_grid
from dcur.io.location import Location
from dcur.io.options import ReadOptions, option
from dcur.io.text import TextFile, first_lines

# In order of preference, since a comma may be a decimal mark.
_DELIMITERS = ("\t", ";", "|", "::", ",")
_DECLARED = re.compile(r'"?sep=(.)"?[\t;,]*[\r\n]*', re.IGNORECASE)
_SNIFFED_CHARACTERS = 2**18
# An extra last line. An open quotation swallows it, where csv would keep silent.
_END = "\0end"


def read(location: Location, options: ReadOptions) -> FileContents:
    text = TextFile(location, options.encoding, costs=_costs(location, options))
    declared = _DECLARED.fullmatch(next(text.lines(), ""))
    skipped = max(options.skip_rows or 0, 1 if declared else 0)
    delimiter = options.delimiter or (
        declared[1] if declared else _find_delimiter(text.lines(), skipped)
    )
    notation = Notation(options.decimal or ".", missing_words=options.missing_words)
    grid = CellGrid(location, partial(_rows, text, delimiter, skipped), notation)
    return FileContents.single(read_grid(grid, options, delimiter))


def _costs(location: Location, options: ReadOptions) -> dict[str, int]:
    """A wide table keeps a number for each cell, and a long one a few for each line."""
    if options.long:
        return {"\n": 8 * (1 + len(options.long))}
    head = first_lines(location, options.encoding, 2**16)
    delimiter = options.delimiter or _find_delimiter(head, options.skip_rows or 0)
    return {delimiter[0]: 8 // len(delimiter)}


def _split(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    if delimiter == "::":
        # MovieLens writes this, and csv splits only at one character.
        lines = (line.replace("::", "\t") for line in lines)
        delimiter = "\t"
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _rows(text: TextFile, delimiter: str, skipped: int) -> Iterator[TextRow]:
    line = skipped
    lines = itertools.islice(text.lines(), skipped, None)
    reader = _split(itertools.chain(lines, [_END]), delimiter)
    try:
        for cells in reader:
            start = line + 1
            line = skipped + reader.line_num
            if cells == [_END]:
                return
            if cells and _END in cells[-1]:
                line = start - 1
                raise csv.Error("a quotation is never closed")
            if delimiter == " " and cells[:1] == ["#"]:
                cells = [f"# {cell}" for cell in cells[1:2]] + cells[2:]
            if any(map(str.strip, cells)):
                yield TextRow(start, cells)
    except csv.Error as error:
        raise text.location.error(
            f"line {line + 1} cannot be split ({error}). Close its quotation mark, "
            f"or give {option('delimiter')}."
        ) from None


def _find_delimiter(text: Iterable[str], skipped: int) -> str:
    lines: list[str] = []
    size = 0
    for line in itertools.islice(text, skipped, skipped + 200):
        lines.append(line)
        size += len(line)
        if size > _SNIFFED_CHARACTERS and len(lines) >= 5:
            break
    shares = {delimiter: _numeric_share(lines, delimiter) for delimiter in _DELIMITERS}
    best = max(shares, key=shares.__getitem__)
    # Labels such as "2 Jan 2020" split into numbers too, so spaces count only where nothing else
    # does, where every comma is a decimal mark, or where they leave hardly a word.
    with_commas = [word for line in lines[-5:] for word in line.split() if "," in word]
    is_open = not shares[best] or (best == "," and all(map(COMMA.is_number, with_commas)))
    spaced = _numeric_share(lines, " ")
    if spaced > shares[best] and (is_open or spaced > 0.9):
        return " "
    return best if shares[best] else ","


def _numeric_share(lines: list[str], delimiter: str) -> float:
    """The share of the cells that are numbers, in the rows of the most common length."""
    try:
        rows = [cells for cells in _split(lines, delimiter) if len(cells) > 1]
    except csv.Error:
        return 0.0
    if not rows:
        return 0.0
    length, count = Counter(map(len, reversed(rows))).most_common(1)[0]
    cells = [cell for row in rows if len(row) == length for cell in row[:200] if cell.strip()]
    numbers = sum(1 for cell in cells if POINT.is_number(cell) or COMMA.is_number(cell))
    return numbers / max(1, len(cells)) * count / len(lines)
