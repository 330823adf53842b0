"""The passes that a target adds. Each is fused with one that the data needs anyway.

With few columns, `TargetMomentsPass` goes with the Gram matrix. With many, `TargetProductsPass`
goes with the sketch and gives a shortlist, and `ShortlistMomentsPass` goes with the projection.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcur.constraints.axis import AxisConstraints, Target
from dcur.engine.block import Block
from dcur.engine.grid import BlockRange
from dcur.engine.passes import Pass, Reduction
from dcur.linalg.corrected import Corrected
from dcur.linalg.count_sketch import fold, next_prime
from dcur.linalg.factor import gram
from dcur.linalg.matrices import (
    Array,
    Indices,
    Matrix,
    dense,
    double,
    inner,
    is_scipy,
    largest,
    place_columns,
    precise_row_energies,
    squared,
)
from dcur.linalg.subset.feasible import Feasible
from dcur.linalg.subset.search import shortlist
from dcur.linalg.subset.subspace import Subspace
from dcur.models.cur.default.target_moments import TargetMoments
from dcur.passes.projection import ColumnsPass, FoundColumns
from dcur.passes.sketch import add_pieces, sketch_height
from dcur.standardize.deferred import RegressionRows
from dcur.standardize.matrix import Standardized

_SPARSE_SKETCH_HEIGHT = 2048  # a sparse sketch costs the same at any height, so it can be taller
# A shortlist has this many columns that do well together, and as many that do well alone.
_LISTED_PER_PICK = 6
_LEAST_LISTED = 128
# This many columns, the best by themselves, enter the search on the sketch.
_SEARCHED_PER_LISTED = 4
_LEAST_SEARCHED = 4096
_SPARSE_GRAM_DENSITY = 0.08  # up to this share of stored entries, a sparse XᴴX is the faster
_DENSE_SKETCH_DENSITY = 0.25  # from this share on, a dense sum of sketches takes less memory
_LEAST_SCATTER = 1e-12  # of a column's energy; a smaller difference is rounding
_TINY = 1e-300  # keeps a column of zeros from being divided by zero


class _LabelledRows(NamedTuple):
    """The m rows of a panel that have both labels and data."""

    positions: Indices
    labels: Array  # (m, t), times the roots of the weights
    intercepts: Array  # (m, g): flags of the rows' groups, times the same

    def of(self, matrix: Matrix) -> Matrix:
        """Return these rows of a matrix that has all of the panel's."""
        return matrix if len(self.positions) == matrix.shape[0] else matrix[self.positions]


class _WeightedTarget:
    """A target with the weights of A's rows, in a form that can travel to the workers."""

    def __init__(self, A: Standardized, target: Target) -> None:
        self.target = target
        weights = A.standardizer.weights
        self.row_weights = weights if weights and weights.columns.count == 1 else None

    def in_panel(self, rows: BlockRange, present: Array | None) -> _LabelledRows:
        """Return the labelled ones among a panel's rows that are ``present`` (None for all)."""
        positions = np.arange(rows.size) if present is None else np.flatnonzero(present)
        ids = rows.ids(positions)
        labelled, labels = self.target.at(ids)
        roots = np.ones(len(labelled))
        if self.row_weights:
            roots = np.sqrt(self.row_weights.at(ids[labelled], np.zeros_like(labelled)))
        intercepts = self.target.groups.indicator(ids[labelled]).toarray() * roots[:, None]
        return _LabelledRows(positions[labelled], labels * roots[:, None], intercepts)


class TargetMomentsPass(Reduction):
    """The pass for the `TargetMoments` of all columns, from blocks that hold whole rows.

    A regression is blind to each column's scale, and to its mean in each of the target's groups,
    so it does not wait for those.
    """

    needs_whole_rows = True

    def __init__(self, A: Standardized, target: Target) -> None:
        self.read_rows = RegressionRows(A, within_groups=target.groups.count > 1)
        self.target = _WeightedTarget(A, target)

    def block(self, block: Block, prepared: None) -> TargetMoments:
        rows = self.target.in_panel(block.rows, block.present)
        values = self.read_rows(block, rows.positions)
        return TargetMoments.of(values, rows.labels, rows.intercepts)

    def merge(self, summaries: Sequence[TargetMoments]) -> TargetMoments:
        return TargetMoments.merge(summaries)


