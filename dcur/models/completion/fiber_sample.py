"""Some whole fibers in memory, on which the fit converges without reading the data again."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dcur.linalg.matrices import Array, Indices, adjoint, energy
from dcur.models.completion import outliers
from dcur.models.completion.als import Step, sums_of, take_step
from dcur.models.completion.fiber_model import FiberModel
from dcur.models.completion.observed_sums import Observed
from dcur.models.completion.vbpca import Posterior

EXACT = 1e-22  # a residual this small, relative to the data, is not worth more steps
_MOST_STEPS = 100
_SOUND = 0.6  # a slab with a smaller share of its entries trusted may just be fitted badly
_ENOUGH_FIBERS = 2048  # to fit one slab


@dataclass(frozen=True)
class Layout:
    """Where the fibers lie in a stack of patches, within each of which they are neighbours."""

    shape: tuple[int, ...]  # the number of patches, and their sides
    places: Indices


@dataclass(frozen=True)
class Sample:
    ids: Indices
    layout: Layout
    values: Array  # finite throughout
    seen: Array
    weights: Array  # of its fibers
    slab_weights: Array
    has_outliers: bool
    leniency: float = 1.0  # multiplies the threshold for outliers

    def without(self, entries: Array) -> "Sample":
        return replace(self, seen=self.seen & ~entries)

    def in_units(self, units: Array) -> "Sample":
        return replace(self, values=self.values / units)

    @cached_property
    def usual(self) -> Array:
        """The entries to start from."""
        return outliers.usual(self.values, self.seen) if self.has_outliers else self.seen

    @cached_property
    def variance(self) -> float:
        return energy(self.values * self.usual) / max(int(self.usual.sum()), 1) or 1.0

    def slab_means(self) -> Array:
        return (self.values * self.usual).sum(axis=0) / np.maximum(self.usual.sum(axis=0), 1)

    def trusted(self, model: FiberModel) -> Array:
        return model.trusted(self.values, self.seen)

    def fit(self, k: int, seed: int, earlier: FiberModel | None, tolerance: float) -> FiberModel:
        """A fit that is good enough to be compared with others."""
        return converge(self.step, self.start(k, seed, earlier), self.variance, tolerance)[0]

    def start(self, k: int, seed: int, earlier: FiberModel | None = None) -> FiberModel:
        """The top directions of the sample, filled by a model of any rank or by slab means."""
        if earlier is None:
            seen, guess = self.usual, self.slab_means()
        else:
            seen = self.trusted(earlier)
            guess = earlier.predict(self.values, seen)
        filled, count = np.where(seen, self.values, guess), max(int(seen.sum()), 1)
        directions = _top_directions(filled * np.sqrt(self.weights)[:, None], k, seed)
        rows = filled @ directions.conj()
        residuals = (filled - rows @ directions.T)[seen]
        # The guesses fit the directions too well, so some of what they missed counts as noise.
        noise = (energy(residuals) + 0.03 * energy(filled - guess)) / count
        noise = max(noise, 1e-30 * self.variance)
        prior = Posterior.sure(rows, noise).totals(self.weights).prior()
        limit = self._threshold(residuals) if self.has_outliers else None
        return FiberModel(Posterior.sure(directions), prior, noise, self.slab_weights, limit)

    def step(self, model: FiberModel) -> Step:
        seen = self.trusted(model)
        taken = take_step(model, sums_of(model, self.values, seen, self.weights), self.variance)
        if not self.has_outliers:
            return taken
        model, factor = taken.model, taken.model.factor(self.values, seen)
        residuals = (self.values - factor @ model.slabs.means.T)[self.seen]
        model = replace(model, threshold=self._threshold(residuals))
        lost = np.flatnonzero(seen.sum(axis=0) < _SOUND * self.seen.sum(axis=0))
        return replace(taken, model=self._refitted(model, factor, lost) if len(lost) else model)

    def _threshold(self, residuals: Array) -> float:
        return self.leniency * outliers.threshold_for(residuals, self.variance)

    def _refitted(self, model: FiberModel, factor: Array, lost: Indices) -> FiberModel:
        """A mostly rejected slab could never recover, so it is screened anew, as a fiber is."""
        some = slice(None, None, max(1, len(factor) // _ENOUGH_FIBERS))
        prior = model.slabs.totals(np.ones(len(model.slabs.means))).prior()
        turned = replace(
            model, slabs=Posterior.sure(factor[some]), prior=prior, slab_weights=self.weights[some]
        )
        values, seen = self.values[some, lost].T, self.seen[some, lost].T
        found = turned.fibers(turned.terms(Observed(values, turned.trusted(values, seen))))[0]
        means, covariances = model.slabs.means.copy(), model.slabs.covariances.copy()
        means[lost], covariances[lost] = found.means, found.covariances
        return replace(model, slabs=Posterior(means, covariances))


def converge(
    step: Callable[[FiberModel], Step], model: FiberModel, variance: float, tolerance: float
) -> tuple[FiberModel, bool]:
    """Take steps until the residual changes by less than ``tolerance``; and whether it came to."""
    before = np.inf
    for count in range(_MOST_STEPS):
        taken = step(model)
        model, change = taken.model, abs(before - taken.residual)
        if taken.residual <= EXACT * variance or (count >= 2 and change < tolerance * before):
            return model, True
        before = taken.residual
    return model, False


def _top_directions(matrix: Array, k: int, seed: int) -> Array:
    """Orthonormal W such that the matrix is near F·Wᵀ."""
    n, rng = matrix.shape[1], np.random.default_rng([seed, 3])
    basis = rng.standard_normal((n, min(k + 10, n)))
    for _ in range(3):
        basis = np.linalg.qr(adjoint(matrix) @ np.linalg.qr(matrix @ basis)[0])[0]
    turn = np.linalg.svd(matrix @ basis, full_matrices=False)[2]
    # Where there are fewer fibers than k, random directions make up the number.
    found = np.hstack([basis.conj() @ turn.T, rng.standard_normal((n, max(k - len(turn), 0)))])
    return np.linalg.qr(found[:, :k])[0]
