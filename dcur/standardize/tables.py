"""Values that groups of rows and groups of columns share: a mean, a scale, a weight."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dcur.linalg.matrices import Array, Indices


class Groups:
    """A partition of the rows, or of the columns, into ``count`` groups. This base has one."""

    count = 1
    is_each = False  # whether each is in a group of its own, with its own number

    def of(self, ids: Indices) -> Indices:
        """Return the group of each of ``ids``."""
        return np.zeros(len(ids), np.intp)

    def among(self, ids: Indices) -> "Groups":
        """Return the partition of just these rows or columns, which are numbered anew."""
        if self.is_each:
            return Each(len(ids))
        return ALL if self.count == 1 else Listed(self.of(ids), self.count)

    def indicator(self, ids: Indices) -> sp.csr_array:
        """Return a matrix of shape (len(ids), count), with a 1 under each one's group."""
        layout = np.ones(len(ids)), self.of(ids), np.arange(len(ids) + 1)
        return sp.csr_array(layout, (len(ids), self.count))


ALL = Groups()


class Each(Groups):
    """Each row or column is a group of its own."""

    is_each = True

    def __init__(self, count: int) -> None:
        self.count = count

    def of(self, ids: Indices) -> Indices:
        return ids


class Listed(Groups):
    """``codes`` lists the group of each row or column."""

    def __init__(self, codes: Indices, count: int) -> None:
        self.codes = codes
        self.count = count

    def of(self, ids: Indices) -> Indices:
        return self.codes[ids]


class Line(Groups):
    """The two ends of a trend. Each row or column lies between them, at one of the ``positions``.

    It has a share in both, so it has no one group.
    """

    count = 2

    def __init__(self, positions: Array) -> None:
        self.positions = positions

    def of(self, ids: Indices) -> Indices:
        raise NotImplementedError("A place on a line has shares of its ends; use indicator.")

    def among(self, ids: Indices) -> "Line":
        return Line(self.positions[ids])

    def indicator(self, ids: Indices) -> sp.csr_array:
        """Return the shares 1 − t and t of the two ends, of shape (len(ids), 2)."""
        return sp.csr_array(np.column_stack([1 - self.positions[ids], self.positions[ids]]))


def are_positions(codes: Array | None) -> bool:
    """Tell whether the codes of some slabs are positions on a `Line`, and not whole groups."""
    return codes is not None and codes.dtype.kind == "f"


def groups_with(codes: Array, count: int) -> Groups:
    """Return the groups that the codes stand for."""
    return Line(codes) if are_positions(codes) else Listed(codes, count)


def at_codes(table: Array, codes: Array, axis: int) -> Array:
    """Return a table that runs over groups along ``axis``, at each of the ``codes``."""
    if not are_positions(codes):
        return table.take(codes, axis)
    first, last = np.split(table, 2, axis)
    values = (last - first) * codes.reshape(-1, *[1] * (table.ndim - 1 - axis))
    values += first
    return values


class Along(Groups):
    """Rows along axes of some ``shape``, grouped as an array of shape ``held`` broadcasts to it."""

    def __init__(self, shape: tuple[int, ...], held: tuple[int, ...]) -> None:
        self.shape = shape
        self.held = held
        self.count = math.prod(held)
        self.is_each = held == shape

    def of(self, ids: Indices) -> Indices:
        if self.is_each:
            return ids
        return np.ravel_multi_index(np.unravel_index(ids, self.shape), self.held, mode="clip")


@dataclass(frozen=True)
class GroupTable:
    """A value for each pair of a group of rows and a group of columns.

    ``table`` has the shape (rows.count, columns.count). A statistic has none until it is known.
    """

    rows: Groups
    columns: Groups
    table: Array | None = None
    empty: Array | None = None  # of a statistic: the groups that hold no value

    @property
    def T(self) -> "GroupTable":
        table, empty = (None if part is None else part.T for part in (self.table, self.empty))
        return GroupTable(self.columns, self.rows, table, empty)

    @property
    def known(self) -> Array:
        """The ``table``, which has to be known by now."""
        assert self.table is not None
        return self.table

    @property
    def is_one_sided(self) -> bool:
        """Whether the values vary only by row or only by column."""
        return self.rows.count == 1 or self.columns.count == 1

    @property
    def is_trend(self) -> bool:
        """Whether the rows or the columns lie on a `Line`."""
        return isinstance(self.rows, Line) or isinstance(self.columns, Line)

    def holding(self, table: Array | None) -> "GroupTable":
        """Return the same groups with other values."""
        return replace(self, table=table)

    def among(self, rows: Indices, columns: Indices) -> "GroupTable":
        """Return the table of just some rows and columns, which are numbered anew."""
        table = self.table
        if table is not None and self.rows.is_each:
            table = table[_as_run(rows)]
        if table is not None and self.columns.is_each:
            table = table[:, columns]
        return GroupTable(self.rows.among(rows), self.columns.among(columns), table)

    def at(self, rows: Indices, columns: Indices) -> Array:
        """Return the values at paired rows and columns."""
        if isinstance(self.rows, Line):
            return self.T.at(columns, rows)
        if isinstance(self.columns, Line):
            first, last = self.known[self.rows.of(rows)].T
            return (last - first) * self.columns.positions[columns] + first
        return self.known[self.rows.of(rows), self.columns.of(columns)]

    def spread(self, rows: slice = slice(None)) -> Array:
        """Return, for a table from `among`, an array that broadcasts to some of its rows."""
        table = self.known
        if self.rows.is_each:
            table = table[rows]
        elif isinstance(self.rows, Listed):
            table = table[self.rows.codes[rows]]
        elif isinstance(self.rows, Line):
            table = at_codes(table, self.rows.positions[rows], 0)
        if isinstance(self.columns, Line):
            return at_codes(table, self.columns.positions, 1)
        return table[:, self.columns.codes] if isinstance(self.columns, Listed) else table

    def low_rank(self, shape: tuple[int, int]) -> tuple[Array, Array]:
        """Return L and R, as narrow as the groups allow, such that L·Rᵀ gives every entry."""
        down = np.arange(shape[0])
        across = np.arange(shape[1])
        are_rows_finer = fineness(self.rows) > fineness(self.columns)
        if isinstance(self.columns, Line) if self.is_trend else are_rows_finer:
            return self.known[self.rows.of(down)], self.columns.indicator(across).toarray()
        return self.rows.indicator(down).toarray(), self.known.T[self.columns.of(across)]


def fineness(groups: Groups) -> tuple[bool, int]:
    """Return the key that sorts partitions from coarse to fine."""
    return groups.is_each, groups.count


def _as_run(ids: Indices) -> Indices | slice:
    """Return consecutive numbers as a slice, which takes them without a copy."""
    is_run = len(ids) > 1 and ids[-1] - ids[0] == len(ids) - 1 and (np.diff(ids) == 1).all()
    return slice(ids[0], ids[-1] + 1) if is_run else ids


@dataclass(frozen=True)
class Lookup:
    """A value for each row or for each column: ``table`` has one for each of their groups."""

    groups: Groups
    table: Array

    def __call__(self, ids: Indices) -> Array:
        return self.table[self.groups.of(ids)]
