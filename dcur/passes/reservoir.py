"""Random samples that do not depend on how the indices are divided among the chunks.

Each index gets a *key* from a hash of the seed and the index, so any process can compute it. The
sample is the indices with the largest keys, and the samples of two parts merge into that of both.
A `Reservoir` is such a sample without replacement, and `Arrivals` turns one into independent draws.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dcur.linalg.keyed_random import Key, uniforms
from dcur.linalg.matrices import Array, Indices, largest

_MOST_EXPECTED = 1e15  # NumPy draws no Poisson number of a mean near 2⁶³


def _largest_first(keys: Array, count: int) -> Indices:
    """Return the positions of the ``count`` largest keys, by falling key."""
    kept = largest(keys, count)
    return kept[np.argsort(-keys[kept])]


@dataclass(frozen=True)
class Reservoir:
    """The indices with the largest keys, and those keys, by falling key."""

    ids: Indices
    keys: Array

    @staticmethod
    def of(ids: Indices, keys: Array, count: int) -> "Reservoir":
        """Keep up to ``count`` of the ``ids``. One whose key is zero is never kept."""
        kept = _largest_first(keys, count)
        kept = kept[keys[kept] != 0]
        return Reservoir(ids[kept], keys[kept])

    @staticmethod
    def merge(parts: Sequence["Reservoir"], count: int) -> "Reservoir":
        """Return the reservoir of the union of some disjoint sets of indices."""
        ids = np.concatenate([part.ids for part in parts])
        keys = np.concatenate([part.keys for part in parts])
        return Reservoir.of(ids, keys, count)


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
    """The indices that arrive first, in that order, and the weight of all indices together.

    Index i arrives again and again, as a Poisson process with its weight as the rate. The earliest
    r arrivals of all are then r independent draws in proportion to the weights, and only the r
    indices that come first can take part. So the key is minus the time of the first arrival.
    """

    ids: Indices
    times: Array
    weights: Array
    total: float

    @staticmethod
    def of(ids: Indices, weights: Array, count: int, key: Key) -> "Arrivals":
        """Keep the ``count`` indices that arrive first. One of weight zero never arrives."""
        (live,) = np.nonzero(weights > 0)
        with np.errstate(over="ignore"):
            times = -np.log(uniforms(key, ids[live])) / weights[live]
        return Arrivals(ids[live], times, weights[live], float(weights.sum()))._first(count)

    @staticmethod
    def uniform(size: int, count: int, key: Key) -> "Arrivals":
        """Return the first arrivals among ``size`` equal weights, without listing them all."""
        rng = np.random.default_rng(key)
        count = min(count, size)
        times = np.cumsum(rng.standard_exponential(count) / (size - np.arange(count)))
        return Arrivals(rng.choice(size, count, replace=False), times, np.ones(count), size)

    @staticmethod
    def merge(parts: Sequence["Arrivals"], count: int) -> "Arrivals":
        """Return the first arrivals in the union of some disjoint sets of indices."""
        ids = np.concatenate([part.ids for part in parts])
        times = np.concatenate([part.times for part in parts])
        weights = np.concatenate([part.weights for part in parts])
        return Arrivals(ids, times, weights, sum(part.total for part in parts))._first(count)

    def keep(self, which: Array) -> "Arrivals":
        """Return some of the arrivals, with the same total weight."""
        return Arrivals(self.ids[which], self.times[which], self.weights[which], self.total)

    def draws(self, count: int, key: Key) -> Draws:
        """Return the first ``count`` arrivals with their repeats, without listing each repeat."""
        rng = np.random.default_rng([*key, 1])
        rates = np.cumsum(self.weights)
        # Between two first arrivals, the indices that are in already come again at their rate.
        with np.errstate(invalid="ignore", over="ignore"):
            expected = np.nan_to_num(rates * np.diff(self.times, append=np.inf), nan=np.inf)
        arrived = np.cumsum(1.0 + rng.poisson(expected.clip(0, _MOST_EXPECTED)))
        last = min(int(np.searchsorted(arrived, count)), len(arrived) - 1)
        repeats = np.diff(np.append(arrived[:last], count), prepend=0).astype(np.int64) - 1
        # The repeats in each interval are shared among the indices that had arrived by then.
        counts = np.ones(last + 1, np.int64)
        unplaced = 0
        for index in reversed(range(last + 1)):
            unplaced += repeats[index]
            if unplaced:
                mine = rng.binomial(unplaced, min(1.0, self.weights[index] / rates[index]))
                counts[index] += mine
                unplaced -= mine
        return Draws(self.ids[: last + 1], counts, self.weights[: last + 1] / self.total)

    def _first(self, count: int) -> "Arrivals":
        return self.keep(_largest_first(-self.times, count))
