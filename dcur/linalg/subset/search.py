"""Choose the few columns of X whose span holds the most of a target Y.

The search lowers ‖Y − X_S X_S⁺ Y‖_F², in the notation of `dcur.linalg.subset`, in two stages:

1. `additions.resize` adds the column with the largest gain until there are enough.
2. `swaps.swap` replaces each chosen column by its best alternative, until that gains little.

Every step keeps within the constraints. A pick is *redundant* if it lies in the span of the other
picks, as it must past the numerical rank. The subspace holds only those that are not. Redundant
picks are added by their gain in volume.
"""

from dataclasses import replace

import numpy as np

from dcur.linalg.matrices import Array, Indices
from dcur.linalg.subset.additions import grow, meet_quota, pack, resize
from dcur.linalg.subset.feasible import Feasible
from dcur.linalg.subset.subspace import Subspace, independent
from dcur.linalg.subset.swaps import MOST_ROUNDS, best_conditioned, swap
from dcur.linalg.subset.volume import filled_by_volume

_COST_EXPONENTS = (1.0, 0.5, 0.0)  # from gain for cost, to gain alone
_EXACT = 1e-24  # a loss that no data tells from zero


def choose(
    candidates: Array,
    target: Array,
    count: int,
    start: Indices | None = None,
    noise: Array | None = None,
) -> Indices:
    """Run `search` without constraints, for unit ``candidates`` (m, n) and a ``target`` (m, p)."""
    unconstrained = Feasible.none(candidates.shape[1])
    return search(Subspace(candidates, target), count, unconstrained, start, noise)


def search(
    subspace: Subspace,
    count: int,
    feasible: Feasible,
    start: Indices | None = None,
    noise: Array | None = None,
    *,
    swaps: bool = True,
) -> Indices:
    """Return ``count`` distinct columns, or as many as the constraints leave room for.

    With ``start``, an earlier choice of any size is resized and improved instead. ``noise``, of
    shape (n,), gives each candidate an independent error of that norm, which the swaps allow for.
    Without ``swaps``, the columns come in the order in which they were added.
    """

    def run(feasible: Feasible, start: list[int]) -> list[int]:
        return _search(subspace, count, feasible, start, noise, swaps)

    feasible = replace(feasible, count=count)
    earlier = [] if start is None else start.tolist()
    if feasible.cost is None or earlier:
        return np.array(run(feasible, earlier), np.intp)
    # No one way of weighing gain against cost suits every budget, so several are tried.
    cheapest = run(feasible.cheapest(), [])
    choices = [run(replace(feasible, cost_exponent=power), []) for power in _COST_EXPONENTS]
    choices += [run(feasible, cheapest), cheapest]
    best = min(choices, key=lambda picks: (feasible.shortfall(picks), subspace.loss_of(picks)))
    return np.array(best, np.intp)


def shortlist(
    subspace: Subspace, count: int, length: int, feasible: Feasible, *, swaps: bool = True
) -> tuple[Indices, Indices]:
    """Return the best ``count`` columns, and a list of ``length`` that begins with them.

    Half of the further places go to the next greedy additions, and the rest to the best
    alternatives of each chosen column. Without ``swaps`` the whole list is in greedy order, so
    that it begins with a fair choice of every count. Past the numerical rank, volume decides.
    """
    best = search(subspace, count if swaps else length, feasible, swaps=swaps)
    ranked = [best]
    chosen = independent(subspace.candidates, best.tolist()) if swaps and length > len(best) else []
    if 0 < len(chosen) == len(best):
        subspace.refactorize(chosen)
        gains = np.where(feasible.exchanges(best, chosen), subspace.swap_gains(), -np.inf)
        # The best alternative of each column comes before the second best of any.
        alternatives = np.argsort(-gains, axis=1, kind="stable")[:, :length].T.ravel()
        grow(subspace, Feasible(feasible.allowed), (len(best) + length) // 2)
        ranked.append(np.array(subspace.chosen, np.intp))
        ranked.append(alternatives[feasible.allowed[alternatives]])
    listed = list(dict.fromkeys(np.concatenate(ranked).tolist()))[:length]
    allowed = Feasible(feasible.allowed)
    listed = filled_by_volume(subspace.columns, listed, length, allowed, subspace.rounding)
    return best[:count], np.array(listed, np.intp)


def ranking(subspace: Subspace) -> Indices:
    """Return all columns in greedy order: each is the best to add to those before it."""
    count = len(subspace.energies)
    return search(subspace, count, Feasible.none(count), swaps=False)


def _search(
    subspace: Subspace,
    count: int,
    feasible: Feasible,
    start: list[int],
    noise: Array | None,
    swaps: bool,
) -> list[int]:
    """Run both stages once, from one start."""
    picks = resize(subspace, feasible, start, count)
    if len(picks) < count and feasible.spacing and feasible.cost is None:
        packed = pack(subspace, feasible, count)
        picks = resize(subspace, feasible, max(picks, packed, key=len), count)
    picks = meet_quota(subspace, feasible, picks, count)
    if not swaps or not subspace.chosen or len(picks) == len(subspace.energies):
        return picks

    if subspace.has_drifted:
        subspace.refactorize(subspace.chosen)
    if subspace.loss < _EXACT and (noise is None or noise[subspace.chosen].max() ** 2 < _EXACT):
        return best_conditioned(subspace, picks, feasible, noise)
    for _ in range(MOST_ROUNDS):
        picks = swap(subspace, picks, feasible, noise)
        # Swaps may have freed some of the budget, or some room.
        if len(picks) == count or not feasible.additions(picks).any():
            break
        count_before = len(picks)
        picks = meet_quota(subspace, feasible, resize(subspace, feasible, picks, count), count)
        if len(picks) == count_before:
            break
    return picks
