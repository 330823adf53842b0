"""Candidate fibers, collected block by block and thinned out on the way up the tree."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcur.constraints.axis import AxisConstraints
from dcur.engine.block import Block
from dcur.engine.grid import BlockRange
from dcur.linalg.factor import Directions
from dcur.linalg.matrices import Array, Indices, Matrix, stack_rows, take_rows
from dcur.linalg.subset.prescreen import luck_by_id, luck_by_position
from dcur.standardize.blocks import MatrixStandardizer
from dcur.standardize.matrix import Standardized
from dcur.standardize.rows import standardize_rows


@dataclass(frozen=True)
class RowSample:
    """Rows as they are in the data, with their numbers. None of them is missing."""

    ids: Indices
    raw: Matrix
    overflow_factor: float

    def values(self, steps: MatrixStandardizer, *, precise: bool = True) -> Matrix:
        return standardize_rows(self.raw, self.ids, steps, self.overflow_factor, precise=precise)

    def rows(self, ids: Indices) -> Matrix:
        order = np.argsort(self.ids)
        return self.raw[order[np.searchsorted(self.ids, ids, sorter=order)]]

    @staticmethod
    def of(block: Block, local: Indices) -> "RowSample":
        return RowSample(block.rows.ids(local), block.raw[local], block.overflow_factor)

    @staticmethod
    def stack(pools: Sequence["RowSample"]) -> "RowSample":
        ids = np.concatenate([pool.ids for pool in pools])
        return RowSample(ids, stack_rows([pool.raw for pool in pools]), pools[0].overflow_factor)


@dataclass(frozen=True)
class RowScreen:
    """Decides which rows enter the pool, and which stay."""

    height: int  # about how many rows the rules leave
    room: int  # for a small choice; a large one gets more
    wanted: int
    seed: int
    rules: AxisConstraints

    @staticmethod
    def over(
        A: Standardized, wanted: int, seed: int, rules: AxisConstraints | None = None
    ) -> "RowScreen":
        room = 768 if A.is_sparse and A.shape[1] > 1024 else min(4096, 2**21 // A.shape[1])
        height, rules = A.shape[0], rules or AxisConstraints()
        if rules.masks:
            some = np.random.default_rng(0).integers(height, size=2**14)
            height = max(round(height * rules.may_join(some).mean()), 1)
        return RowScreen(height, room, wanted, seed, rules)

    def pick(
        self, values: Matrix, present: Array | None, directions: Directions, panel: BlockRange
    ) -> Indices:
        """Nominees among one panel's rows, of which ``values`` may show only some columns."""
        count, key = self._count(directions), [self.seed, panel.offset]
        ids = panel.ids() if self.rules else np.zeros(0, np.intp)
        rows = int(self.rules.may_join(ids).sum()) if self.rules.masks else values.shape[0]
        if self.height > count and rows < self.height:
            share = max(2 * count * rows // self.height, min(self.room, 512))
            count = min(count, max(self._least(directions) // 2, share))  # other panels add theirs
        if present is None:
            luck = luck_by_position(key, values.shape[0])
            return self.rules.prescreen([values], ids, directions, count, luck)
        (kept,) = np.nonzero(present)
        ids, luck = ids[kept] if self.rules else ids, luck_by_position(key, len(kept))
        return kept[self.rules.prescreen([values[kept]], ids, directions, count, luck)]

    def enlist(self, block: Block, directions: Directions) -> RowSample:
        return RowSample.of(block, self.pick(block.values, block.present, directions, block.rows))

    def merge(
        self, pools: Sequence[RowSample], directions: Directions, steps: MatrixStandardizer
    ) -> RowSample:
        ids, count = np.concatenate([pool.ids for pool in pools]), self._count(directions)
        if len(ids) <= count:
            return RowSample.stack(pools)
        pools = [pool for pool in pools if len(pool.ids)]
        values = [pool.values(steps, precise=False) for pool in pools]
        kept = self.rules.prescreen(values, ids, directions, count, luck_by_id([self.seed], ids))
        return RowSample(
            ids[kept], take_rows([pool.raw for pool in pools], kept), pools[0].overflow_factor
        )

    def _least(self, directions: Directions) -> int:
        rank = len(directions.values)  # past 64, a few more rows for each do as well as 16
        return max(min(16 * rank, 6 * rank + 640), 6 * self.wanted, 96)

    def _count(self, directions: Directions) -> int:
        return max(self.room, self._least(directions))
