"""What the first pass learns about the data: gaps, infinities, magnitude and means."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dcur.engine.block import Block
from dcur.engine.checksums import Checksums
from dcur.engine.grid import BlockRange
from dcur.linalg.matrices import Array, Indices, Matrix
from dcur.standardize.mean_share import MeanShare
from dcur.standardize.moments import add_tallies
from dcur.standardize.plan import Tallies

Place = tuple[int, int]  # a row and a column of the unfolding


def first_place(flags: Matrix, block: Block) -> Place:
    rows, columns = flags.nonzero()
    return int(block.rows.ids(rows[:1])[0]), int(block.columns.ids(columns[:1])[0])


@dataclass(frozen=True)
class ValidityCounts:
    magnitude: float = 0.0
    checksums: Checksums = field(default_factory=Checksums)
    infinities: int = 0
    first_infinity: Place | None = None
    column_gaps: Counter[int] = field(default_factory=Counter)
    # Until a panel is closed, flags for its rows that were all NaN so far; then their count.
    absent: Array | None = None
    missing_rows: int = 0
    listed_rows: tuple[Indices, ...] = ()  # their numbers too, where they run along one axis
    tallies: Tallies = field(default_factory=dict)
    mean_share: MeanShare | None = None

    @staticmethod
    def of(block: Block) -> "ValidityCounts":
        share = MeanShare.of(block) if block.watches_means else None
        audit = ValidityCounts(
            block.magnitude, block.checksums, tallies=block.tallies, mean_share=share
        )
        if block.infinities is not None:
            place = first_place(block.infinities, block)
            audit = replace(audit, infinities=int(block.infinities.sum()), first_infinity=place)
        if block.gaps is not None:
            counts = np.asarray(block.gaps.sum(axis=0))
            (gappy,) = np.nonzero(counts)
            ids, present = block.columns.ids(gappy).tolist(), block.present
            gaps = Counter(dict(zip(ids, counts[gappy].tolist(), strict=True)))
            audit = replace(audit, column_gaps=gaps, absent=None if present is None else ~present)
        return audit

    @staticmethod
    def merge(parts: Sequence["ValidityCounts"]) -> "ValidityCounts":
        """Combine the blocks of one panel, or closed panels."""
        absent = [part.absent for part in parts if part.absent is not None]
        shares = [part.mean_share for part in parts if part.mean_share]
        return ValidityCounts(
            max(part.magnitude for part in parts),
            Checksums.merge([part.checksums for part in parts]),
            sum(part.infinities for part in parts),
            next((part.first_infinity for part in parts if part.first_infinity), None),
            sum((part.column_gaps for part in parts), Counter()),
            np.logical_and.reduce(absent) if len(absent) == len(parts) else None,
            sum(part.missing_rows for part in parts),
            sum((part.listed_rows for part in parts), ()),
            add_tallies([part.tallies for part in parts]),
            MeanShare.merge(shares) if shares else None,
        )

    def closed(self, rows: BlockRange) -> "ValidityCounts":
        audit = replace(self, mean_share=self.mean_share and self.mean_share.closed())
        if self.absent is None:
            return audit
        (missing,) = np.nonzero(self.absent)
        # Rows along a single axis may be slabs, which methods need to know by number.
        listed = (rows.ids(missing),) if len(rows.axes) == 1 else ()
        return replace(audit, absent=None, missing_rows=len(missing), listed_rows=listed)

    def missing_columns(self, height: int) -> Indices:
        return np.array(
            sorted(j for j, gaps in self.column_gaps.items() if gaps == height), np.intp
        )

    def stray_gaps(self, height: int, width: int) -> int:
        """NaNs that lie in neither a missing row nor a missing column."""
        columns = len(self.missing_columns(height))
        masked = self.missing_rows * width + columns * (height - self.missing_rows)
        return self.column_gaps.total() - masked
