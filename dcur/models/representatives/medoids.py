"""k-medoids: the k candidates that leave the least total cost when each item takes its cheapest.

Greedy additions come first, then the swaps of FasterPAM (Schubert and Rousseeuw). Swaps end in a
local optimum, so a few picks are then replaced at random and the swaps run again. If the
costs are many, those restarts see only the candidates that come nearest to replacing a pick.

``costs`` has shape (candidates, items) throughout, in either precision, and no entry is negative.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dcur.linalg.matrices import Array, Indices
from dcur.linalg.subset.feasible import Feasible
from dcur.linalg.subset.repair import repaired
from dcur.progress_bars import tracked

# Candidates are judged a block at a time, and the best swap in a block is made at once.
_BLOCK_COSTS = 2**16  # few enough to stay in the cache
_LEAST_BLOCK_CANDIDATES = 16  # so that the work outweighs the overhead of a block
_LEAST_DECREASE = 1e-9  # of the total cost, so that rounding cannot make the swaps cycle
_MOST_DENSE_PICKS = 32  # up to this many, BLAS sums by cluster faster than a sparse product does

_RESTART_COSTS = 2**25  # entries of ``costs``, summed over the restarts: large problems get none
_MANY_COSTS = 2**23  # with more, restarts among all candidates would be too few
_RIVALS_PER_PICK = 32  # the candidates that restarts see instead
_MOST_RESTARTS = 200  # bounds the overhead on small problems
# A restart replaces this many picks. The swaps have tried replacing one, and many would undo them.
_LEAST_REPLACED = 2
_MOST_REPLACED = 4


def medoids(
    costs: Array, count: int, limits: Feasible, rng: np.random.Generator, start: list[int]
) -> list[int]:
    """Return up to ``count`` candidates that minimise Σ_j min_i costs[i, j] within the ``limits``.

    The search begins with the picks in ``start``, or else with those that must be kept.
    """
    limits = replace(limits, count=count)
    picks = _add_greedily(costs, start or limits.kept.tolist(), count, limits)
    if len(picks) < count and limits.spacing:
        # Greedy picks can block the room for others, where packing from one end does not.
        packed = limits.filled(limits.kept, limits.spacing.scan(), count)
        picks = max(picks, packed, key=len)
    if limits.quota:
        picks = repaired(limits, picks, rng.permutation(len(costs)), count)
    if not picks:
        return picks

    picks = _swap_to_local_optimum(costs, picks, limits)
    if costs.size <= _MANY_COSTS or 2 * _RIVALS_PER_PICK * len(picks) > len(costs):
        return _restarted(costs, picks, limits, rng)
    rivals = _rivals(costs, picks, limits)
    start = np.searchsorted(rivals, picks).tolist()
    found = _restarted(costs[rivals], start, limits.among(rivals), rng)
    if found == start:
        return picks
    return _swap_to_local_optimum(costs, rivals[found].tolist(), limits)


def _rivals(costs: Array, picks: list[int], limits: Feasible) -> Indices:
    """Return, ascending, the picks and the candidates that would best replace each of them."""
    assignment = _NearestPicks.of(costs, picks)
    blocks = _blocks_of_candidates(*costs.shape)
    totals = np.hstack([assignment.totals_after_swaps(costs[block]) for block in blocks])
    totals[~limits.exchanges(picks, picks)] = np.inf
    return np.union1d(picks, np.argpartition(totals, _RIVALS_PER_PICK)[:, :_RIVALS_PER_PICK])


def _restarted(
    costs: Array, picks: list[int], limits: Feasible, rng: np.random.Generator
) -> list[int]:
    """Return the best local optimum found by replacing some of the best picks so far."""
    for _ in tracked(range(min(_RESTART_COSTS // costs.size, _MOST_RESTARTS)), "restarts"):
        restart = _replace_some(picks, len(costs), limits, rng)
        if len(restart) == len(picks):
            restart = _swap_to_local_optimum(costs, restart, limits)
            if _total_cost(costs, restart) < _total_cost(costs, picks):
                picks = restart
    return picks


def _blocks_of_candidates(n_candidates: int, n_items: int) -> list[slice]:
    """Cut the candidates into blocks, so that no step copies all the costs."""
    size = max(_LEAST_BLOCK_CANDIDATES, _BLOCK_COSTS // max(n_items, 1))
    return [slice(start, start + size) for start in range(0, n_candidates, size)]


def _total_cost(costs: Array, picks: list[int]) -> float:
    return costs[picks].min(axis=0).sum(dtype=float)


def _replace_some(
    picks: list[int], n_candidates: int, limits: Feasible, rng: np.random.Generator
) -> list[int]:
    """Replace a few picks by random candidates. The limits may leave the result shorter."""
    replaceable = rng.permutation(np.setdiff1d(picks, limits.kept))
    dropped = replaceable[: rng.integers(_LEAST_REPLACED, _MOST_REPLACED + 1)]
    rest = [pick for pick in picks if pick not in dropped]
    return limits.filled(rest, rng.permutation(n_candidates), len(picks))


def _add_greedily(costs: Array, picks: list[int], count: int, limits: Feasible) -> list[int]:
    """Add the allowed candidate that lowers the total cost most, until there are ``count``."""
    picks = list(picks)
    least = costs[picks].min(axis=0, initial=np.inf)  # each item's cost now
    blocks = _blocks_of_candidates(*costs.shape)
    # The total cost if each candidate were added.
    totals = np.concatenate(
        [np.minimum(costs[block], least).sum(axis=1, dtype=float) for block in blocks]
    )
    for _ in tracked(range(len(picks), count), "choosing"):
        if not (allowed := limits.additions(picks)).any():
            break
        pick = int(np.where(allowed, totals, np.inf).argmin())
        picks.append(pick)
        # Only the items that move to the new pick change the totals.
        (moved,) = np.nonzero(costs[pick] < least)
        lowered = costs[pick, moved]
        before = least[moved]
        for block in _blocks_of_candidates(len(costs), len(moved)):
            of_moved = costs[block].take(moved, axis=1)
            totals[block] += np.minimum(of_moved, lowered).sum(axis=1, dtype=float)
            totals[block] -= np.minimum(of_moved, before).sum(axis=1, dtype=float)
        least[moved] = lowered
    return picks


class _NearestPicks(NamedTuple):
    """The items, each with the cheapest of the k picks."""

    least: Array  # (items,): the cost of that pick
    second: Array  # (items,): the cost of the next cheapest
    members: Array | sp.csc_array  # (k, items): 1 where the item belongs to the pick

    @staticmethod
    def of(costs: Array, picks: list[int]) -> "_NearestPicks":
        of_picks = costs[picks]
        if len(picks) <= _MOST_DENSE_PICKS:
            least = of_picks[0].copy()
            second = np.full_like(least, np.inf)
            for own in of_picks[1:]:
                np.minimum(second, np.maximum(least, own), out=second)
                np.minimum(least, own, out=least)
            # An item may belong to two picks that tie, since it loses nothing if either leaves.
            return _NearestPicks(least, second, (of_picks == least).astype(costs.dtype))
        items = np.arange(costs.shape[1])
        owners = of_picks.argmin(axis=0)
        least = of_picks[owners, items]
        of_picks[owners, items] = np.inf
        column_starts = np.arange(len(items) + 1)
        members = sp.csc_array((np.ones_like(least), owners, column_starts), of_picks.shape)
        return _NearestPicks(least, of_picks.min(axis=0), members)

    def totals_after_swaps(self, candidate_costs: Array) -> Array:
        """Return the total cost if pick i gave way to candidate j, for c candidates: shape (k, c).

        Every item may move to the newcomer. Those of the pick that leaves must move, either to the
        newcomer or to their second choice.
        """
        if_added = np.minimum(candidate_costs, self.least)
        removal_losses = np.minimum(candidate_costs, self.second)
        removal_losses -= if_added
        return if_added @ np.ones_like(self.least) + self.members @ removal_losses.T


def _swap_to_local_optimum(costs: Array, picks: list[int], limits: Feasible) -> list[int]:
    """Cycle through the blocks of candidates, swapping, until a whole cycle finds no gain."""
    picks = list(picks)
    blocks = _blocks_of_candidates(*costs.shape)
    blocks_since_swap = 0
    for block in tracked(itertools.cycle(blocks), "swaps"):
        if blocks_since_swap == 0:
            assignment = _NearestPicks.of(costs, picks)
            allowed = limits.exchanges(picks, picks)
            to_beat = (1 - _LEAST_DECREASE) * assignment.least.sum(dtype=float)
        totals = np.where(allowed[:, block], assignment.totals_after_swaps(costs[block]), np.inf)
        leaving, joining = np.unravel_index(totals.argmin(), totals.shape)
        trial = picks.copy()
        trial[leaving] = block.start + int(joining)
        # The totals may be in single precision, so a swap is confirmed in double.
        if totals[leaving, joining] < to_beat and _total_cost(costs, trial) < to_beat:
            picks = trial
            blocks_since_swap = 0
        else:
            blocks_since_swap += 1
            if blocks_since_swap == len(blocks):
                break
    return picks
