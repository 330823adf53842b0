"""The span of some chosen columns, and what it leaves of thousands of candidates and a target."""

import numpy as np
import scipy.linalg

from dcur.linalg.cores import CUTOFF
from dcur.linalg.factor import exact_directions, gram_root, safe_cholesky, triangular_inverse
from dcur.linalg.matrices import Array, Indices, adjoint, energy, row_energies, squared, tiles
from dcur.linalg.subset.feasible import Picks
from dcur.linalg.subset.tableau import ROUNDING, Residuals, Tableau

_CLEAR = 1e-5  # a difference from an energy of 1 that keeps ten digits


def orthonormal(columns: Array) -> tuple[Array, Array]:
    """Q and R. Where that is safe by Cholesky QR, which runs at the speed of matrix products."""
    if 64 < columns.shape[1] <= len(columns) and (upper := safe_cholesky(columns)) is not None:
        return columns @ triangular_inverse(upper), upper
    return np.linalg.qr(columns)


def basis_of(units: Array) -> Array:
    """An orthonormal basis for columns of norm 1 or 0."""
    if 64 < units.shape[1] <= len(units):
        basis, upper = orthonormal(units)
        if abs(upper.diagonal()).min() > 1e-6:
            return basis
    return exact_directions(adjoint(units)).resolved(CUTOFF).vectors if units.any() else units


def independent(candidates: Array, first: Picks, others: Picks = ()) -> list[int]:
    """As many of these columns as are independent, with preference for the ``first``."""
    every = [*first, *(column for column in others if column not in first)]
    upper = orthonormal(candidates[:, every])[1]
    if len(upper) == len(every) and (squared(upper.diagonal()) > 1e-20).all():
        return every
    found: list[int] = []
    for group in (every[: len(first)], every[len(first) :]):
        if group:
            basis, columns = np.linalg.qr(candidates[:, found])[0], candidates[:, group]
            for _ in range(2):
                columns = columns - basis @ (adjoint(basis) @ columns)
            upper, order = scipy.linalg.qr(columns, mode="r", pivoting=True)
            rank = np.count_nonzero(squared(upper.diagonal()) > ROUNDING)
            found += [group[i] for i in np.sort(order[:rank])]
    return found[: len(candidates)]


def _scaled(target: Array, weight: float) -> Array:
    peak = np.abs(target).max(initial=0)
    if peak == 0:
        return target
    target = target / peak
    target *= np.sqrt(weight / energy(target))
    return target


