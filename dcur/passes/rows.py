"""Candidate rows, which a pass collects block by block and thins out on its way up the tree.

There are too many rows to search, so `prescreen` keeps those that serve the leading right singular
vectors best. Each merge knows these vectors better than the blocks below it, and screens again.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from dcur.constraints.axis import AxisConstraints
from dcur.engine.block import Block
from dcur.engine.grid import BlockRange
from dcur.linalg.factor import Directions
from dcur.linalg.matrices import Array, Indices, Matrix, stack_rows, take_rows
from dcur.linalg.subset.prescreen import random_keys_by_id, random_keys_by_position
from dcur.standardize.blocks import MatrixStandardizer
from dcur.standardize.matrix import Standardized
from dcur.standardize.rows import standardize_rows

# At a low rank, a sample has as many rows as are cheap to carry from task to task.
_CAPACITY_ROWS = 4096
_CAPACITY_ENTRIES = 2**21
# Long sparse rows hold far fewer entries than their length, so their number is fixed.
_LONG_SPARSE_ROW = 1024
_CAPACITY_SPARSE_ROWS = 768

# A search needs this many candidates for each direction, and this many in all.
ROWS_PER_RANK = 16
LEAST_ROWS = 96
_HIGH_RANK = 64  # past it, fewer rows for each further direction do as well
_ROWS_PER_HIGH_RANK = 6

_LEAST_PANEL_SHARE = 512  # rows, since a small panel may hold many of the best
_MASK_PROBES = 2**14  # random rows, which tell what share of all rows the masks allow
_CHEAP_ENTRIES = 2**20  # up to this size, every rank of a grid keeps a full sample
_FINE_GRID_RANK = 16  # the last power of two that a rank grid follows with a half step
_LEAST_THINNED_ROWS = 256  # a smaller sample, well under its capacity, has lost no row
_WELL_UNDER_CAPACITY = 4  # a quarter of it
# Actual columns and rows match an SVD at about twice its rank; the margin is for very low ranks.
_AMPLE_RANK_FACTOR = 2
_AMPLE_RANK_MARGIN = 8


def ample_rank(svd_rank: int) -> int:
    """Return a rank at which actual columns and rows usually match an SVD of ``svd_rank``."""
    return _AMPLE_RANK_FACTOR * svd_rank + _AMPLE_RANK_MARGIN


def rank_grid(rank: int) -> list[int]:
    """Return 2, 3, 4, 6, 8, 12 and so on, up to ``rank`` and including it.

    The steps are finer at low ranks, where each one changes the best choice most.
    """
    powers = [2**power for power in range(1, rank.bit_length())]
    half_steps = [3 * low // 2 for low in powers if low <= _FINE_GRID_RANK]
    return sorted({rank, *(lower for lower in powers + half_steps if lower < rank)})


@dataclass(frozen=True)
class RowSample:
    """Some rows with their numbers ``ids``. ``raw``, (len(ids), n), has the data's own values.

    None of the rows is missing.
    """

    ids: Indices
    raw: Matrix
    overflow_factor: float

    @staticmethod
    def of(block: Block, local: Indices) -> "RowSample":
        """Return a block's rows at the positions ``local``."""
        return RowSample(block.rows.ids(local), block.raw[local], block.overflow_factor)

    @staticmethod
    def stack(samples: Sequence["RowSample"], kept: Indices | None = None) -> "RowSample":
        """Return the samples one below the other, or only the positions ``kept`` of that stack."""
        ids = np.concatenate([sample.ids for sample in samples])
        parts = [sample.raw for sample in samples]
        factor = samples[0].overflow_factor
        if kept is None:
            return RowSample(ids, stack_rows(parts), factor)
        return RowSample(ids[kept], take_rows(parts, kept), factor)

    def values(self, standardizer: MatrixStandardizer, *, precise: bool = True) -> Matrix:
        """Return the rows as a pass sees them. Unless ``precise``, float32 stays float32."""
        factor = self.overflow_factor
        return standardize_rows(self.raw, self.ids, standardizer, factor, precise=precise)

    def rows(self, ids: Indices) -> Matrix:
        """Return the raw rows with these numbers, in this order."""
        order = np.argsort(self.ids)
        return self.raw[order[np.searchsorted(self.ids, ids, sorter=order)]]


