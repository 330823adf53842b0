"""A ≈ F·Wᵀ, as what is needed to find any fiber's row of F from that fiber's observed entries."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dcur.linalg.matrices import Array, Indices
from dcur.models.completion import outliers
from dcur.models.completion.observed_sums import Observed, outer_products
from dcur.models.completion.vbpca import Posterior, Prior

_TILE_ENTRIES = 2**17
_LEAST_FIBERS = 64


def fiber_tiles(count: int, n: int, k: int) -> Iterator[slice]:
    """Runs of fibers whose values and normal equations are small."""
    step = max(_LEAST_FIBERS, _TILE_ENTRIES // max(n, k * k))
    return (slice(start, start + step) for start in range(0, count, step))


def working_bytes(n: int, k: int) -> int:
    """About what a step holds: a dozen k × k matrices for each slab, and for a tile's fibers."""
    return 12 * 8 * (n + _LEAST_FIBERS) * k * k


@dataclass(frozen=True)
class FiberModel:
    slabs: Posterior  # about W
    prior: Prior  # of a row of F
    noise: float  # the variance of an entry about the model
    slab_weights: Array  # how much each slab counts in a fiber's regression
    threshold: float | None = None  # if set, a larger residual can mark an outlier

    @property
    def rank(self) -> int:
        return self.slabs.means.shape[1]

    @cached_property
    def _weighted(self) -> tuple[Array, Array]:
        weights = self.slab_weights[:, None]
        return self.slabs.second_moments() * weights, self.slabs.means.conj() * weights

    def terms(self, observed: Observed, columns: Indices | slice = slice(None)) -> Array:
        """Per fiber: its normal matrix, its right side and its number of observations."""
        moments, means = (part[columns] for part in self._weighted)
        return np.column_stack([observed.mask @ moments, observed.values @ means, observed.counts])

    def fibers(self, terms: Array) -> tuple[Posterior, Array]:
        """The rows of F, and the degrees of freedom that each uses."""
        k = self.rank
        return self.prior.update(terms[:, : k * k], terms[:, k * k : -1], self.noise)

    def factor_from(self, terms: Array, noise: Any = None) -> Array:
        """F. A fiber that was never observed gets the mean row."""
        k, noise = self.rank, self.noise if noise is None else noise
        return self.prior.means(terms[:, : k * k], terms[:, k * k : -1], noise)

    def factor(self, values: Array, seen: Array) -> Array:
        """F, for whole fibers."""
        parts = (Observed(values[t], seen[t]) for t in self.tiles(values))
        return np.concatenate([self.factor_from(self.terms(part)) for part in parts])

    def predict(self, values: Array, seen: Array) -> Array:
        return self.factor(values, seen) @ self.slabs.means.T

    def variances(self, values: Array, seen: Array) -> Array:
        """The squared error that the model expects of each prediction."""
        n, parts = len(self.slabs.means), []
        moments, doubts = self.slabs.second_moments(), self.slabs.covariances.reshape(n, -1)
        for t in self.tiles(values):
            rows = self.fibers(self.terms(Observed(values[t], seen[t])))[0]
            spread = rows.covariances.reshape(len(rows.means), -1) @ moments.T
            parts.append((spread + outer_products(rows.means) @ doubts.T).real)
        return np.concatenate(parts) + self.noise

    def trusted(self, values: Array, seen: Array) -> Array:
        """The observed entries of whole fibers that are not outliers."""
        if (threshold := self.threshold) is None:
            return seen
        found = [
            outliers.screen(self._predict_roughly, values[t], seen[t], threshold)
            for t in self.tiles(values)
        ]
        return np.concatenate(found)

    def tiles(self, values: Array) -> Iterator[slice]:
        return fiber_tiles(len(values), values.shape[1], self.rank)

    def _predict_roughly(self, values: Array, seen: Array, errors: Array) -> Array:
        noise = np.maximum(self.noise, errors**2)[:, None, None]
        return self.factor_from(self.terms(Observed(values, seen)), noise) @ self.slabs.means.T
