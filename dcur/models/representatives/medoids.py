"""The k candidates that leave the least sum of costs, when each item goes to its cheapest.

Greedy additions, then the swaps of FasterPAM (Schubert and Rousseeuw). Swaps end in a local
optimum, so a few picks are then replaced at random and the swaps run again.
"""

import numpy as np
import scipy.sparse as sp

from dcur.linalg.matrices import Array
from dcur.linalg.subset.feasible import Feasible

_BLOCK = 2**16  # costs that are judged before a swap is made
_EFFORT = 2**25  # costs, summed over the fresh starts
_MOST_STARTS = 200


def medoids(
    costs: Array, count: int, limits: Feasible, rng: np.random.Generator, start: list[int]
) -> list[int]:
    """``costs`` has a row for each candidate, and a column for each item. None is negative."""
    picks = _grown(costs, start or limits.kept.tolist(), count, limits)
    if len(picks) < count and limits.spacing:
        packed = limits.filled(limits.kept, limits.spacing.scan(), count)
        picks = max(picks, packed, key=len)
    if not picks:
        return picks
    picks = _swapped(costs, picks, limits)
    for _ in range(min(_EFFORT // costs.size, _MOST_STARTS)):
        free = np.setdiff1d(picks, limits.kept)
        dropped = rng.permutation(free)[: rng.integers(2, 5)]
        rest = [pick for pick in picks if pick not in dropped]
        trial = limits.filled(rest, rng.permutation(len(costs)), len(picks))
        if len(trial) == len(picks):
            trial = _swapped(costs, trial, limits)
            picks = min(picks, trial, key=lambda some: costs[some].min(axis=0).sum())
    return picks


def _grown(costs: Array, picks: list[int], count: int, limits: Feasible) -> list[int]:
    picks = list(picks)
    least = costs[picks].min(axis=0, initial=np.inf)
    totals = np.minimum(costs, least).sum(axis=1)
    while len(picks) < count and (free := limits.additions(picks)).any():
        picks.append(int(np.where(free, totals, np.inf).argmin()))
        (moved,) = np.nonzero(costs[picks[-1]] < least)
        some, now = costs[:, moved], costs[picks[-1], moved]
        totals += (np.minimum(some, now) - np.minimum(some, least[moved])).sum(axis=1)
        least[moved] = now
    return picks


def _swapped(costs: Array, picks: list[int], limits: Feasible) -> list[int]:
    picks, step = list(picks), max(16, _BLOCK // costs.shape[1])
    blocks = [slice(start, start + step) for start in range(0, len(costs), step)]
    idle = turn = 0
    while idle < len(blocks):
        if not idle:
            least, second, members = _standing(costs[picks])
            allowed = limits.exchanges(picks, picks)
        block, turn = blocks[turn], (turn + 1) % len(blocks)
        # Every item may move to the newcomer; those of the pick that leaves have to move.
        with_all = np.minimum(costs[block], least)
        orphaned = members @ (np.minimum(costs[block], second) - with_all).T
        totals = np.where(allowed[:, block], with_all.sum(axis=1) + orphaned, np.inf)
        place, rival = np.unravel_index(totals.argmin(), totals.shape)
        idle += 1
        if totals[place, rival] < (1 - 1e-9) * least.sum():
            picks[place], idle = block.start + int(rival), 0
    return picks


def _standing(costs: Array) -> tuple[Array, Array, sp.csc_array]:
    """Each item's least cost and its next; and for each pick, flags for its items."""
    owners, items = costs.argmin(axis=0), np.arange(costs.shape[1])
    least = costs[owners, items]
    costs[owners, items] = np.inf
    flags = np.ones(len(items)), owners, np.arange(len(items) + 1)
    return least, costs.min(axis=0), sp.csc_array(flags, costs.shape)
