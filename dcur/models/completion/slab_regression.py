"""The regression of new slabs on the fitted factor F, in memory.

It is the step for W in `als`, with F held fixed. The fit has not adapted F to a new slab, so more
is left unexplained than in a fitted one. Each slab's noise variance is therefore estimated from
its own residual, and is at least the fit's.

Where the fit smooths, residuals r are alike between neighbours, and the regression is generalised
least squares. It minimises Σ|r|² + gain·Σ reach²·|Δr|², with Δ the difference of two observed
neighbours. That is the energy which `smoothing` minimises in the gaps, so w does not follow what
smoothing explains better.

Values have shape (N, m), with a column for each slab and NaN in the gaps. F has shape (N, k).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dcur.linalg.matrices import Array, squared
from dcur.models.completion import outliers
from dcur.models.completion.vbpca import FactorModel, Prior

_NOISE_STEPS = 8  # of the fixed-point iteration for a slab's noise variance
_ROUNDING = 1e-14  # a residual energy from the normal equations is lost below this share of Σ|a|²
_TOTALS = 3  # after G and b in the sums: the energy, the sum of the weights, and the count


def sums_width(k: int) -> int:
    """Return the number of `slab_sums` for each slab at rank k."""
    return k * k + k + _TOTALS


def slab_sums(values: Array, F: Array, weights: Array) -> Array:
    """Return G, b and the totals of each slab side by side. Those of several blocks add up.

    ``weights`` has shape (N,). A fiber without a weight, or that the fit never saw, adds nothing.
    """
    usable = np.isfinite(F).all(axis=1) & (weights > 0)
    sums = np.zeros((values.shape[1], sums_width(F.shape[1])), np.result_type(values, F))
    for row, slab in zip(sums, values.T, strict=True):
        seen = usable & np.isfinite(slab)
        weighted = F[seen].conj().T * weights[seen]
        totals = [weights[seen] @ squared(slab[seen]), weights[seen].sum(), seen.sum()]
        row[:] = np.concatenate([(weighted @ F[seen]).ravel(), weighted @ slab[seen], totals])
    return sums


@dataclass(frozen=True)
class SlabRegression:
    """All that it takes, besides F, to find the coefficients w of any slab."""

    prior: Prior  # of w
    noise: float  # σ² of the fit
    threshold: float | None  # as in `FactorModel`
    mean_square: float | None  # of a fitted slab, if each was divided by a unit of its own

    @staticmethod
    def of(model: FactorModel, is_present: Array, *, has_own_units: bool) -> "SlabRegression":
        """Return the regression that goes with a fit, in which these slabs were observed."""
        moments = model.columns.pooled(is_present * 1.0).about_zero()
        mean_square = None
        if has_own_units:
            rows = model.prior
            of_rows = np.linalg.inv(rows.precision).conj() + np.outer(rows.mean.conj(), rows.mean)
            mean_square = float((of_rows * moments.scatter).sum().real / moments.count)
        return SlabRegression(moments.fit_prior(), model.noise, model.threshold, mean_square)

    @property
    def rank(self) -> int:
        return len(self.prior.mean)

    def solve(self, sums: Array) -> Array:
        """Return E[w], Cov[w] and the noise variance side by side: shape (m, k + k² + 1).

        ``sums`` has the `slab_sums` of the fibers, and beside them those of the differences.
        All are NaN for a slab with no more observations than coefficients.
        """
        k = self.rank
        solved = np.full((len(sums), k + k * k + 1), np.nan, sums.dtype)
        of_fibers, of_differences = np.split(sums, 2, axis=1)
        is_determined = of_fibers[:, -1].real > k
        for at in np.flatnonzero(is_determined):
            solved[at] = self._solve_one(of_fibers[at], of_differences[at])
        return solved

    def screen(self, values: Array, F: Array) -> Array:
        """Return coefficients that outliers have not pulled, and the residual that marks one.

        The result has shape (m, k + 1).
        """
        assert self.threshold is not None
        is_fitted = np.isfinite(F).all(axis=1)
        F = F[is_fitted]
        screened = np.zeros((values.shape[1], self.rank + 1), np.result_type(values, F))
        screened[:, -1] = np.inf

        def coefficients(slab: Array, used: Array, error: float) -> Array:
            weighted = F[used].conj().T
            noise = max(self.noise, error**2)
            return self.prior.posterior_means(weighted @ F[used], weighted @ slab[used], noise)[0]

        def predict(slabs: Array, used: Array, errors: Array) -> Array:
            return (F @ coefficients(slabs[0], used[0], errors[0]))[None]

        for row, slab in zip(screened, values[is_fitted].T, strict=True):
            seen = np.isfinite(slab)
            if seen.sum() > self.rank:
                slab = np.where(seen, slab, 0)
                (inliers,) = outliers.screen(predict, slab[None], seen[None], self.threshold)
                row[:-1] = coefficients(slab, inliers, 0)
                residuals = (slab - F @ row[:-1])[seen]
                row[-1] = max(self.threshold, outliers.threshold_for(residuals, 0))
        return screened

    def _solve_one(self, of_fibers: Array, of_differences: Array) -> Array:
        count = of_fibers[-1].real
        to_mean_weight = count / of_fibers[-2].real
        plain = _Equations.of(of_fibers * to_mean_weight, self.rank)
        whitened = _Equations.of((of_fibers + of_differences) * to_mean_weight, self.rank)
        squared_unit = (plain.energy / count / self.mean_square if self.mean_square else 0) or 1
        prior = Prior(self.prior.mean, self.prior.precision / squared_unit)

        least_noise = max(self.noise * squared_unit, _ROUNDING * plain.energy / count)
        noise = least_noise
        for _ in range(_NOISE_STEPS):
            posterior, (freedom,) = prior.posterior(whitened.G, whitened.b[None], noise)
            (w,) = posterior.means
            noise = max(whitened.residual(w) / (count - freedom), least_noise)
        noise = max(plain.residual(w) / (count - freedom), least_noise)
        return np.concatenate([w, posterior.covariances.ravel(), [noise]])


class _Equations(NamedTuple):
    """One slab's normal equations G·w = b, and its energy Σ|a|²."""

    G: Array
    b: Array
    energy: float

    @staticmethod
    def of(sums: Array, k: int) -> "_Equations":
        return _Equations(sums[: k * k].reshape(k, k), sums[k * k : -_TOTALS], sums[-_TOTALS].real)

    def residual(self, w: Array) -> float:
        """Return the energy that F·w leaves."""
        return self.energy - np.vdot(w, 2 * self.b - self.G @ w).real
