"""Values that are shared by classes of rows and of columns: a mean, a scale, a weight."""

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dcur.linalg.matrices import Array, Indices


class Groups:
    """Sorts the rows, or the columns, of an unfolding. This base puts all into one class."""

    count = 1
    is_each = False  # whether each is in a class of its own, with its own number

    def of(self, ids: Indices) -> Indices:
        return np.zeros(len(ids), np.intp)

    def among(self, ids: Indices) -> "Groups":
        """The classes of just these rows or columns, which are numbered anew."""
        if self.is_each:
            return Each(len(ids))
        return ALL if self.count == 1 else Listed(self.of(ids), self.count)

    def indicator(self, ids: Indices) -> sp.csr_array:
        """A row for each of ``ids``, with a 1 under its class."""
        layout = np.ones(len(ids)), self.of(ids), np.arange(len(ids) + 1)
        return sp.csr_array(layout, (len(ids), self.count))


ALL = Groups()


class Each(Groups):
    is_each = True

    def __init__(self, count: int) -> None:
        self.count = count

    def of(self, ids: Indices) -> Indices:
        return ids


class Listed(Groups):
    def __init__(self, codes: Indices, count: int) -> None:
        self.codes, self.count = codes, count

    def of(self, ids: Indices) -> Indices:
        return self.codes[ids]


class Along(Groups):
    """By position in an array of shape ``held`` that broadcasts to the side's ``shape``."""

    def __init__(self, shape: tuple[int, ...], held: tuple[int, ...]) -> None:
        self.shape, self.held, self.count = shape, held, math.prod(held)
        self.is_each = held == shape

    def of(self, ids: Indices) -> Indices:
        if self.is_each:
            return ids
        return np.ravel_multi_index(np.unravel_index(ids, self.shape), self.held, mode="clip")


@dataclass(frozen=True)
class GroupTable:
    """A value for each class of rows and class of columns. A statistic has no table at first."""

    rows: Groups
    columns: Groups
    table: Array | None = None
    empty: Array | None = None  # of a statistic: the classes that hold no value

    @property
    def T(self) -> "GroupTable":
        table, empty = (None if part is None else part.T for part in (self.table, self.empty))
        return GroupTable(self.columns, self.rows, table, empty)

    @property
    def known(self) -> Array:
        assert self.table is not None
        return self.table

    @property
    def is_one_sided(self) -> bool:
        return self.rows.count == 1 or self.columns.count == 1

    def holding(self, table: Array | None) -> "GroupTable":
        return replace(self, table=table)

    def among(self, rows: Indices, columns: Indices) -> "GroupTable":
        """The field on some rows and columns, which are numbered anew."""
        table = self.table
        if table is not None and self.rows.is_each:
            table = table[rows]
        if table is not None and self.columns.is_each:
            table = table[:, columns]
        return GroupTable(self.rows.among(rows), self.columns.among(columns), table)

    def at(self, rows: Indices, columns: Indices) -> Array:
        """The values at paired positions."""
        return self.known[self.rows.of(rows), self.columns.of(columns)]

    def spread(self, rows: slice = slice(None)) -> Array:
        """Of a field from `among`: an array that broadcasts to some of its rows."""
        table = self.known
        if self.rows.is_each:
            table = table[rows]
        elif isinstance(self.rows, Listed):
            table = table[self.rows.codes[rows]]
        return table[:, self.columns.codes] if isinstance(self.columns, Listed) else table

    def factors(self, shape: tuple[int, int]) -> tuple[Array, Array]:
        """L and R, as narrow as the classes allow, such that the field is L·Rᵀ."""
        down, across = np.arange(shape[0]), np.arange(shape[1])
        if (self.rows.is_each, self.rows.count) > (self.columns.is_each, self.columns.count):
            return self.known[self.rows.of(down)], self.columns.indicator(across).toarray()
        return self.rows.indicator(down).toarray(), self.known.T[self.columns.of(across)]


@dataclass(frozen=True)
class Lookup:
    """A value for each slab, or for each fiber."""

    classes: Groups
    table: Array

    def __call__(self, ids: Indices) -> Array:
        return self.table[self.classes.of(ids)]
