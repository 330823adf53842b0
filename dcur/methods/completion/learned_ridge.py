"""Ridge regressions whose penalty is learned: the two steps of variational Bayesian PCA.

Each row of a factor is a Gaussian vector. All rows of a factor share a prior, whose mean and
covariance are estimated from them, so a row with few observations leans on the others.
"""

from dataclasses import dataclass

import numpy as np

from dcur.linalg.matrices import Array
from dcur.methods.completion.observed_sums import outer_products


@dataclass(frozen=True)
class Beliefs:
    """Per row x: E[x], and the covariance E[conj(d) dᵀ] of d = x − E[x]."""

    means: Array
    covariances: Array

    def second_moments(self) -> Array:
        return outer_products(self.means) + self.covariances.reshape(len(self.means), -1)

    def totals(self, counted: Array) -> "Totals":
        means = self.means[counted]
        centre = means.mean(axis=0) if len(means) else np.zeros(means.shape[1])
        spread = (means - centre).conj().T @ (means - centre)
        return Totals(len(means), centre, spread + self.covariances[counted].sum(axis=0))


@dataclass(frozen=True)
class Totals:
    """The number of rows, their mean, and their scatter about it."""

    count: int
    mean: Array
    scatter: Array

    def __add__(self, other: "Totals") -> "Totals":
        count, gap = self.count + other.count, other.mean - self.mean
        share = other.count / (count or 1)
        between = np.outer(gap.conj(), gap) * self.count * share
        return Totals(count, self.mean + gap * share, self.scatter + other.scatter + between)

    def prior(self) -> "Prior":
        covariance = self.scatter / self.count
        # The floor keeps a direction in which all rows agree from freezing.
        floor = 1e-12 * (covariance.diagonal().real + np.abs(self.mean) ** 2) + 1e-280
        return Prior(self.mean, _solve(covariance.conj() + np.diag(floor), self.mean)[0])


@dataclass(frozen=True)
class Prior:
    mean: Array
    precision: Array

    def update(self, normal: Array, right: Array, noise: float) -> tuple[Beliefs, float]:
        """Beliefs from each row's normal equations, and the degrees of freedom that they use."""
        k = right.shape[1]
        normal = normal.reshape(-1, k, k)
        inverse, steps = _solve(normal + noise * self.precision, right - normal @ self.mean)
        freedom = float(np.einsum("ist,its->", inverse, normal).real)
        return Beliefs(self.mean + steps, noise * inverse.conj()), freedom


def _solve(matrices: Array, sides: Array) -> tuple[Array, Array]:
    """M⁻¹ and M⁻¹·side, for positive definite M whose diagonals may differ by many orders.

    A product with the inverse would lose digits where the rank asked for exceeds the data's.
    """
    units = np.sqrt(np.einsum("...ii->...i", matrices).real)
    scales, eye = units[..., :, None] * units[..., None, :], np.eye(units.shape[-1])
    both = np.concatenate([np.broadcast_to(eye, scales.shape), (sides / units)[..., None]], axis=-1)
    solved = np.linalg.solve(matrices / scales + 1e-14 * eye, both)
    return solved[..., :-1] / scales, solved[..., -1] / units
