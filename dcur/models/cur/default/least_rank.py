"""The search for the least rank at which columns and rows meet a tolerance.

Each trial is a whole alternating search, so the ranks are guessed with care. The error runs at a
fairly steady multiple of the SVD's, and every trial measures that multiple anew. The rank first
grows until it meets the tolerance. Then the gap to the highest rank that failed is closed.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dcur.linalg.factor import singular_values, tail_shares
from dcur.linalg.matrices import EPS, Array, Indices, adjoint, energy
from dcur.linalg.subset.additions import MANY_PICKS
from dcur.linalg.subset.search import search
from dcur.linalg.subset.subspace import Subspace, basis_of
from dcur.models.cur.default.alternate import AlternatingSearch, Selection

_RANK_PRECISION = 50  # trials are costly, so a rank is found only to one part in this many
_OVERSHOOT = 100  # a large guess is raised by one part in this many, so that it rather meets tol
_MOST_INTERPOLATIONS = 3  # after these, each trial cuts at least a quarter off the gap
_FORECAST_REACH = 4  # times the SVD's rank
_ROUNDING = 16 * EPS  # an error that no higher rank lowers
# Bounds on the error over its reference. It cannot be under the SVD's, but can be under a forecast.
_MOST_RATIO = 10
_LEAST_RATIO_TO_FORECAST = 0.5
_MOST_LOG_RANK = 40  # keeps a wild extrapolation finite


def least_rank(alternating: AlternatingSearch, tol: float) -> Selection:
    """Return the smallest selection found that meets ``tol``, or else the last one tried."""
    bracket = _Bracket(alternating, tol)

    step = 1
    while bracket.best is None:
        rank = min(max(bracket.guess(), bracket.failed + step), bracket.most)
        trial = bracket.try_rank(rank)
        step *= 2
        if trial.error > tol:
            if _is_infeasible(alternating, trial, rank, tol):
                return replace(trial, is_infeasible=True)
            if rank == bracket.most or trial.error < _ROUNDING:
                return trial

    interpolations = 0
    while (gap := bracket.met - bracket.failed) > bracket.precision:
        margin = bracket.precision if interpolations < _MOST_INTERPOLATIONS else max(1, gap // 4)
        guess = bracket.interpolate() or bracket.guess()
        bracket.try_rank(min(max(guess, bracket.failed + margin), bracket.met - margin))
        interpolations += 1
    return bracket.best


class _Trial(NamedTuple):
    """A rank that was tried, and what it gave."""

    rank: int
    selection: Selection


class _Bracket:
    """The highest rank that ``failed``, the lowest that ``met`` tol, and a model of the errors.

    The model is that rank k has the error ``ratio · reference[k]``. The reference is the SVD's
    error, or at large ranks a closer forecast.
    """

    def __init__(self, alternating: AlternatingSearch, tol: float) -> None:
        self.alternating = alternating
        self.tol = tol
        self.most = _highest_rank(alternating)
        self.reference = _svd_errors(alternating, tol)[: self.most + 1]
        self.ratio = 1.0
        self.failed = min(max(self._rank_within(tol), 1), self.most) - 1
        self.met = self.most + 1
        self.best: Selection | None = None  # at the rank ``met``
        self.trials: list[_Trial] = []

        self.is_large = alternating.is_unconstrained and self.failed > MANY_PICKS
        if self.is_large:
            self.reference = _forecast(alternating, self.reference[: _FORECAST_REACH * self.failed])
            first = alternating.first_choice
            if first is not None and len(first) < len(self.reference):
                # The sketch has already judged that this many would just meet tol.
                self.ratio = tol / max(self.reference[len(first)], EPS)

    @property
    def precision(self) -> int:
        """The gap between the two ranks that is not worth another trial."""
        return max(1, self.met // _RANK_PRECISION)

    def guess(self) -> int:
        """Return the rank at which the model meets the tolerance."""
        rank = self._rank_within(self.tol / self.ratio)
        return rank + rank // _OVERSHOOT if self.is_large else rank

    def interpolate(self) -> int | None:
        """Return the rank at which a power law through the last two trials meets the tolerance."""
        points = sorted((trial.rank, trial.selection.error) for trial in self.trials[-2:])
        log_ranks, log_errors = np.log(np.maximum(points, EPS)).T
        fall = log_errors[-1] - log_errors[0]
        if fall >= 0:
            return None
        rise = (np.log(self.tol) - log_errors[0]) * (log_ranks[1] - log_ranks[0]) / fall
        return int(np.ceil(np.exp(min(log_ranks[0] + rise, _MOST_LOG_RANK))))

    def try_rank(self, rank: int) -> Selection:
        """Search at this rank, and narrow the bracket and correct the model by the result."""
        # A large selection is grown or cut, which is cheaper than a new one.
        start = self.trials[-1].selection if self.trials and rank > MANY_PICKS else None
        selection = self.alternating.best(rank, rank, start)
        self.trials.append(_Trial(rank, selection))

        expected = max(self.reference[min(rank, len(self.reference) - 1)], EPS)
        least_ratio = _LEAST_RATIO_TO_FORECAST if self.is_large else 1
        self.ratio = float(np.clip(selection.error / expected, least_ratio, _MOST_RATIO))

        if selection.error > self.tol:
            self.failed = rank
            return selection
        self.met = rank
        self.best = selection
        if self.is_large and rank < len(self.reference):
            # The forecast is close enough to rule out lower ranks without a trial.
            predicted = min(self._rank_within(self.tol / self.ratio), rank)
            self.failed = max(self.failed, predicted - 1)
        return selection

    def _rank_within(self, error: float) -> int:
        return int(np.count_nonzero(self.reference > error))


def _highest_rank(alternating: AlternatingSearch) -> int:
    """Return the rank beyond which nothing is gained. Constrained sides may differ in size."""
    sides = (alternating.feasible_columns, alternating.feasible_rows)
    sizes = [int(feasible.allowed.sum()) for feasible in sides]
    if alternating.is_unconstrained:
        return min(sizes)
    return min(max(sizes), *alternating.data.shape)


def _svd_errors(alternating: AlternatingSearch, tol: float) -> Array:
    """Return the least possible relative error among the candidates, for the ranks 0, 1, 2, …"""
    data = alternating.data
    tails = energy(data) * tail_shares(singular_values(data, tol))
    return np.sqrt((alternating.outside + tails) / alternating.total)


def _forecast(alternating: AlternatingSearch, svd_errors: Array) -> Array:
    """Return each rank's error with greedy columns, if rows lose as much to the SVD as those do."""
    objective = Subspace(alternating.columns, alternating.data)
    order = search(objective, len(svd_errors) - 1, alternating.feasible_columns, swaps=False)
    losses = np.append(1, objective.losses_along(order))
    missed = alternating.outside + energy(alternating.data) * losses
    shares = 2 * missed / alternating.total - svd_errors**2
    return np.sqrt(np.minimum.accumulate(shares).clip(0))


def _is_infeasible(alternating: AlternatingSearch, trial: Selection, rank: int, tol: float) -> bool:
    """Tell whether the constraints have cut a side short, whose picks alone then miss ``tol``."""

    def falls_short(candidates: Array, data: Array, picks: Indices) -> bool:
        if len(picks) >= min(rank, candidates.shape[1]):
            return False
        missed = energy(data) - energy(adjoint(basis_of(candidates[:, picks])) @ data)
        return missed > tol**2 * alternating.total

    return not alternating.is_unconstrained and (
        falls_short(alternating.columns, alternating.data, trial.columns)
        or falls_short(alternating.rows, alternating.data.T, trial.rows)
    )
