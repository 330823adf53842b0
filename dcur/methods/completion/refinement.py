"""A low-rank fit to scattered entries, by alternating ridge regressions.

A ≈ F·Wᵀ. Each pass fits every fiber's row of F to that fiber's observed entries, and adds up the
normal equations of every slab's row of W. The penalties and the noise level are estimated on the
way (`learned_ridge`), so there is nothing to tune. F never leaves the workers.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcur.engine.block import Block, cleaned
from dcur.engine.grid import Span
from dcur.engine.passes import PreparedPass
from dcur.engine.placement import build_core
from dcur.engine.unfolding import Unfolding
from dcur.linalg.matrices import Array, Indices, place_columns
from dcur.methods.completion.gap_census import Census, Completed, FiberMap, hold_out, seen_in
from dcur.methods.completion.learned_ridge import Beliefs, Prior, Totals
from dcur.methods.completion.observed_sums import HoldOut, Observed

_HELD_OUT = 0.05
_LEAST_PASSES, _MOST_PASSES = 8, 100
_SETTLED = 1e-3  # the relative change in the residual energy at which to stop
_EXACT = 1e-22  # a residual this small, relative to the energy, is not worth more passes


@dataclass(frozen=True)
class _Model:
    slabs: Beliefs  # about W
    fiber_prior: Prior
    noise: float  # the variance of an entry about the model
    scale: float

    def terms(self, observed: Observed, columns: Indices) -> Array:
        """Per fiber: its normal matrix, its right side and its number of observations."""
        own = Beliefs(self.slabs.means[columns], self.slabs.covariances[columns])
        sides = observed.mask @ own.second_moments(), observed.values @ own.means.conj()
        return np.column_stack([*sides, observed.mask.sum(axis=1)])

    def fibers(self, terms: Array) -> tuple[Beliefs, float]:
        k = self.slabs.means.shape[1]
        return self.fiber_prior.update(terms[:, : k * k], terms[:, k * k : -1], self.noise)

    def raw_terms(self, raw: Array, columns: Indices) -> Array:
        return self.terms(Observed(cleaned(raw, self.scale), ~np.isnan(raw)), columns)

    def factor(self, terms: Array) -> Array:
        """F, with NaN for the fibers that were never observed."""
        return np.where(terms[:, -1:] == 0, np.nan, self.fibers(terms)[0].means) / self.scale


@dataclass(frozen=True)
class _Sums:
    """What a pass adds up."""

    slab_terms: Any  # per slab, its normal matrix and its right side
    count: int
    residual: float
    held_out: list[Array]
    fibers: Totals | None = None
    freedom: float = 0.0


def refine(A: Unfolding, k: int, census: Census, seed: int) -> Completed:
    model, present = _first_model(A, k, census, seed), A.present_columns
    held, before = hold_out(census.observed, _HELD_OUT, seed), np.inf
    for passes in range(1, _MOST_PASSES + 1):
        sums = A.run(_Alternate(model, held))
        model = _next_model(model, sums, present, census)
        settled = passes >= _LEAST_PASSES and abs(before - sums.residual) < _SETTLED * before
        if settled := settled or sums.residual <= _EXACT * census.energy:
            break
        before = sums.residual
    values, predictions = np.concatenate(sums.held_out, axis=1) / A.scale
    # The held-out entries have done their job, so the last step may learn from them too.
    sums = A.run(_Alternate(model, None))
    model, built_on = build_core(_next_model, model, sums, present, census)
    fiber_map = FiberMap(model.raw_terms, model.factor, k * k + k + 1)
    notes = {"converged": bool(settled)}
    weights = model.slabs.means.T.copy()
    return Completed(
        "refinement", weights, (values, predictions), built_on, fiber_map=fiber_map, notes=notes
    )


def _first_model(A: Unfolding, k: int, census: Census, seed: int) -> _Model:
    """The mean fiber and random directions: the first passes then act as power steps."""
    start = np.random.default_rng([seed, 3]).standard_normal((A.shape[1], k))
    start = start.astype(census.column_means.dtype)
    if census.column_means.any():
        start[:, 0] = census.column_means
    start[A.missing_columns] = 0
    slabs = Beliefs(np.linalg.qr(start)[0], np.zeros((A.shape[1], k, k)))
    variance = census.energy / census.observed or 1.0
    vague = Prior(np.zeros(k), np.eye(k) / (variance * A.shape[1]))
    return _Model(slabs, vague, 1e-3 * variance, A.scale)


def _next_model(model: _Model, sums: _Sums, present: Indices, census: Census) -> _Model:
    assert sums.fibers is not None
    k = model.slabs.means.shape[1]
    normal, right = sums.slab_terms[: k * k].T, sums.slab_terms[k * k :].T
    # Centred at zero, so that no slab's weights are drawn towards another's.
    totals = model.slabs.totals(present)
    scatter = totals.scatter + totals.count * np.outer(totals.mean.conj(), totals.mean)
    slab_prior = Totals(totals.count, np.zeros(k), scatter).prior()
    slabs, freedom = slab_prior.update(normal, right, model.noise)
    spare = max(sums.count - sums.freedom - freedom + k * k, 0.05 * sums.count, 1)
    noise = max(sums.residual / spare, 1e-30 * (census.energy / census.observed or 1.0))
    return _Model(slabs, sums.fibers.prior(), noise, model.scale)


class _Alternate(PreparedPass):
    label = "refining"

    def __init__(self, model: _Model, held: HoldOut | None) -> None:
        self.model, self.held = model, held

    def look(self, block: Block) -> Array:
        return self.model.terms(self._split(block)[0], block.columns.ids())

    def combine(self, looks: Sequence[Array]) -> Array:
        return np.add.reduce(looks)

    def prepare(self, look: Array, rows: Span) -> tuple[Beliefs, Totals, float]:
        fibers, freedom = self.model.fibers(look)
        return fibers, fibers.totals(look[:, -1] != 0), freedom

    def block(self, block: Block, prepared: tuple[Beliefs, Totals, float]) -> list[_Sums]:
        (observed, (i, j)), fibers, ids = self._split(block), prepared[0], block.columns.ids()
        sides = observed.mask.T @ fibers.second_moments(), observed.values.T @ fibers.means.conj()
        slabs = self.model.slabs.means[ids]
        held_out = np.array([block.values[i, j], np.einsum("is,is->i", fibers.means[i], slabs[j])])
        residual = observed.residual(fibers.means, slabs)
        return [_Sums((ids, np.hstack(sides).T), observed.count, residual, [held_out])]

    def close(self, part: list[_Sums], rows: Span, prepared: Any) -> _Sums:
        terms = place_columns([sums.slab_terms for sums in part])
        return replace(_added(part, terms), fibers=prepared[1], freedom=prepared[2])

    def merge(self, summaries: Sequence[Any]) -> _Sums:
        total = _added(summaries, np.add.reduce([sums.slab_terms for sums in summaries]))
        fibers = sum((sums.fibers for sums in summaries[1:]), summaries[0].fibers)
        return replace(total, fibers=fibers, freedom=sum(sums.freedom for sums in summaries))

    def _split(self, block: Block) -> tuple[Observed, tuple[Indices, ...]]:
        """The entries to fit, and where the held-out ones are."""
        seen = seen_in(block)
        held: tuple[Indices, ...] = (np.zeros(0, np.intp),) * 2
        if self.held is not None:
            held = np.nonzero(seen & self.held.flags(block.rows.ids(), block.columns.ids()))
            seen[held] = False
        return Observed(block.values, seen), held


def _added(parts: Sequence[_Sums], slab_terms: Array) -> _Sums:
    count, residual = sum(p.count for p in parts), sum(p.residual for p in parts)
    return _Sums(slab_terms, count, residual, [pair for p in parts for pair in p.held_out])
