"""Excel workbooks through openpyxl. Each sheet is a variable."""

import datetime
import itertools
import posixpath
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any
from xml.etree import ElementTree

from dcur.errors import require
from dcur.io.blocks import check_read_size
from dcur.io.contents import FileContents, FileVariable, VariableEntry
from dcur.io.formats.tables.cells import CellGrid, EitherNotation, Notation, TextRow, sample
from dcur.io.formats.tables.wide import read_grid
from dcur.io.location import Location
from dcur.io.options import ReadOptions

_SAMPLED_ROWS = 200  # a sheet with no number in this many rows is not offered as a variable
_PIECE = 2**20  # the bytes of XML that are searched at a time
_MERGED = re.compile(rb"mergeCell\s+ref=.([A-Z]{1,3}[0-9]+:[A-Z]{1,3}[0-9]+)[\"']")
_LONGEST_TAG = 64  # the bytes by which pieces overlap, so that no merged cell is cut in two


def read(location: Location, options: ReadOptions) -> FileContents:
    """List the sheets of a workbook, refusing those without numbers."""
    _check_size(location)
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
    return read_grid(_completed(grid), options)


def first_sheet(location: Location, options: ReadOptions) -> CellGrid:
    """Return the cells of the first visible sheet, whether or not it holds numbers."""
    _check_size(location)
    with location.open() as file, closing(_workbook(file, values=True)) as workbook:
        name = next(sheet.title for sheet in workbook.worksheets if sheet.sheet_state == "visible")
    notation = EitherNotation(".", options.missing_words)
    return _completed(CellGrid(location, partial(_rows, location, name, options), notation, name))


def _check_size(location: Location) -> None:
    with location.open() as file, zipfile.ZipFile(file) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    check_read_size(location, unpacked, "a workbook")


def _completed(grid: CellGrid) -> CellGrid:
    """Check a sheet's formulas, and give the value of a merged cell to every row that it spans."""
    _check_formulas(grid)
    spans: dict[int, dict[int, int]] = {}  # the last line, by the first line and the column
    down: dict[int, list[int]] = {}
    across: dict[int, list[range]] = {}
    for lines, columns in _merged_cells(grid):
        if len(columns) > 1:
            across.setdefault(lines.start, []).append(columns)
        else:
            spans.setdefault(lines.start, {})[columns.start] = lines[-1]
            down.setdefault(columns.start, []).append(lines.start)

    def rows() -> Iterator[TextRow]:
        running: dict[int, tuple[int, str]] = {}  # by column, the last line and the value
        for row in grid.rows():
            for column, last_line in spans.get(row.line, {}).items():
                if column < len(row.cells):
                    running[column] = (last_line, row.cells[column])
            for column, (last_line, value) in running.items():
                if row.line <= last_line:
                    row.cells.extend([""] * (column + 1 - len(row.cells)))
                    row.cells[column] = value
            yield row

    return replace(grid, rows=rows, merged_down=down, merged_across=across)


def _merged_cells(grid: CellGrid) -> set[tuple[range, range]]:
    """Return the lines and the columns of each merged cell.

    openpyxl lists merged cells only if it holds the whole workbook in memory.
    """
    from openpyxl.utils import range_boundaries

    cells = set()
    with (
        grid.location.open() as file,
        zipfile.ZipFile(file) as archive,
        archive.open(_member_of_sheet(archive, grid.sheet)) as stream,
    ):
        tail = b""
        while piece := stream.read(_PIECE):
            for reference in _MERGED.findall(tail + piece):
                left, top, right, bottom = range_boundaries(reference.decode())
                cells.add((range(top, bottom + 1), range(left - 1, right)))
            tail = piece[-_LONGEST_TAG:]
    return cells


def _member_of_sheet(archive: zipfile.ZipFile, name: str | None) -> str:
    """Return the name of the file in a workbook's archive that holds a sheet."""
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    sheet = next(sheet for sheet in sheets if sheet.get("name") == name)
    link = next(value for key, value in sheet.items() if key.endswith("}id"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    return posixpath.normpath(posixpath.join("/xl", target)).lstrip("/")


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
