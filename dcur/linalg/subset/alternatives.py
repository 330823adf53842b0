"""The best stand-ins for each pick of a finished choice, with the error after each such swap."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcur.linalg.matrices import Array, Indices
from dcur.linalg.subset.feasible import Feasible
from dcur.linalg.subset.residuals import UNUSABLE
from dcur.linalg.subset.subspace import Subspace, independent

NO_STAND_IN = -1
# The stand-ins that are kept: enough to show a region, and few beside the factors.
_MOST_IN_ALL = 8192
_MOST_EACH = 256
_LEAST_EACH = 16
_LEAST_OWN_ENERGY = 1e-26  # of a unit column; a smaller part in some direction is rounding

Figures = dict[str, Array]


class StandIns(NamedTuple):
    """Up to s stand-ins for each of k picks, the best first."""

    ids: Indices  # (k, s); a row with fewer ends in `NO_STAND_IN`
    figures: Figures  # each (k, s), and NaN where there is no stand-in


@dataclass(frozen=True)
class Swaps:
    """The n candidates of a search, of which any might replace one of its k picks.

    ``rate`` takes the picks' positions among the candidates, and returns errors of shape (k, n) by
    name. Entry (i, j) is that with candidate j in place of pick i, or NaN. The last of these errors
    is the one that the picks were chosen for.
    """

    ids: Indices  # (n,)
    feasible: Feasible
    rate: Callable[[Indices], Figures]

    def best(self, picks: Indices) -> StandIns:
        """Return the best stand-ins that the constraints permit for these of the ``ids``."""
        ascending = np.argsort(self.ids)
        chosen = ascending[np.searchsorted(self.ids, picks, sorter=ascending)]
        figures = self.rate(chosen)
        *_, aim = figures.values()
        aim = np.where(self.feasible.exchanges(chosen, chosen), aim, np.nan)
        each = np.clip(_MOST_IN_ALL // len(picks), _LEAST_EACH, _MOST_EACH)
        best = np.argsort(aim, axis=1, kind="stable")[:, :each]
        rows = np.arange(len(picks))[:, None]
        figures = {name: values[rows, best] for name, values in figures.items()}
        if self.feasible.cost is not None:
            figures["cost"] = self.feasible.cost[best]
        exists = ~np.isnan(aim[rows, best])
        return StandIns(
            np.where(exists, self.ids[best], NO_STAND_IN),
            {name: np.where(exists, values, np.nan) for name, values in figures.items()},
        )


def swap_losses(subspace: Subspace, chosen: Indices) -> Array:
    """Return as entry (i, j) the loss if candidate j replaced ``chosen[i]``.

    It is NaN where the search would refuse j as a near copy of the other picks.
    """
    active = independent(subspace.candidates, chosen.tolist())
    subspace.refactorize(active)
    # A pick within the span of the others is not missed, so a swap for it is only an addition.
    gains = np.tile(subspace.gains().clip(0), (len(chosen), 1))
    if active:
        is_active = np.isin(chosen, active)
        is_missed = ~_is_spanned_again(subspace, chosen[~is_active])
        gains[np.flatnonzero(is_active)[is_missed]] = subspace.swap_gains()[is_missed]
    return np.where(gains == UNUSABLE, np.nan, subspace.loss - gains).clip(0)


def _is_spanned_again(subspace: Subspace, redundant: Indices) -> Array:
    """Flag the chosen columns whose own direction one of the ``redundant`` ones brings too."""
    count = len(subspace.chosen)
    if not redundant.size:
        return np.zeros(count, bool)
    picks = subspace.among(np.append(subspace.chosen, redundant))
    picks.near_copy = 0
    picks.refactorize(range(count))
    picks.energy_floor = picks.energy_floor.clip(_LEAST_OWN_ENERGY)
    return (picks.swap_gains()[:, count:] != UNUSABLE).any(axis=1)
