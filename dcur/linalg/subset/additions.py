"""The first stage of `search`: add the columns of the largest gain, within the constraints."""

import numpy as np

from dcur.linalg.matrices import Array, first_best, largest
from dcur.linalg.subset.feasible import Feasible, Picks
from dcur.linalg.subset.repair import repaired
from dcur.linalg.subset.residuals import ROUNDING, UNUSABLE
from dcur.linalg.subset.subspace import Subspace, independent
from dcur.linalg.subset.volume import filled_by_volume, leverages
from dcur.progress_bars import searching

MANY_PICKS = 64  # past this count, columns are added in blocks and small gains are not pursued

_BLOCK = 48  # the most columns added at once: enough for matrix products to run at full speed
_ALTERNATIVES_PER_ADDITION = 5  # the best alone are often near copies of each other
_PACKING_WORK = 2**14  # over count², the trials for each pick; this bounds the work of all trials
_LEAST_PACKING_TRIALS = 2


def resize(subspace: Subspace, feasible: Feasible, start: list[int], count: int) -> list[int]:
    """Return the forced columns and ``start``, cut or grown greedily to ``count`` picks."""
    forced = feasible.kept.tolist()
    subspace.refactorize(independent(subspace.candidates, forced, start))
    redundant = [pick for pick in forced if pick not in subspace.chosen]
    room = count - len(redundant)
    if len(subspace.chosen) > room:
        _shrink(subspace, forced, room)
    grow(subspace, feasible.after(redundant), room)
    picks = subspace.chosen + redundant
    if feasible.cost is not None:
        # Nothing is spent on columns that add nothing, but a choice is never empty.
        return feasible.filled(picks, np.argsort(feasible.cost, kind="stable"), 1)
    picks = feasible.filled(picks, np.array(start, np.intp), count)
    if len(picks) >= count:
        return picks
    return filled_by_volume(subspace.columns, picks, count, feasible, subspace.rounding)


def grow(subspace: Subspace, feasible: Feasible, count: int) -> None:
    """Add the columns of most gain for their price, up to ``count`` or the numerical rank."""
    prices = feasible.prices()
    count = min(count, len(subspace.candidates))
    with searching("adding picks", count) as report:
        while len(subspace.chosen) < count:
            report(len(subspace.chosen))
            may_join = feasible.additions(subspace.chosen)
            if not may_join.any():
                return
            gains = np.where(may_join, subspace.gains(), UNUSABLE)
            if not subspace.is_fresh and (subspace.has_drifted or gains.max() < 0):
                subspace.refactorize(subspace.chosen)
            elif subspace.chosen and subspace.has_reached_rank(may_join):
                return
            elif subspace.loss > ROUNDING and gains.max() >= 0:
                subspace.extend(_best_additions(subspace, feasible, gains / prices, count))
            else:
                # No column gains anything, so take the most independent one, as pivoted QR would.
                if feasible.cost is not None and subspace.loss <= ROUNDING:
                    return
                best = first_best(np.where(may_join, subspace.residual_energies, 0))
                is_dependent = subspace.residual_energies[best] <= subspace.energy_floor[best]
                if is_dependent or not may_join[best]:
                    return
                subspace.extend([best])


def _best_additions(subspace: Subspace, feasible: Feasible, scores: Array, count: int) -> list[int]:
    """Return the column of the best score or, on the way to many, a block of greedy additions.

    The block is chosen in a tableau of the best candidates, so that all others are updated once.
    """
    size = min(len(subspace.chosen) // 2, _BLOCK, count - len(subspace.chosen))
    if count <= MANY_PICKS or size <= 1:
        return [first_best(scores)]
    alternatives = np.sort(largest(scores, _ALTERNATIVES_PER_ADDITION * size))
    alternatives = alternatives[scores[alternatives] >= 0]
    tableau = subspace.addition_tableau(alternatives)
    feasible = feasible.after(subspace.chosen).among(alternatives)
    prices = feasible.prices()
    while len(tableau.chosen) < size and not tableau.has_drifted:
        gains = np.where(feasible.additions(tableau.chosen), tableau.gains(), UNUSABLE)
        if tableau.chosen and gains.max() < 0:
            break
        tableau.pivot(first_best(gains / prices))
    return alternatives[tableau.chosen].tolist()


def _shrink(subspace: Subspace, forced: Picks, count: int) -> None:
    """Drop the column that is missed least, until ``count`` or only the forced ones are left."""
    count = max(count, int(np.isin(subspace.chosen, forced).sum()))
    while len(subspace.chosen) > count:
        tableau = subspace.swap_tableau(np.zeros(0, np.intp))
        is_forced = np.isin(subspace.chosen, forced)
        while len(tableau.chosen) > count:
            costs = np.where(is_forced[tableau.chosen], np.inf, tableau.drop_costs())
            tableau.pivot(tableau.chosen[int(costs.argmin())])
            if tableau.has_zero_pivot:  # among nearly dependent columns; begin a new tableau
                break
        subspace.refactorize([subspace.chosen[position] for position in tableau.chosen])


def pack(subspace: Subspace, feasible: Feasible, count: int) -> list[int]:
    """Return picks under a spacing so tight that greedy ones leave no room for the rest.

    The plan is a feasible way to complete the picks, found by a scan from one end. A better column
    than those of the plan is taken only if as long a plan remains after it.
    """
    assert feasible.spacing is not None
    scan = feasible.spacing.scan()
    picks = feasible.kept.tolist()
    plan = feasible.filled(picks, scan, count)
    trials = max(_LEAST_PACKING_TRIALS, _PACKING_WORK // count**2)
    subspace.refactorize(independent(subspace.candidates, picks))
    with searching("packing picks", count) as report:
        while len(picks) < len(plan):
            report(len(picks))
            may_join = feasible.additions(picks)
            gains = np.where(may_join, subspace.gains(), -np.inf)
            scores = gains
            if gains.max() < 0:  # past the numerical rank
                scores = leverages(subspace.columns, picks, subspace.rounding)
                scores[~may_join] = -np.inf
            best = max(plan[len(picks) :], key=lambda pick: scores[pick])
            better = np.argsort(-scores, kind="stable")[: np.count_nonzero(scores > scores[best])]
            for alternative in better[:trials].tolist():
                other_plan = feasible.filled([*picks, alternative], scan, count)
                if len(other_plan) >= len(plan):
                    best = alternative
                    plan = other_plan
                    break
            picks.append(best)
            plan = picks + [pick for pick in plan if pick not in picks]
            if gains[best] >= 0:
                subspace.extend([best])
    return picks


def meet_quota(subspace: Subspace, feasible: Feasible, picks: list[int], count: int) -> list[int]:
    """Return the picks, with some exchanged for others of high gain if the quota needs that."""
    if feasible.quota is None:
        return picks
    mended = repaired(feasible, picks, np.argsort(-subspace.gains(), kind="stable"), count)
    if mended != picks:
        subspace.refactorize(independent(subspace.candidates, feasible.kept.tolist(), mended))
    return mended
