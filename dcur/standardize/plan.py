"""How one pass prepares its blocks while some statistics are still unknown.

A statistic over each row is *local* where blocks hold whole rows: a block finds it by itself. Any
other is tallied during a pass and known after it. A pass need not wait for that if it can correct
its summary afterwards; `Deferred` is what it needs for that.
"""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from dcur.engine.grid import BlockRange
from dcur.linalg.matrices import Array, Indices, Matrix
from dcur.standardize.blocks import MatrixStandardizer, inverse
from dcur.standardize.moments import GroupMoments, presence
from dcur.standardize.tables import GroupTable

# What a pass gets in place of an unknown statistic: the block's own, or nothing.
Deferral = Literal["own", "skip"]
Names = tuple[str, ...]
# Tallies by what they are for, and by the span of rows or of columns that they cover one by one.
Tallies = dict[tuple[Names, BlockRange], GroupMoments]


@dataclass(frozen=True)
class Deferred:
    """What was done to a block in place of the unknown steps."""

    steps: MatrixStandardizer  # numbered as the block is
    tally: GroupMoments
    centres: GroupMoments | None = (
        None  # "own": the weighted means of the columns that were subtracted
    )
    carried: Array | None = None  # "skip": the left factor of the mean; see `PassPlan.right_factor`


@dataclass(frozen=True)
class Prepared:
    values: Matrix
    tallies: Tallies = field(default_factory=dict)
    deferred: Deferred | None = None


@dataclass(frozen=True)
class PassPlan:
    steps: MatrixStandardizer
    spans: bool
    width: int
    keeps_local: bool = False  # whether local statistics are tallied too
    precise: bool = True  # or else single precision stays single
    deferral: Deferral | None = None
    rough_scale: GroupTable | None = None  # stands in for an unknown scale of each row

    @property
    def local(self) -> Names:
        unknown = self.steps.unknown.items()
        return tuple(name for name, f in unknown if f.rows.is_each and self.spans)

    @property
    def awaited(self) -> Names:
        """The statistics that no block can know, and which the next pass will find."""
        names = tuple(name for name in self.steps.unknown if name not in self.local)
        return names if len(names) < 2 or self.steps.cells(names, self.width) else ("mean",)

    @property
    def can_defer(self) -> bool:
        """Whether one pass finds all statistics, and they only shift and scale rows or columns."""
        steps, awaited = self.steps, self.awaited
        if "mean" in awaited and len(awaited) < len(steps.unknown):
            return False
        if (
            "scale" in awaited
            and not (rows := steps.unknown["scale"].rows).is_each
            and rows.count > 1
        ):
            return False
        return all(field.is_one_sided for field in (steps.scale, steps.weights) if field)

    def __call__(
        self, values: Matrix, gaps: Matrix | None, rows: BlockRange, columns: BlockRange
    ) -> Prepared:
        row_ids, column_ids, awaited = rows.ids(), columns.ids(), self.awaited
        steps, tallies = self.found(values, gaps, row_ids, column_ids)
        kept = {
            (names, rows if self._cells(names).rows.is_each else columns): tally
            for names, tally in tallies.items()
            if self.keeps_local or names == awaited
        }
        if not awaited:
            return Prepared(steps.apply(values, gaps, self.precise), kept)
        if self.deferral is None:  # the pass is only for the tallies
            return Prepared(values, kept)
        if self.deferral == "own":
            deferred = _with_own(steps, awaited, tallies[awaited], values, gaps)
        else:
            if self.rough_scale is not None:
                steps = replace(steps, scale=self.rough_scale.among(row_ids, column_ids))
            deferred = _without(steps, tallies[awaited], values, gaps)
        return Prepared(deferred.steps.apply(values, gaps, self.precise), kept, deferred)

    def found(
        self, values: Matrix, gaps: Matrix | None, rows: Indices, columns: Indices
    ) -> tuple[MatrixStandardizer, dict[Names, GroupMoments]]:
        """The steps of one block, with its local statistics known; and its tallies."""
        steps, tallies = self.steps.among(rows, columns), {}
        for names in self._order():
            seen = (
                values
                if "mean" in names
                else MatrixStandardizer(steps.mean).apply(values, gaps, self.precise)
            )
            cells = self._cells(names).among(rows, columns)
            tally = GroupMoments.of if self.precise else GroupMoments.quickly
            tallies[names] = tally(seen, gaps, cells, spread="scale" in names)
            if names != self.awaited:
                steps = steps.learn(names, tallies[names], len(columns))
        return steps, tallies

    def learned(self, tallies: Tallies) -> MatrixStandardizer:
        """The steps, with the statistics that a whole pass has tallied."""
        steps = self.steps
        for names in self._order():
            parts = {span: tally for (own, span), tally in tallies.items() if own == names}
            if parts:
                steps = steps.learn(names, _placed(parts, self._cells(names)), self.width)
        return steps

    def right_factor(self, learned: MatrixStandardizer, present: Array) -> Array:
        """R such that the unknown mean, times the gains of its rows, is ``carried``·Rᵀ.

        For a mean of each row, what the blocks of a panel carry has to be added up first.
        """
        assert learned.mean is not None
        mean, columns = learned.mean, np.arange(self.width)
        if not mean.rows.is_each:
            return mean.known.T[mean.columns.of(columns)] * present[:, None]
        members = mean.columns.indicator(columns).toarray() * present[:, None]
        return members * inverse(members.sum(axis=0))

    def _order(self) -> list[Names]:
        """The tallies that a block makes. A scale needs the mean first, or along with it."""
        local, awaited = self.local, self.awaited
        if "mean" in awaited:
            return [awaited]
        return [names for names in (local, awaited) if names]

    def _cells(self, names: Names) -> GroupTable:
        cells = self.steps.cells(names, self.width)
        assert cells is not None
        return cells


