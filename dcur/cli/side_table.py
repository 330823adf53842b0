"""Match a table that an option names, such as ``--cost costs.csv``, with the data by its labels.

The table has a column of labels for each dimension that it runs over, and then the values. It may
also lie on its side, or be a plain list. A matrix is left to `dcur.open`.
"""

import warnings
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcur.cli.labels import positions
from dcur.cli.position_table import position_picks
from dcur.errors import InputError
from dcur.io.columns import Columns, read_columns
from dcur.io.formats.tables.cell_kinds import CellClassifier, are_labels, has_unit_signs
from dcur.io.formats.tables.cells import COMMA, TRUTH, TextRow
from dcur.io.location import Location
from dcur.io.options import ReadOptions
from dcur.labels.frame import text

_MOST_ROWS_ABOVE = 10  # a header is looked for among this many rows, below any titles
_FOR_NO_VALUE = {
    "--allow": ", with FALSE where no pick may lie",
    "--cost": ", with an empty cell for what cannot be had",
    "--target": ", with an empty cell where the target is not known",
}


@dataclass(frozen=True)
class Axis:
    """A dimension of the data, with the name and the labels of one coordinate along it."""

    dim: Hashable
    name: Hashable
    labels: pd.Index
    is_labelled: bool = True


def axes_of(data: Any) -> list[Axis]:
    """Return every way to name the positions along the data's dimensions, their indexes first."""
    coords = {name: coord for name, coord in data.coords.items() if coord.ndim == 1}
    axes = [
        Axis(coord.dims[0], name, coord.variable.to_index().to_flat_index())
        for name, coord in sorted(coords.items(), key=lambda item: item[0] not in data.sizes)
    ]
    unlabelled = [dim for dim in data.sizes if dim not in coords]
    return axes + [Axis(dim, dim, pd.RangeIndex(data.sizes[dim]), False) for dim in unlabelled]


