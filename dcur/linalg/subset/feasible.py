"""The constraints on a choice among n numbered candidates, and the moves that they permit."""

from dataclasses import dataclass, field, replace

import numpy as np

from dcur.linalg.matrices import Array, Indices
from dcur.linalg.subset.quota import Picks as Picks
from dcur.linalg.subset.quota import Quota

SLACK = 1e-9  # so that rounding forbids neither a distance nor a sum that is met exactly
_CELLS_PER_SPACING = (1, 2, 4, 8, 16)  # ever finer grids; within a cell, little choice is lost
_LEAST_PRICE = 1e-12  # of the budget, so that the gain of a free candidate can be divided by it
_MOST_PRICE = 2  # any price over 1 is out of reach, and an infinite one would spoil the ratios
_FILLING_BLOCK = 512  # candidates that are checked again after each pick


@dataclass(frozen=True)
class Spacing:
    """A least distance between picks.

    Each of the ``scales`` has a row of coordinates for each candidate, in units of that distance,
    or NaN where it does not apply. Two candidates are far enough apart if they are at least 1 from
    each other on any scale, or if they share no scale.
    """

    scales: tuple[Array, ...]
    _near_cache: dict[int, Array] = field(default_factory=dict, compare=False, repr=False)

    def among(self, subset: Indices) -> "Spacing":
        """Return the spacing of some of the candidates, renumbered in that order."""
        return Spacing(tuple(scale[subset] for scale in self.scales))

    def near(self, pick: int) -> Array:
        """Return a mask, (n,), of the candidates that are too close to this one."""
        if pick not in self._near_cache:
            squares = [((scale - scale[pick]) ** 2).sum(axis=1) for scale in self.scales]
            self._near_cache[pick] = np.fmax.reduce(squares) < 1 - SLACK
        return self._near_cache[pick]

    def local_best(self, scores: Array, most: int) -> Indices:
        """Return the best candidate in each cell of the finest grid that has up to ``most`` cells.

        The best come first. If even cells as wide as the spacing are too many, the worst are left.
        """
        order = np.argsort(-scores)
        points = np.nan_to_num(np.hstack(self.scales))[order]
        # A random combination of a cell's coordinates is a number that no other cell has.
        mixer = np.random.default_rng(0).random(points.shape[1])

        def first_in_each_cell(fineness: int) -> Indices:
            _, firsts = np.unique(np.floor(points * fineness) @ mixer, return_index=True)
            return np.sort(firsts)

        best = first_in_each_cell(_CELLS_PER_SPACING[0])
        for fineness in _CELLS_PER_SPACING[1:]:
            finer = first_in_each_cell(fineness)
            if len(finer) > most:
                break
            best = finer
        return order[best[:most]]

    def scan(self) -> Indices:
        """Return the candidates sorted by coordinates, an order in which picks pack tightly."""
        return np.lexsort(np.hstack(self.scales).T[::-1])


