"""The variance of a filled value, as a regression on what is known about its place.

The model's own predictive variance assumes one level of noise for all entries, and knows nothing of
smoothing. So it is only one of several `Predictors`, and held-out errors decide what each is worth:

    log(variance / σ²) = θᵀx,    with x the `Predictors.features`.

All variances here are in units of the model's noise σ². A *level* is the mean square of some
residuals, in the same units.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dcur.linalg.matrices import Array, squared
from dcur.models.completion.smoothing import Smoothing

_COVERAGE = 0.9  # of the interval that is calibrated
_NORMAL_QUANTILE = 1.6448536269514722  # that interval's half-width, in standard errors
LEAST_HELD_OUT = 2  # entries, for an error with an interval
_MOST_HELD_OUT = 2**15  # more would not improve so few coefficients

_PRIOR_RESIDUALS = 4  # a level is shrunk towards 1 as if by this many more residuals
_LEAST_SHARE = 0.01  # added to a share between 0 and 1, so that its logarithm is finite
_PROBE_REACH = 3  # a longer one would carry nearly all into every small hole, and tell none apart
ROUNDING = 1e-13  # of a difference of two energies

# The coefficients of the features if the model were true, and how firmly they are drawn to those.
_NOMINAL_COEFFICIENTS = (0, 1, 1, 1, 1, 0, 0, 0, 0)
_RIDGE = 2.0
_LEAST_ERROR = 1e-6  # over the mean; errors of exactly zero would let the variance fall without end

# The regression is trusted up to this multiple of this quantile of the held-out variances.
_TESTED_QUANTILE = 0.99
_TESTED_MARGIN = 2


class Predictors(NamedTuple):
    """What is known about some entries, as arrays that broadcast. The last two need smoothing."""

    of_factors: Any  # the posterior variance of f_iᵀ w_j
    of_mean: Any  # the variance of the fiber's mean, if that was estimated; else 0
    fiber_level: Any
    slab_level: Any
    nearness: Any = None  # what the `probe` brings here of residuals that are all 1
    nearby_squares: Any = None  # what it brings of the squared residuals

    def features(self, limits: tuple[float, float]) -> Iterator[Any]:
        """Yield the entries of x, with the first two predictors cut off at their ``limits``."""
        yield 1.0
        yield np.log1p(np.clip(self.of_factors, 0, limits[0]))
        yield np.log1p(np.clip(self.of_mean, 0, limits[1]))
        yield np.log(self.fiber_level)
        yield np.log(self.slab_level)
        if self.nearness is None:
            return
        nearness = np.clip(self.nearness, 0, 1)
        yield nearness
        yield np.log(1 - nearness + _LEAST_SHARE)
        # The level of the nearby residuals, over what the fiber and the slab lead one to expect.
        nearby = np.maximum(self.nearby_squares, 0) / (self.fiber_level * self.slab_level)
        log_ratio = np.log((nearby + _LEAST_SHARE) / (nearness + _LEAST_SHARE))
        yield log_ratio
        yield log_ratio * nearness


@dataclass(frozen=True)
class ErrorModel:
    """The fitted regression, with what it takes to find its predictors in any fibers."""

    coefficients: tuple[float, ...]  # θ
    limits: tuple[float, float]  # of `of_factors` and `of_mean`, as far as errors were held out
    slab_levels: Array  # (n,)
    mean_square: float  # of the data; a mean of c values has the variance mean_square / c
    new_slab_level: float = 1.0  # to expect of a new slab, beyond what its fibers explain
    has_fiber_means: bool = False  # whether each fiber's mean comes from its own observed values
    has_fiber_scales: bool = False  # and likewise its scale

    @staticmethod
    def fit(
        errors: Array, predictors: Predictors, slab_levels: Array, mean_square: float
    ) -> "ErrorModel | None":
        """Fit θ to h held-out errors, in units of σ. Return None if they are too few.

        The constant is set last, so that 90% of them lie within 1.645 standard errors.
        """
        if len(errors) < LEAST_HELD_OUT:
            return None
        kept = slice(None, None, math.ceil(len(errors) / _MOST_HELD_OUT))
        predictors = Predictors(*(None if own is None else own[kept] for own in predictors))
        sizes = np.abs(errors[kept])
        sizes = np.maximum(sizes, _LEAST_ERROR * (sizes.mean() or 1))
        limits = (_tested_limit(predictors.of_factors), _tested_limit(predictors.of_mean))
        X = np.column_stack(np.broadcast_arrays(*predictors.features(limits)))
        coefficients = _regress(sizes, X)

        coefficients[0] += 2 * np.log(_standard_error(sizes * np.exp(-X @ coefficients / 2)))
        return ErrorModel(tuple(coefficients.tolist()), limits, slab_levels, mean_square)

    def variances(self, predictors: Predictors) -> Array:
        """Return the variance of each entry's error.

        Held-out errors say nothing of a fiber with far fewer observations than theirs had. So what
        the posterior and the mean have beyond the limits is added in full.
        """
        # A variable that is not smoothed has fewer features.
        pairs = zip(self.coefficients, predictors.features(self.limits), strict=False)
        tested = np.exp(sum(coefficient * feature for coefficient, feature in pairs))
        untested = np.maximum(predictors.of_factors - self.limits[0], 0)
        # A wrong mean counts twice: it shifts the result, and also the values that F is fitted to.
        return tested + untested + 2 * np.maximum(predictors.of_mean - self.limits[1], 0)


def _standard_error(sizes: Array) -> float:
    """Return the s for which 1.645·s bounds a new error like these with a probability of 90%."""
    rank = math.ceil(_COVERAGE * (len(sizes) + 1))
    if rank <= len(sizes):
        return float(np.sort(sizes)[rank - 1] / _NORMAL_QUANTILE)
    # Not even the largest of so few is such a bound, so they are taken to be Gaussian.
    return float(np.sqrt(np.mean(sizes**2)) * student_factors(np.array(len(sizes))))


def student_factors(freedom: Array) -> Array:
    """Return how much wider a 90% interval is where the scale has so few degrees of freedom."""
    from scipy.special import stdtrit

    quantiles = stdtrit(np.maximum(freedom, 1), (1 + _COVERAGE) / 2)
    return np.where(freedom > 0, quantiles / _NORMAL_QUANTILE, np.inf)


def _tested_limit(variances: Array) -> float:
    return _TESTED_MARGIN * max(float(np.quantile(variances, _TESTED_QUANTILE)), 0.0)


def _regress(sizes: Array, X: Array) -> Array:
    """Return θ for errors of these sizes, (h,), with features X, (h, p). The first is constant.

    It minimises Σ (size / s + log s) for s² = exp(θᵀx). That is the likelihood of Laplace errors,
    which is convex in θ and less swayed by a few large errors than the Gaussian one.
    """
    from scipy.optimize import minimize

    nominal = np.array(_NOMINAL_COEFFICIENTS[: X.shape[1]], float)
    logs = np.log(sizes) - X @ nominal / 2
    shift = np.log(np.exp(logs - logs.max()).mean()) + logs.max()
    nominal[0] = 2 * shift
    means = np.append(0, X[:, 1:].mean(axis=0))
    centred = X - means
    ridge = np.append(0, np.full(X.shape[1] - 1, _RIDGE))

    def loss(change: Array) -> tuple[float, Array]:
        log_scales = centred @ change / 2
        ratios = np.exp(np.minimum(logs - shift - log_scales, np.log(np.finfo("f4").max)))
        value = (ratios + log_scales).sum() + ridge @ change**2 / 2
        gradient = (1 - ratios) @ centred / 2 + ridge * change
        return value / len(X), gradient / len(X)

    change = minimize(loss, np.zeros(X.shape[1]), jac=True, method="BFGS", tol=1e-8).x
    change[0] -= means @ change
    return nominal + change


def level(energy: Any, freedom: Any) -> Any:
    """Return the level of residuals with this sum of squares and these degrees of freedom."""
    return (energy + _PRIOR_RESIDUALS) / (np.maximum(freedom, 0) + _PRIOR_RESIDUALS)


def slab_levels(squares: Array, seen: Array) -> Array:
    """Return each column's level over that of all, (n,), from squared residuals of shape (m, n)."""
    energies = (squares * seen).sum(axis=0)
    counts = seen.sum(axis=0)
    return level(energies * counts.sum() / (energies.sum() or 1), counts)


def whole_column_levels(energies: Array, U: Array, mixing: Array, noise: float) -> Array:
    """Return the levels of m rows for CUR+, from what U = C·mixing leaves of their whole columns C.

    ``energies`` are the squared norms of the rows of C. The columns of ``mixing`` are orthogonal.
    """
    lengths = squared(mixing).sum(axis=0)
    left = (1 - ROUNDING) * energies - squared(U) @ (1 / np.where(lengths, lengths, 1))
    return level(np.maximum(left, 0) / noise, len(mixing) - mixing.shape[1])


def probe(smoothing: Smoothing) -> Smoothing:
    """Return the smoothing that measures how near an entry lies to the observations."""
    shortening = min(1, _PROBE_REACH / max(smoothing.reaches))
    reaches = tuple(reach * shortening for reach in smoothing.reaches)
    return replace(smoothing, reaches=reaches, gain=1.0)