@dataclass(frozen=True)
class SideTable:
    """The cells of the table behind the option ``flag``, and the data that it goes with."""

    flag: str
    columns: Columns
    data: Any
    as_classes: bool = False

    @classmethod
    def read(
        cls, flag: str, location: Location, options: ReadOptions, data: Any
    ) -> "SideTable | None":
        """Read a file, or return None if it is not a table."""
        columns = read_columns(location, options)
        if columns is None:
            return None
        table = cls(flag, columns, data)
        if table._is_list_split_by_mistake():
            whole = read_columns(location, replace(options, delimiter="\t"))
            assert whole is not None
            # A semicolon is the delimiter that goes with decimal commas.
            return cls(
                flag, replace(whole, delimiter=";" if columns.delimiter == "," else ","), data
            )
        return table

    def array(self) -> Any:
        """Return the values in the data's order, or None if the table is a matrix."""
        if self.columns.width == 1:
            return self._plain_list()
        if named := self._named_columns():
            start, axes = named
            if self.columns.width == len(axes) + 1:
                return self._aligned(self._rows[start:], axes)
        sizes = self.data.sizes.values()
        if self.columns.width == 2 and len(self._rows) > 1:
            if self._has_all_labels(self._cells(0)):
                return self._labelled_list()
            if self._has_all_labels(self._cells(1)):
                swapped = [TextRow(line, cells[::-1]) for line, cells in self._rows]
                return self._rearranged(swapped, [0])._labelled_list()
            if len(self._rows) > 2:
                are_numbers = not self._classifier.count_words(self._cells(0)[1:])
                return None if are_numbers and 2 in sizes else self._labelled_list()
        is_matrix = 2 in sizes and not self._has_all_labels(self._rows[0].cells)
        if len(self._rows) == 1 or (len(self._rows) == 2 and not is_matrix):
            columns = zip(*(row.cells for row in self._rows), strict=True)
            rows = [TextRow(self._rows[-1].line, list(cells)) for cells in columns]
            upright = self._rearranged(rows, range(self.columns.width))
            return upright._plain_list() if len(self._rows) == 1 else upright._labelled_list()
        return None

    def picks(self) -> list[tuple[Hashable, Any]]:
        """Return a pair (coordinate, label) for each label of each row."""
        if placed := position_picks(self.columns, self.data):
            return placed
        if named := self._named_columns():
            start, axes = named
            return [
                (axis.name, label)
                for column, axis in enumerate(axes)
                for label in axis.labels[self._found(self._rows[start:], column, axis)]
            ]
        axis, found = self._listed_labels()
        return [(axis.name, label) for label in axis.labels[found]]

    @property
    def _rows(self) -> list[TextRow]:
        return self.columns.rows

    @cached_property
    def _axes(self) -> list[Axis]:
        """The data's axes, and the column of a table that was read as data but heads this one."""
        axes = axes_of(self.data)
        heading = self._rows[0].cells[0]
        if isinstance(self.data, xr.DataArray) and self.data.ndim == 2 and self.columns.width == 2:
            rows, columns = self.data.dims
            is_column = list(self.data.indexes.get(columns, ())).count(heading) == 1
            if is_column and rows not in self.data.coords:
                axes.append(Axis(rows, heading, pd.Index(self.data.sel({columns: heading}).values)))
        return axes

    @cached_property
    def _classifier(self) -> CellClassifier:
        return CellClassifier(self.columns.grid)

    def _cells(self, column: int) -> list[str]:
        return [row.cells[column] for row in self._rows]

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self.flag} {self.columns.grid.location}: {problem}")

    def _is_list_split_by_mistake(self) -> bool:
        """Return whether each line is one value, such as ``1,5`` or ``type 2``, and not two."""
        delimiter = self.columns.delimiter
        if delimiter not in (",", " ") or len(self._rows) < 3:
            return False
        lines = [delimiter.join(filter(None, row.cells)) for row in self._rows[1:]]
        if delimiter == " ":
            could_be_one = all(self._classifier.is_word(row.cells[0]) for row in self._rows[1:])
        else:
            has_two_names = self._classifier.count_words(self._rows[0].cells) > 1
            could_be_one = not has_two_names and all(map(COMMA.is_number, lines))
        if not could_be_one or self.columns.width == 1:
            return False
        return not self._has_all_labels(self._cells(0))

    def _has_all_labels(self, cells: Sequence[str]) -> bool:
        """Return whether the cells include every label of some axis."""
        axis = self._best_axis(cells)
        if axis is None:
            return False
        return set(_first_positions(axis.labels)) <= set(positions(cells, axis.labels))

    def _rearranged(self, rows: list[TextRow], values: Iterable[int]) -> "SideTable":
        """Return the table with other rows, whose values come from the columns ``values``."""
        grid = replace(self.columns.grid, notation=self.columns.notation(*values))
        return replace(self, columns=replace(self.columns, grid=grid, rows=rows, delimiter=None))

    def _named_columns(self) -> tuple[int, list[Axis]] | None:
        """Return the first row below a header that starts with the data's names, and their axes."""
        by_name = {str(axis.name): axis for axis in self._axes}
        for place, row in enumerate(self._rows[:_MOST_ROWS_ABOVE]):
            axes: list[Axis] = []
            for cell in row.cells:
                if cell not in by_name or by_name[cell].dim in [axis.dim for axis in axes]:
                    break
                axes.append(by_name[cell])
            # Beside values, a single column of labels is judged by what it holds.
            if len(axes) > 1 or (axes and self.flag == "--keep" and axes[0].is_labelled):
                return place + 1, axes
        return None

    def _best_axis(self, cells: Sequence[str]) -> Axis | None:
        """Return the axis that a heading names, or else that whose labels are most like these."""
        heading = {cell or "dim_0" for cell in cells[:1]} | set(cells[:_MOST_ROWS_ABOVE])
        scores = []
        for axis in self._axes:
            found = positions(cells, axis.labels)
            shared = len(set(found[found >= 0]))
            if not axis.is_labelled and shared < len(axis.labels) and self.flag != "--keep":
                shared = 0  # Positions are told from numbered codes only if all are there.
            share = shared / (len(cells) + len(axis.labels) - shared)
            is_named = shared > 0 and str(axis.name) in heading
            scores.append((is_named, share))
        best = max(scores)
        if not best[1]:
            return None
        winners = [axis for axis, score in zip(self._axes, scores, strict=True) if score == best]
        if len({axis.dim for axis in winners}) > 1:
            names = " or ".join(repr(axis.name) for axis in winners)
            raise self._error(f"its labels could be those of {names}. Head them with that name.")
        return winners[0]

    def _labelled_list(self) -> Any:
        """Return the values of a table with one column of labels and one of values."""
        labels = self._cells(0)
        axis = self._best_axis(labels)
        body = self._below_header(self._rows)
        unlabelled = [a for a in self._axes if not a.is_labelled and len(a.labels) == len(body)]
        # A few of many row numbers may equal the labels of a shorter dimension by chance.
        is_by_chance = axis and unlabelled and len(axis.labels) < len(body)
        if axis is not None and (not is_by_chance or labels[0] == str(axis.name)):
            start = int((positions(labels, axis.labels) >= 0).argmax())
            return self._aligned(self._rows[start:], [axis])
        if not unlabelled:
            known = "; ".join(
                f"{a.name} has {text(a.labels[0])}" for a in self._axes if a.is_labelled
            )
            raise self._error(
                f"the data has none of its labels, such as {labels[-1]!r}"
                + (f" ({known})" if known else "")
                + ". Spell them as the data does, or give --index the data's column of labels."
            )
        warnings.warn(
            f"{self.flag} {self.columns.grid.location} is taken in order, since the data has no "
            "labels to match. If a column of the data holds them, name it in --index.",
            stacklevel=2,
        )
        return self._in_order(body, [axis.dim for axis in unlabelled])

    def _plain_list(self) -> Any:
        """Return one value for each position or, for ``--allow``, a mask of the listed labels."""
        rows = self._below_header(self._rows)
        if len(rows) not in self.data.sizes.values():
            rows = self._below_header(_with_blank_lines(self._rows))
        dims = [dim for dim, size in self.data.sizes.items() if size == len(rows)]
        cells = [row.cells[0] for row in rows if not self._classifier.is_missing(row.cells[0])]
        are_flags = all(cell.lower() in TRUTH or cell in ("0", "1", "0.0", "1.0") for cell in cells)
        if self.flag == "--allow" and not (are_flags and dims) and self._best_axis(self._cells(0)):
            axis, found = self._listed_labels()
            return xr.DataArray(axis.labels.isin(axis.labels[found]), dims=[axis.dim])
        if len(self._rows) == 1:
            return xr.DataArray(self._values(self._rows)[0])
        if not dims:
            sizes = ", ".join(f"{size:,} along {dim!r}" for dim, size in self.data.sizes.items())
            raise self._error(
                f"it has {len(self._below_header(self._rows)):,} values, and the data has {sizes}. "
                "Give a header and one value for each, or put the labels in a column before them."
            )
        return self._in_order(rows, dims)

    def _in_order(self, rows: list[TextRow], dims: list[Hashable]) -> Any:
        """Return the values along the one of ``dims``. Among several, the option decides."""
        values = self._values(rows)
        if len(dims) == 1:
            return xr.DataArray(values, dims=dims)
        return values if self.flag == "--target" else xr.DataArray(values)

    def _below_header(self, rows: list[TextRow]) -> list[TextRow]:
        """Return the rows without those at the top whose last cell is a name and not a value."""
        cells = [row.cells[-1] for row in rows]

        def is_name(cell: str) -> bool:
            return self._classifier.is_word(cell) and cell.lower() not in TRUTH

        names = list(map(is_name, cells))
        sizes = self.data.sizes.values()
        if 2 * sum(names) > len(cells) + 1:  # These are classes, which recur as a name does not.
            is_header = cells[0] not in cells[1:] or len(rows) not in sizes
            return rows[1:] if is_header else rows
        if names[0] or (cells[0] in ("0", "") and len(rows) not in sizes):  # pandas writes 0.
            fitting = [n for n in range(1, _MOST_ROWS_ABOVE) if len(rows) - n in sizes]
            return rows[next((n for n in fitting if all(names[1:n])), 1) :]
        return rows

    def _listed_labels(self) -> tuple[Axis, np.ndarray]:
        """Return the axis whose labels the first column lists, and their positions."""
        cells = self._cells(0)
        axis = self._best_axis(cells)
        if axis is None:
            names = ", ".join(repr(axis.name) for axis in self._axes)
            raise self._error(
                f"the data has none of its labels, such as {cells[-1]!r}. List one on each line, "
                f"below one of the headings {names}."
            )
        has_heading = positions(cells[:1], axis.labels)[0] < 0
        if has_heading and cells[0] != str(axis.name):
            warnings.warn(
                f"{self.flag} {self.columns.grid.location}: {cells[0]!r} is no label of the data, "
                f"so it is taken for a heading. Write {axis.name} there if it is one.",
                stacklevel=2,
            )
        return axis, self._found(self._rows[int(has_heading) :], 0, axis)

    def _found(self, rows: list[TextRow], column: int, axis: Axis) -> np.ndarray:
        """Return the position of each row's label, and refuse a label that the data lacks."""
        found = positions([row.cells[column] for row in rows], axis.labels)
        if (found < 0).any():
            row = rows[found.argmin()]
            raise self._error(
                f"line {row.line} has {row.cells[column]!r}, which is no label along "
                f"{axis.name!r}. Correct it, or remove the line."
            )
        return np.asarray(found)

    def _aligned(self, rows: list[TextRow], axes: list[Axis]) -> xr.DataArray:
        """Return the values over the axes. Rows with labels that the data lacks are passed over."""
        dims = [axis.dim for axis in axes]
        shape = [len(axis.labels) for axis in axes]
        found = np.array(
            [positions([row.cells[n] for row in rows], axis.labels) for n, axis in enumerate(axes)]
        )
        known = np.flatnonzero((found >= 0).all(axis=0))
        entries = np.ravel_multi_index(tuple(found[:, known]), shape)
        values = self._values([rows[row] for row in known])
        # Each position takes the value of the first that has its label.
        firsts = [_first_positions(axis.labels) for axis in axes]
        wanted = np.ravel_multi_index(np.ix_(*firsts), shape)
        if np.array_equal(entries, wanted.ravel()):
            return xr.DataArray(values.reshape(shape), dims=dims)
        listed = pd.Index(entries)
        if listed.has_duplicates:
            row = rows[known[listed.duplicated().argmax()]]
            raise self._error(
                f"line {row.line} repeats {', '.join(row.cells[:-1])!r}. Give each label once, or "
                "list them all in the data's order."
            )
        order = listed.get_indexer(wanted.ravel())
        if (order < 0).any():
            index = np.unravel_index(order.argmin(), shape)
            place = ", ".join(
                f"{a.name}={text(a.labels[at])}" for a, at in zip(axes, index, strict=True)
            )
            raise self._error(
                f"it has no row for {place}; rows lacking in all: {(order < 0).sum():,}. "
                f"Add them{_FOR_NO_VALUE.get(self.flag, '')}."
            )
        return xr.DataArray(values[order].reshape(shape), dims=dims)

    def _values(self, rows: list[TextRow]) -> np.ndarray:
        """Return the last cell of each row as a number or, for a target, perhaps as a class."""
        cells = [row.cells[-1] for row in rows]
        is_missing = self._classifier.is_missing
        if self.flag == "--target" and (self.as_classes or _are_classes(cells, self._classifier)):
            return np.array([None if is_missing(cell) else cell for cell in cells], object)
        notation = self.columns.notation(self.columns.width - 1)
        numbers = filter(notation.is_number, cells)
        takes_flags = all(notation.value(cell) in (0, 1) for cell in numbers)
        values = np.empty(len(rows))
        for place, (row, cell) in enumerate(zip(rows, cells, strict=True)):
            if takes_flags and cell.lower() in TRUTH:
                values[place] = TRUTH[cell.lower()]
            elif notation.is_word(cell):
                classes = ", or --classes if these are classes" if self.flag == "--target" else ""
                raise self._error(
                    f"line {row.line} has {cell[:40]!r}, not a number. Correct it, or give "
                    f"--missing if it marks a missing value{classes}."
                )
            else:
                values[place] = notation.value(cell)
        return values


