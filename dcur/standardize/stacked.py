"""The means, scales and weights of several variables as those of their one matrix, and back."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dcur.engine.stacking import Stacking
from dcur.linalg.matrices import Indices
from dcur.standardize.tables import ALL, Each, Groups, GroupTable


def stack_tables(stacking: Stacking, tables: Sequence[GroupTable]) -> GroupTable:
    """Return the matrix's table from one for each variable. Their columns are grouped alike."""
    first = tables[0]
    if not stacking.sides:
        return first
    if all(table.rows.count == 1 and _same_values(table, first) for table in tables):
        return GroupTable(ALL, first.columns, first.table)
    values = None if first.table is None else np.concatenate([table.known for table in tables])
    heights = np.diff(stacking.starts)
    if any(table.rows.count < height for table, height in zip(tables, heights, strict=True)):
        rows = _StackedGroups(stacking, [table.rows for table in tables])
        return GroupTable(rows, first.columns, values)
    count = int(stacking.starts[-1])
    values = None if values is None else values[stacking.fibers(np.arange(count))]
    return GroupTable(Each(count), first.columns, values)


def table_of_variable(stacking: Stacking, table: GroupTable, number: int) -> GroupTable:
    """Return one variable's part of a table that `stack_tables` made."""
    at: Any
    if stacking.sides and table.rows.is_each:
        start, stop = stacking.starts[number : number + 2].tolist()
        rows: Groups = Each(stop - start)
        at = None if table.table is None else stacking.rows(np.arange(start, stop))
    elif isinstance(table.rows, _StackedGroups):
        rows = table.rows.parts[number]
        at = slice(*table.rows.starts[number : number + 2])
    else:
        return table
    values = None if table.table is None else table.table[at]
    empty = None if table.empty is None else table.empty[at]
    return GroupTable(rows, table.columns, values, empty)


class _StackedGroups(Groups):
    """The groups of each variable's rows, kept apart from those of the others."""

    def __init__(self, stacking: Stacking, parts: Sequence[Groups]) -> None:
        self.stacking = stacking
        self.parts = parts
        self.starts = np.cumsum([0, *(part.count for part in parts)])
        self.count = int(self.starts[-1])

    def of(self, ids: Indices) -> Indices:
        groups = np.empty(len(ids), np.intp)
        for number, which, own in self.stacking.split(ids):
            groups[which] = self.starts[number] + self.parts[number].of(own)
        return groups


def _same_values(one: GroupTable, other: GroupTable) -> bool:
    if one.table is None or other.table is None:
        return one is other
    return np.array_equal(one.table, other.table, equal_nan=True)
