"""The regression of new slabs on the fitted factor F, in memory.

It is the step for W in `als`, with F held fixed. The fit has not adapted F to a new slab, so more
is left unexplained than in a fitted one. Each slab's noise variance is therefore estimated from
its own residual, and is at least the fit's. Where residuals are alike between neighbours, many
observations are worth one independent one, and the prior counts for that much more.

Values have shape (N, m), with a column for each slab and NaN in the gaps. F has shape (N, k).
"""

from dataclasses import dataclass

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
    correlated_share: float = 0.0  # of the other fibers, whose residual is like a given one's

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

        All are NaN for a slab with no more observations than coefficients.
        """
        k = self.rank
        solved = np.full((len(sums), k + k * k + 1), np.nan, sums.dtype)
        is_determined = sums[:, -1].real > k
        for at in np.flatnonzero(is_determined):
            solved[at] = self._solve_one(sums[at])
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

    def _solve_one(self, sums: Array) -> Array:
        k = self.rank
        count = sums[-1].real
        sums = sums * (count / sums[-2].real)  # so that the weights have a mean of 1
        G = sums[: k * k].reshape(k, k)
        b = sums[k * k : -_TOTALS]
        energy = sums[-_TOTALS].real
        squared_unit = (energy / count / self.mean_square if self.mean_square else 0) or 1
        observations_worth_one = 1 + self.correlated_share * count
        prior = Prior(self.prior.mean, self.prior.precision * observations_worth_one / squared_unit)

        least_noise = max(self.noise * squared_unit, _ROUNDING * energy / count)
        noise = least_noise
        for _ in range(_NOISE_STEPS):
            posterior, (freedom,) = prior.posterior(G, b[None], noise)
            (w,) = posterior.means
            residual = energy - np.vdot(w, 2 * b - G @ w).real
            noise = max(residual / (count - freedom), least_noise)
        return np.concatenate([w, posterior.covariances.ravel(), [noise]])