class ShortlistMomentsPass(ColumnsPass):
    """The pass for the `TargetMoments` of some columns. Its first stage does all the work."""

    label = "moments"
    merges_in_pairs = True

    def __init__(self, A: Standardized, columns: Indices, target: Target) -> None:
        super().__init__(columns)
        self.target = _WeightedTarget(A, target)

    def takes(self, columns: Corrected) -> bool:
        return columns.nnz <= _SPARSE_GRAM_DENSITY * math.prod(columns.shape)

    def prepare(self, look: list[FoundColumns], rows: BlockRange) -> TargetMoments:
        labelled = self.target.in_panel(rows, look[0].present)
        values = labelled.of(self.gathered(look))
        return TargetMoments.of(values, labelled.labels, labelled.intercepts)

    def block(self, block: Block, prepared: TargetMoments) -> list[None]:
        return []

    def close(self, part: list[None], rows: BlockRange, prepared: TargetMoments) -> TargetMoments:
        return prepared

    def merge(self, summaries: Sequence[TargetMoments]) -> TargetMoments:
        return TargetMoments.merge(summaries)


class TargetProducts(NamedTuple):
    """Sums over the labelled rows, for some columns X, (m, c), and Z = [G, target], (m, g + t).

    G flags the group of each row. The rows of X and Z are multiplied by the roots of their weights.
    S is the sketching matrix.
    """

    columns: Indices
    cross: Array  # ZᴴX
    energies: Array  # the diagonal of XᴴX, as one row
    sketch: Matrix  # S·X
    target_gram: Array  # ZᴴZ
    target_sketch: Array  # S·Z

    @staticmethod
    def joined(pieces: Sequence["TargetProducts"], columns: Indices) -> "TargetProducts":
        """Return the products of some ``columns``, from pieces that together cover all of A's."""
        cross = place_columns([(piece.columns, piece.cross) for piece in pieces])
        energies = place_columns([(piece.columns, piece.energies) for piece in pieces])
        sketch = place_columns([(piece.columns, piece.sketch) for piece in pieces])
        # A piece that holds only missing columns takes every row for missing.
        fullest = max(pieces, key=lambda piece: piece.target_gram.trace())
        return fullest._replace(
            columns=columns,
            cross=dense(cross[:, columns]),
            energies=dense(energies[:, columns]),
            sketch=sketch[:, columns],
        )


class TargetProductsPass(Pass):
    """The pass whose summary is a list of `TargetProducts`, which together cover all columns."""

    merges_in_pairs = True

    def __init__(self, A: Standardized, target: Target, count: int, seed: int) -> None:
        self.target = _WeightedTarget(A, target)
        self.seed = seed
        self.height = sketch_height(A, count)
        if A.is_sparse:
            self.height = max(self.height, next_prime(min(A.shape[0], _SPARSE_SKETCH_HEIGHT)))

    def block(self, block: Block, prepared: None) -> list[TargetProducts]:
        rows = self.target.in_panel(block.rows, block.present)
        X = rows.of(block.values)
        Z = np.column_stack([rows.intercepts, rows.labels])
        products = TargetProducts(
            columns=block.columns.ids(),
            cross=inner(Z, X),
            energies=precise_row_energies(X.T)[None],
            sketch=fold(X, self.height, block.rows.offset, self.seed),
            target_gram=gram(Z),
            target_sketch=dense(fold(Z, self.height, block.rows.offset, self.seed)),
        )
        return [products]

    def merge(self, summaries: Sequence[Sequence[TargetProducts]]) -> list[TargetProducts]:
        pieces = [TargetProducts(*sums) for sums in add_pieces(summaries)]
        # Each panel fills a sparse sketch further. Several pieces have to stay of one kind.
        sketch = pieces[0].sketch
        least_stored = _DENSE_SKETCH_DENSITY * math.prod(sketch.shape)
        if len(pieces) == 1 and is_scipy(sketch) and sketch.nnz >= least_stored:
            return [pieces[0]._replace(sketch=dense(sketch))]
        return pieces


