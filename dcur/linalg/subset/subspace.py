"""The span of some chosen columns, and what it leaves of thousands of candidates and a target.

The notation is that of `dcur.linalg.subset`: X is (m, n), Y is (m, p), and k columns are chosen.
"""

import numpy as np
import scipy.linalg

from dcur.linalg.cores import CUTOFF
from dcur.linalg.factor import (
    CHOLESKY_QR_COLUMNS,
    exact_directions,
    gram_root,
    safe_cholesky,
    triangular_inverse,
)
from dcur.linalg.matrices import (
    Array,
    Indices,
    adjoint,
    double,
    energy,
    row_energies,
    safe_row_norms,
    squared,
    tiles,
)
from dcur.linalg.rounding import rounding as rounding_of
from dcur.linalg.subset.feasible import Picks
from dcur.linalg.subset.residuals import ROUNDING, Residuals
from dcur.linalg.subset.tableau import Tableau

# A difference of energies near 1 keeps ten digits down to this. Below it, residuals are formed.
_CLEAR_DIFFERENCE = 1e-5
# If each |R[i, i]|² of unit columns is above this, they are independent, with no need to pivot.
_CLEARLY_INDEPENDENT = 1e-20
# If each |R[i, i]| of unit columns is above this, Q serves as their basis, with no need of an SVD.
_WELL_CONDITIONED = 1e-6
# Updates subtract from a residual energy, and resolve it down to this share of its first value.
_UPDATE_RESOLUTION = 1e-10
DOUBLE_ROUNDING = rounding_of(np.dtype(float))
# A fit magnifies the data's rounding: this much on the whole, and this much in the worst column.
_TARGET_ROUNDINGS = 2
_COLUMN_ROUNDINGS = 32
_OVERLAP_TILE_ROWS = 32  # few, so that a tile is still in the cache when its energies are summed


def column_norms(matrix: Array) -> Array:
    """Return the norm of each column, in double precision."""
    return safe_row_norms(matrix.astype(double(matrix.dtype), copy=False).T)


def unit_columns(matrix: Array) -> Array:
    """Return the columns scaled to norm 1, in double precision. Columns of zeros stay so."""
    matrix = matrix.astype(double(matrix.dtype), copy=False)
    norms = column_norms(matrix)
    return matrix / np.where(norms > 0, norms, 1)


def orthonormal(columns: Array) -> tuple[Array, Array]:
    """Return the thin QR factors, by the quicker Cholesky QR where that is safe and pays."""
    height, count = columns.shape
    if CHOLESKY_QR_COLUMNS < count <= height and (upper := safe_cholesky(columns)) is not None:
        return columns @ triangular_inverse(upper), upper
    return np.linalg.qr(columns)


def basis_of(units: Array) -> Array:
    """Return an orthonormal basis, (m, rank), for columns of norm 1 or 0 that may be dependent."""
    height, count = units.shape
    if CHOLESKY_QR_COLUMNS < count <= height:
        basis, upper = orthonormal(units)
        if abs(upper.diagonal()).min() > _WELL_CONDITIONED:
            return basis
    if not units.any():
        return units
    return exact_directions(adjoint(units)).resolved(CUTOFF).vectors


def independent(candidates: Array, first: Picks, others: Picks = ()) -> list[int]:
    """Return as many of these columns as are independent, with preference for the ``first``.

    Each of the two groups is thinned by pivoted QR, and keeps its order.
    """
    every = [*first, *(column for column in others if column not in first)]
    _, upper = orthonormal(candidates[:, every])
    if _has_full_rank(upper):
        return every
    found: list[int] = []
    for group in (every[: len(first)], every[len(first) :]):
        if not group:
            continue
        basis, _ = np.linalg.qr(candidates[:, found])
        residuals = _orthogonalized(candidates[:, group], basis)
        upper, pivots = scipy.linalg.qr(residuals, mode="r", pivoting=True)
        rank = np.count_nonzero(squared(upper.diagonal()) > ROUNDING)
        found += [group[i] for i in np.sort(pivots[:rank])]
    return found[: len(candidates)]


def _has_full_rank(upper: Array) -> bool:
    """Return whether the unit columns that have this factor R are clearly independent."""
    is_square = upper.shape[0] == upper.shape[1]
    return is_square and bool((squared(upper.diagonal()) > _CLEARLY_INDEPENDENT).all())


def _orthogonalized(vectors: Array, basis: Array) -> Array:
    """Return (I − QQᴴ)·vectors. A second projection removes what rounding left of the first."""
    for _ in range(2):
        vectors = vectors - basis @ (adjoint(basis) @ vectors)
    return vectors


def _scaled(target: Array, weight: float) -> Array:
    """Return the target with energy ``weight``, even if its own energy would overflow."""
    peak = np.abs(target).max(initial=0)
    if peak == 0:
        return target
    target = target / peak
    target *= np.sqrt(weight / energy(target))
    return target


