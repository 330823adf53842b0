"""One step of alternating least squares for the model of `vbpca`, in memory or as a pass.

A step finds the posterior of each row of F from that row's observed entries, and adds up the normal
equations of each row of W (`accumulate`). It then solves those, and estimates the priors and the
noise anew (`update_model`), so there is no penalty to tune. F never leaves the workers.

A row's weight u_i counts only in the regressions for W, and a column's weight v_j only in those
for F. So a row or column of weight zero is still fitted to its own values.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dcur.engine.block import Block
from dcur.engine.execute import map_on_threads
from dcur.engine.grid import BlockRange
from dcur.engine.passes import Reduction, TwoStagePass
from dcur.linalg.matrices import Array, Indices, dense, place_columns
from dcur.models.completion.gap_pattern import seen_in
from dcur.models.completion.vbpca import (
    NOISE_FLOOR,
    FactorModel,
    FactorMoments,
    ObservedEntries,
    from_upper_triangles,
    upper_triangles,
)

RowWeights = Callable[[Indices], Array]  # gives the weights of the rows with these numbers

# The residual keeps at least this share of the observations as degrees of freedom, so that the
# estimate of the noise stays bounded where the model has about as many unknowns as there is data.
_LEAST_RESIDUAL_FREEDOM = 0.05
# The runs of tiles that threads share. They do not depend on the threads, so neither does rounding.
_MOST_RUNS = 16
_LEAST_TILES_IN_A_RUN = 2


@dataclass(frozen=True)
class AlsSums:
    """What some rows of A contribute to a step. Adding two gives the sums of their union."""

    # For each of the n columns: the upper triangle of G_j, b_j, its residual energy and its number
    # of observations. The shape is (k(k + 1) / 2 + k + 2, n).
    column_sums: Array
    row_moments: FactorMoments  # of F
    row_freedom: float  # the degrees of freedom that F uses

    def __add__(self, other: "AlsSums") -> "AlsSums":
        return AlsSums(
            self.column_sums + other.column_sums,
            self.row_moments + other.row_moments,
            self.row_freedom + other.row_freedom,
        )


@dataclass(frozen=True)
class AlsStep:
    """The model after a step, and the figures by which to judge convergence."""

    model: FactorModel
    residual: float  # the mean square on the observed entries, before W was updated
    improvement: float  # the share of it that the update of W removed


class _RowFit(NamedTuple):
    """The first half of a step, for some rows: their part of F, and its weighted totals."""

    means: Array  # (m, k)
    second_moments: Array  # (m, k(k + 1) / 2): the upper triangles, times the rows' weights
    moments: FactorMoments
    freedom: float


def map_tiles(function: Callable[[slice], Any], model: FactorModel, values: Array) -> list[Any]:
    """Return the function of each of the model's tiles of these rows, computed on threads."""
    return map_on_threads(function, model.row_tiles(values), "measuring errors")


def accumulate(model: FactorModel, values: Array, seen: Array, row_weights: Array) -> AlsSums:
    """Fit F to whole rows of shape (m, n), and return their sums for the update of W."""

    def of_tile(tile: slice) -> AlsSums:
        return _sums_of_rows(model, values[tile], seen[tile], row_weights[tile])

    return _added(of_tile, list(model.row_tiles(values)), on_threads=True)


