"""Variational Bayesian PCA: a low-rank model whose ridge penalties are estimated from the data.

An observed entry is a_ij = f_iᵀ w_j + e_ij, where f_i and w_j are rows of the factors F and W, and
the noise e_ij has variance σ². All rows of a factor share a Gaussian prior with mean μ and
precision P, which are estimated from those rows. So a row with few observations leans on the rest.

Given W, the posterior of f_i is Gaussian, and comes from a ridge regression. With sums over the
columns j that row i observes, and column weights v_j,

    G_i = Σ v_j E[conj(w_j) w_jᵀ]        b_i = Σ v_j E[conj(w_j)] a_ij
    E[f_i] = μ + (G_i + σ²P)⁻¹ (b_i − G_i μ)        Cov[f_i] = σ² (G_i + σ²P)⁻¹

The same holds for w_j given F. `als` alternates between the two.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy.sparse as sp

from dcur.linalg.corrected import Sparse
from dcur.linalg.matrices import Array, Indices, Matrix, double, is_scipy, slices, squared, tiles
from dcur.models.completion import outliers

# The least noise variance, over the data's mean square. It keeps σ²P positive on exact data.
NOISE_FLOOR = 1e-30

_SPARSE_BELOW = 0.1  # with a smaller share observed, sparse products skip most of the work
_TILE_ENTRIES = 2**18  # numbers in one array of a tile: near the cache, yet worth packing W for
_LEAST_TILE_ROWS = 64  # so that a tile is still worth a call to BLAS
_MATRICES_HELD = 12  # about as many k × k matrices are alive for each row of a factor

# These floors on a prior variance keep a direction in which all rows agree from freezing.
_RELATIVE_VARIANCE_FLOOR = 1e-12
_ABSOLUTE_VARIANCE_FLOOR = 1e-280
_JITTER = 1e-14  # added to a unit diagonal, so that rounding cannot make the matrix singular


def outer_products(rows: Array) -> Array:
    """Return conj(x) xᵀ, flattened, for each row x: shape (m, k²) from (m, k)."""
    count, k = rows.shape
    return (rows.conj()[:, :, None] * rows[:, None, :]).reshape(count, k**2)


@cache
def _triangle_positions(k: int) -> tuple[Indices, Indices, Indices]:
    """Return the rows and columns of an upper triangle, and the place in it of all k² entries."""
    rows, columns = np.triu_indices(k)
    places = np.zeros((k, k), np.intp)
    places[rows, columns] = np.arange(len(rows))
    return rows, columns, np.maximum(places, places.T).ravel()


def upper_triangles(matrices: Array) -> Array:
    """Return the entries on and above the diagonal of flattened k × k matrices: (m, k(k + 1) / 2).

    Sums of Hermitian matrices need only those, which halves the work. Both triangles are averaged,
    since either one of a computed inverse may by itself be indefinite.
    """
    k = math.isqrt(matrices.shape[1])
    rows, columns, _ = _triangle_positions(k)
    triangles = matrices.take(rows * k + columns, axis=1)
    triangles += matrices.take(columns * k + rows, axis=1).conj()
    triangles *= 0.5
    return triangles


def from_upper_triangles(triangles: Array) -> Array:
    """Return the flattened Hermitian matrices, (m, k²), that have these `upper_triangles`."""
    k = math.isqrt(2 * triangles.shape[1])
    matrices = triangles.take(_triangle_positions(k)[2], axis=1)
    if np.iscomplexobj(matrices):
        np.conjugate(matrices, out=matrices, where=np.tri(k, k, -1, bool).ravel())
    return matrices


def working_bytes(n_columns: int, k: int) -> int:
    """Estimate the memory of a step at rank k: matrices for each column and for a tile of rows."""
    return _MATRICES_HELD * 8 * (n_columns + _LEAST_TILE_ROWS) * k * k


class ObservedEntries:
    """The observed part of an (m, n) block, in a form that turns sums over it into products.

    ``mask`` is 1 at the observed entries and ``values`` is 0 at the others. Both are sparse if few
    entries are observed. The block has to be finite throughout.
    """

    mask: Array | Sparse
    values: Array | Sparse

    def __init__(self, values: Array, seen: Array) -> None:
        self.count = int(np.count_nonzero(seen))
        dtype = double(values.dtype)
        if self.count < _SPARSE_BELOW * seen.size:
            self.index = np.nonzero(seen)
            self.mask = sp.csr_array((np.ones(self.count), self.index), seen.shape)
            self.values = sp.csr_array((values[self.index].astype(dtype), self.index), seen.shape)
        else:
            self.mask = seen.astype(float)
            # A product is several times faster than np.where on scattered gaps.
            self.values = values.astype(dtype)
            self.values *= self.mask
        self.row_counts = self.mask @ np.ones(seen.shape[1])

    def residual_energies(self, F: Array, W: Array, row_weights: Array) -> Array:
        """Return Σ_i u_i |a_ij − f_iᵀ w_j|² over the observed rows i of each column: shape (n,)."""
        if not is_scipy(self.values):
            energies = np.zeros(len(W))
            for tile in tiles(self.mask.shape):
                mask = self.mask[tile]
                residuals = np.empty_like(mask, np.result_type(F, W, self.values))
                np.matmul(F[tile], W.T, out=residuals)
                residuals *= mask
                residuals -= self.values[tile]
                energies += row_weights[tile] @ squared(residuals)
            return energies
        rows, columns = self.index
        residuals = self.values.data - np.einsum("ij,ij->i", F[rows], W[columns])
        return np.bincount(columns, row_weights[rows] * squared(residuals), len(W))


@dataclass(frozen=True)
class Posterior:
    """Independent Gaussian distributions for the m rows x of a factor."""

    means: Array  # (m, k)
    covariances: Array  # (m, k, k): E[conj(d) dᵀ] for d = x − E[x]

    @staticmethod
    def isotropic(means: Array, variance: float = 0.0) -> "Posterior":
        """Give every row the covariance ``variance``·I, as a view that takes no memory."""
        count, k = means.shape
        return Posterior(means, np.broadcast_to(variance * np.eye(k), (count, k, k)))

    def second_moments(self) -> Array:
        """Return E[conj(x) xᵀ], flattened, for each row: shape (m, k²)."""
        return outer_products(self.means) + self.covariances.reshape(len(self.means), -1)

    def variance_terms(self) -> Array:
        """Return the upper triangles of Cov[x] and conj(x) xᵀ side by side: shape (m, k² + k)."""
        rows, columns, _ = _triangle_positions(self.means.shape[1])
        covariances = upper_triangles(self.covariances.reshape(len(self.means), -1))
        return np.hstack([covariances, self.means.conj()[:, rows] * self.means[:, columns]])

    def pooled(self, weights: Array) -> "FactorMoments":
        """Return the mean and the expected scatter of all rows, under weights of shape (m,)."""
        count = float(weights.sum())
        mean = weights @ self.means / (count or 1)
        between = ((self.means - mean).conj().T * weights) @ (self.means - mean)
        within = np.einsum("i,ist->st", weights, self.covariances)
        return FactorMoments(count, mean, between + within)


@dataclass(frozen=True)
class FactorMoments:
    """Weighted moments of some rows x of a factor. Adding two gives those of their union."""

    count: float  # the sum of the weights
    mean: Array  # (k,)
    scatter: Array  # (k, k): the weighted sum of E[conj(d) dᵀ] for d = x − mean

    def __add__(self, other: "FactorMoments") -> "FactorMoments":
        count = self.count + other.count
        shift = other.mean - self.mean
        share = other.count / (count or 1)
        between = np.outer(shift.conj(), shift) * self.count * share
        scatter = self.scatter + other.scatter + between
        return FactorMoments(count, self.mean + shift * share, scatter)

    def about_zero(self) -> "FactorMoments":
        """Return the moments of the same rows with their mean taken to be zero."""
        scatter = self.scatter + self.count * np.outer(self.mean.conj(), self.mean)
        return FactorMoments(self.count, np.zeros(len(self.mean)), scatter)

    def fit_prior(self) -> "Prior":
        """Return the Gaussian that has this mean and the covariance scatter / count."""
        covariance = self.scatter / (self.count or 1)
        mean_squares = covariance.diagonal().real + np.abs(self.mean) ** 2
        floor = _RELATIVE_VARIANCE_FLOOR * mean_squares + _ABSOLUTE_VARIANCE_FLOOR
        precision, _ = _solve_equilibrated(covariance.conj() + np.diag(floor), self.mean)
        return Prior(self.mean, precision)


@dataclass(frozen=True)
class Prior:
    """The Gaussian that all rows of a factor share before any of their entries is observed.

    The methods take m regressions at once: ``normal`` holds the matrices G, with shape (m, k²),
    ``right_sides`` holds the vectors b, with shape (m, k), and ``noise`` is σ².
    """

    mean: Array  # μ, (k,)
    precision: Array  # P, (k, k)

    def posterior(self, normal: Array, right_sides: Array, noise: float) -> tuple[Posterior, Array]:
        """Return the rows' posterior, and the degrees of freedom of each, tr((G + σ²P)⁻¹ G)."""
        inverse, shifts = _solve_equilibrated(*self._ridge_system(normal, right_sides, noise))
        freedom = np.einsum("ist,its->i", inverse, normal.reshape(inverse.shape)).real
        inverse *= noise
        return Posterior(self.mean + shifts, inverse.conj()), freedom

    def posterior_means(self, normal: Array, right_sides: Array, noise: float | Array) -> Array:
        """Return only the means, which needs no inverse. ``noise`` may have shape (m, 1, 1)."""
        system = self._ridge_system(normal, right_sides, noise)
        _, shifts = _solve_equilibrated(*system, invert=False)
        return self.mean + shifts

    def _ridge_system(
        self, normal: Array, right_sides: Array, noise: float | Array
    ) -> tuple[Array, Array]:
        """Return G + σ²P and b − Gμ, the equations for a row's distance from the prior mean."""
        k = len(self.mean)
        normal = normal.reshape(-1, k, k)
        return normal + noise * self.precision, right_sides - normal @ self.mean


