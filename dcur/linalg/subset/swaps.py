"""The second stage of `search`: replace chosen columns by better alternatives.

In each round a `Subspace` rates every swap by matrix products, and a `Tableau` tries the best few.
"""

import numpy as np

from dcur.linalg.matrices import Array, Indices, first_best
from dcur.linalg.subset.additions import MANY_PICKS
from dcur.linalg.subset.feasible import Feasible
from dcur.linalg.subset.residuals import ROUNDING, UNUSABLE
from dcur.linalg.subset.subspace import Subspace, independent
from dcur.linalg.subset.tableau import Tableau
from dcur.progress_bars import tracked

_LEAST_SWAP_GAIN = 1e-4  # the share of the loss that a swap has to remove
_LEAST_ROUND_GAIN = 0.03  # among many columns, a round that removes a smaller share is the last
_LEAST_SWEEP_GAIN = _LEAST_ROUND_GAIN / 3  # the same for a sweep, which is cheaper than a round
MOST_ROUNDS = 8  # bounds the time of each loop that would otherwise end only when gains do
_ALTERNATIVES = 192  # in a tableau, whose pivots cost the square of its size
_LEAST_ALTERNATIVES_EACH = 2  # for one chosen column
_MOST_ALTERNATIVES_EACH = 24

# Exact fits
_STILL_EXACT = 4  # a loss within this factor of an exact one differs from it by rounding
_LEAST_NORM = 1e-6  # of the largest, so that a column of zeros has a finite relative noise
_MAGNIFIED_NOISE = 1e-2  # the added noise as it shows in a fit: far above rounding, and small


def swap(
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


def best_conditioned(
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
    conditioned = swap(subspace, picks, feasible, added_noise)
    if subspace.loss_of(conditioned) <= exact_loss:
        return conditioned
    subspace.refactorize(independent(subspace.candidates, feasible.kept.tolist(), picks))
    return swap(subspace, picks, feasible, noise)


def _swap_in_rounds(subspace: Subspace, chosen: list[int], feasible: Feasible) -> list[int]:
    """Rate all swaps and try the best in a tableau, again and again until that gains little."""
    is_many = len(chosen) > MANY_PICKS
    previous = chosen
    previous_loss = np.inf
    for _ in tracked(range(MOST_ROUNDS), "rounds of swaps"):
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
    for _ in range(MOST_ROUNDS):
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
