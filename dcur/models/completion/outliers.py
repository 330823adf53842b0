"""Tell gross errors from the rest, by the falling threshold of robust CUR.

Cai, Hamm, Huang, Li and Wang, "Robust CUR decomposition: theory and imaging applications", 2021.

Entries whose residual passes a threshold are left out and the model is fitted again. The threshold
starts at the largest residual and falls each round. Here each row has its own, so that rows can be
screened chunk by chunk, and it stops falling at the level of the noise.

Values, residuals and the flags ``seen`` for the observed entries all have shape (m, n).
"""

from collections.abc import Callable

import numpy as np

from dcur.linalg.matrices import Array

_DECAY = 0.7  # of the threshold in a round; the fit must improve before more is left out
_MOST_ROUNDS = 200  # by then the threshold has fallen by more than double precision resolves
_FINAL_ROUNDS = 2  # in which entries that were left out on the way, but fit, are taken back
_DEVIATIONS_TO_THRESHOLD = 3  # while screening, the noise is taken as the threshold over this
_OUTLIER_MEDIANS = 5 * 1.4826  # five deviations of Gaussian noise, in median absolute residuals
_ROUNDING = 1e-6  # a residual this small beside a typical value is never an outlier

# From values, flags for the entries to use, and the size of error to expect in each row (m,).
Predictor = Callable[[Array, Array, Array], Array]


def threshold_for(residuals: Array, mean_square: float) -> float:
    """Return the size at which a residual stands out from these, in data of this mean square."""
    median = float(np.median(np.abs(residuals))) if residuals.size else 0.0
    return max(_OUTLIER_MEDIANS * median, _ROUNDING * mean_square**0.5)


def screen(predict: Predictor, values: Array, seen: Array, threshold: float) -> Array:
    """Flag the observed entries that are not outliers. No row's limit falls below ``threshold``."""
    n_rows = len(values)
    no_errors = np.zeros(n_rows)
    inliers = seen.copy()
    limits = np.full(n_rows, np.inf)
    active = np.arange(n_rows)  # the rows whose limit is still falling

    # The first prediction uses no entry, so that no outlier can pull it.
    sizes = np.abs(values - predict(values, np.zeros_like(seen), no_errors))
    for _ in range(_MOST_ROUNDS):
        largest = np.minimum(limits[active], (sizes * inliers[active]).max(axis=1))
        # At least half of a row is kept, however noisy it is.
        floor = np.maximum(threshold, _row_medians(sizes, seen[active]))
        limits[active] = np.maximum(_DECAY * largest, floor)
        inliers[active] = seen[active] & (sizes <= limits[active, None])
        active = active[limits[active] > floor]
        if not len(active):
            break
        errors = limits[active] / _DEVIATIONS_TO_THRESHOLD
        sizes = np.abs(values[active] - predict(values[active], inliers[active], errors))

    for _ in range(_FINAL_ROUNDS):
        residuals = values - predict(values, inliers, no_errors)
        inliers = seen & ~flag_outliers(residuals, seen, threshold)
    return inliers


def flag_outliers(residuals: Array, seen: Array, threshold: float) -> Array:
    """Flag the residuals that pass the threshold, and also stand out within their own row."""
    sizes = np.abs(residuals)
    limits = np.maximum(threshold, _OUTLIER_MEDIANS * _row_medians(sizes, seen))
    return seen & (sizes > limits[:, None])


def column_inliers(values: Array, seen: Array) -> Array:
    """Flag the observed entries that lie near their column's median, which needs no model."""
    deviations = values.T - _row_medians(values.real.T, seen.T)[:, None]
    # These deviations hold the signal as well as the noise, so the usual threshold is halved.
    threshold = threshold_for(deviations[seen.T], 0) / 2
    return seen & ~flag_outliers(deviations, seen.T, threshold).T


def _row_medians(values: Array, seen: Array) -> Array:
    """Return the upper median of each row's observed entries, or 0 if it has none: shape (m,)."""
    counts = seen.sum(axis=1)
    ordered = np.sort(np.where(seen, values, np.inf), axis=1)
    return np.where(counts, ordered[np.arange(len(values)), counts // 2], 0)
