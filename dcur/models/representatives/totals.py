"""Weights with which k representatives have the totals of all the data, in each of m series.

With c the counts, S the representatives' own sums and t the totals, the weights w minimise
Σ (w − c)² / c, subject to Sᵀw = t, Σw = Σc and w > 0. Where there are no such weights, picks are
swapped. A series' error is always relative to the total of its absolute values.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.spatial.distance import cdist

from dcur.constraints.axis import AxisConstraints
from dcur.linalg.matrices import Array, Indices
from dcur.progress_bars import tracked

TOLERANCE = 1e-6  # totals that are nearer than this count as met
_LEAST_SHARE = 0.02  # of its count: the least weight, so that no representative goes unused
_PENALTY = 1e6  # on an error of the totals, against a relative change of the weights
_DURATION_PENALTY = 1e2  # times that, on Σw, which holds even if the totals cannot

# The swaps lower log(squared error) + _SHIFT_PRICE · shift + price · log(miss). At the first price,
# halving the miss is worth 7% of the squared error. The others serve only to meet the totals.
_MISS_PRICES = (0.1, 1.0, 10.0)
_SHIFT_PRICE = 0.5
_LEAST_GAIN = 1e-4
_TRIALS = 1000  # swaps that are tried in a round: the cheapest half, and the others at random
_MOST_ROUNDS = 24  # at each price
_MOST_COSTS = 2**22  # distances that are held at once


class Weighting(NamedTuple):
    """The weights of k picks, and how they fall short."""

    weights: Array  # (k,)
    miss: float  # the norm of the series' errors
    shift: float  # Σ (w − c)² / c, over Σc


@dataclass(frozen=True)
class Totals:
    """The ``sums``, (n, m), of each series in each slab, and the ``totals``, (m,), to be met."""

    sums: Array
    totals: Array

    def weigh(self, picks: Indices, counts: Array) -> Weighting:
        """Return the weights nearest to the ``counts``, (k,), that come nearest to the totals."""
        whole = counts.sum()
        counts = np.where(counts > 0, counts, TOLERANCE * whole)
        floor = _LEAST_SHARE * counts
        sums = np.vstack([self.sums[picks].T, np.full(len(picks), _DURATION_PENALTY / whole)])
        totals = np.append(self.totals, _DURATION_PENALTY)
        # The unknowns are (w − floor) / units, in which the change from c is a plain distance.
        units = np.sqrt(counts * whole)
        matrix = np.vstack([_PENALTY * sums * units, np.eye(len(picks))])
        target = np.append(_PENALTY * (totals - sums @ floor), (counts - floor) / units)
        weights = floor + units * nnls(matrix, target, maxiter=100 * len(picks))[0]
        weights *= whole / weights.sum()
        miss = float(np.linalg.norm(self.errors(picks, weights)))
        return Weighting(weights, miss, float((((weights - counts) / units) ** 2).sum()))

    def errors(self, picks: Indices, weights: Array) -> Array:
        """Return the error of each series' total: shape (m,)."""
        return weights @ self.sums[picks] - self.totals

    def compressed(self) -> "Totals":
        """Return at most n + 1 series, in which all weights have the same miss."""
        if self.sums.shape[1] <= len(self.sums):
            return self
        factor = np.transpose(np.linalg.qr(np.vstack([self.sums, self.totals]).T, mode="r"))
        return Totals(factor[:-1], factor[-1])


@dataclass(frozen=True)
class SwapSearch:
    """The search for picks that can meet the totals, at little cost in the squared error."""

    totals: Totals
    points: Array  # (n, d): the slabs, with their distances
    weights: Array  # (n,): zero for a slab that is missing
    duration: float  # what the picks' weights add up to
    rules: AxisConstraints
    rng: np.random.Generator

    def improve(self, picks: Indices, allowed: Indices) -> Indices:
        """Return picks from among ``allowed`` that meet the totals, or else come nearer."""
        room = max(_MOST_COSTS // len(self.points), len(picks))
        candidates = np.union1d(picks, self.rng.permutation(allowed)[:room])
        costs = cdist(self.points[candidates], self.points, "sqeuclidean")
        own = np.searchsorted(candidates, picks)
        # As a rule, k weights with a given sum meet no more than k − 1 independent totals.
        can_be_met = np.linalg.matrix_rank(self.totals.sums, TOLERANCE / self.duration) < len(own)
        nearer = None
        for price in _MISS_PRICES if can_be_met else _MISS_PRICES[:1]:
            own = self._descend(own, candidates, costs, price)
            nearer = own if nearer is None else nearer
            if self._weighting(own, candidates, costs).miss <= TOLERANCE:
                return np.sort(candidates[own])
        return np.sort(candidates[nearer])

    def _descend(self, picks: Indices, candidates: Indices, costs: Array, price: float) -> Indices:
        """Make the best of the swaps that are tried, until none gains."""
        limits = self.rules.feasible(candidates)
        least_error = TOLERANCE * (costs[picks[0]] @ self.weights) or 1.0

        def objective(trial: Indices, error: float) -> float:
            found = self._weighting(trial, candidates, costs)
            miss = np.log(max(found.miss / TOLERANCE, 1))
            return np.log(error + least_error) + _SHIFT_PRICE * found.shift + price * miss

        best = objective(picks, costs[picks].min(axis=0) @ self.weights)
        for _ in tracked(range(_MOST_ROUNDS), "meeting the totals"):
            errors = np.where(limits.exchanges(picks, picks), self._errors(picks, costs), np.inf)
            start = picks
            for swap in self._trials(errors.ravel()):
                if np.log(errors.flat[swap] + least_error) >= best:
                    break
                trial = start.copy()
                trial[swap // len(costs)] = swap % len(costs)
                if (value := objective(trial, errors.flat[swap])) < best - _LEAST_GAIN:
                    best = value
                    picks = trial
            if picks is start:
                break
        return picks

    def _errors(self, picks: Indices, costs: Array) -> Array:
        """Return the squared error if pick i gave way to candidate j: shape (k, candidates)."""
        nearest = costs[picks].argmin(axis=0)
        least, second = np.sort(np.vstack([costs[picks], costs.max(axis=0)]), axis=0)[:2]
        if_added = np.minimum(costs, least)
        shares = (nearest == np.arange(len(picks))[:, None]) * self.weights
        return if_added @ self.weights + shares @ (np.minimum(costs, second) - if_added).T

    def _trials(self, errors: Array) -> Indices:
        """Return the swaps to try, by rising error."""
        order = np.argsort(errors, kind="stable")[: np.isfinite(errors).sum()]
        cheapest, others = np.split(order, [_TRIALS // 2])
        drawn = np.sort(self.rng.permutation(len(others))[: _TRIALS // 2])
        return np.append(cheapest, others[drawn])

    def _weighting(self, picks: Indices, candidates: Indices, costs: Array) -> Weighting:
        counts = np.bincount(costs[picks].argmin(axis=0), self.weights, len(picks))
        return self.totals.weigh(candidates[picks], counts * self.duration / counts.sum())
