"""Excel workbooks through openpyxl. Each sheet is a variable."""

import datetime
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from functools import partial
from typing import Any

from dcur.errors import require
from dcur.io.blocks import check_read_size
from dcur.io.contents import FileContents, FileVariable, VariableEntry
from dcur.io.formats.tables.cells import CellGrid, EitherNotation, Notation, TextRow, sample
from dcur.io.formats.tables.wide import read_grid
from dcur.io.location import Location
from dcur.io.options import ReadOptions

_SAMPLED_ROWS = 200  # a sheet with no number in this many rows is not offered as a variable
_PIECE = 2**20  # the bytes of XML that are searched at a time


def read(location: Location, options: ReadOptions) -> FileContents:
    """List the sheets of a workbook, refusing those without numbers."""
    with location.open() as file, zipfile.ZipFile(file) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    check_read_size(location, unpacked, "a workbook")
    kind = Notation if options.decimal else EitherNotation
    notation = kind(options.decimal or ".", options.missing_words)
    entries = {}
    with location.open() as file, closing(_workbook(file, values=True)) as workbook:
        for sheet in workbook.worksheets:
            grid = CellGrid(location, partial(_rows, location, sheet.title, options), notation)
            grid.sheet = sheet.title
            first_rows = sample(_text_rows(sheet, options), most_rows=_SAMPLED_ROWS)
            has_numbers = any(notation.is_number(c) for row in first_rows for c in row.cells)
            refusal = None if has_numbers else "is a sheet without numbers"
            is_visible = sheet.sheet_state == "visible"
            entries[sheet.title] = VariableEntry(
                partial(_load, grid, options), None, refusal, is_visible
            )
            if not has_numbers and first_rows:
                _check_formulas(grid)
    return FileContents(entries)


def _workbook(file: Any, values: bool) -> Any:
    """Open a workbook for its cells' stored ``values``, or else for their formulas."""
    openpyxl = require("openpyxl", extra="io", purpose="Reading xlsx")
    # It warns of styles and extensions that it would lose on saving.
    with warnings.catch_warnings(action="ignore"):
        workbook = openpyxl.load_workbook(file, read_only=True, data_only=values)
    for sheet in workbook.worksheets:
        # Some writers declare a size that is too small, which would cut the table short.
        sheet.reset_dimensions()
    return workbook


def _load(grid: CellGrid, options: ReadOptions) -> FileVariable:
    _check_formulas(grid)
    return read_grid(grid, options)


def _rows(location: Location, name: str, options: ReadOptions) -> Iterator[TextRow]:
    """Open the workbook afresh, and yield the rows of one sheet."""
    with location.open() as file, closing(_workbook(file, values=True)) as workbook:
        yield from _text_rows(workbook[name], options)


def _text_rows(sheet: Any, options: ReadOptions) -> Iterator[TextRow]:
    """Yield the rows of a sheet that are not blank, as text without trailing blanks."""
    numbered = enumerate(sheet.iter_rows(values_only=True), start=1)
    for line, values in itertools.islice(numbered, options.skip_rows, None):
        cells = [_text(value, options.decimal or ".") for value in values]
        while cells and not cells[-1].strip():
            cells.pop()
        if cells:
            yield TextRow(line, cells)


def _text(value: Any, decimal: str) -> str:
    """Return a cell's value as it would stand in a CSV file, with no digit lost."""
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", decimal)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value)


def _check_formulas(grid: CellGrid) -> None:
    """Refuse a formula that was never calculated, which would read as an empty cell."""
    with grid.location.open() as file:
        if not _has_formulas(file):
            return
        with closing(_workbook(file, True)) as values, closing(_workbook(file, False)) as formulas:
            rows = zip(values[grid.sheet].rows, formulas[grid.sheet].rows, strict=True)
            for value, formula in (pair for row in rows for pair in zip(*row, strict=True)):
                # A formula that gives the empty text is stored with the type "str".
                if formula.data_type == "f" and value.value is None and value.data_type == "n":
                    raise grid.error(
                        formula.row,
                        formula.column - 1,
                        "is a formula with no stored result. Open the workbook in a spreadsheet "
                        "program and save it.",
                    )


def _has_formulas(file: Any) -> bool:
    """Return whether any sheet has a formula, by a search that is far quicker than parsing."""
    with zipfile.ZipFile(file) as archive:
        for name in archive.namelist():
            if "worksheets/" not in name:
                continue
            with archive.open(name) as stream:
                tail = b""
                while piece := stream.read(_PIECE):
                    if b"</f>" in tail + piece or b":f>" in tail + piece:
                        return True
                    tail = piece[-3:]
    return False
