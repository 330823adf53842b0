"""How one pass standardises its blocks while some statistics are still unknown.

A statistic of each row is *local* where blocks hold whole rows: a block finds it by itself. Any
other is *pending*: its moments are merged during a pass, and it is known afterwards. A pass need
not wait for that if it can correct its summary at the end, which `dcur.standardize.deferred` does.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from dcur.engine.grid import BlockRange
from dcur.linalg.matrices import Array, Explicit, Indices, Matrix, double
from dcur.standardize.blocks import MatrixStandardizer, TermMoments
from dcur.standardize.moments import GroupMoments, presence
from dcur.standardize.tables import GroupTable, Line
from dcur.standardize.trend import LineMoments

# What a pass gets in place of an unknown statistic: the block's own, or nothing.
Deferral = Literal["own", "skip"]
StatisticNames = tuple[str, ...]
# Moments by the statistics that they are for, and by the range of rows or columns that they cover.
MomentsByRange = dict[tuple[StatisticNames, BlockRange], TermMoments]


@dataclass(frozen=True)
class ProvisionalStandardizer:
    """What was done to a block in place of the pending statistics, so that it can be corrected."""

    standardizer: MatrixStandardizer  # numbered as the block is
    moments: TermMoments
    centres: GroupMoments | None = None  # "own": the columns' weighted means that were subtracted
    carried: Array | None = None  # "skip": the left factor of a mean that rows share
    row_roots: Array | None = None  # "skip": the roots of the rows' weights, which were left out


@dataclass(frozen=True)
class StandardizedValues:
    """A block's values after a `PassPlan`, with its moments for the unknown statistics."""

    values: Matrix
    moments_by_range: MomentsByRange = field(default_factory=dict)
    deferred: ProvisionalStandardizer | None = None


@dataclass(frozen=True)
class PassPlan:
    """What each block of one pass does with the ``standardizer``'s known and unknown terms."""

    standardizer: MatrixStandardizer
    has_whole_rows: bool
    width: int  # of the whole matrix
    keeps_local: bool = False  # whether the moments of local statistics are merged too
    precise: bool = True  # or else single precision stays single
    deferral: Deferral | None = None
    pilot_scale: GroupTable | None = None  # stands in for an unknown scale of each row

    @property
    def local(self) -> StatisticNames:
        """The unknown statistics that each block finds for itself."""
        unknown = self.standardizer.unknown.items()
        return tuple(name for name, term in unknown if term.rows.is_each and self.has_whole_rows)

    @property
    def pending(self) -> StatisticNames:
        """The statistics that no block can know, and which the next pass will find."""
        names = tuple(name for name in self.standardizer.unknown if name not in self.local)
        return names if len(names) < 2 or self.standardizer.cells(names, self.width) else ("mean",)

    @property
    def can_defer(self) -> bool:
        """Whether one pass finds all statistics, and they only shift and scale rows or columns."""
        standardizer = self.standardizer
        pending = self.pending
        if "mean" in pending and len(pending) < len(standardizer.unknown):
            return False
        if "mean" in pending and isinstance(standardizer.unknown["mean"].rows, Line):
            return False
        if "scale" in pending:
            rows = standardizer.unknown["scale"].rows
            if rows.count > 1 and not rows.is_each:
                return False
        return all(term.is_one_sided for term in (standardizer.scale, standardizer.weights) if term)

    def __call__(
        self, values: Matrix, gaps: Explicit | None, rows: BlockRange, columns: BlockRange
    ) -> StandardizedValues:
        """Standardise a block's ``values``, which are zero at its ``gaps``."""
        row_ids = rows.ids()
        column_ids = columns.ids()
        pending = self.pending
        standardizer, moments_by_range = self.found(values, gaps, row_ids, column_ids)
        kept = {
            (names, rows if self._cells(names).rows.is_each else columns): moments
            for names, moments in moments_by_range.items()
            if self.keeps_local or names == pending
        }
        if not pending:
            return StandardizedValues(standardizer.apply(values, gaps, self.precise), kept)
        if self.deferral is None:  # the pass is only for the moments
            return StandardizedValues(values, kept)
        if self.deferral == "own":
            deferred = _by_own_statistics(
                standardizer, pending, moments_by_range[pending], values, gaps
            )
        else:
            if self.pilot_scale is not None:
                standardizer = replace(
                    standardizer, scale=self.pilot_scale.among(row_ids, column_ids)
                )
            if self.precise:  # even if no term is left to apply
                values = values.astype(double(values.dtype), copy=False)
            deferred = _without_statistics(standardizer, moments_by_range[pending], values, gaps)
        return StandardizedValues(
            deferred.standardizer.apply(values, gaps, self.precise), kept, deferred
        )

    def found(
        self, values: Matrix, gaps: Explicit | None, rows: Indices, columns: Indices
    ) -> tuple[MatrixStandardizer, dict[StatisticNames, TermMoments]]:
        """Return one block's standardiser, with its local statistics known, and its moments."""
        standardizer = self.standardizer.among(rows, columns)
        moments_by_range: dict[StatisticNames, TermMoments] = {}
        for names in self._order():
            seen = (
                values
                if "mean" in names
                else MatrixStandardizer(standardizer.mean).apply(values, gaps, self.precise)
            )
            cells = self._cells(names).among(rows, columns)
            if cells.is_trend:
                moments_by_range[names] = LineMoments.of(seen, gaps, cells)
            else:
                measure = GroupMoments.of if self.precise else GroupMoments.quickly
                moments_by_range[names] = measure(seen, gaps, cells, spread="scale" in names)
            if names != self.pending:
                standardizer = standardizer.learn(names, moments_by_range[names], len(columns))
        return standardizer, moments_by_range

    def learned(self, moments_by_range: MomentsByRange) -> MatrixStandardizer:
        """Return the standardiser with the statistics whose moments a whole pass has merged."""
        standardizer = self.standardizer
        for names in self._order():
            parts = {
                span: moments for (own, span), moments in moments_by_range.items() if own == names
            }
            if parts:
                standardizer = standardizer.learn(
                    names, _placed(parts, self._cells(names)), self.width
                )
        return standardizer

    def _order(self) -> list[StatisticNames]:
        """List the moments that a block takes. A scale needs the mean first, or along with it."""
        local = self.local
        pending = self.pending
        if "mean" in pending:
            return [pending]
        are_apart = len(local) > 1 and self.standardizer.cells(local, self.width) is None
        steps = [(name,) for name in local] if are_apart else [local]
        return [names for names in (*steps, pending) if names]

    def _cells(self, names: StatisticNames) -> GroupTable:
        cells = self.standardizer.cells(names, self.width)
        assert cells is not None
        return cells