@dataclass(frozen=True)
class RowScreen:
    """The rule for which rows enter a sample and stay in it, for a choice of ``count`` rows."""

    height: int  # about how many rows the constraints allow
    capacity: int  # the size of the sample at a low rank; a high rank gets more
    count: int
    seed: int
    constraints: AxisConstraints

    @classmethod
    def over(
        cls, A: Standardized, count: int, seed: int, constraints: AxisConstraints | None = None
    ) -> Self:
        """Return the screen that suits the shape of A."""
        height, width = A.shape
        constraints = constraints or AxisConstraints()
        if A.is_sparse and width > _LONG_SPARSE_ROW:
            capacity = _CAPACITY_SPARSE_ROWS
        else:
            capacity = min(_CAPACITY_ROWS, _CAPACITY_ENTRIES // width)
        if constraints.masks:
            probes = np.random.default_rng(0).integers(height, size=_MASK_PROBES)
            height = max(round(height * constraints.may_join(probes).mean()), 1)
        return cls(height, capacity, count, seed, constraints)

    def sample(self, block: Block, directions: Directions) -> RowSample:
        """Return the candidates in a block that holds whole rows."""
        return RowSample.of(block, self.pick(block.values, block.present, directions, block.rows))

    def pick(
        self, values: Matrix, present: Array | None, directions: Directions, panel: BlockRange
    ) -> Indices:
        """Return the positions of a panel's candidates. ``values`` may show only some columns.

        ``present`` flags the rows that are not missing, and is None if all are there.
        """
        constraints = self.constraints
        ids = panel.ids() if constraints else np.zeros(0, np.intp)
        n_allowed = int(constraints.may_join(ids).sum()) if constraints.masks else values.shape[0]
        size = self._panel_size(directions, n_allowed)
        key = [self.seed, panel.offset]
        if present is None:
            keys = random_keys_by_position(key, values.shape[0])
            return constraints.prescreen([values], ids, directions, size, keys)
        (rows,) = np.nonzero(present)
        keys = random_keys_by_position(key, len(rows))
        ids = ids[rows] if constraints else ids
        return rows[constraints.prescreen([values[rows]], ids, directions, size, keys)]

    def merge(
        self, samples: Sequence[RowSample], directions: Directions, standardizer: MatrixStandardizer
    ) -> RowSample:
        """Return one sample from several, thinned for the ``directions`` of all their panels."""
        ids = np.concatenate([sample.ids for sample in samples])
        size = self._size(directions)
        if len(ids) <= size:
            return RowSample.stack(samples)
        samples = [sample for sample in samples if len(sample.ids)]
        values = [sample.values(standardizer, precise=False) for sample in samples]
        keys = random_keys_by_id([self.seed], ids)
        kept = self.constraints.prescreen(values, ids, directions, size, keys)
        return RowSample.stack(samples, kept)

    def _least_size(self, directions: Directions) -> int:
        rank = len(directions.values)
        low = min(rank, _HIGH_RANK)
        for_directions = ROWS_PER_RANK * low + _ROWS_PER_HIGH_RANK * (rank - low)
        return max(for_directions, _ROWS_PER_HIGH_RANK * self.count, LEAST_ROWS)

    def _size(self, directions: Directions) -> int:
        return max(self.capacity, self._least_size(directions))

    def _panel_size(self, directions: Directions, n_allowed: int) -> int:
        """Return how many rows a panel offers: about twice its share, as others add theirs."""
        size = self._size(directions)
        if self.height <= size or n_allowed >= self.height:
            return size
        share = 2 * size * n_allowed // self.height
        least = max(min(self.capacity, _LEAST_PANEL_SHARE), self._least_size(directions) // 2)
        return min(size, max(share, least))


@dataclass(frozen=True)
class MultiRankScreen(RowScreen):
    """A screen for every rank up to ``count``: the union of one for each rank of the `rank_grid`.

    The best few rows are not among the best many, since what is signal at a high rank is noise at a
    low one.
    """

    def pick(
        self, values: Matrix, present: Array | None, directions: Directions, panel: BlockRange
    ) -> Indices:
        screens = self._screens(directions)
        picks = [screen.pick(values, present, leading, panel) for screen, leading in screens]
        return np.unique(np.concatenate(picks))

    def merge(
        self, samples: Sequence[RowSample], directions: Directions, standardizer: MatrixStandardizer
    ) -> RowSample:
        ids = np.concatenate([sample.ids for sample in samples])
        if len(ids) <= self.capacity:
            return RowSample.stack(samples)
        screens = self._screens(directions)
        wanted = [screen.merge(samples, leading, standardizer).ids for screen, leading in screens]
        return RowSample.stack(samples, np.flatnonzero(np.isin(ids, np.concatenate(wanted))))

    def never_thins(self, size: int) -> bool:
        """Tell whether a sample this small has to hold every row that was allowed."""
        return size < min(self.capacity // _WELL_UNDER_CAPACITY, _LEAST_THINNED_ROWS)

    def _screens(self, directions: Directions) -> Iterator[tuple[RowScreen, Directions]]:
        """Yield the screen of each rank, with its leading directions."""
        # A later constraint may exclude most candidates, so only long rows are worth sparing.
        is_cheap = self.capacity * len(directions.vectors) <= _CHEAP_ENTRIES
        capacity = self.capacity if is_cheap or self.height <= self.capacity else self.capacity // 2
        for rank in rank_grid(self.count):
            screen = RowScreen(self.height, capacity, rank, self.seed + rank, self.constraints)
            yield screen, directions.leading(rank)
