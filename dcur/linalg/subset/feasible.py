"""What a choice among numbered candidates has to respect: kept ones, distances and a budget."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from dcur.linalg.matrices import Array, Indices

Picks: TypeAlias = Sequence[int] | Indices
SLACK = 1e-9  # so that rounding forbids neither a distance nor a sum that is met exactly


@dataclass(frozen=True)
class Spacing:
    """Two candidates are apart if they are at least 1 from each other on any of the ``scales``.

    A scale has a row of coordinates for each candidate, or NaN where it does not apply. Candidates
    that share no scale are apart.
    """

    scales: tuple[Array, ...]
    _known: dict[int, Array] = field(default_factory=dict, compare=False, repr=False)

    def among(self, some: Indices) -> "Spacing":
        return Spacing(tuple(scale[some] for scale in self.scales))

    def near(self, pick: int) -> Array:
        """Which candidates are too close to this one."""
        if pick not in self._known:
            squares = [((scale - scale[pick]) ** 2).sum(axis=1) for scale in self.scales]
            self._known[pick] = np.fmax.reduce(squares) < 1 - SLACK
        return self._known[pick]

    def local_best(self, scores: Array, most: int) -> Indices:
        """The best candidate in each cell of a grid, about as fine as ``most`` cells allow."""
        order = np.argsort(-scores)
        points = np.nan_to_num(np.hstack(self.scales))[order]
        mixer = np.random.default_rng(0).random(points.shape[1])  # one number for each cell
        best = None
        for fineness in (1, 2, 4, 8, 16):
            finer = np.sort(np.unique(np.floor(points * fineness) @ mixer, return_index=True)[1])
            if best is not None and len(finer) > most:
                break
            best = finer
        assert best is not None
        return order[best[:most]]

    def scan(self) -> Indices:
        """The candidates from one end to the other."""
        return np.lexsort(np.hstack(self.scales).T[::-1])


@dataclass(frozen=True)
class Feasible:
    """``allowed`` has an entry for every candidate. Those ``kept`` are chosen in any case."""

    allowed: Array
    kept: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    spacing: Spacing | None = None
    cost: Array | None = None
    budget: float = np.inf
    thrift: float = 1.0  # additions are judged by their gain over cost to this power

    @staticmethod
    def none(size: int) -> "Feasible":
        return Feasible(np.ones(size, bool))

    @property
    def is_free(self) -> bool:
        unbound = self.spacing is None and self.cost is None
        return unbound and not self.kept.size and bool(self.allowed.all())

    def among(self, some: Indices) -> "Feasible":
        """The same for some of the candidates, renumbered in that order."""
        return replace(
            self,
            allowed=self.allowed[some],
            kept=np.flatnonzero(np.isin(some, self.kept)),
            spacing=self.spacing and self.spacing.among(some),
            cost=None if self.cost is None else self.cost[some],
        )

    def after(self, picks: Picks) -> "Feasible":
        """What is left to the others once these are chosen for good."""
        kept = self.kept[~np.isin(self.kept, picks)]
        budget = self.budget - self.spent(picks)
        return replace(self, allowed=self.additions(picks), kept=kept, budget=budget)

    def cheapest(self) -> "Feasible":
        """With only the cheapest candidates allowed, or the few more that the budget can buy."""
        if self.cost is None:
            return self
        costs = np.sort(self.cost[self.additions(self.kept)])
        if not costs.size:
            return self
        bought = np.searchsorted(costs.cumsum(), self.budget - self.spent(self.kept), "right")
        allowed = self.allowed & (self.cost <= costs[max(int(bought), 1) - 1])
        allowed[self.kept] = True
        return replace(self, allowed=allowed)

    def spent(self, picks: Picks) -> float:
        return 0.0 if self.cost is None else float(self.cost[list(picks)].sum())

    def prices(self) -> Array | float:
        if self.cost is None or not self.budget > 0:
            return 1.0
        return (self.cost / self.budget).clip(1e-12, 2) ** self.thrift

    def additions(self, picks: Picks) -> Array:
        """Which candidates may join ``picks``."""
        free = self.allowed.copy()
        free[list(picks)] = False
        if self.spacing:
            for pick in picks:
                free &= ~self.spacing.near(pick)
        if self.cost is not None:
            free &= self.cost + self.spent(picks) <= self.budget * (1 + SLACK)
        return free

    def exchanges(self, picks: Picks, places: Picks) -> Array:
        """Entry (i, j): whether candidate j may replace ``places[i]``, one of ``picks``."""
        free = self.allowed & ~np.isin(places, self.kept)[:, None]
        free[:, list(picks)] = False
        if self.spacing:
            crowd = np.sum([self.spacing.near(pick) for pick in picks], axis=0)
            free &= crowd == np.array([self.spacing.near(place) for place in places])
        if self.cost is not None:
            others = self.spent(picks) - self.cost[list(places)]
            free &= self.cost + others[:, None] <= self.budget * (1 + SLACK)
        return free

    def filled(self, picks: Picks, order: Indices, count: int) -> list[int]:
        """``picks``, then whatever fits in this ``order``, up to ``count`` in all."""
        picks = list(picks)
        order = order[self.additions(picks)[order]]
        while len(picks) < count and order.size:
            pick = int(order[0])
            picks.append(pick)
            order = order[order != pick]
            if self.spacing:
                order = order[~self.spacing.near(pick)[order]]
            if self.cost is not None:
                order = order[self.cost[order] + self.spent(picks) <= self.budget * (1 + SLACK)]
        return picks