def _placed(parts: dict[BlockRange, TermMoments], cells: GroupTable) -> TermMoments:
    """Join the moments of ranges of rows, or of columns, in the order of their numbers."""
    first = next(iter(parts.values()))
    if len(parts) == 1:
        return first
    axis = 0 if cells.rows.is_each else 1
    order = np.argsort(np.concatenate([covered.ids() for covered in parts]), kind="stable")

    def joined(name: str) -> Any:
        arrays = [getattr(part, name) for part in parts.values()]
        if any(array is None for array in arrays):
            return None
        return np.concatenate(arrays, axis).take(order, axis)

    return replace(first, **{name: joined(name) for name in vars(first)})


def _row_factors(standardizer: MatrixStandardizer, shape: tuple[int, int]) -> Array:
    return standardizer.side_factors(np.arange(shape[0]), np.arange(0))[0]


def _by_own_statistics(
    standardizer: MatrixStandardizer,
    pending: StatisticNames,
    moments: TermMoments,
    values: Matrix,
    gaps: Explicit | None,
) -> ProvisionalStandardizer:
    """Use the block's own. About their weighted means, Gram matrices add with no cross terms."""
    width = values.shape[1]
    factors = _row_factors(standardizer, values.shape)
    own = standardizer.learn(pending, moments, width)
    if "mean" not in pending:
        return ProvisionalStandardizer(own, moments)
    cells = standardizer.cells(pending, width)
    assert isinstance(moments, GroupMoments)
    centres = moments
    assert cells is not None
    if (factors != 1).any():
        centres = GroupMoments.of(values, gaps, cells, spread=False, weights=factors**2)
    return ProvisionalStandardizer(replace(own, mean=cells.holding(centres.mean)), moments, centres)


def _without_statistics(
    standardizer: MatrixStandardizer, moments: TermMoments, values: Matrix, gaps: Explicit | None
) -> ProvisionalStandardizer:
    """Leave out the pending statistics and the weights, and carry a shared mean's left factor.

    A mean of each row needs none, since it is a combination of the columns. A weight of zero would
    hide one of those, and to apply any weights would copy the block.
    """
    roots = _row_factors(MatrixStandardizer(weights=standardizer.weights), values.shape)
    standardizer = replace(standardizer, weights=None)
    mean = standardizer.unknown.get("mean")
    carried = None
    if mean is not None and not mean.rows.is_each:
        factors = presence(gaps, values.shape)[0] * _row_factors(standardizer, values.shape)
        carried = mean.rows.indicator(np.arange(len(factors))).toarray() * factors[:, None]
    return ProvisionalStandardizer(standardizer, moments, carried=carried, row_roots=roots)
