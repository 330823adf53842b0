"""Picks past the numerical rank, where the loss no longer tells one column from another.

Let the picks X_S span r dimensions, and let G = X_S·X_Sᴴ within that span. Their *volume* is
√det G, and a further column x multiplies it by √(1 + ℓ), where ℓ = xᴴG⁻¹x is its *leverage* with
respect to the picks. To add the column of most leverage, again and again, is the greedy rule for a
D-optimal design. Unlike the loss, it depends on the columns' norms.
"""

import numpy as np

from dcur.linalg.factor import exact_directions
from dcur.linalg.matrices import Array, adjoint, first_best, row_energies, squared
from dcur.linalg.subset.feasible import Feasible, Picks
from dcur.progress_bars import searching

# Whitening magnifies rounding by the inverse of this share of the largest singular value.
_RESOLVED = 1e-12


def _whitened(columns: Array, picks: Picks, rounding: float) -> Array:
    """Return the ``columns``, (m, n), in a basis of the picks' span in which G = I, as (r, n).

    The energy of each is then its leverage. Directions under the relative ``rounding`` are cut.
    """
    picked = columns[:, list(picks)]
    if not picked.any():
        return columns[:0]
    directions = exact_directions(adjoint(picked)).resolved(max(_RESOLVED, rounding))
    return adjoint(directions.vectors / directions.values) @ columns


def leverages(columns: Array, picks: Picks, rounding: float = 0.0) -> Array:
    """Return the leverage of each of the ``columns``, (m, n), with respect to the picks."""
    return row_energies(_whitened(columns, picks, rounding).T)


def filled_by_volume(
    columns: Array, picks: Picks, count: int, feasible: Feasible, rounding: float = 0.0
) -> list[int]:
    """Return ``picks``, followed by the feasible columns of most gain in volume, up to ``count``.

    Each addition costs one product with the whitened columns, O(r·n).
    """
    picks = list(picks)
    if len(picks) >= count:
        return picks
    coordinates = _whitened(columns, picks, rounding)
    scores = row_energies(coordinates.T)
    inverse = np.eye(len(coordinates), dtype=coordinates.dtype)  # a factor F with G⁻¹ = F·Fᴴ
    feasible = feasible.after(picks)
    with searching("adding picks by volume", count) as report:
        while len(picks) < count and (may_join := feasible.additions([])).any():
            report(len(picks))
            best = first_best(np.where(may_join, scores, -np.inf))
            picks.append(best)
            feasible = feasible.after([best])
            # The Sherman-Morrison formula, applied to the factor so that G⁻¹ stays definite.
            added = adjoint(inverse) @ coordinates[:, best]
            growth = 1 + squared(added).sum()
            solved = inverse @ added
            scores -= squared(solved.conj() @ coordinates) / growth
            inverse -= np.outer(solved / (growth + np.sqrt(growth)), added.conj())
    return picks
