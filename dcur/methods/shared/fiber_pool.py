"""Candidate fibers, collected block by block and thinned out on the way up the tree."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcur.engine.block import Block, prepared_rows
from dcur.engine.preparation.steps import Steps
from dcur.engine.unfolding import Unfolding
from dcur.linalg.factor import Directions
from dcur.linalg.matrices import Array, Indices, Matrix, stack_rows, take_rows
from dcur.linalg.nominate import nominate


@dataclass(frozen=True)
class Pool:
    """Rows as they are in the data, with their numbers. None of them is missing."""

    ids: Indices
    raw: Matrix
    scale: float

    def values(self, steps: Steps, *, precise: bool = True) -> Matrix:
        return prepared_rows(self.raw, self.ids, steps, self.scale, precise=precise)

    def rows(self, ids: Indices) -> Matrix:
        order = np.argsort(self.ids)
        return self.raw[order[np.searchsorted(self.ids, ids, sorter=order)]]

    @staticmethod
    def of(block: Block, local: Indices) -> "Pool":
        return Pool(block.rows.ids(local), block.raw[local], block.scale)

    @staticmethod
    def stack(pools: Sequence["Pool"]) -> "Pool":
        ids = np.concatenate([pool.ids for pool in pools])
        return Pool(ids, stack_rows([pool.raw for pool in pools]), pools[0].scale)


@dataclass(frozen=True)
class Scout:
    """Decides which rows enter the pool, and which stay."""

    height: int
    room: int  # for a small choice; a large one gets more
    wanted: int
    seed: int

    @staticmethod
    def over(A: Unfolding, wanted: int, seed: int) -> "Scout":
        room = 768 if A.is_sparse and A.shape[1] > 1024 else min(4096, 2**21 // A.shape[1])
        return Scout(A.shape[0], room, wanted, seed)

    def pick(
        self, values: Matrix, present: Array | None, directions: Directions, offset: int
    ) -> Indices:
        """Nominees among one panel's rows, of which ``values`` may show only some columns."""
        rows = values.shape[0]
        count = self._count(directions)
        if self.height > count and rows < self.height:
            share = max(2 * count * rows // self.height, min(self.room, 512))
            count = min(count, max(self._least(directions) // 2, share))  # other panels add theirs
        if present is None:
            return nominate([values], directions, count, [self.seed, offset])
        (kept,) = np.nonzero(present)
        return kept[nominate([values[kept]], directions, count, [self.seed, offset])]

    def enlist(self, block: Block, directions: Directions) -> Pool:
        return Pool.of(block, self.pick(block.values, block.present, directions, block.rows.offset))

    def merge(self, pools: Sequence[Pool], directions: Directions, steps: Steps) -> Pool:
        ids, count = np.concatenate([pool.ids for pool in pools]), self._count(directions)
        if len(ids) <= count:
            return Pool.stack(pools)
        values = [pool.values(steps, precise=False) for pool in pools]
        kept = nominate(values, directions, count, [self.seed, int(ids[0]), len(ids)])
        return Pool(ids[kept], take_rows([pool.raw for pool in pools], kept), pools[0].scale)

    def _least(self, directions: Directions) -> int:
        return max(16 * len(directions.values), 6 * self.wanted, 96)

    def _count(self, directions: Directions) -> int:
        return max(self.room, self._least(directions))
