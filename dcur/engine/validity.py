"""What the first pass learns about the data: its gaps, infinities and magnitude."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dcur.engine.block import Block
from dcur.engine.checksums import Checksums
from dcur.engine.grid import BlockRange
from dcur.linalg.matrices import Array, Explicit, Indices

Place = tuple[int, int]  # a row and a column of the unfolding


def first_place(flags: Explicit, block: Block) -> Place:
    """Return the row and column, in the unfolding, of a block's first flagged entry."""
    rows, columns = flags.nonzero()
    return int(block.rows.ids(rows[:1])[0]), int(block.columns.ids(columns[:1])[0])


@dataclass(frozen=True)
class Validity:
    """What the passes over one view of the data have found. It can stand in for a first pass."""

    missing_row_count: int
    missing_columns: Indices
    missing_rows: Indices  # only if the rows run along one axis
    overflow_factor: float = 1.0
    checksums: Array | None = None  # of all the slabs


@dataclass(frozen=True)
class ValidityCounts:
    """The counts behind `Validity` for some blocks. Every pass merges them beside its summary."""

    magnitude: float = 0.0
    checksums: Checksums = field(default_factory=Checksums)
    infinities: int = 0
    first_infinity: Place | None = None
    column_gaps: Counter[int] = field(default_factory=Counter)
    # Until a panel is closed, flags for its rows that were all NaN so far; then their count.
    absent: Array | None = None
    missing_rows: int = 0
    listed_rows: tuple[Indices, ...] = ()  # their numbers too, where they run along one axis
    statistics: Any = None  # from `Block.statistics`

    @staticmethod
    def of(block: Block) -> "ValidityCounts":
        counts = ValidityCounts(block.magnitude, block.checksums, statistics=block.statistics())
        if block.infinities is not None:
            place = first_place(block.infinities, block)
            counts = replace(counts, infinities=int(block.infinities.sum()), first_infinity=place)
        if block.gaps is not None:
            gaps = np.asarray(block.gaps.sum(axis=0))
            (gappy,) = np.nonzero(gaps)
            by_column = zip(block.columns.ids(gappy).tolist(), gaps[gappy].tolist(), strict=True)
            present = block.present
            absent = None if present is None else ~present
            counts = replace(counts, column_gaps=Counter(dict(by_column)), absent=absent)
        return counts

    @staticmethod
    def merge(parts: Sequence["ValidityCounts"]) -> "ValidityCounts":
        """Combine the blocks of one panel, or closed panels."""
        absent = [part.absent for part in parts if part.absent is not None]
        statistics = [part.statistics for part in parts if part.statistics is not None]
        return ValidityCounts(
            max(part.magnitude for part in parts),
            Checksums.merge([part.checksums for part in parts]),
            sum(part.infinities for part in parts),
            next((part.first_infinity for part in parts if part.first_infinity), None),
            sum((part.column_gaps for part in parts), Counter()),
            np.logical_and.reduce(absent) if len(absent) == len(parts) else None,
            sum(part.missing_rows for part in parts),
            sum((part.listed_rows for part in parts), ()),
            statistics[0].merged(statistics[1:]) if statistics else None,
        )

    def closed(self, rows: BlockRange) -> "ValidityCounts":
        """Return the counts of a whole panel, in which the missing rows are now known."""
        counts = replace(self, statistics=self.statistics and self.statistics.closed())
        if self.absent is None:
            return counts
        (missing,) = np.nonzero(self.absent)
        # Rows along a single axis may be slabs, which methods need to know by number.
        listed = (rows.ids(missing),) if len(rows.axes) == 1 else ()
        return replace(counts, absent=None, missing_rows=len(missing), listed_rows=listed)

    def missing_columns(self, height: int) -> Indices:
        """Return the columns that are NaN in all ``height`` rows."""
        missing = [column for column, gaps in self.column_gaps.items() if gaps == height]
        return np.array(sorted(missing), np.intp)

    def stray_gaps(self, height: int, width: int) -> int:
        """Count the NaNs that lie in neither a missing row nor a missing column."""
        columns = len(self.missing_columns(height))
        masked = self.missing_rows * width + columns * (height - self.missing_rows)
        return self.column_gaps.total() - masked
