"""A skeleton that grows pivot by pivot, and the rules that choose its rows and columns.

With W = A[I, J], the skeleton is C·W⁻¹·R. A *line* is a row or a column. The rows keep their
interpolation coefficients (C·W⁻¹)ᵀ, and the columns W⁻¹·R: for k pivots and n lines, an array of
shape (k, n). It does not depend on the scale of A, and a new pivot changes it by rank one.

Greedy-CUR is the method of Caiafa and Cichocki (2009).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dcur.linalg.factor import gram, thin_qr
from dcur.linalg.matrices import Array, Indices, first_best, row_energies, squared

DOMINANCE = 1.02  # maxvol ends once no coefficient is larger
_LEAST_PIVOT = 1e-8  # of the largest residual: a smaller pivot would magnify rounding
_MOST_SWAPS_EACH = 100  # each swap raises the volume, so only rounding could use up so many


@dataclass
class Interpolant:
    """The rows or the columns: the k chosen, and all n as combinations of those, (k, n)."""

    chosen: list[int]
    coefficients: Array

    def residual(self, line: Array) -> Array:
        """Return the error, (n,), of interpolating n values from those at the chosen positions."""
        residual = line - line[self.chosen] @ self.coefficients
        residual[self.chosen] = 0
        return residual

    def add(self, position: int, residual: Array) -> None:
        """Choose one more position, as the pivot of a step of elimination on this residual."""
        new = residual / residual[position]
        grown = np.empty((len(self.chosen) + 1, len(new)), np.result_type(new, self.coefficients))
        np.multiply(-self.coefficients[:, position, None], new, out=grown[:-1])
        grown[:-1] += self.coefficients
        grown[-1] = new
        self.chosen = [*self.chosen, position]
        self.coefficients = grown


Pivot = Callable[[Array, Array], Array]  # coefficients, a new residual → a score for each pivot
LineScore = Callable[[Array], Array]  # coefficients → a score for each line as one more


def by_size(coefficients: Array, residual: Array) -> Array:
    """Score each pivot by the size of its residual, as partial pivoting does."""
    return np.abs(residual)


def by_least_norm(coefficients: Array, residual: Array) -> Array:
    """Score each pivot by how far it lowers ‖C·W⁻¹‖_F², as Greedy-CUR does for a square W."""
    residual = residual / np.abs(residual).max()
    usable = np.abs(residual) > _LEAST_PIVOT
    pivots = np.where(usable, residual, 1)
    overlaps = (coefficients @ residual.conj()).conj() @ coefficients
    growth = squared(residual).sum() * (1 + row_energies(coefficients.T)) / squared(pivots)
    return np.where(usable, 2 * (overlaps / pivots).real - growth, -np.inf)


def by_volume(coefficients: Array) -> Array:
    """Score each line by ‖b‖², for its coefficients b. It multiplies W's volume by √(1 + ‖b‖²)."""
    return row_energies(coefficients.T)


def by_norm_removed(coefficients: Array) -> Array:
    """Score each line by how far it lowers ‖C·W⁺‖_F²: Greedy-CUR's rule where W becomes oblong."""
    weighted = gram(coefficients.T).conj() @ coefficients
    return np.einsum("ij,ij->j", coefficients.conj(), weighted).real / (1 + by_volume(coefficients))


def best_of(scores: Array, allowed: Array) -> int:
    """Return the position of the largest score among those that the mask allows."""
    return first_best(np.where(allowed, scores, -np.inf))


def extend(side: Interpolant, count: int, allowed: Array, score: LineScore) -> Indices:
    """Return the chosen lines, then the best allowed ones in turn, up to ``count`` in all."""
    chosen = list(side.chosen)
    coefficients = side.coefficients
    allowed = allowed.copy()
    while len(chosen) < count:
        allowed[chosen] = False
        chosen.append(best_of(score(coefficients), allowed))
        # With the new line b, C·W⁺ has the row norms and Gram matrix of B·(I + bᴴb)^(−1/2).
        line = coefficients[:, chosen[-1]]
        root = np.sqrt(1 + squared(line).sum())
        coefficients = coefficients - np.outer(line / (root + root**2), line.conj() @ coefficients)
    return np.array(chosen, np.intp)


def interpolating(lines: Array, chosen: list[int]) -> Interpolant:
    """Return the side that gives k independent ``lines``, (k, n), from the entries ``chosen``."""
    basis, _ = thin_qr((lines / np.abs(lines).max(axis=1, keepdims=True)).T)
    return Interpolant(list(chosen), np.linalg.solve(basis[chosen].T, basis.T))


def maxvol(side: Interpolant) -> bool:
    """Swap lines in until no coefficient exceeds `DOMINANCE`, and return whether any was swapped.

    Each swap multiplies |det W| by the size of the coefficient that it pivots on.
    """
    coefficients = side.coefficients
    swapped = False
    for _ in range(_MOST_SWAPS_EACH * len(side.chosen)):
        place, position = divmod(first_best(np.abs(coefficients).ravel()), coefficients.shape[1])
        pivot = coefficients[place, position]
        if abs(pivot) <= DOMINANCE:
            break
        change = coefficients[:, position].copy()
        change[place] -= 1
        coefficients -= np.outer(change, coefficients[place] / pivot)
        side.chosen[place] = position
        swapped = True
    return swapped