def _are_classes(cells: Sequence[str], classifier: CellClassifier) -> bool:
    """Return whether cells name classes: most are words, and not just one word among numbers."""
    return (
        are_labels(cells, classifier)
        and classifier.count_words(cells) > 0
        and not has_unit_signs(cells)
    )


def aligned_matrix(array: xr.DataArray, data: Any) -> xr.DataArray:
    """Return a matrix with the data's names and order, along each axis that has all its labels."""
    free = {
        axis.dim: axis.labels
        for axis in axes_of(data)
        if axis.name == axis.dim and axis.is_labelled
    }
    names = {dim: dim for dim in array.dims}
    aligned = array.reset_coords(drop=True)
    for dim, own in array.indexes.items():
        for name in sorted(free, key=lambda name: (name != dim, len(free[name]) != len(own))):
            found = positions(list(map(str, own)), free[name])
            known = np.flatnonzero(found >= 0)
            if len(set(found[known])) == len(known) == len(free[name]):
                aligned = aligned.isel({dim: known[found[known].argsort()]}).drop_vars(dim)
                names[dim] = name
                del free[name]
                break
    if len(set(names.values())) < len(names):
        return array
    coords = {names[dim]: labels.rename(None) for dim, labels in aligned.indexes.items()}
    return xr.DataArray(aligned.data, coords, list(names.values()))


def _first_positions(labels: pd.Index) -> np.ndarray:
    """Return for each label the position at which it first occurs."""
    codes, _ = pd.factorize(labels, use_na_sentinel=False)
    return np.unique(codes, return_index=True)[1][codes]


def _with_blank_lines(rows: list[TextRow]) -> list[TextRow]:
    """Return the rows of one column with an empty cell for each blank line between them."""
    by_line = {row.line: row for row in rows}
    lines = range(rows[0].line, rows[-1].line + 1)
    return [by_line.get(line, TextRow(line, [""])) for line in lines]
