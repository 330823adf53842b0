"""Ridge regressions whose penalty is learned: the two steps of variational Bayesian PCA.

Each row of a factor is a Gaussian vector. All rows of a factor share a prior, whose mean and
covariance are estimated from them, so a row with few observations leans on the others.
"""

from dataclasses import dataclass

import numpy as np

from dcur.linalg.matrices import Array
from dcur.models.completion.observed_sums import outer_products


@dataclass(frozen=True)
class Posterior:
    """Per row x: E[x], and the covariance E[conj(d) dᵀ] of d = x − E[x]."""

    means: Array
    covariances: Array

    @staticmethod
    def sure(means: Array, variance: float = 0.0) -> "Posterior":
        """With the same small doubt about every entry, which takes no memory."""
        count, k = means.shape
        return Posterior(means, np.broadcast_to(variance * np.eye(k), (count, k, k)))

    def second_moments(self) -> Array:
        return outer_products(self.means) + self.covariances.reshape(len(self.means), -1)

    def totals(self, weights: Array) -> "Totals":
        count = float(weights.sum())
        centre = weights @ self.means / (count or 1)
        spread = ((self.means - centre).conj().T * weights) @ (self.means - centre)
        return Totals(count, centre, spread + np.einsum("i,ist->st", weights, self.covariances))


@dataclass(frozen=True)
class Totals:
    """The number of rows, their mean, and their scatter about it."""

    count: float
    mean: Array
    scatter: Array

    def __add__(self, other: "Totals") -> "Totals":
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / (count or 1)
        between = np.outer(gap.conj(), gap) * self.count * share
        return Totals(count, self.mean + gap * share, self.scatter + other.scatter + between)

    def prior(self) -> "Prior":
        covariance = self.scatter / (self.count or 1)
        # The floor keeps a direction in which all rows agree from freezing.
        floor = 1e-12 * (covariance.diagonal().real + np.abs(self.mean) ** 2) + 1e-280
        return Prior(self.mean, _solve(covariance.conj() + np.diag(floor), self.mean)[0])


@dataclass(frozen=True)
class Prior:
    mean: Array
    precision: Array

    def update(self, normal: Array, right: Array, noise: float) -> tuple[Posterior, Array]:
        """Beliefs from each row's normal equations, and the degrees of freedom that each uses."""
        inverse, steps = _solve(*self._equations(normal, right, noise))
        freedom = np.einsum("ist,its->i", inverse, normal.reshape(inverse.shape)).real
        inverse *= noise
        return Posterior(self.mean + steps, inverse.conj()), freedom

    def means(self, normal: Array, right: Array, noise: float | Array) -> Array:
        """The means of `update`, for a quarter of the work."""
        return self.mean + _solve(*self._equations(normal, right, noise), invert=False)[1]

    def _equations(self, normal: Array, right: Array, noise: float | Array) -> tuple[Array, Array]:
        normal = normal.reshape(-1, len(self.mean), len(self.mean))
        return normal + noise * self.precision, right - normal @ self.mean


def _solve(matrices: Array, sides: Array, invert: bool = True) -> tuple[Array, Array]:
    """M⁻¹ and M⁻¹·side, for positive definite M whose diagonals may differ by many orders.

    A product with the inverse would lose digits where the rank asked for exceeds the data's.
    """
    units = np.sqrt(np.einsum("...ii->...i", matrices).real)
    scaled = matrices / units[..., :, None]
    scaled /= units[..., None, :]
    np.einsum("...ii->...i", scaled)[...] += 1e-14
    k = units.shape[-1] * invert
    both = np.zeros((*units.shape, k + 1), np.result_type(scaled, sides))
    both[..., range(k), range(k)], both[..., -1] = 1 / units[..., :k], sides / units
    solved = np.linalg.solve(scaled, both)
    solved /= units[..., None]
    return solved[..., :-1], solved[..., -1]
