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
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dcur.engine.block import Block
from dcur.engine.execute import map_on_threads
from dcur.engine.grid import BlockRange
from dcur.engine.passes import Reduction, TwoStagePass
from dcur.linalg.matrices import Array, Indices, place_columns
from dcur.models.completion.gap_pattern import seen_in
from dcur.models.completion.vbpca import (
    NOISE_FLOOR,
    FactorModel,
    FactorMoments,
    ObservedEntries,
    Posterior,
    from_upper_triangles,
    upper_triangles,
)

RowWeights = Callable[[Indices], Array]  # gives the weights of the rows with these numbers

# The residual keeps at least this share of the observations as degrees of freedom, so that the
# estimate of the noise stays bounded where the model has about as many unknowns as there is data.
_LEAST_RESIDUAL_FREEDOM = 0.05
# The runs of tiles that threads share. They do not depend on the threads, so neither does rounding.
_MOST_RUNS = 16
_LEAST_TILES_IN_A_RUN = 4


@dataclass(frozen=True)
class AlsSums:
    """What some rows of A contribute to a step. Adding two gives the sums of their union."""

    # (k² + k + 2, n): for each column G_j, b_j, its residual energy and its number of observations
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

    posterior: Posterior
    moments: FactorMoments
    freedom: float


def accumulate(
    model: FactorModel, values: Array, seen: Array, row_weights: Array, *, on_threads: bool = True
) -> AlsSums:
    """Fit F to whole rows of shape (m, n), and return their sums for the update of W.

    ``on_threads`` is for a caller that would leave the other cores idle.
    """

    def of_tile(tile: slice) -> AlsSums:
        observed = ObservedEntries(values[tile], seen[tile])
        weights = row_weights[tile]
        rows = _fit_rows(model, model.normal_equations(observed), weights)
        column_sums = _column_sums(observed, rows.posterior, model.columns.means, weights)
        return AlsSums(column_sums, rows.moments, rows.freedom)

    def of_run(run: list[slice]) -> AlsSums:
        return reduce(AlsSums.__add__, map(of_tile, run))

    tiles = list(model.row_tiles(values))
    step = max(-(-len(tiles) // _MOST_RUNS), _LEAST_TILES_IN_A_RUN)
    runs = [tiles[start : start + step] for start in range(0, len(tiles), step)]
    parts = map_on_threads(of_run, runs, "refining") if on_threads else map(of_run, runs)
    return reduce(AlsSums.__add__, parts)


def update_model(model: FactorModel, sums: AlsSums, mean_square: float) -> AlsStep:
    """Solve for W, and estimate the prior of F and the noise, in data of this ``mean_square``.

    The noise is σ² = residual energy / (observations − df(F) − df(W) + k²). The last term is there
    because F·Wᵀ does not change when a k × k matrix moves from one factor to the other.
    """
    k = model.rank
    weights = model.column_weights
    normal = sums.column_sums[: k * k].T
    right_sides = sums.column_sums[k * k : -2].T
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
    decreases = np.einsum("js,jst,jt->j", moves.conj(), normal.reshape(-1, k, k), moves).real
    updated = replace(model, columns=columns, prior=sums.row_moments.fit_prior(), noise=noise)
    return AlsStep(updated, residual / (count or 1), (decreases @ weights) / (residual or 1))


def _fit_rows(model: FactorModel, equations: Array, weights: Array) -> _RowFit:
    """Solve the rows' normal equations. Rows without an observation do not shape the prior."""
    posterior, freedom = model.row_posterior(equations)
    is_observed = equations[:, -1] != 0
    return _RowFit(posterior, posterior.pooled(is_observed * weights), float(freedom @ weights))


def _column_sums(observed: ObservedEntries, rows: Posterior, W: Array, weights: Array) -> Array:
    """Return `AlsSums.column_sums` for a block, given the posterior and weights of its rows."""
    moments = upper_triangles(rows.second_moments())
    moments *= weights[:, None]
    normal = from_upper_triangles(observed.mask.T @ moments)
    right_sides = observed.values.T @ (rows.means.conj() * weights[:, None])
    residuals = observed.residual_energies(rows.means, W, weights)
    counts = observed.mask.T @ weights
    return np.column_stack([normal, right_sides, residuals, counts]).T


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

    def _entries(self, block: Block) -> tuple[Array, Array]:
        """Return a block's values in the model's units, and flags for those to fit."""
        seen = seen_in(block)
        columns = block.columns.ids()
        if self.excluded is not None:
            which, local = block.rows.find(self.excluded.rows)
            i, j = self.excluded.flags[which][:, columns].nonzero()
            seen[local[i], j] = False
        return block.values / self.units[columns], seen


class WholeRowAlsPass(_AlsPass, Reduction):
    """The sums of a step from blocks that hold whole rows, which are read once."""

    label = "refining"
    needs_whole_rows = True

    def block(self, block: Block, prepared: None) -> AlsSums:
        values, seen = self._entries(block)
        seen = self.model.inliers(values, seen)
        weights = self.row_weights(block.rows.ids())
        return accumulate(self.model, values, seen, weights, on_threads=self.is_alone)


class SplitRowAlsPass(_AlsPass, TwoStagePass):
    """The sums of a step from blocks that hold a piece of each row.

    Blocks are read twice: for the normal equations of F, and then for those of W.
    """

    label = "refining"

    def look(self, block: Block) -> Array:
        observed = ObservedEntries(*self._entries(block))
        return self.model.normal_equations(observed, block.columns.ids())

    def combine(self, looks: Sequence[Array]) -> Array:
        return np.add.reduce(looks)

    def prepare(self, look: Array, rows: BlockRange) -> _RowFit:
        return _fit_rows(self.model, look, self.row_weights(rows.ids()))

    def block(self, block: Block, prepared: _RowFit) -> list[tuple[Indices, Array]]:
        observed = ObservedEntries(*self._entries(block))
        columns = block.columns.ids()
        W = self.model.columns.means[columns]
        weights = self.row_weights(block.rows.ids())
        return [(columns, _column_sums(observed, prepared.posterior, W, weights))]

    def close(
        self, part: list[tuple[Indices, Array]], rows: BlockRange, prepared: _RowFit
    ) -> AlsSums:
        return AlsSums(place_columns(part), prepared.moments, prepared.freedom)

    def merge(self, summaries: Sequence[AlsSums]) -> AlsSums:
        return reduce(AlsSums.__add__, summaries)
