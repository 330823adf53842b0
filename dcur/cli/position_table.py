"""Read a table of positions for ``--keep``, such as one with the columns lat and lon."""

from collections.abc import Hashable
from typing import Any

import xarray as xr

from dcur.io.columns import Columns
from dcur.labels.positions import position_names

_MOST_ROWS_ABOVE = 10  # a header is looked for among this many rows, below any titles


def position_picks(table: Columns, data: Any) -> list[tuple[Hashable, Any]]:
    """Return a pair (coordinate, value) for each row's position, and its other dimensions.

    There are none if the table has no positions, or starts with the places' own labels.
    """
    coords = xr.Dataset(coords=data.coords)
    found = (position_names(coords, row.cells) for row in table.rows[:_MOST_ROWS_ABOVE])
    line, names = next(((line, names) for line, names in enumerate(found) if names), (0, []))
    if not names:
        return []
    header, *body = table.rows[line:]
    dims = set(coords[names[0]].dims)
    first = header.cells[0]
    if first not in names and (first in dims or (first in coords and dims & {*coords[first].dims})):
        return []
    pairs: list[tuple[Hashable, Any]] = []
    for column, name in enumerate(header.cells):
        cells = [row.cells[column] for row in body]
        if name in names:
            notation = table.notation(column)
            pairs += [(name, notation.value(c) if notation.is_number(c) else c) for c in cells]
        elif name == "variable" or name in set(data.sizes) - dims:
            pairs += [(name, cell) for cell in cells]
    return pairs
