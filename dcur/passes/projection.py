"""The pass that projects A on some of its columns, which gives the optimal core and any error.

Each panel gets an orthonormal basis of its part of those columns, and its blocks are projected on
that. `Projection.merge` joins the panels as TSQR does. The same read can collect rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dcur.engine.block import Block
from dcur.engine.grid import BlockRange
from dcur.engine.passes import TwoStagePass
from dcur.linalg.corrected import Corrected
from dcur.linalg.factor import top_directions
from dcur.linalg.matrices import (
    Array,
    Indices,
    Matrix,
    dense,
    double,
    is_single,
    place_columns,
    product,
)
from dcur.linalg.moments import block_moments
from dcur.linalg.projection import PanelBasis, Projection
from dcur.passes.rows import RowSample, RowScreen
from dcur.settings import check_limit
from dcur.standardize.blocks import MatrixStandardizer
from dcur.standardize.matrix import Standardized

_MERGE_COPIES = 2  # a merge stacks its projections, and rotates the stack


class Projected(NamedTuple):
    """A projection, and the rows that were collected on the same read, if any."""

    projection: Projection
    rows: RowSample | None


def project(A: Standardized, columns: Indices, *, rough: bool = False) -> Projection:
    """Return A in the span of some of its columns. ``rough`` is as for `ProjectionPass`."""
    return A.run(ProjectionPass(A, columns, rough=rough)).projection


def project_with_rows(
    A: Standardized, columns: Indices, rows: Indices
) -> tuple[Projection, RowSample]:
    """Return A in the span of some of its columns, and some ``rows`` from the same read."""
    return A.run(ProjectionPass(A, columns, rows=rows))


def project_on_product(A: Standardized, thin: Array) -> Projection:
    """Return A in the span of A·thin, where thin is (n, k): a step of subspace iteration."""
    return A.run(_PowerStepPass(thin)).projection


def block_product(block: Block, thin: Array) -> Array:
    """Return the block's term of A·thin."""
    return product(block.values, thin if block.columns.is_whole else thin[block.columns.ids()])


class FoundColumns(NamedTuple):
    """What one block holds of the columns that a `ColumnsPass` looks at."""

    positions: Indices  # among those columns
    values: Matrix
    present: Array | None  # flags the rows that are not missing; None for all
    has_whole_rows: bool


class ColumnsPass(TwoStagePass):
    """A pass whose first stage gathers each panel's part of some columns."""

    def __init__(self, columns: Indices) -> None:
        self.columns = columns
        self.looks_at = columns

    def look(self, block: Block) -> list[FoundColumns]:
        positions, local = block.columns.find(self.columns)
        if not positions.size:
            return []
        values = block.values[:, local]
        if isinstance(values, Corrected) and not (block.columns.is_whole and self.takes(values)):
            values = dense(values)
        return [FoundColumns(positions, values, block.present, block.columns.is_whole)]

    def takes(self, columns: Corrected) -> bool:
        """Tell whether a panel's part of the columns is better left sparse, though centred."""
        return False

    @staticmethod
    def gathered(look: Sequence[FoundColumns]) -> Matrix:
        """Return the panel's part of the columns. It is no copy if one block held them all."""
        return place_columns([(found.positions, found.values) for found in look])


class PanelSetup(NamedTuple):
    """What the blocks of one panel need in order to be projected."""

    basis: PanelBasis
    rows_to_collect: Indices | None = None  # positions in the panel; None lets a screen decide
    height: int = 0  # of the panel, without its missing rows


@dataclass
class _BlockProjection:
    """One block's QᴴB, its energy outside Q, and its part of the collected rows."""

    columns: Indices
    inside: Array
    outside: float
    rows: RowSample | None


