"""The pass that projects A on some slabs. It determines the optimal core and any core's error."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dcur.engine.block import Block
from dcur.engine.grid import BlockRange
from dcur.engine.passes import TwoStagePass
from dcur.linalg.corrected import Corrected
from dcur.linalg.factor import top_directions
from dcur.linalg.matrices import Array, Indices, Matrix, dense, double, place_columns, product
from dcur.linalg.moments import block_moments
from dcur.linalg.projection import PanelBasis, Projection
from dcur.passes.rows import RowSample, RowScreen
from dcur.settings import check_limit
from dcur.standardize.blocks import MatrixStandardizer
from dcur.standardize.matrix import Standardized


def project(
    A: Standardized,
    slabs: Indices,
    *,
    fibers: Indices | None = None,
    scout: RowScreen | None = None,
    rank: int = 0,
    rough: bool = False,
) -> tuple[Projection, Any]:
    """A in the span of some slabs, and a pool of rows from the same read.

    The pool holds the given ``fibers``, or the scout's nominees for the ``rank`` leading
    directions. ``rough`` lets float32 data be multiplied in float32, which resolves errors down
    to about 1e-5.
    """
    return A.run(OnSlabs(A, slabs, fibers, scout, rank, rough))


def project_on_product(A: Standardized, thin: Array) -> Projection:
    """A in the span of A·thin: one step of subspace iteration."""
    return A.run(_OnProduct(thin))[0]


@dataclass
class _Piece:
    """What one block adds to its panel's projection."""

    columns: Indices
    inside: Array
    outside: float
    pool: RowSample | None


class Prepared(NamedTuple):
    basis: PanelBasis
    wanted: Indices | None = None  # the rows that go into the pool
    height: int = 0  # of the panel, without its missing rows


class _ProjectionPass(TwoStagePass):
    label = "projection"
    scout: RowScreen | None = None
    rank = 0
    steps = MatrixStandardizer()

    def block(self, block: Block, prepared: Prepared) -> list[_Piece]:
        basis, wanted, _ = prepared
        inside, outside = basis.project(block.values, block.energy)
        pool = None
        if wanted is not None:
            pool = RowSample.of(block, wanted)
        elif self.scout is not None:
            pool = self.scout.enlist(block, top_directions(inside, self.rank))
        return [_Piece(block.columns.ids(), inside, outside, pool)]

    def close(
        self, part: list[_Piece], rows: BlockRange, prepared: Prepared
    ) -> tuple[Projection, Any]:
        inside = place_columns([(piece.columns, piece.inside) for piece in part])
        projection = Projection(prepared.basis.slabs, inside, sum(piece.outside for piece in part))
        pools = [(piece.columns, piece.pool) for piece in part if piece.pool]
        if not pools:
            return projection, None
        raw = place_columns([(columns, pool.raw) for columns, pool in pools])
        return projection, RowSample(pools[0][1].ids, raw, pools[0][1].overflow_factor)

    def merge(self, summaries: Sequence[tuple[Projection, Any]]) -> tuple[Projection, Any]:
        parts, pools = zip(*summaries, strict=True)
        projection = Projection.merge(parts)
        if self.scout is None:
            return projection, pools[0] and RowSample.stack(pools)
        directions = top_directions(projection.data, self.rank)
        return projection, self.scout.merge(pools, directions, self.steps)


class OnSlabs(_ProjectionPass):
    """The pass behind `project`."""

    def __init__(
        self,
        A: Standardized,
        slabs: Indices,
        fibers: Indices | None,
        scout: RowScreen | None,
        rank: int,
        rough: bool,
    ) -> None:
        n = A.shape[1]
        what = f"The weights of {len(slabs):,} slabs in {n:,}"
        check_limit("factor", 8 * len(slabs) * n, what, "Ask for fewer slabs")
        if fibers is not None and not A.is_sparse:
            what = f"{len(fibers):,} fibers of {n:,} values"
            check_limit("factor", 8 * len(fibers) * n, what, "Ask for fewer fibers")
        self.looks_at = self.slabs = slabs
        if scout is not None:
            self.steps = A.row_standardizer()
        self.fibers, self.scout, self.rank, self.rough = fibers, scout, rank, rough

    def look(self, block: Block) -> list[tuple[Indices, Matrix, Array | None, bool]]:
        which, local = block.columns.find(self.slabs)
        if not which.size:
            return []
        slabs = block.values[:, local]
        slabs = dense(slabs) if isinstance(slabs, Corrected) else slabs
        return [(which, slabs, block.present, block.columns.is_whole)]

    def prepare(self, look: list[Any], rows: BlockRange) -> Prepared:
        slabs = place_columns([piece[:2] for piece in look])
        _, _, present, sees_whole_rows = look[0]
        wanted = None
        if self.fibers is not None:
            wanted = rows.find(self.fibers)[1]
        elif self.scout is not None and not sees_whole_rows:
            # No task will see whole rows, so they are judged by their part in these slabs.
            _, directions = block_moments(slabs, self.rank, rough=False)
            wanted = self.scout.pick(slabs, present, directions, rows)
        slabs = slabs.copy() if len(look) == 1 else slabs  # the look itself must stay as it is
        height = rows.size if present is None else int(present.sum())
        return Prepared(self.basis(slabs, present, rows), wanted, height)

    def basis(self, slabs: Matrix, present: Array | None, rows: BlockRange) -> PanelBasis:
        return PanelBasis(slabs, slabs.dtype if self.rough else double(slabs.dtype))


class _OnProduct(_ProjectionPass):
    label = "power step"

    def __init__(self, thin: Array) -> None:
        self.thin = thin

    def look(self, block: Block) -> Array:
        return times(block, self.thin)

    def combine(self, looks: Sequence[Array]) -> Array:
        return np.add.reduce(looks)

    def prepare(self, look: Array, rows: BlockRange) -> Prepared:
        return Prepared(PanelBasis(look.copy(), look.dtype))


def times(block: Block, thin: Array) -> Array:
    """The block's term of A·thin."""
    return product(block.values, thin if block.columns.is_whole else thin[block.columns.ids()])
