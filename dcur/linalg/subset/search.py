"""Choose the few columns of X whose span holds the most of a target Y.

The search lowers ‖Y − X_S X_S⁺ Y‖_F², in the notation of `dcur.linalg.subset`, in two stages:

1. `_resize` adds the column with the largest gain until there are enough.
2. `_swap` replaces each chosen column by its best alternative, until that gains little. In each
   round a `Subspace` rates every swap by matrix products, and a `Tableau` tries the best few.

Every step keeps within the constraints. A pick is *redundant* if it lies in the span of the other
picks, as it must past the numerical rank. The subspace holds only those that are not. Redundant
picks are added by their gain in volume.
"""

from dataclasses import replace

import numpy as np

from dcur.linalg.matrices import Array, Indices, first_best, largest
from dcur.linalg.subset.feasible import Feasible, Picks
from dcur.linalg.subset.repair import repaired
from dcur.linalg.subset.residuals import ROUNDING, UNUSABLE
from dcur.linalg.subset.subspace import Subspace, independent
from dcur.linalg.subset.tableau import Tableau
from dcur.linalg.subset.volume import filled_by_volume, leverages
from dcur.progress_bars import searching, tracked

MANY_PICKS = 64  # past this count, columns are added in blocks and small gains are not pursued

# Additions
_BLOCK = 48  # the most columns added at once: enough for matrix products to run at full speed
_ALTERNATIVES_PER_ADDITION = 5  # the best alone are often near copies of each other
_COST_EXPONENTS = (1.0, 0.5, 0.0)  # from gain for cost, to gain alone
_PACKING_WORK = 2**14  # over count², the trials for each pick; this bounds the work of all trials
_LEAST_PACKING_TRIALS = 2

# Swaps
_LEAST_SWAP_GAIN = 1e-4  # the share of the loss that a swap has to remove
_LEAST_ROUND_GAIN = 0.03  # among many columns, a round that removes a smaller share is the last
_LEAST_SWEEP_GAIN = _LEAST_ROUND_GAIN / 3  # the same for a sweep, which is cheaper than a round
_MOST_ROUNDS = 8  # bounds the time of each loop that would otherwise end only when gains do
_ALTERNATIVES = 192  # in a tableau, whose pivots cost the square of its size
_LEAST_ALTERNATIVES_EACH = 2  # for one chosen column
_MOST_ALTERNATIVES_EACH = 24