def _added(of_tile: Callable[[slice], AlsSums], tiles: list[slice], *, on_threads: bool) -> AlsSums:
    """Add up the sums of the tiles. ``on_threads`` is for a caller that would leave cores idle."""

    def of_run(run: list[slice]) -> AlsSums:
        return reduce(AlsSums.__add__, map(of_tile, run))

    step = max(-(-len(tiles) // _MOST_RUNS), _LEAST_TILES_IN_A_RUN)
    runs = [tiles[start : start + step] for start in range(0, len(tiles), step)]
    parts = map_on_threads(of_run, runs, "refining") if on_threads else map(of_run, runs)
    return reduce(AlsSums.__add__, parts)


def _sums_of_rows(model: FactorModel, values: Array, seen: Array, weights: Array) -> AlsSums:
    observed = ObservedEntries(values, seen)
    rows = _fit_rows(model, model.normal_equations(observed), weights)
    column_sums = _column_sums(observed, rows, model.columns.means, weights)
    return AlsSums(column_sums, rows.moments, rows.freedom)


def update_model(model: FactorModel, sums: AlsSums, mean_square: float) -> AlsStep:
    """Solve for W, and estimate the prior of F and the noise, in data of this ``mean_square``.

    The noise is σ² = residual energy / (observations − df(F) − df(W) + k²). The last term is there
    because F·Wᵀ does not change when a k × k matrix moves from one factor to the other.
    """
    k = model.rank
    weights = model.column_weights
    normal = from_upper_triangles(sums.column_sums[: -k - 2].T)
    right_sides = sums.column_sums[-k - 2 : -2].T
    is_observed = sums.column_sums[-1] != 0
    residual, count = sums.column_sums[-2:].real @ weights

    # The prior of W has mean zero, so that no column is drawn towards the others.
    column_prior = model.columns.pooled(is_observed * 1.0).about_zero().fit_prior()
    columns, column_freedom = column_prior.posterior(normal, right_sides, model.noise)

    freedom = count - sums.row_freedom - column_freedom @ weights + k * k
    freedom = max(freedom, _LEAST_RESIDUAL_FREEDOM * count, 1)
    noise = max(residual / freedom, NOISE_FLOOR * mean_square)

    # Moving w_j by d to its least-squares solution lowers the residual energy by dᴴ G_j d.
    moves = columns.means - model.columns.means
    decreases = np.vecdot(moves, (normal.reshape(-1, k, k) @ moves[:, :, None])[:, :, 0]).real
    updated = replace(model, columns=columns, prior=sums.row_moments.fit_prior(), noise=noise)
    return AlsStep(updated, residual / (count or 1), (decreases @ weights) / (residual or 1))


def _fit_rows(model: FactorModel, equations: Array, weights: Array) -> _RowFit:
    """Solve the rows' normal equations. Rows without an observation do not shape the prior."""
    posterior, freedom = model.row_posterior(equations)
    is_observed = equations[:, -1] != 0
    second_moments = upper_triangles(posterior.second_moments())
    second_moments *= weights[:, None]
    moments = posterior.pooled(is_observed * weights)
    return _RowFit(posterior.means, second_moments, moments, float(freedom @ weights))


def _column_sums(observed: ObservedEntries, rows: _RowFit, W: Array, weights: Array) -> Array:
    """Return `AlsSums.column_sums` for a block, given the fit and the weights of its rows."""
    normal = rows.second_moments.T @ observed.mask
    right_sides = (rows.means.conj().T * weights) @ observed.values
    residuals = observed.residual_energies(rows.means, W, weights)
    return np.vstack([normal, right_sides, residuals, weights @ observed.mask])


class ExcludedEntries(NamedTuple):
    """Observed entries that a pass treats as gaps."""

    rows: Indices  # (m,)
    flags: sp.csr_array  # (m, n)


@dataclass(frozen=True)
class _AlsPass:
    """What the two passes that find `AlsSums` for all of A have in common."""

    model: FactorModel
    units: Array  # (n,): each column is divided by its own
    row_weights: RowWeights
    excluded: ExcludedEntries | None
    is_alone: bool = False  # whether one task in this process gets all the rows

    def _entries(self, block: Block) -> Callable[[slice], tuple[Array, Array]]:
        """Return what gives a tile's values in the model's units, and flags for those to fit."""
        seen = seen_in(block)
        columns = block.columns.ids()
        units = self.units[columns]
        if self.excluded is not None:
            which, local = block.rows.find(self.excluded.rows)
            i, j = self.excluded.flags[which][:, columns].nonzero()
            seen[local[i], j] = False
        values = dense(block.values)
        return lambda tile: (values[tile] / units, seen[tile])


class WholeRowAlsPass(_AlsPass, Reduction):
    """The sums of a step from blocks that hold whole rows, which are read once."""

    label = "refining"
    needs_whole_rows = True

    def block(self, block: Block, prepared: None) -> AlsSums:
        model = self.model
        entries = self._entries(block)
        weights = self.row_weights(block.rows.ids())

        def of_tile(tile: slice) -> AlsSums:
            values, seen = entries(tile)
            return _sums_of_rows(model, values, model.inliers(values, seen), weights[tile])

        return _added(of_tile, list(model.row_tiles(block.values)), on_threads=self.is_alone)


class SplitRowAlsPass(_AlsPass, TwoStagePass):
    """The sums of a step from blocks that hold a piece of each row.

    Blocks are read twice: for the normal equations of F, and then for those of W. The equations of
    a panel can be larger than a block, so they travel as upper triangles.
    """

    label = "refining"

    def look(self, block: Block) -> Array:
        entries = self._entries(block)
        columns = block.columns.ids()
        parts = [
            self.model.packed_equations(ObservedEntries(*entries(tile)), columns)
            for tile in self.model.row_tiles(block.values)
        ]
        return np.concatenate(parts)

    def combine(self, looks: Sequence[Array]) -> Array:
        return reduce(np.add, looks)

    def prepare(self, look: Array, rows: BlockRange) -> list[tuple[slice, _RowFit]]:
        model = self.model
        weights = self.row_weights(rows.ids())
        return [
            (tile, _fit_rows(model, model.unpacked(look[tile]), weights[tile]))
            for tile in model.row_tiles(look)
        ]

    def block(
        self, block: Block, prepared: list[tuple[slice, _RowFit]]
    ) -> list[tuple[Indices, Array]]:
        entries = self._entries(block)
        columns = block.columns.ids()
        W = self.model.columns.means[columns]
        weights = self.row_weights(block.rows.ids())
        parts = (
            _column_sums(ObservedEntries(*entries(tile)), fit, W, weights[tile])
            for tile, fit in prepared
        )
        return [(columns, reduce(np.add, parts))]

    def close(
        self,
        part: list[tuple[Indices, Array]],
        rows: BlockRange,
        prepared: list[tuple[slice, _RowFit]],
    ) -> AlsSums:
        moments = reduce(FactorMoments.__add__, (fit.moments for _, fit in prepared))
        return AlsSums(place_columns(part), moments, sum(fit.freedom for _, fit in prepared))

    def merge(self, summaries: Sequence[AlsSums]) -> AlsSums:
        return reduce(AlsSums.__add__, summaries)
