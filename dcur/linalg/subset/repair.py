"""Mend a choice that misses its quota.

Greedy picks always meet the quota of one partition. Several partitions, a spacing or a budget can
lead them to a dead end, from which an integer program finds the way with the fewest changes.
"""

import numpy as np
import scipy.sparse as sp

from dcur.linalg.matrices import Array, Indices
from dcur.linalg.subset.feasible import SLACK, Feasible, Picks
from dcur.linalg.subset.quota import LinearRule

# Under a spacing or a budget each candidate is an unknown, so only some can take part.
_LEAST_CANDIDATES = 128
_MOST_SPACED = 2048  # every close pair among them is a constraint


def repaired(feasible: Feasible, picks: Picks, order: Indices, count: int) -> list[int]:
    """Return ``count`` picks that meet the quota, and are as many of ``picks`` as can be.

    New ones come from early in ``order``. Under a budget, fewer than ``count`` will do. If no such
    choice is found, the result is a shorter one, or ``picks`` as they were.
    """
    picks = list(picks)
    is_met = not feasible.shortfall(picks)
    if feasible.quota is None or (is_met and (len(picks) == count or feasible.cost is not None)):
        return picks
    kept = feasible.kept.tolist()
    rest = feasible.after(kept)
    held = np.array(picks, np.intp)[rest.allowed[picks]]
    others = order[rest.allowed[order] & ~np.isin(order, held)]
    room = count - len(kept)
    sizes = [room] if feasible.cost is None else []
    for least in sizes if is_met else [*sizes, 0]:
        if (found := _nearest_choice(rest, held, others, (least, room))) is not None:
            found = kept + found
            return feasible.filled(found, order, count) if feasible.cost is None else found
    return picks


def fewest(feasible: Feasible) -> int:
    """Return the least number of picks that the forced ones and the quota call for."""
    n_kept = len(feasible.kept)
    if feasible.quota is None:
        return n_kept
    quota = feasible.quota.after(feasible.kept)
    if np.count_nonzero(quota.needed) and len(quota.groups) > 1:
        (free,) = np.nonzero(feasible.additions(feasible.kept))
        cells = quota.among(free).cells()
        found = quota.solve(free, cells, np.ones(len(free)), (0, len(free))) if free.size else None
        if found is not None:
            return n_kept + len(found)
    return n_kept + int(quota.needed.max())


def _nearest_choice(
    feasible: Feasible, held: Indices, others: Indices, counts: tuple[int, int]
) -> list[int] | None:
    """Return a feasible choice with many of those ``held`` and few ``others``, or else None."""
    quota = feasible.quota
    assert quota is not None
    is_plain = feasible.spacing is None and feasible.cost is None
    order = np.append(held, others if is_plain else _promising(feasible, others, counts[1]))
    if not order.size:
        return None
    if feasible.spacing and len(order) > _MOST_SPACED:
        # The groups that are short choose first, before other picks can block them.
        is_short = (quota.held(held) < quota.least)[quota.groups[:, order]].any(axis=0)
        order = np.append(order[is_short], np.append(held, others))
        found = feasible.filled([], order, counts[1])
        return found if len(found) >= counts[0] and not feasible.shortfall(found) else None

    is_new = np.arange(len(order)) >= len(held)
    penalties = np.where(is_new, 1.0, -1.0) + np.arange(len(order)) / len(order) / 2
    classes = np.arange(len(order))
    if is_plain:
        _, classes = np.unique(2 * quota.among(order).cells() + is_new, return_inverse=True)
    solution = quota.solve(order, classes, penalties, counts, _other_rules(feasible.among(order)))
    # The solver's tolerance is wider than that of the budget.
    if solution is None or feasible.spent(solution) > feasible.budget * (1 + SLACK):
        return None
    return solution.tolist()


def _promising(feasible: Feasible, order: Indices, count: int) -> Indices:
    """Thin ``order`` to each group's first, its cheapest, and some that pack tightly."""
    quota = feasible.quota
    assert quota is not None
    found = [quota.leading(order, max(count, _LEAST_CANDIDATES))]
    if feasible.cost is not None:
        found.append(quota.leading(order[np.argsort(feasible.cost[order], kind="stable")], count))
    if feasible.spacing:
        scan = feasible.spacing.scan()
        found.append(np.array(feasible.filled([], scan[np.isin(scan, order)], count), np.intp))
    return order[np.isin(order, np.concatenate(found))]


def _other_rules(feasible: Feasible) -> list[LinearRule]:
    """Return the budget and the spacing as linear constraints on a flag for each candidate."""
    constraints: list[LinearRule] = []
    if feasible.cost is not None:
        shares: Array = feasible.cost / (feasible.budget or 1)
        constraints.append((shares[None], -np.inf, 1 + SLACK))
    if feasible.spacing:
        size = len(feasible.allowed)
        pairs = np.argwhere(np.triu([feasible.spacing.near(one) for one in range(size)], 1))
        layout = np.ones(pairs.size), pairs.ravel(), np.arange(0, pairs.size + 1, 2)
        if pairs.size:
            constraints.append((sp.csr_matrix(layout, (len(pairs), size)), -np.inf, 1))
    return constraints