# Exact fits
_EXACT = 1e-24  # a loss that no data tells from zero
_STILL_EXACT = 4  # a loss within this factor of an exact one differs from it by rounding
_LEAST_NORM = 1e-6  # of the largest, so that a column of zeros has a finite relative noise
_MAGNIFIED_NOISE = 1e-2  # the added noise as it shows in a fit: far above rounding, and small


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
        _grow(subspace, Feasible(feasible.allowed), (len(best) + length) // 2)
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
    picks = _resize(subspace, feasible, start, count)
    if len(picks) < count and feasible.spacing and feasible.cost is None:
        packed = _pack(subspace, feasible, count)
        picks = _resize(subspace, feasible, max(picks, packed, key=len), count)
    picks = _meet_quota(subspace, feasible, picks, count)
    if not swaps or not subspace.chosen or len(picks) == len(subspace.energies):
        return picks

    if subspace.has_drifted:
        subspace.refactorize(subspace.chosen)
    if subspace.loss < _EXACT and (noise is None or noise[subspace.chosen].max() ** 2 < _EXACT):
        return _best_conditioned(subspace, picks, feasible, noise)
    for _ in range(_MOST_ROUNDS):
        picks = _swap(subspace, picks, feasible, noise)
        # Swaps may have freed some of the budget, or some room.
        if len(picks) == count or not feasible.additions(picks).any():
            break
        count_before = len(picks)
        picks = _meet_quota(subspace, feasible, _resize(subspace, feasible, picks, count), count)
        if len(picks) == count_before:
            break
    return picks


# Stage 1: additions


def _resize(subspace: Subspace, feasible: Feasible, start: list[int], count: int) -> list[int]:
    """Return the forced columns and ``start``, cut or grown greedily to ``count`` picks."""
    forced = feasible.kept.tolist()
    subspace.refactorize(independent(subspace.candidates, forced, start))
    redundant = [pick for pick in forced if pick not in subspace.chosen]
    room = count - len(redundant)
    if len(subspace.chosen) > room:
        _shrink(subspace, forced, room)
    _grow(subspace, feasible.after(redundant), room)
    picks = subspace.chosen + redundant
    if feasible.cost is not None:
        # Nothing is spent on columns that add nothing, but a choice is never empty.
        return feasible.filled(picks, np.argsort(feasible.cost, kind="stable"), 1)
    picks = feasible.filled(picks, np.array(start, np.intp), count)
    if len(picks) >= count:
        return picks
    return filled_by_volume(subspace.columns, picks, count, feasible, subspace.rounding)


def _grow(subspace: Subspace, feasible: Feasible, count: int) -> None:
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


def _pack(subspace: Subspace, feasible: Feasible, count: int) -> list[int]:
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


def _meet_quota(subspace: Subspace, feasible: Feasible, picks: list[int], count: int) -> list[int]:
    """Return the picks, with some exchanged for others of high gain if the quota needs that."""
    if feasible.quota is None:
        return picks
    mended = repaired(feasible, picks, np.argsort(-subspace.gains(), kind="stable"), count)
    if mended != picks:
        subspace.refactorize(independent(subspace.candidates, feasible.kept.tolist(), mended))
    return mended


# Stage 2: swaps


def _swap(
    subspace: Subspace, picks: list[int], feasible: Feasible, noise: Array | None
) -> list[int]:
    """Return the picks after swaps, with the redundant ones unchanged at the end."""
    # Noise gives every column a direction of its own, so that none is redundant.
    active = subspace.chosen if noise is None else picks
    redundant = [pick for pick in picks if pick not in active]
    subspace.noise = noise
    improved = _swap_in_rounds(subspace, active, feasible.after(redundant))
    subspace.noise = None
    return improved + redundant


def _best_conditioned(
    subspace: Subspace, picks: list[int], feasible: Feasible, noise: Array | None
) -> list[int]:
    """Return, among the many choices that fit exactly, one whose coefficients X_S⁺Y are small.

    With a little noise on each column, the loss is a weighted norm of those coefficients.
    """
    subspace.refactorize(subspace.chosen)
    exact_loss = max(_STILL_EXACT * subspace.loss, ROUNDING)
    if noise is not None and noise.all():
        profile = noise / noise.max()
    elif len(picks) > len(subspace.chosen):
        # The same noise in the data's own units favours large columns, as the volume does.
        profile = 1 / (subspace.norms / subspace.norms.max()).clip(_LEAST_NORM)
    else:
        profile = np.ones(len(subspace.energies))
    added_noise = _MAGNIFIED_NOISE * profile / subspace.magnification(profile)
    conditioned = _swap(subspace, picks, feasible, added_noise)
    if subspace.loss_of(conditioned) <= exact_loss:
        return conditioned
    subspace.refactorize(independent(subspace.candidates, feasible.kept.tolist(), picks))
    return _swap(subspace, picks, feasible, noise)


def _swap_in_rounds(subspace: Subspace, chosen: list[int], feasible: Feasible) -> list[int]:
    """Rate all swaps and try the best in a tableau, again and again until that gains little."""
    is_many = len(chosen) > MANY_PICKS
    previous = chosen
    previous_loss = np.inf
    for _ in tracked(range(_MOST_ROUNDS), "rounds of swaps"):
        subspace.refactorize(chosen)
        if subspace.loss >= previous_loss:  # the last round's gain was only rounding
            return previous
        gains = np.where(feasible.exchanges(chosen, chosen), subspace.swap_gains(), UNUSABLE)
        can_improve = gains.max(axis=1) > _LEAST_SWAP_GAIN * subspace.loss
        if subspace.loss <= ROUNDING or not can_improve.any():
            break
        previous = chosen
        previous_loss = subspace.loss
        alternatives = _best_alternatives(gains[can_improve] if is_many else gains, chosen)
        chosen, loss = _swap_in_tableau(subspace, alternatives, feasible)
        if is_many and (1 - _LEAST_ROUND_GAIN) * previous_loss < loss <= previous_loss:
            break
    return chosen


def _best_alternatives(gains: Array, chosen: list[int]) -> Indices:
    """Return the candidates, other than the chosen, that are among the best in any row of gains."""
    each = max(_ALTERNATIVES // len(chosen), _LEAST_ALTERNATIVES_EACH)
    each = min(each, _MOST_ALTERNATIVES_EACH, gains.shape[1] - 1)
    return np.setdiff1d(np.argpartition(-gains, each)[:, :each], chosen)


def _swap_in_tableau(
    subspace: Subspace, alternatives: Indices, feasible: Feasible
) -> tuple[list[int], float]:
    """Return the choice and its loss after sweeps of swaps with these alternatives.

    A sweep visits each chosen column that has a good swap, and makes its best one.
    """
    columns = np.append(subspace.chosen, alternatives)  # the candidate at each tableau position
    tableau = subspace.swap_tableau(alternatives)
    least_gain = _LEAST_SWEEP_GAIN if len(subspace.chosen) > MANY_PICKS else 0.0
    for _ in range(_MOST_ROUNDS):
        loss_before = tableau.loss
        within = feasible.among(columns)
        best_gains = _feasible_swap_gains(tableau, within, tableau.chosen).max(axis=1)
        for column in columns[tableau.chosen][best_gains > _LEAST_SWAP_GAIN * tableau.loss]:
            position = int(np.argmax(columns == column))
            (gains,) = _feasible_swap_gains(tableau, within, [position])
            best = first_best(gains)
            if not gains[best] > _LEAST_SWAP_GAIN * tableau.loss > ROUNDING:
                continue
            tableau.pivot(position)
            tableau.pivot(best)
            if tableau.has_drifted:
                columns = np.append(columns[tableau.chosen], np.delete(columns, tableau.chosen))
                tableau = _fresh_tableau(subspace, columns)
                within = feasible.among(columns)
        if tableau.loss >= (1 - least_gain) * loss_before:
            break
    return columns[tableau.chosen].tolist(), tableau.loss


def _feasible_swap_gains(tableau: Tableau, feasible: Feasible, dropped: list[int]) -> Array:
    """Return `Tableau.swap_gains`, with `UNUSABLE` for the swaps that break a constraint."""
    gains = tableau.swap_gains(dropped)
    if feasible.is_free:
        return gains
    return np.where(feasible.exchanges(tableau.chosen, dropped), gains, UNUSABLE)


def _fresh_tableau(subspace: Subspace, columns: Indices) -> Tableau:
    """Return a tableau of these columns from scratch, with the chosen ones at their front."""
    count = len(subspace.chosen)
    smaller = subspace.among(columns)
    smaller.refactorize(range(count))
    return smaller.swap_tableau(np.arange(count, len(columns)))
