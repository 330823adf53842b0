"""One step of the fit to scattered entries, by alternating ridge regressions.

A ≈ F·Wᵀ. A step fits every fiber's row of F to that fiber's observed entries, and adds up the
normal equations of every slab's row of W. The penalties and the noise level are estimated on the
way (`learned_ridge`), so there is nothing to tune. F never leaves the workers.

A fiber's weight counts only in the slabs' regressions, and a slab's only in the fibers'. So what
has no weight is still fitted to its own values.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcur.engine.block import Block
from dcur.engine.grid import BlockRange
from dcur.engine.passes import Reduction, TwoStagePass
from dcur.linalg.matrices import Array, Indices, place_columns
from dcur.models.completion.fiber_model import FiberModel
from dcur.models.completion.gap_pattern import seen_in
from dcur.models.completion.observed_sums import Observed
from dcur.models.completion.vbpca import Posterior, Totals

FiberWeights = Callable[[Indices], Array]  # of the fibers with these numbers


@dataclass(frozen=True)
class Sums:
    """What a step adds up."""

    slab_terms: Array  # a column for each slab: normal matrix, right side, residual energy, count
    fibers: Totals
    freedom: float

    def __add__(self, other: "Sums") -> "Sums":
        terms, fibers = self.slab_terms + other.slab_terms, self.fibers + other.fibers
        return Sums(terms, fibers, self.freedom + other.freedom)


@dataclass(frozen=True)
class Step:
    model: FiberModel
    residual: float  # the mean square on the observed entries, before W was renewed
    gain: float  # the share of it that renewing W removed


def sums_of(model: FiberModel, values: Array, seen: Array, weights: Array) -> Sums:
    """For whole fibers, which have these weights."""

    def of_tile(t: slice) -> Sums:
        observed = Observed(values[t], seen[t])
        fibers, totals, freedom = _fitted(model, model.terms(observed), weights[t])
        return Sums(_slab_terms(observed, fibers, model.slabs.means, weights[t]), totals, freedom)

    return reduce(Sums.__add__, map(of_tile, model.tiles(values)))


def take_step(model: FiberModel, sums: Sums, variance: float) -> Step:
    k, weights = model.rank, model.slab_weights
    normal, right = sums.slab_terms[: k * k].T, sums.slab_terms[k * k : -2].T
    residual, count = sums.slab_terms[-2:].real @ weights
    # Centred at zero, so that no slab's weights are drawn towards another's.
    totals = model.slabs.totals((sums.slab_terms[-1] != 0) * 1.0)
    scatter = totals.scatter + totals.count * np.outer(totals.mean.conj(), totals.mean)
    slab_prior = Totals(totals.count, np.zeros(k), scatter).prior()
    slabs, freedom = slab_prior.update(normal, right, model.noise)
    spare = max(count - sums.freedom - freedom @ weights + k * k, 0.05 * count, 1)
    noise = max(residual / spare, 1e-30 * variance)
    moved = slabs.means - model.slabs.means
    gain = np.einsum("js,jst,jt->j", moved.conj(), normal.reshape(-1, k, k), moved).real @ weights
    renewed = replace(model, slabs=slabs, prior=sums.fibers.prior(), noise=noise)
    return Step(renewed, residual / (count or 1), gain / (residual or 1))


def _fitted(model: FiberModel, terms: Array, weights: Array) -> tuple[Posterior, Totals, float]:
    fibers, freedom = model.fibers(terms)
    return fibers, fibers.totals((terms[:, -1] != 0) * weights), float(freedom @ weights)


def _slab_terms(observed: Observed, fibers: Posterior, slabs: Array, weights: Array) -> Array:
    moments = fibers.second_moments()
    moments *= weights[:, None]
    sides = observed.mask.T @ moments, observed.values.T @ (fibers.means.conj() * weights[:, None])
    residuals = observed.residuals(fibers.means, slabs, weights)
    return np.column_stack([*sides, residuals, observed.mask.T @ weights]).T


@dataclass(frozen=True)
class _OnBlocks:
    model: FiberModel
    units: Array  # by which each slab is divided
    weights: FiberWeights
    held: tuple[Indices, sp.csr_array] | None  # some fibers, and which entries of them to leave out

    def _entries(self, block: Block) -> tuple[Array, Array]:
        seen = seen_in(block)
        if self.held is not None:
            which, local = block.rows.find(self.held[0])
            i, j = self.held[1][which][:, block.columns.ids()].nonzero()
            seen[local[i], j] = False
        return block.values / self.units[block.columns.ids()], seen


class WholeFiberStep(_OnBlocks, Reduction):
    label = "refining"
    needs_whole_rows = True

    def block(self, block: Block, prepared: None) -> Sums:
        values, seen = self._entries(block)
        seen = self.model.trusted(values, seen)
        return sums_of(self.model, values, seen, self.weights(block.rows.ids()))


class SplitFiberStep(_OnBlocks, TwoStagePass):
    """For blocks that hold a piece of each fiber. They are read twice."""

    label = "refining"

    def look(self, block: Block) -> Array:
        return self.model.terms(Observed(*self._entries(block)), block.columns.ids())

    def combine(self, looks: Sequence[Array]) -> Array:
        return np.add.reduce(looks)

    def prepare(self, look: Array, rows: BlockRange) -> tuple[Posterior, Totals, float]:
        return _fitted(self.model, look, self.weights(rows.ids()))

    def block(self, block: Block, prepared: Any) -> list[tuple[Indices, Array]]:
        observed, ids = Observed(*self._entries(block)), block.columns.ids()
        weights = self.weights(block.rows.ids())
        return [(ids, _slab_terms(observed, prepared[0], self.model.slabs.means[ids], weights))]

    def close(self, part: Any, rows: BlockRange, prepared: Any) -> Sums:
        return Sums(place_columns(part), *prepared[1:])

    def merge(self, summaries: Sequence[Any]) -> Sums:
        return reduce(Sums.__add__, summaries)
