"""How much of the data is left once a mean is taken out, judged by a few rows of each block."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcur.engine.block import Block
from dcur.engine.grid import BlockRange
from dcur.linalg.matrices import is_sparse, squared
from dcur.linalg.rounding import evenly_spaced
from dcur.standardize.moments import GroupMoments, add_moments
from dcur.standardize.tables import ALL, Each, GroupTable

_ENTRIES = 2**21  # sampled in all, while that leaves each panel some rows
_LEAST_ROWS = 8


@dataclass(frozen=True)
class MeanShare:
    """The moments of some rows of each block, by column and by row.

    They show when a large mean makes a relative error look small.
    """

    columns: dict[BlockRange, GroupMoments]
    rows: GroupMoments | None = None  # of the sampled rows, until their panel is closed
    about_rows: float = 0.0

    @staticmethod
    def of(block: Block) -> "MeanShare":
        if is_sparse(block.values):
            return MeanShare({})
        entries = np.prod([*block.rows.side_shape, *block.columns.side_shape], dtype=float)
        some = evenly_spaced(
            block.rows.size, max(int(block.rows.size * _ENTRIES / entries), _LEAST_ROWS)
        )
        values = block.values[some]
        gaps = None if block.gaps is None else block.gaps[some]
        stands_for = np.full(len(values), block.rows.size / len(values))
        columns, rows = (
            GroupMoments.of(values, gaps, cells, spread=True, weights=stands_for)
            for cells in (
                GroupTable(ALL, Each(values.shape[1])),
                GroupTable(Each(len(values)), ALL),
            )
        )
        return MeanShare({block.columns: columns}, rows)

    @staticmethod
    def merge(parts: Sequence["MeanShare"]) -> "MeanShare":
        rows = [part.rows for part in parts if part.rows is not None]
        return MeanShare(
            add_moments([part.columns for part in parts]),
            sum(rows[1:], rows[0]) if rows else None,
            sum(part.about_rows for part in parts),
        )

    def closed(self) -> "MeanShare":
        """Return what is kept of a whole panel: only the sum of its rows' squares."""
        return self if self.rows is None else MeanShare(self.columns, None, _squares(self.rows))

    def left(self) -> tuple[float, float] | None:
        """Return the share of the norm that is left without each row's mean, and each column's."""
        about_columns = sum(map(_squares, self.columns.values()))
        means = sum(float((t.count * squared(t.mean)).sum()) for t in self.columns.values())
        if not (whole := about_columns + means):
            return None
        return (self.about_rows / whole) ** 0.5, (about_columns / whole) ** 0.5


def _squares(moments: GroupMoments) -> float:
    assert moments.squares is not None
    return float(moments.squares.sum())