@dataclass(frozen=True)
class Feasible:
    """The choices that are permitted among n candidates.

    ``allowed``, a mask of shape (n,), says which may be picked. Those in ``kept`` are forced: they
    are picked in any case. Picks keep the ``spacing``, and their ``cost``, of shape (n,), adds up
    to at most ``budget``. The search rates an addition by gain / cost ** ``cost_exponent``.

    Additions leave room for the lower bounds of the ``quota`` once the final ``count`` is known.
    """

    allowed: Array
    kept: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    spacing: Spacing | None = None
    cost: Array | None = None
    budget: float = np.inf
    cost_exponent: float = 1.0
    quota: Quota | None = None
    count: float = np.inf

    @staticmethod
    def none(size: int) -> "Feasible":
        """Return the absence of constraints on ``size`` candidates."""
        return Feasible(np.ones(size, bool))

    @property
    def is_free(self) -> bool:
        """Whether there is no constraint at all."""
        if self.spacing is not None or self.cost is not None or self.kept.size or self.quota:
            return False
        return bool(self.allowed.all())

    def among(self, subset: Indices) -> "Feasible":
        """Return the constraints on some of the candidates, renumbered in that order."""
        return replace(
            self,
            allowed=self.allowed[subset],
            kept=np.flatnonzero(np.isin(subset, self.kept)),
            spacing=self.spacing and self.spacing.among(subset),
            cost=None if self.cost is None else self.cost[subset],
            quota=self.quota and self.quota.among(subset),
        )

    def after(self, picks: Picks) -> "Feasible":
        """Return the constraints on the other candidates, once these are picked for good."""
        return replace(
            self,
            allowed=self.additions(picks),
            kept=self.kept[~np.isin(self.kept, picks)],
            budget=self.budget - self.spent(picks),
            quota=self.quota and self.quota.after(picks),
            count=self.count - len(picks),
        )

    def shortfall(self, picks: Picks) -> int:
        """Return by how many picks the groups are short of their quota, in all."""
        return int(self.quota.after(picks).least.sum()) if self.quota else 0

    def cheapest(self) -> "Feasible":
        """Return these constraints with only the cheapest candidates that the budget buys."""
        if self.cost is None or self.shortfall(self.kept):  # a group may have no cheap ones
            return self
        costs = np.sort(self.cost[self.additions(self.kept)])
        if not costs.size:
            return self
        affordable = np.searchsorted(costs.cumsum(), self.budget - self.spent(self.kept), "right")
        dearest = costs[max(int(affordable), 1) - 1]
        allowed = self.allowed & (self.cost <= dearest)
        allowed[self.kept] = True
        return replace(self, allowed=allowed)

    def spent(self, picks: Picks) -> float:
        """Return the total cost of these picks."""
        return 0.0 if self.cost is None else float(self.cost[list(picks)].sum())

    def prices(self) -> Array | float:
        """Return the divisor of each candidate's gain: (cost / budget) ** cost_exponent."""
        if self.cost is None or not self.budget > 0:
            return 1.0
        return (self.cost / self.budget).clip(_LEAST_PRICE, _MOST_PRICE) ** self.cost_exponent

    def additions(self, picks: Picks) -> Array:
        """Return a mask, (n,), of the candidates that may join ``picks``."""
        may_join = self.allowed.copy()
        may_join[list(picks)] = False
        if self.spacing:
            for pick in picks:
                may_join &= ~self.spacing.near(pick)
        if self.cost is not None:
            may_join &= self.cost + self.spent(picks) <= self.budget * (1 + SLACK)
        if self.quota:
            quota = self.quota.after(picks)
            may_join &= quota.admits(slice(None), self.count - len(picks))
            if self.cost is not None and self.count < np.inf and quota.least.any():
                costs = quota.least_costs(self.cost, may_join)
                may_join &= costs + self.spent(picks) <= self.budget * (1 + SLACK)
        return may_join

    def exchanges(self, picks: Picks, dropped: Picks) -> Array:
        """Return as entry (i, j) whether candidate j may replace the pick ``dropped[i]``."""
        may_join = self.allowed & ~np.isin(dropped, self.kept)[:, None]
        may_join[:, list(picks)] = False
        if self.spacing:
            # No pick may be near the candidate, other than the one that it replaces.
            near_picks = np.sum([self.spacing.near(pick) for pick in picks], axis=0)
            may_join &= near_picks == np.array([self.spacing.near(pick) for pick in dropped])
        if self.cost is not None:
            spent_on_others = self.spent(picks) - self.cost[list(dropped)]
            may_join &= self.cost + spent_on_others[:, None] <= self.budget * (1 + SLACK)
        if self.quota:
            may_join &= self.quota.exchanges(picks, dropped)
        return may_join

    def filled(self, picks: Picks, order: Indices, count: int) -> list[int]:
        """Return ``picks``, followed by whatever fits in this ``order``, up to ``count`` in all.

        Room is left for the groups that are short of their quota, even if ``order`` has none.
        """
        picks = list(picks)
        may_join = self.additions(picks)
        quota = self.quota and self.quota.after(picks)
        for start in range(0, len(order), _FILLING_BLOCK):
            block = order[start : start + _FILLING_BLOCK]
            while len(picks) < count:
                block = block[may_join[block]]
                if self.cost is not None:
                    block = block[self.cost[block] + self.spent(picks) <= self.budget * (1 + SLACK)]
                if quota:
                    block = block[quota.admits(block, count - len(picks))]
                if not block.size:
                    break
                pick = int(block[0])
                picks.append(pick)
                may_join[pick] = False
                if self.spacing:
                    may_join &= ~self.spacing.near(pick)
                quota = quota and quota.after([pick])
        return picks