def _solve_equilibrated(
    matrices: Array, right_sides: Array, invert: bool = True
) -> tuple[Array, Array]:
    """Return M⁻¹ and M⁻¹b for positive definite M of shape (..., k, k), and b of shape (..., k).

    The diagonal of M may span many orders of magnitude, so it is scaled to 1 first. M⁻¹b is solved
    for, since a product with M⁻¹ would lose digits where k exceeds the rank of the data. Without
    ``invert``, the first result has no columns.
    """
    scales = np.sqrt(np.einsum("...ii->...i", matrices).real)
    scaled = matrices / scales[..., :, None]
    scaled /= scales[..., None, :]
    np.einsum("...ii->...i", scaled)[...] += _JITTER

    # One solve takes the columns of the identity and b together.
    width = scales.shape[-1] if invert else 0
    stacked = np.zeros((*scales.shape, width + 1), np.result_type(scaled, right_sides))
    stacked[..., range(width), range(width)] = 1 / scales[..., :width]
    stacked[..., -1] = right_sides / scales
    solved = np.linalg.solve(scaled, stacked)
    solved /= scales[..., None]
    return solved[..., :-1], solved[..., -1]


@dataclass(frozen=True)
class FactorModel:
    """A ≈ F·Wᵀ without F: all that it takes to find f_i from the observed entries of any row.

    The methods take m whole rows as ``values``, which are finite, and flags ``seen`` for the
    entries to use. Both have shape (m, n).
    """

    columns: Posterior  # of W, which has a row for each column of A
    prior: Prior  # of a row of F
    noise: float  # σ²
    column_weights: Array  # v, (n,)
    threshold: float | None = None  # if set, a larger residual can mark an outlier

    @property
    def rank(self) -> int:
        return self.columns.means.shape[1]

    @cached_property
    def _weighted_moments(self) -> tuple[Array, Array]:
        """What each column adds to the upper triangle of G, and to b per unit of a_ij, (n, k)."""
        weights = self.column_weights[:, None]
        second = upper_triangles(self.columns.second_moments())
        return second * weights, self.columns.means.conj() * weights

    def normal_equations(
        self, observed: ObservedEntries, columns: Indices | slice = slice(None)
    ) -> Array:
        """Return G_i, b_i and the number of observations side by side: shape (m, k² + k + 1).

        ``observed`` may hold only some ``columns``. The results for the pieces of a row add up.
        """
        return self.unpacked(self.packed_equations(observed, columns))

    def packed_equations(self, observed: ObservedEntries, columns: Indices | slice) -> Array:
        """Return the `normal_equations` with only the upper triangle of each G_i."""
        second, first = self._weighted_moments
        normal = observed.mask @ second[columns]
        right_sides = observed.values @ first[columns]
        return np.column_stack([normal, right_sides, observed.row_counts])

    def unpacked(self, packed: Array) -> Array:
        """Return the `normal_equations` that these `packed_equations` stand for."""
        size = packed.shape[1] - self.rank - 1
        return np.hstack([from_upper_triangles(packed[:, :size]), packed[:, size:]])

    def row_posterior(self, equations: Array) -> tuple[Posterior, Array]:
        """Solve `normal_equations` for the posterior of F, and each row's degrees of freedom."""
        return self.prior.posterior(*self._unpack(equations), self.noise)

    def solve(self, equations: Array, noise: Array | None = None) -> Array:
        """Solve `normal_equations` for E[F], of shape (m, k). An unobserved row gets μ."""
        variance = self.noise if noise is None else noise
        return self.prior.posterior_means(*self._unpack(equations), variance)

    def factor(self, values: Array, seen: Array) -> Array:
        """Return E[F] for whole rows: shape (m, k)."""
        parts = [self.solve(equations) for equations in self._equations_by_tile(values, seen)]
        return np.concatenate(parts)

    def posterior(self, values: Array, seen: Array) -> tuple[Posterior, Array]:
        """Return the `row_posterior` of a tile of whole rows."""
        return self.row_posterior(self.normal_equations(ObservedEntries(values, seen)))

    def predict(self, values: Array, seen: Array) -> Array:
        """Return E[F]·E[W]ᵀ for whole rows: shape (m, n)."""
        return self.factor(values, seen) @ self.columns.means.T

    def product_variances(self, rows: Posterior, columns: Indices | slice = slice(None)) -> Array:
        """Return Var[f_iᵀ w_j] for m rows of F with this posterior, and c columns: shape (m, c)."""
        return (rows.variance_terms() @ self.variance_weights[:, columns]).real

    @cached_property
    def variance_weights(self) -> Array:
        """What the `variance_terms` of f add to each Var[fᵀ w_j], in real part: (k² + k, n)."""
        rows, columns, _ = _triangle_positions(self.rank)
        copies = np.where(rows == columns, 1, 2)
        moments = self.columns.second_moments()
        covariances = self.columns.covariances.reshape(moments.shape)
        return np.hstack([upper_triangles(own) * copies for own in (moments, covariances)]).T

    def inliers(self, values: Array, seen: Array) -> Array:
        """Flag the observed entries of whole rows that are not outliers: shape (m, n)."""
        if self.threshold is None:
            return seen
        parts = [
            outliers.screen(self._predict_despite_errors, values[tile], seen[tile], self.threshold)
            for tile in self.row_tiles(values)
        ]
        return np.concatenate(parts)

    def row_tiles(self, values: Matrix) -> Iterator[slice]:
        """Split the rows into runs whose values and normal equations are small."""
        count, n_columns = values.shape
        step = max(_LEAST_TILE_ROWS, _TILE_ENTRIES // max(n_columns, self.rank**2))
        return slices(count, step)

    def _equations_by_tile(self, values: Array, seen: Array) -> Iterator[Array]:
        for tile in self.row_tiles(values):
            yield self.normal_equations(ObservedEntries(values[tile], seen[tile]))

    def _unpack(self, equations: Array) -> tuple[Array, Array]:
        """Return the matrices G and the vectors b from `normal_equations`."""
        size = self.rank**2
        return equations[:, :size], equations[:, size:-1]

    def _predict_despite_errors(self, values: Array, seen: Array, errors: Array) -> Array:
        """Predict with each row's noise raised to ``errors``², so that outliers pull it less."""
        noise = np.maximum(self.noise, errors**2)[:, None, None]
        equations = self.normal_equations(ObservedEntries(values, seen))
        return self.solve(equations, noise) @ self.columns.means.T