class _ProjectingPass(TwoStagePass):
    """A pass that projects each panel on the basis which its first stage prepares."""

    label = "projection"
    screen: RowScreen | None = None
    rank = 0
    standardizer = MatrixStandardizer()

    def block(self, block: Block, prepared: PanelSetup) -> list[_BlockProjection]:
        inside, outside = prepared.basis.project(block.values, block.energy)
        rows = None
        if prepared.rows_to_collect is not None:
            rows = RowSample.of(block, prepared.rows_to_collect)
        elif self.screen is not None:
            rows = self.screen.sample(block, top_directions(inside, self.rank))
        return [_BlockProjection(block.columns.ids(), inside, outside, rows)]

    def close(self, part: list[_BlockProjection], rows: BlockRange, prepared: PanelSetup) -> Any:
        inside = place_columns([(block.columns, block.inside) for block in part])
        outside = sum(block.outside for block in part)
        projection = Projection(prepared.basis.columns, dense(inside), outside)
        if (first := part[0].rows) is None:
            return Projected(projection, None)
        raw = place_columns([(block.columns, block.rows.raw) for block in part if block.rows])
        return Projected(projection, RowSample(first.ids, raw, first.overflow_factor))

    def merge(self, summaries: Sequence[Any]) -> Any:
        projection = Projection.merge([part.projection for part in summaries])
        samples = [part.rows for part in summaries if part.rows]
        if self.screen is None:
            return Projected(projection, RowSample.stack(samples) if samples else None)
        directions = top_directions(projection.data, self.rank)
        return Projected(projection, self.screen.merge(samples, directions, self.standardizer))


class ProjectionPass(ColumnsPass, _ProjectingPass):
    """The pass that projects A on some ``columns``. Its summary is a `Projected`.

    It collects the given ``rows``, or those that a ``screen`` keeps for the ``rank`` leading
    directions. ``rough`` lets float32 data be multiplied in float32, which resolves errors down to
    about 1e-5.
    """

    def __init__(
        self,
        A: Standardized,
        columns: Indices,
        *,
        rows: Indices | None = None,
        screen: RowScreen | None = None,
        rank: int = 0,
        rough: bool = False,
    ) -> None:
        n = A.shape[1]
        what = f"The weights of {len(columns):,} slabs in {n:,}"
        nbytes = 8 * len(columns) * n
        peak = _MERGE_COPIES * A.summaries_held * nbytes
        check_limit("factor", nbytes, what, "Ask for fewer slabs", peak=peak)
        if rows is not None and not A.is_sparse:
            what = f"{len(rows):,} fibers of {n:,} values"
            nbytes = 8 * len(rows) * n
            peak = min(A.summaries_held, _MERGE_COPIES) * nbytes
            check_limit("factor", nbytes, what, "Ask for fewer fibers", peak=peak)
        super().__init__(columns)
        if screen is not None:
            self.standardizer = A.row_standardizer()
        self.rows = rows
        self.screen = screen
        self.rank = rank
        self.rough = rough
        self.has_single_values = is_single(np.result_type(A.dtype, np.float32))

    def prepare(self, look: list[FoundColumns], rows: BlockRange) -> PanelSetup:
        columns = self.gathered(look)
        present = look[0].present
        to_collect = None
        if self.rows is not None:
            _, to_collect = rows.find(self.rows)
        elif self.screen is not None and not look[0].has_whole_rows:
            # No task will see whole rows, so they are judged by their part in these columns.
            _, directions = block_moments(columns, self.rank, rough=False)
            to_collect = self.screen.pick(columns, present, directions, rows)
        if len(look) == 1 and isinstance(columns, np.ndarray):
            columns = columns.copy()  # the basis overwrites them, and the look must stay as it is
        height = rows.size if present is None else int(present.sum())
        return PanelSetup(self.basis(columns, present, rows), to_collect, height)

    def basis(self, columns: Matrix, present: Array | None, rows: BlockRange) -> PanelBasis:
        """Return the basis on which a panel is projected, given its part of the columns."""
        dtype = columns.dtype if self.rough else double(columns.dtype)
        return PanelBasis(columns, dtype, rough=self.rough and self.has_single_values)


class _PowerStepPass(_ProjectingPass):
    """The pass that projects A on A·thin."""

    label = "power step"

    def __init__(self, thin: Array) -> None:
        self.thin = thin

    def look(self, block: Block) -> Array:
        return block_product(block, self.thin)

    def combine(self, looks: Sequence[Array]) -> Array:
        return np.add.reduce(looks)

    def prepare(self, look: Array, rows: BlockRange) -> PanelSetup:
        return PanelSetup(PanelBasis(look.copy(), look.dtype))
