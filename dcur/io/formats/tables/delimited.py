"""CSV, TSV and columns separated by spaces, split by the standard library's ``csv``.

pandas is not used: it renames repeated labels, turns ``007`` and ``NA`` among labels into numbers
and gaps, pads short rows in silence, and detects neither the decimal mark nor the labels.
"""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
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
# A cell in quotation marks that it does not need. Some programs quote whatever holds a space.
_QUOTED = re.compile(r'"[^",;\s]*",')
# The delimiter is judged from the start of a file. Long lines end the sample early, but not
# before there are a few to compare.
_SNIFFED_LINES = 200
_SNIFFED_CHARACTERS = 2**18
_MIN_SNIFFED_LINES = 5
_SNIFFED_COLUMNS = 200
_HEAD_BYTES = 2**16  # this much is read for a first guess, before the file's size is checked
_NEARLY_ALL = 0.9  # spaces win over any other delimiter if they give this share of numbers
# This is added as a last line. An open quotation swallows it, where csv would keep silent.
_END = "\0end"


def read(location: Location, options: ReadOptions) -> FileContents:
    """Read a delimited text file whole, finding its delimiter unless that is given or declared."""
    text = TextFile(location, options.encoding, costs=_memory_costs(location, options))
    options = _with_quoted_header(text, options)
    grid, delimiter = split_text(text, options)
    return FileContents.single(read_grid(grid, options, delimiter))


def split_text(text: TextFile, options: ReadOptions) -> tuple[CellGrid, str]:
    """Return the cells of a text file, and the delimiter between them."""
    declared = _DECLARED.fullmatch(next(text.lines(), ""))
    skipped = max(options.skip_rows or 0, 1 if declared else 0)
    delimiter = options.delimiter or (
        declared[1] if declared else _find_delimiter(text.lines(), skipped)
    )
    notation = Notation(options.decimal or ".", missing_words=options.missing_words)
    return CellGrid(text.location, partial(_rows, text, delimiter, skipped), notation), delimiter


def _with_quoted_header(text: TextFile, options: ReadOptions) -> ReadOptions:
    """Return the options with what the quotation marks in the first line settle.

    Where labels could pass for data, dcur's writer quotes the headings of the columns of labels
    and no others. If there are no such columns, it quotes every heading.
    """
    first, second = itertools.islice(itertools.chain(text.lines(), ["", ""]), 2)
    is_settled = options.header is False or options.skip_rows or options.long
    if is_settled or options.delimiter not in (None, ",") or _QUOTED.match(second):
        return options
    if re.fullmatch(r'("[^"]*",)*"[^"]*"\s*', first) and "," in first and '"' not in second:
        is_numeric = all(POINT.is_number(cell.strip('"')) for cell in first.strip().split(","))
        return replace(options, header=True) if is_numeric else options
    if not (count := marked_columns(first)):
        return options
    index = tuple(range(count)) if options.index is None else options.index
    return replace(options, header=True, index=index, delimiter=",")


def marked_columns(header: str) -> int:
    """Return how many leading columns the quotation marks in a first line mark as labels.

    Quotation marks around a space tell nothing, unless the line shows that spaces need none.
    """
    marked = re.match(r'(?:"[^",;]*",)+', header)
    if marked is None:
        return 0
    others = header[marked.end() :].rstrip("\r\n")
    bare = re.findall(r'(?:^|,)([^",\s][^",]*)(?=,|$)', re.sub(r'"[^"]*"', '""', others))
    is_telling = _QUOTED.search(marked[0]) or any(" " in cell for cell in bare)
    return marked[0].count(",") if bare and is_telling and not _QUOTED.search(others) else 0


def _memory_costs(location: Location, options: ReadOptions) -> dict[str, int]:
    """Return the bytes of memory that each delimiter or line ending stands for.

    A wide table keeps a number for each cell, and a long one a few for each line.
    """
    if options.long:
        return {"\n": 8 * (1 + len(options.long))}
    head = first_lines(location, options.encoding, _HEAD_BYTES)
    delimiter = options.delimiter or _find_delimiter(head, options.skip_rows or 0)
    return {delimiter[0]: 8 // len(delimiter)}


def _split(lines: Iterable[str], delimiter: str) -> Any:
    """Return a ``csv.reader`` over the lines, which also splits at runs of blanks or at ``::``."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    if delimiter == "::":
        # MovieLens writes this, and csv splits only at one character.
        lines = (line.replace("::", "\t") for line in lines)
        delimiter = "\t"
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _rows(text: TextFile, delimiter: str, skipped: int) -> Iterator[TextRow]:
    """Yield the rows that are not blank, after the first ``skipped`` lines."""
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
    """Return the delimiter that splits the first lines into the greatest share of numbers."""
    lines: list[str] = []
    size = 0
    for line in itertools.islice(text, skipped, skipped + _SNIFFED_LINES):
        lines.append(line)
        size += len(line)
        if size > _SNIFFED_CHARACTERS and len(lines) >= _MIN_SNIFFED_LINES:
            break
    shares = {delimiter: _numeric_share(lines, delimiter) for delimiter in _DELIMITERS}
    best = max(shares, key=shares.__getitem__)
    # Labels such as "2 Jan 2020" split into numbers too, so spaces count only where nothing else
    # does, where every comma is a decimal mark, or where they leave hardly a word.
    with_commas = [
        word for line in lines[-_MIN_SNIFFED_LINES:] for word in line.split() if "," in word
    ]
    is_undecided = not shares[best] or (best == "," and all(map(COMMA.is_number, with_commas)))
    spaced = _numeric_share(lines, " ")
    if spaced > shares[best] and (is_undecided or spaced > _NEARLY_ALL):
        return " "
    return best if shares[best] else _delimiter_of_words(lines)


def _delimiter_of_words(lines: list[str]) -> str:
    """Return the first delimiter that most lines of a table without numbers hold, or a comma."""
    filled = [line for line in lines if line.strip()]
    common = (mark for mark in _DELIMITERS if 2 * sum(mark in x for x in filled) > len(filled))
    return next(common, ",")


def _numeric_share(lines: list[str], delimiter: str) -> float:
    """Return the share of cells that are numbers in the rows of the most common length.

    It is multiplied by the share of the lines that have that length.
    """
    try:
        rows = [cells for cells in _split(lines, delimiter) if len(cells) > 1]
    except csv.Error:
        return 0.0
    if not rows:
        return 0.0
    length, count = Counter(map(len, reversed(rows))).most_common(1)[0]
    usual_rows = [row[:_SNIFFED_COLUMNS] for row in rows if len(row) == length]
    cells = [cell for row in usual_rows for cell in row if cell.strip()]
    numbers = sum(1 for cell in cells if POINT.is_number(cell) or COMMA.is_number(cell))
    return numbers / max(1, len(cells)) * count / len(lines)