def shortlist_for_target(
    pieces: Sequence[TargetProducts],
    columns: Indices,
    count: int,
    constraints: AxisConstraints,
    n_groups: int,
) -> Indices:
    """Return those ``columns`` that predict best together on the sketch, or each by itself."""
    constraints.require_some(columns, count)
    centred = _CentredProducts.of(TargetProducts.joined(pieces, columns), n_groups)
    feasible = constraints.feasible(columns)
    length = max(_LISTED_PER_PICK * count, _LEAST_LISTED)
    explained = centred.explained_shares()

    n_searched = max(_SEARCHED_PER_LISTED * length, _LEAST_SEARCHED)
    searched = _best_alone(explained, feasible, n_searched)
    objective = centred.regression_on_sketch(searched)
    _, order = shortlist(objective, count, length, feasible.among(searched))
    return columns[np.union1d(searched[order], _best_alone(explained, feasible, length))]


@dataclass(frozen=True)
class _CentredProducts:
    """`TargetProducts` with what centres the columns, and centres and scales the target."""

    products: TargetProducts
    weights: Array  # (g, 1)
    column_means: Array  # (g, c)
    target_means: Array  # (g, t)
    target_factors: Array  # (t,); they give each column of the target a scatter of 1, or 0

    @staticmethod
    def of(products: TargetProducts, g: int) -> "_CentredProducts":
        weights, energies = np.split(products.target_gram.diagonal(), [g])
        weights = np.where(weights > 0, weights, 1)[:, None]
        target_means = products.target_gram[:g, g:] / weights
        scatters = energies - (weights * target_means**2).sum(axis=0)
        factors = np.where(scatters > _LEAST_SCATTER * energies, scatters, np.inf) ** -0.5
        column_means = products.cross[:g] / weights
        return _CentredProducts(products, weights, column_means, target_means, factors)

    def explained_shares(self) -> Array:
        """Return the exact squared correlations, (t, c), of the target's columns with A's."""
        energies = self.products.energies[0]
        scatters = energies - (self.weights * squared(self.column_means)).sum(axis=0)
        scatters = scatters.clip(_LEAST_SCATTER * energies + _TINY)
        of_means = (self.weights * self.target_means).T @ self.column_means
        cross = self.products.cross[len(self.weights) :] - of_means
        return squared(cross * self.target_factors[:, None]) / scatters

    def regression_on_sketch(self, positions: Indices) -> Subspace:
        """Return the objective of predicting the sketched target from some sketched columns."""
        sketch = self.products.sketch
        intercepts, Y = np.split(self.products.target_sketch, [len(self.weights)], axis=1)
        X = dense(sketch[:, positions], double(sketch.dtype))
        X = X - intercepts @ self.column_means[:, positions]
        Y = (Y - intercepts @ self.target_means) * self.target_factors
        # Few labels leave most rows of the sketch empty. One row stays in any case.
        is_used = X.any(axis=1) | Y.any(axis=1)
        is_used[0] = True
        return Subspace.of_columns(X[is_used], Y[is_used])


def _best_alone(explained: Array, feasible: Feasible, count: int) -> Indices:
    """Return the forced columns and about ``count`` others, each of which explains much by itself.

    They are the best for the whole target, for their price, for each of the target's columns, and
    under a spacing or a quota for their neighbourhood or their group.
    """
    free = np.flatnonzero(feasible.additions(feasible.kept))
    if len(free) <= count:
        return np.union1d(feasible.kept, free)
    explained = explained[:, free]
    among_free = feasible.among(free)
    total = explained.sum(axis=0)
    half = count // 2
    found = [largest(total, half), largest(total / among_free.prices(), half)]
    found += [largest(shares, max(half // len(explained), 1)) for shares in explained]
    if among_free.spacing:
        found.append(among_free.spacing.local_best(total, half))
    if among_free.quota:
        found.append(among_free.quota.leading(np.argsort(-total / among_free.prices()), half))
    return np.union1d(feasible.kept, free[np.concatenate(found)])