class Subspace(Residuals):
    """Candidates have norm 1 or 0. The target is scaled so that its energy is ``weight``.

    ``noise`` gives each candidate an independent error of that norm: a coordinate of its own, which
    is written out only for the chosen.
    """

    def __init__(
        self, candidates: Array, target: Array, weight: float = 1.0, products: Array | None = None
    ) -> None:
        self.candidates, self.weight = candidates, weight
        self.target = _scaled(target, weight).astype(np.result_type(target, candidates), copy=False)
        self.energies = row_energies(candidates.T)
        self.products = adjoint(self.target) @ candidates if products is None else products
        self.noise: Array | None = None

    @staticmethod
    def of_gram(gram: Array) -> "Subspace":
        """For some columns with this Gram matrix, as candidates and as their own target."""
        gram = gram / (gram.trace().real or 1)
        root, norms = gram_root(gram), np.sqrt(gram.diagonal().real)
        norms = np.where(norms > 0, norms, 1)
        return Subspace(root / norms, root, products=gram / norms)

    def among(self, field: Indices) -> "Subspace":
        span = Subspace(self.candidates[:, field], self.target, self.weight)
        span.noise = None if self.noise is None else self.noise[field]
        return span

    def loss_of(self, columns: Picks) -> float:
        """The loss of any choice, without noise. The span itself stays as it is."""
        basis = orthonormal(self.candidates[:, independent(self.candidates, columns)])[0]
        return energy(self.target - basis @ (adjoint(basis) @ self.target))

    def losses_along(self, order: Indices) -> Array:
        """The loss of each beginning of this list of columns."""
        basis, upper = orthonormal(self.candidates[:, order])
        if len(upper) == len(order) and (squared(upper.diagonal()) > 1e-20).all():
            held = adjoint(basis) @ self.target
            falls = np.cumsum(row_energies(held)[:0:-1])[::-1]
            return energy(self.target - basis @ held) + np.append(falls, 0)
        basis, gains = np.zeros((len(self.candidates), 0), self.target.dtype), []
        for column in self.candidates.T[order]:
            outside = column - basis @ (adjoint(basis) @ column)
            outside -= basis @ (adjoint(basis) @ outside)
            if (length := energy(outside)) > ROUNDING:
                basis = np.column_stack([basis, outside / np.sqrt(length)])
            gains.append(energy(basis[:, -1].conj() @ self.target) if length > ROUNDING else 0.0)
        last = energy(self.target - basis @ (adjoint(basis) @ self.target))
        return last + np.append(np.cumsum(gains[:0:-1])[::-1], 0)

    def magnification(self, noise: Array) -> float:
        """Just after `settle`: how much such noise in the chosen columns can grow in a solution."""
        return float(np.sqrt(energy(noise[self.chosen, None] * triangular_inverse(self.upper))))

    def settle(self, chosen: Picks) -> None:
        """Compute everything for this choice from scratch, which sheds the updates' rounding."""
        self.chosen, height = list(chosen), len(self.candidates)
        columns = self.candidates[:, self.chosen]
        if self.noise is not None:
            columns = np.concatenate([columns, np.diag(self.noise[self.chosen])])
        self.basis, self.upper = orthonormal(columns)
        self.along, self.held = self._inside(self.candidates), self._inside(self.target)
        self.loss = energy(self.target) - energy(self.held)
        if self.loss > _CLEAR:
            self.overlaps = self.products - adjoint(self.held) @ self.along
        else:
            missed = self._outside(self._outside(self.target))
            self.loss, self.overlaps = energy(missed), adjoint(missed[:height]) @ self.candidates
        self.lengths = self.energies - row_energies(self.along.T)
        self.lengths[self.chosen] = np.inf
        unclear = np.flatnonzero(self.lengths < _CLEAR)
        self.lengths[unclear] = row_energies(self._outside(self.candidates[:, unclear]).T)
        if self.noise is not None:
            self.lengths += self.noise**2
        self.lengths[self.chosen] = 0
        self.pulls, self.peak_loss = row_energies(self.overlaps.T), self.loss
        self.floor = np.maximum(1e-10 * self.lengths, ROUNDING)
        self.is_fresh = True

    def extend(self, columns: Picks) -> None:
        """Add some columns, where there is no noise."""
        # Twice, to keep the basis orthogonal.
        added = np.linalg.qr(self._outside(self._outside(self.candidates[:, columns])))[0]
        along, held = adjoint(added) @ self.candidates, adjoint(added) @ self.target
        self.chosen += columns
        self.basis = np.hstack([self.basis, added])
        self.pulls = np.zeros(len(self.energies))
        for rows in tiles(self.overlaps.shape, 32):
            self.overlaps[rows] -= adjoint(held[:, rows]) @ along
            self.pulls += row_energies(self.overlaps[rows].T)
        self.lengths -= row_energies(along.T)
        self.loss -= energy(held)
        self.is_fresh = False

    def swap_gains(self) -> Array:
        """Just after `settle`: the fall in the loss if candidate j took the i-th chosen's place."""
        # Row i gives the direction that only the i-th chosen column brings.
        freed = triangular_inverse(self.upper)
        freed /= np.sqrt(row_energies(freed))[:, None]
        held = freed @ self.held
        return self._swap_gains(freed @ self.along, held, held @ self.overlaps)

    def additions(self, rivals: Indices) -> Tableau:
        """A tableau in which these can be added, and the chosen stay."""
        return Tableau(self._left_of(rivals), 0, self.loss, self.floor[rivals])

    def contest(self, rivals: Indices) -> Tableau:
        """Just after `settle`: a tableau of the chosen, followed by these."""
        inverse = triangular_inverse(self.upper)
        weights = inverse @ self.along[:, rivals]
        top = np.hstack([-inverse @ adjoint(inverse), weights, inverse @ self.held])
        table = np.vstack([top, np.hstack([adjoint(weights), self._left_of(rivals)])])
        floor = np.append(np.full(len(top), ROUNDING), self.floor[rivals])
        return Tableau(table, len(top), self.loss, floor)

    def _left_of(self, rivals: Indices) -> Array:
        outside = self._outside(self.candidates[:, rivals])
        gram = adjoint(outside) @ outside
        if self.noise is not None:
            gram += np.diag(self.noise[rivals] ** 2)
        return np.hstack([gram, adjoint(self.overlaps[:, rivals])])

    def _inside(self, vectors: Array) -> Array:
        return adjoint(self.basis[: len(vectors)]) @ vectors

    def _outside(self, vectors: Array) -> Array:
        outside = self.basis @ -self._inside(vectors)
        outside[: len(vectors)] += vectors
        return outside
