"""Bounds on the number of picks in each group of candidates, and how to meet several at once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from dcur.linalg.matrices import Array, Indices

Picks: TypeAlias = Sequence[int] | Indices
LinearRule: TypeAlias = tuple[Any, Any, Any]  # (M, low, high), for low ≤ M·x ≤ high
_CANDIDATES_PER_PICK = 4  # that a group keeps for each pick that it needs, so that there is choice
_MOST_NODES = 200  # of branch and bound; a limit of time would make the result vary


@dataclass(frozen=True)
class Quota:
    """The ``least`` and the ``most`` picks, each of shape (g,), in each of g groups.

    Each of the p rows of ``groups``, (p, n), is a partition: it has the group of every candidate.
    ``partitions``, (g,), has the row that each group belongs to.
    """

    groups: Indices
    partitions: Indices
    least: Array
    most: Array

    def among(self, subset: Indices) -> "Quota":
        """Return the quota of some of the candidates, renumbered in that order."""
        return replace(self, groups=self.groups[:, subset])

    def after(self, picks: Picks) -> "Quota":
        """Return what is left of the bounds once these are picked."""
        held = self.held(picks)
        return replace(self, least=(self.least - held).clip(0), most=self.most - held)

    def held(self, picks: Picks) -> Indices:
        """Return the number of picks in each group."""
        groups = self.groups[:, np.asarray(picks, np.intp)]
        return np.bincount(groups.ravel(), minlength=len(self.least))

    @property
    def needed(self) -> Array:
        """The sum of the lower bounds in each partition, (p,)."""
        return np.bincount(self.partitions, self.least, len(self.groups))

    def admits(self, candidates: Indices | slice, room: float) -> Array:
        """Flag those that may be the next of ``room`` picks, and leave room for the others."""
        groups = self.groups[:, candidates]
        has_spare_room = (self.needed < room)[:, None]
        fits = (self.most[groups] > 0) & (has_spare_room | (self.least[groups] > 0))
        return np.logical_and.reduce(fits)

    def exchanges(self, picks: Picks, dropped: Picks) -> Array:
        """Return as entry (i, j) whether candidate j may replace the pick ``dropped[i]``."""
        held = self.held(picks)
        may_join = np.ones((len(dropped), self.groups.shape[1]), bool)
        for groups in self.groups:
            left = groups[list(dropped)][:, None]
            may_move = (held > self.least)[left] & (held < self.most)[groups]
            may_join &= may_move | (left == groups)
        return may_join

    def least_costs(self, cost: Array, is_open: Array) -> Array:
        """Return a lower bound, (n,), on the cost of each candidate and of the picks still needed.

        Those come from the candidates that are open. With one partition the bound is exact.
        """
        (order,) = np.nonzero(is_open)
        order = order[np.argsort(cost[order], kind="stable")]
        bound = cost
        for groups in self.groups:
            cheapest = order[_ranks(groups[order]) < self.least[groups[order]]]
            dearest = np.zeros(len(self.least))
            np.maximum.at(dearest, groups[cheapest], cost[cheapest])
            bound = np.maximum(bound, cost[cheapest].sum() + (cost - dearest[groups]).clip(0))
        return bound

    def cells(self) -> Indices:
        """Number each candidate's *cell*, which holds those that share all their groups."""
        cells = np.zeros(self.groups.shape[1], np.intp)
        for groups in self.groups:
            _, cells = np.unique(cells * len(self.least) + groups, return_inverse=True)
        return cells

    def leading(self, order: Indices, count: int) -> Indices:
        """Return, ascending, the first of each group in this ``order``: enough for ``count`` picks.

        About ``count`` places are shared evenly, and as many by the picks that each group can take.
        A group with a lower bound gets several times that. Cells are treated as further groups.
        """
        own = self.groups[:, order]
        strata = [(groups, self.least[groups], self.most[groups]) for groups in own]
        if len(own) > 1:
            cells = self.among(order).cells()
            strata.append((cells, np.zeros(len(order)), self.most[own].min(axis=0)))
        is_taken = np.zeros(len(order), bool)
        for groups, least, most in strata:
            ranks = _ranks(groups)
            capacity = np.minimum(np.bincount(groups)[groups], most).clip(1)
            is_taken |= ranks < _CANDIDATES_PER_PICK * least
            is_taken[np.argsort(ranks, kind="stable")[:count]] = True
            is_taken[np.argsort((ranks + 1) / capacity, kind="stable")[:count]] = True
        return np.sort(order[is_taken])

    def solve(
        self,
        order: Indices,
        classes: Indices,
        penalties: Array,
        counts: tuple[int, int],
        others: Sequence[LinearRule] = (),
    ) -> Indices | None:
        """Return a choice from ``order`` that meets the bounds, or None if none is found.

        This is an integer program. ``classes`` numbers those in ``order`` that can stand in for
        each other, of which the first are taken. The unknowns are how many come from each class.
        The sum of their ``penalties`` is least, and the number of picks lies within ``counts``.
        """
        from scipy.optimize import Bounds, LinearConstraint, milp  # slow to import

        _, firsts, sizes = np.unique(classes, return_index=True, return_counts=True)
        groups = self.groups[:, order[firsts]]
        entries = np.ones(groups.size), (groups.ravel(), np.indices(groups.shape)[1].ravel())
        # Old versions of SciPy's solver take only 32-bit indices, which the matrix classes choose.
        membership = sp.csr_matrix(entries, (len(self.least), len(sizes)))
        constraints = [
            LinearConstraint(membership, self.least, self.most),
            LinearConstraint(np.ones((1, len(sizes))), *counts),
            *(LinearConstraint(*rule) for rule in others),
        ]
        found = milp(
            penalties[firsts],
            integrality=np.ones(len(sizes)),
            bounds=Bounds(0, sizes),
            constraints=constraints,
            options={"node_limit": _MOST_NODES},
        )
        return None if found.x is None else order[_ranks(classes) < found.x.round()[classes]]


def _ranks(groups: Indices) -> Indices:
    """Return for each item how many of its group come before it."""
    order = np.argsort(groups, kind="stable")
    sizes = np.bincount(groups)
    ranks = np.empty(len(groups), np.intp)
    ranks[order] = np.arange(len(groups)) - np.repeat(sizes.cumsum() - sizes, sizes)
    return ranks