class Subspace(Residuals):
    """A subset problem, with a QR factorisation of the columns that are chosen at present.

    The ``candidates`` X must have norm 1 or 0. The ``target`` Y is scaled so that its energy is
    ``weight``. ``products`` is YᴴX after that scaling, where the caller knows it already.
    ``norms``, (n,), are those that the candidates had in the data. They count only past the rank.
    ``rounding``, the relative error of the data's values, tells where that is.

    A choice is set by `refactorize`, and grown by `extend`. Only between the two is the object
    *fresh*, as `swap_gains`, `swap_tableau` and `magnification` need it to be.

    While ``noise`` is set to ν, of shape (n,), each candidate has an independent error of norm ν_j.
    That is the problem for X stacked on diag(ν), and Y on zeros, whose loss is the least
    ‖Y − X_S·W‖_F² + ‖diag(ν_S)·W‖_F². Only the k added rows of the chosen are written out.
    """

    def __init__(
        self,
        candidates: Array,
        target: Array,
        weight: float = 1.0,
        products: Array | None = None,
        norms: Array | None = None,
        rounding: float = DOUBLE_ROUNDING,
    ) -> None:
        self.candidates = candidates
        self.norms = np.ones(candidates.shape[1]) if norms is None else norms
        self.rounding = rounding
        self.weight = weight
        self.target = _scaled(target, weight).astype(np.result_type(target, candidates), copy=False)
        self.energies = row_energies(candidates.T)
        self.products = adjoint(self.target) @ candidates if products is None else products
        self.noise: Array | None = None

    @staticmethod
    def of_gram(gram: Array) -> "Subspace":
        """Return the problem in which the columns with this Gram matrix are their own target."""
        gram = gram / (gram.trace().real or 1)
        root = gram_root(gram)
        norms = np.sqrt(gram.diagonal().real)
        norms = np.where(norms > 0, norms, 1)
        return Subspace(root / norms, root, products=gram / norms, norms=norms)

    @staticmethod
    def of_columns(columns: Array, target: Array, rounding: float = DOUBLE_ROUNDING) -> "Subspace":
        """Return the problem for candidate ``columns``, (m, n), of any norms."""
        return Subspace(
            unit_columns(columns), target, norms=column_norms(columns), rounding=rounding
        )

    @property
    def columns(self) -> Array:
        """The candidates with their own norms, up to a common factor, (m, n)."""
        return self.candidates * (self.norms / (self.norms.max(initial=0) or 1))

    def has_reached_rank(self, may_join: Array) -> bool:
        """Return whether only rounding is left of the target, and of the candidates in the mask."""
        if self.loss > (_TARGET_ROUNDINGS * self.rounding) ** 2:
            return False
        return self.residual_energies[may_join].max() <= (_COLUMN_ROUNDINGS * self.rounding) ** 2

    def among(self, columns: Indices) -> "Subspace":
        """Return the problem with only these candidates, renumbered in that order."""
        smaller = Subspace(self.candidates[:, columns], self.target, self.weight)
        smaller.norms = self.norms[columns]
        smaller.near_copy = self.near_copy
        smaller.noise = None if self.noise is None else self.noise[columns]
        return smaller

    def loss_of(self, columns: Picks) -> float:
        """Return the loss of any choice, without noise. The present choice stays as it is."""
        basis, _ = orthonormal(self.candidates[:, independent(self.candidates, columns)])
        return energy(self.target - basis @ (adjoint(basis) @ self.target))

    def losses_along(self, order: Indices) -> Array:
        """Return the loss of ``order[:1]``, of ``order[:2]``, and so on to the whole list.

        Gains are added to the last loss, from the end, so that small losses keep their digits.
        """
        basis, upper = orthonormal(self.candidates[:, order])
        if _has_full_rank(upper):
            coordinates = adjoint(basis) @ self.target
            gains = row_energies(coordinates)
        else:
            basis, gains = self._gram_schmidt(order)
            coordinates = adjoint(basis) @ self.target
        later_gains = np.cumsum(gains[:0:-1])[::-1]
        return energy(self.target - basis @ coordinates) + np.append(later_gains, 0)

    def _gram_schmidt(self, order: Indices) -> tuple[Array, Array]:
        """Return a basis for these columns, and the gain of each: 0 for a dependent one."""
        basis: Array = np.zeros((len(self.candidates), 0), self.target.dtype)
        gains = np.zeros(len(order))
        for position, column in enumerate(self.candidates.T[order]):
            residual = _orthogonalized(column, basis)
            residual_energy = energy(residual)
            if residual_energy > ROUNDING:
                basis = np.column_stack([basis, residual / np.sqrt(residual_energy)])
                gains[position] = energy(basis[:, -1].conj() @ self.target)
        return basis, gains

    def refactorize(self, chosen: Picks) -> None:
        """Compute everything for these independent columns from scratch, free of old rounding."""
        self.chosen = list(chosen)
        columns = self.candidates[:, self.chosen]
        if self.noise is not None:
            columns = np.concatenate([columns, np.diag(self.noise[self.chosen])])
        self._basis, self._upper = orthonormal(columns)  # Q and R
        self._candidate_coordinates = self._coordinates(self.candidates)  # QᴴX, (k, n)
        self._target_coordinates = self._coordinates(self.target)  # QᴴY, (k, p)
        self.loss, self._overlaps = self._target_residual()  # Y′ᴴX′, (p, n)
        self.peak_loss = self.loss
        self.overlap_energies = row_energies(self._overlaps.T)
        self.residual_energies = self._candidate_residual_energies()
        self.energy_floor = np.maximum(_UPDATE_RESOLUTION * self.residual_energies, ROUNDING)
        self.is_fresh = True

    def _target_residual(self) -> tuple[float, Array]:
        """Return ‖Y′‖_F² and Y′ᴴX′: as differences if that keeps enough digits, or else from Y′."""
        loss = energy(self.target) - energy(self._target_coordinates)
        if loss > _CLEAR_DIFFERENCE:
            inside = adjoint(self._target_coordinates) @ self._candidate_coordinates
            return loss, self.products - inside
        residual = self._residual(self._residual(self.target))
        return energy(residual), adjoint(residual[: len(self.candidates)]) @ self.candidates

    def _candidate_residual_energies(self) -> Array:
        """Return each ‖x′_j‖²: as a difference if that keeps enough digits, or else from x′_j."""
        energies = self.energies - row_energies(self._candidate_coordinates.T)
        is_unclear = energies < _CLEAR_DIFFERENCE
        is_unclear[self.chosen] = False
        unclear = np.flatnonzero(is_unclear)
        energies[unclear] = row_energies(self._residual(self.candidates[:, unclear]).T)
        if self.noise is not None:
            energies += self.noise**2
        energies[self.chosen] = 0
        return energies

    def extend(self, columns: list[int]) -> None:
        """Add some columns by an update of O(n·(m + p)) for each. There must be no noise."""
        # A second projection keeps the basis orthogonal.
        added, _ = np.linalg.qr(self._residual(self._residual(self.candidates[:, columns])))
        candidate_parts = adjoint(added) @ self.candidates
        target_parts = adjoint(added) @ self.target
        self.chosen += columns
        self._basis = np.hstack([self._basis, added])
        self.overlap_energies = np.zeros(len(self.energies))
        for rows in tiles(self._overlaps.shape, _OVERLAP_TILE_ROWS):
            self._overlaps[rows] -= adjoint(target_parts[:, rows]) @ candidate_parts
            self.overlap_energies += row_energies(self._overlaps[rows].T)
        self.residual_energies -= row_energies(candidate_parts.T)
        self.loss -= energy(target_parts)
        self.is_fresh = False

    def swap_gains(self) -> Array:
        """Return as entry (i, j) the gain if candidate j replaced ``chosen[i]``."""
        # In the basis Q, row i of R⁻¹ is the direction that only column i brings.
        freed = triangular_inverse(self._upper)
        freed /= np.sqrt(row_energies(freed))[:, None]
        candidate_parts = freed @ self._candidate_coordinates
        target_parts = freed @ self._target_coordinates
        return self._swap_gains(candidate_parts, target_parts, target_parts @ self._overlaps)

    def magnification(self, noise: Array) -> float:
        """Return ‖diag(noise[S])·X_S⁺‖_F, the growth of that noise in a fit."""
        return float(np.sqrt(energy(noise[self.chosen, None] * triangular_inverse(self._upper))))

    def addition_tableau(self, alternatives: Indices) -> Tableau:
        """Return a tableau of the alternatives alone, in which they can join the chosen."""
        table = self._residual_products(alternatives)
        return Tableau(table, 0, self.loss, self.energy_floor[alternatives], self.near_copy)

    def swap_tableau(self, alternatives: Indices) -> Tableau:
        """Return a tableau of the chosen columns, then the alternatives."""
        inverse = triangular_inverse(self._upper)
        coefficients = inverse @ self._candidate_coordinates[:, alternatives]
        top = np.hstack(
            [-inverse @ adjoint(inverse), coefficients, inverse @ self._target_coordinates]
        )
        bottom = np.hstack([adjoint(coefficients), self._residual_products(alternatives)])
        floor = np.append(np.full(len(top), ROUNDING), self.energy_floor[alternatives])
        return Tableau(np.vstack([top, bottom]), len(top), self.loss, floor, self.near_copy)

    def _residual_products(self, alternatives: Indices) -> Array:
        """Return T′ᴴT′ and T′ᴴY′ side by side, (t, t + p), for t alternatives T."""
        residuals = self._residual(self.candidates[:, alternatives])
        gram = adjoint(residuals) @ residuals
        if self.noise is not None:
            gram += np.diag(self.noise[alternatives] ** 2)
        return np.hstack([gram, adjoint(self._overlaps[:, alternatives])])

    def _coordinates(self, vectors: Array) -> Array:
        """Return QᴴV. Where V lacks the rows that noise adds to Q, they count as zero."""
        return adjoint(self._basis[: len(vectors)]) @ vectors

    def _residual(self, vectors: Array) -> Array:
        """Return V − QQᴴV, which has all the rows of Q."""
        residual = self._basis @ -self._coordinates(vectors)
        residual[: len(vectors)] += vectors
        return residual
