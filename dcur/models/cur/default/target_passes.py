"""What a target adds to the passes: a lesson, and where slabs are many, a shortlist for it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcur.constraints.axis import AxisConstraints, Target
from dcur.engine.block import Block
from dcur.engine.grid import BlockRange
from dcur.engine.passes import Pass
from dcur.linalg.count_sketch import fold, next_prime
from dcur.linalg.factor import gram
from dcur.linalg.matrices import (
    Array,
    Indices,
    Matrix,
    dense,
    double,
    inner,
    largest,
    place_columns,
    precise_row_energies,
    squared,
    transposed,
)
from dcur.linalg.projection import PanelBasis
from dcur.linalg.subset.feasible import Feasible
from dcur.linalg.subset.search import shortlist, unit_columns
from dcur.linalg.subset.subspace import Subspace
from dcur.models.cur.default.target_moments import TargetMoments
from dcur.passes.gram_and_sketch import added_pieces, sketch_height
from dcur.passes.projection import OnSlabs, Prepared
from dcur.passes.rows import RowScreen
from dcur.standardize.blocks import MatrixStandardizer
from dcur.standardize.deferred import RegressionRows
from dcur.standardize.matrix import Standardized

_FIELD = 4096  # slabs that compete on the sketch


@dataclass(frozen=True)
class _Labels:
    target: Target
    weights: MatrixStandardizer

    def at(self, rows: BlockRange, present: Array | None) -> tuple[Indices, Array, Array]:
        """The rows that have labels and data; their labels, weighted; and the weights' roots."""
        local = np.arange(rows.size) if present is None else np.flatnonzero(present)
        which, labels = self.target.at(ids := rows.ids(local))
        roots, weights = np.ones(len(which)), self.weights.weights
        if weights and weights.columns.count == 1:
            roots = np.sqrt(weights.at(ids[which], np.zeros_like(which)))
        return local[which], labels * roots[:, None], roots

    @staticmethod
    def of(A: Standardized, target: Target) -> "_Labels":
        return _Labels(target, MatrixStandardizer(weights=A.standardizer.weights))


class TargetMomentsPass(Pass):
    """The lesson on all slabs, from blocks that hold whole rows.

    A regression is blind to each slab's mean and scale, so it does not wait for those.
    """

    def __init__(self, A: Standardized, target: Target) -> None:
        self.rows = RegressionRows(A)
        self.labels = _Labels.of(A, target)

    def block(self, block: Block, prepared: None) -> TargetMoments:
        local, labels, roots = self.labels.at(block.rows, block.present)
        return TargetMoments.of(self.rows(block, local), labels, roots)

    def join(self, parts: Sequence[TargetMoments]) -> TargetMoments:
        return TargetMoments.merge(parts)

    def merge(self, summaries: Sequence[TargetMoments]) -> TargetMoments:
        return TargetMoments.merge(summaries)


class Screening(Pass):
    """Over the labelled rows: each slab's exact products with the target, and a sketch of both."""

    def __init__(self, A: Standardized, target: Target, count: int, seed: int) -> None:
        self.labels, self.seed = _Labels.of(A, target), seed
        self.height = max(sketch_height(A, count), next_prime(min(A.shape[0], 2048) * A.is_sparse))

    def block(self, block: Block, prepared: None) -> list[Any]:
        local, labels, roots = self.labels.at(block.rows, block.present)
        values, aims = _rows(block.values, local), np.column_stack([roots, labels])
        sums = inner(aims, values), precise_row_energies(transposed(values)), gram(aims)
        folded = (fold(part, self.height, block.rows.offset, self.seed) for part in (values, aims))
        return [(block.columns.ids(), *sums, *folded)]

    def merge(self, summaries: Sequence[Any]) -> list[Any]:
        return added_pieces(summaries)


def shortlist_for_target(
    pieces: Sequence[Any], slabs: Indices, count: int, rules: AxisConstraints
) -> Indices:
    """From a `Screening`: those that do best together on the sketch, and best each by itself."""
    cross, energies, sketched = (
        place_columns([(piece[0], part(piece)) for piece in pieces])[:, slabs]
        for part in (lambda p: p[1], lambda p: p[2][None], lambda p: p[4])
    )
    # Beside slabs that are missing, a piece takes every row for missing.
    _, _, _, moments, _, aims = max(pieces, key=lambda piece: piece[3][0, 0])
    weight = moments[0, 0] or 1
    means, levels = cross[0] / weight, moments[0, 1:] / weight
    spreads = (energies[0] - weight * squared(means)).clip(1e-12 * energies[0] + 1e-300)
    own = moments.diagonal()[1:] - weight * levels**2
    gains = np.where(own > 0, own, np.inf) ** -0.5
    shares = squared((cross[1:] - weight * np.outer(levels, means)) * gains[:, None]) / spreads

    limits, length = rules.feasible(slabs), max(6 * count, 128)
    field = _strongest(shares, limits, max(_FIELD, 4 * length))
    columns = dense(sketched[:, field], double(sketched.dtype)) - np.outer(aims[:, 0], means[field])
    target = (aims[:, 1:] - np.outer(aims[:, 0], levels)) * gains
    used = columns.any(axis=1) | target.any(axis=1) | (np.arange(len(target)) == 0)
    span = Subspace(unit_columns(columns[used]), target[used])
    together = field[shortlist(span, count, length, limits.among(field))[1]]
    return slabs[np.union1d(together, _strongest(shares, limits, length))]


def _strongest(shares: Array, limits: Feasible, count: int) -> Indices:
    """The kept, and about ``count`` others: for all of the target, and for each of its columns."""
    free = np.flatnonzero(limits.additions(limits.kept))
    if len(free) <= count:
        return np.union1d(limits.kept, free)
    shares, among = shares[:, free], limits.among(free)
    total = shares.sum(axis=0)
    found = [largest(total, count // 2), largest(total / among.prices(), count // 2)]
    found += [largest(row, max(count // (2 * len(shares)), 1)) for row in shares]
    if among.spacing:
        found.append(among.spacing.local_best(total, count // 2))
    return np.union1d(limits.kept, free[np.concatenate(found)])


class _TaughtBasis(PanelBasis):
    lesson: TargetMoments


class Taught(OnSlabs):
    """The projection on some slabs, with the lesson on them."""

    def __init__(
        self, A: Standardized, slabs: Indices, target: Target, scout: RowScreen | None, rank: int
    ) -> None:
        super().__init__(A, slabs, None, scout, rank, rough=False)
        self.labels = _Labels.of(A, target)

    def basis(self, slabs: Matrix, present: Array | None, rows: BlockRange) -> PanelBasis:
        local, labels, roots = self.labels.at(rows, present)
        lesson = TargetMoments.of(_rows(slabs, local), labels, roots)
        basis = _TaughtBasis(slabs, double(slabs.dtype))
        basis.lesson = lesson
        return basis

    def close(self, part: Any, rows: BlockRange, prepared: Prepared) -> tuple[Any, Any]:
        assert isinstance(prepared.basis, _TaughtBasis)
        return super().close(part, rows, prepared), prepared.basis.lesson

    def merge(self, summaries: Sequence[tuple[Any, Any]]) -> tuple[Any, Any]:
        found, lessons = zip(*summaries, strict=True)
        return super().merge(found), TargetMoments.merge(lessons)


def _rows(matrix: Matrix, local: Indices) -> Matrix:
    return matrix if len(local) == matrix.shape[0] else matrix[local]
