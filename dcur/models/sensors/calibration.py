"""What the held-out columns say of the errors to expect at places without a sensor."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from dcur.engine.execute import map_on_threads
from dcur.linalg.matrices import Array
from dcur.models.sensors.covariance import Localization
from dcur.models.sensors.validation import FoldRegression

_MODEL_SHARES = (1.0, 0.5, 0.25, 0.1, 0.03)  # never 0, since the training error can vanish
_COVERAGE = 0.9  # the standard errors are scaled so that intervals of this level hold
_NORMAL_QUANTILE = 1.6448536  # that share of a normal distribution is within this many deviations
_SHORTEST_RECORD = 25  # columns; below it, the correction for a short record grows no further


class Calibration(NamedTuple):
    """The held-out error, and the way to state the uncertainty."""

    rmse: float  # in the data's units
    rmse_factors: list[float] | None  # times it, they bound the error of one more fold
    model_share: float  # of the modelled error variance, in a blend with the training error
    inflation: float  # of the standard errors from that blend, so that they hold on new columns


class _TestedValues(NamedTuple):
    """The absolute errors of h held-out values, and two estimates of their variance: all (h,)."""

    errors: Array
    modelled: Array
    training: Array


def calibrate(
    regressions: Sequence[FoldRegression], localization: Localization, scales: Array, seed: int
) -> Calibration:
    """Judge the regressions of the checks, which were divided by ``scales``."""
    rng = np.random.default_rng(seed)
    energies = []
    counts = []
    folds = []
    for regression in regressions:
        errors, noise_variances, weights = regression.test_errors(localization)
        errors += np.sqrt(noise_variances)[:, None] * rng.standard_normal(errors.shape)
        is_counted = regression.is_tested & (regression.coincides.sum(axis=0) == 0)[:, None]
        energies.append(((errors * scales[:, None]) ** 2).sum(where=is_counted))
        counts.append(is_counted.sum())
        modelled, training = regression.error_variances(localization, weights)
        rows, columns = np.nonzero(is_counted & (modelled > 0)[:, None])
        folds.append((np.abs(errors[rows, columns]), modelled[rows], training[rows]))

    # A fold learns from fewer columns than the final regression, so it errs more. That tells in a
    # short record, and the quantile is lowered by half a column to allow for it.
    n_tested = sum(len(regression.column_factors) for regression in regressions)
    level = _COVERAGE - 0.5 / max(n_tested, _SHORTEST_RECORD)
    tested = _TestedValues(*map(np.concatenate, zip(*folds, strict=True)))
    blend = partial(_blend, tested=tested, level=level)
    _, model_share, inflation = min(map_on_threads(blend, _MODEL_SHARES, "calibration"))
    rmse = float(np.sqrt(sum(energies) / (sum(counts) or 1)))
    factors = _rmse_factors(rmse, np.array(energies), np.array(counts))
    return Calibration(rmse, factors, model_share, inflation)


def _rmse_factors(rmse: float, energies: Array, counts: Array) -> list[float] | None:
    """Return Student's prediction interval for one more fold's error, over the pooled ``rmse``.

    It is taken in the logarithm of the folds' errors. Fewer than two errors give None.
    """
    has_error = energies > 0
    logarithms = np.log(energies[has_error] / counts[has_error]) / 2 - np.log(rmse or 1)
    count = len(logarithms)
    if count < 2:
        return None
    quantile = stdtrit(count - 1, (1 + _COVERAGE) / 2)
    half_width = quantile * logarithms.std(ddof=1) * np.sqrt(1 + 1 / count)
    return np.exp(logarithms.mean() + half_width * np.array([-1, 1])).tolist()


def _blend(model_share: float, tested: _TestedValues, level: float) -> tuple[float, float, float]:
    """Return a blend's negative log-likelihood, its share, and the inflation that covers ``level``.

    The likelihood is that of Laplace errors whose scales are the deviations times one fitted
    factor. Up to a constant, its negative logarithm is log mean(|e| / σ) + mean(log σ).
    """
    if not tested.errors.any():
        return 0.0, model_share, 1.0
    deviations = np.sqrt(model_share * tested.modelled + (1 - model_share) * tested.training)
    ratios = tested.errors / deviations
    score = np.log(ratios.mean()) + np.log(deviations).mean()
    return float(score), model_share, float(np.quantile(ratios, level) / _NORMAL_QUANTILE)