def _placed(parts: dict[BlockRange, GroupMoments], cells: GroupTable) -> GroupMoments:
    axis = 0 if cells.rows.is_each else 1
    order = np.argsort(np.concatenate([span.ids() for span in parts]), kind="stable")
    arrays = zip(*(vars(tally).values() for tally in parts.values()), strict=True)
    placed = [np.concatenate(a, axis).take(order, axis) for a in arrays if a[0] is not None]
    return GroupMoments(*placed)


def _row_gains(steps: MatrixStandardizer, shape: tuple[int, int]) -> Array:
    return steps.side_gains(np.arange(shape[0]), np.arange(0))[0]


def _with_own(
    steps: MatrixStandardizer,
    awaited: Names,
    tally: GroupMoments,
    values: Matrix,
    gaps: Matrix | None,
) -> Deferred:
    """About their weighted means, the products of blocks add up with no cross terms."""
    width, gains = values.shape[1], _row_gains(steps, values.shape)
    own = steps.learn(awaited, tally, width)
    if "mean" not in awaited:
        return Deferred(own, tally)
    cells, centres = steps.cells(awaited, width), tally
    assert cells is not None
    if (gains != 1).any():
        centres = GroupMoments.of(values, gaps, cells, spread=False, weights=gains**2)
    return Deferred(replace(own, mean=cells.holding(centres.mean)), tally, centres)


def _without(
    steps: MatrixStandardizer, tally: GroupMoments, values: Matrix, gaps: Matrix | None
) -> Deferred:
    if (mean := steps.unknown.get("mean")) is None:
        return Deferred(steps, tally)
    if mean.rows.is_each:
        left = tally.count * tally.mean
    else:
        present = presence(gaps, values.shape)[0]
        left = mean.rows.indicator(np.arange(len(present))).toarray() * present[:, None]
    return Deferred(steps, tally, carried=left * _row_gains(steps, values.shape)[:, None])
