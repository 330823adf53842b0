"""Sampling that needs no normaliser and does not depend on how the indices are divided.

Index i "arrives" again and again, as a Poisson process with its weight as the rate. The earliest
r arrivals of all are then r independent draws in proportion to the weights. A first arrival time
is a hash of the seed and the index, so any process can compute it, and only the r indices that
come first can take part.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcur.linalg.keyed_random import Key, uniforms
from dcur.linalg.matrices import Array, Indices, largest


@dataclass(frozen=True)
class Draws:
    """Distinct indices, how often each was drawn, and its probability in one draw."""

    ids: Indices
    counts: Array
    probabilities: Array

    @property
    def scales(self) -> Array:
        """The diagonal of D: 1/√(draws · p), with the repeats of an index merged."""
        return np.sqrt(self.counts / (self.counts.sum() * self.probabilities))


@dataclass(frozen=True)
class Arrivals:
    """The indices that arrive first, in that order, and the weight of all indices together."""

    ids: Indices
    times: Array
    weights: Array
    total: float

    @staticmethod
    def of(ids: Indices, weights: Array, count: int, key: Key) -> "Arrivals":
        (live,) = np.nonzero(weights > 0)
        with np.errstate(over="ignore"):
            times = -np.log(uniforms(key, ids[live])) / weights[live]
        return Arrivals(ids[live], times, weights[live], float(weights.sum()))._first(count)

    @staticmethod
    def uniform(size: int, count: int, key: Key) -> "Arrivals":
        """Equal weights, in time that does not grow with ``size``."""
        rng, count = np.random.default_rng(key), min(count, size)
        times = np.cumsum(rng.standard_exponential(count) / (size - np.arange(count)))
        return Arrivals(rng.choice(size, count, replace=False), times, np.ones(count), size)

    @staticmethod
    def merge(parts: Sequence["Arrivals"], count: int) -> "Arrivals":
        joined = (
            np.concatenate([getattr(p, f) for p in parts]) for f in ("ids", "times", "weights")
        )
        ids, times, weights = joined
        return Arrivals(ids, times, weights, sum(part.total for part in parts))._first(count)

    def keep(self, which: Array) -> "Arrivals":
        return Arrivals(self.ids[which], self.times[which], self.weights[which], self.total)

    def draws(self, count: int, key: Key) -> Draws:
        """The first ``count`` arrivals, repeats included, in time that does not grow with it."""
        rng = np.random.default_rng([*key, 1])
        rates = np.cumsum(self.weights)
        # Between two first arrivals, the indices that are in already come again at their rate.
        with np.errstate(invalid="ignore", over="ignore"):
            expected = np.nan_to_num(rates * np.diff(self.times, append=np.inf), nan=np.inf)
        arrived = np.cumsum(1.0 + rng.poisson(expected.clip(0, 1e15)))
        last = min(int(np.searchsorted(arrived, count)), len(arrived) - 1)
        repeats = np.diff(np.append(arrived[:last], count), prepend=0).astype(np.int64) - 1
        counts, unplaced = np.ones(last + 1, np.int64), 0
        for index in reversed(range(last + 1)):
            unplaced += repeats[index]
            if unplaced:
                mine = rng.binomial(unplaced, min(1.0, self.weights[index] / rates[index]))
                counts[index] += mine
                unplaced -= mine
        return Draws(self.ids[: last + 1], counts, self.weights[: last + 1] / self.total)

    def _first(self, count: int) -> "Arrivals":
        first = largest(-self.times, count)
        return self.keep(first[np.argsort(self.times[first])])
