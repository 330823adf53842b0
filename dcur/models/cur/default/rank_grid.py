"""Candidates for every rank up to a limit.

The best few rows are not among the best many: what is signal at a high rank is noise at a low one.
So each rung of a ladder of ranks nominates its own.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dcur.engine.grid import BlockRange
from dcur.linalg.factor import Directions
from dcur.linalg.matrices import Array, Indices, Matrix, take_rows
from dcur.passes.rows import RowSample, RowScreen
from dcur.standardize.blocks import MatrixStandardizer

_CHEAP_ENTRIES = 2**20


def rungs(rank: int) -> list[int]:
    """2, 3, 4, 6, 8, 12 and so on, closer where a step changes most; and ``rank`` itself."""
    doubles = [2**power for power in range(1, rank.bit_length())]
    between = [3 * low // 2 for low in doubles if low <= 16]
    return sorted({rank, *(rung for rung in doubles + between if rung < rank)})


@dataclass(frozen=True)
class MultiRankScreen(RowScreen):
    def pick(
        self, values: Matrix, present: Array | None, directions: Directions, panel: BlockRange
    ) -> Indices:
        picks = [scout.pick(values, present, own, panel) for scout, own in self._rungs(directions)]
        return np.unique(np.concatenate(picks))

    def merge(
        self, pools: Sequence[RowSample], directions: Directions, steps: MatrixStandardizer
    ) -> RowSample:
        ids = np.concatenate([pool.ids for pool in pools])
        if len(ids) <= self.room:
            return RowSample.stack(pools)
        wanted = [scout.merge(pools, own, steps).ids for scout, own in self._rungs(directions)]
        (kept,) = np.nonzero(np.isin(ids, np.concatenate(wanted)))
        return RowSample(
            ids[kept], take_rows([pool.raw for pool in pools], kept), pools[0].overflow_factor
        )

    def never_thins(self, count: int) -> bool:
        """Whether a pool this small has to hold every row that was allowed."""
        return count < min(self.room // 4, 256)

    def _rungs(self, directions: Directions) -> Iterator[tuple[RowScreen, Directions]]:
        # A later rule may close most candidates, so only long rows are worth sparing.
        is_cheap = self.room * len(directions.vectors) <= _CHEAP_ENTRIES
        room = self.room if is_cheap or self.height <= self.room else self.room // 2
        for rank in rungs(self.wanted):
            scout = RowScreen(self.height, room, rank, self.seed + rank, self.rules)
            yield scout, directions.leading(rank)
