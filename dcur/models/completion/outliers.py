"""Tell gross errors from the rest, by the falling threshold of robust CUR.

Cai, Hamm, Huang, Li and Wang, "Robust CUR decomposition: theory and imaging applications", 2021.
Entries whose residual passes a threshold are left out and the model is fitted again. The threshold
starts at the largest residual and falls each round. Here each fiber has its own, so that fibers
can be screened chunk by chunk, and it stops falling at the level of the noise.
"""

from collections.abc import Callable

import numpy as np

from dcur.linalg.matrices import Array

_FALL = 0.7
_GROSS = 5 * 1.4826  # in median residuals: five standard deviations of Gaussian noise
_NEGLIGIBLE = 1e-6  # of a typical value; rounding is no outlier
_MOST_ROUNDS = 200

# From values, the entries to use, and how large an error to expect of those in each fiber.
Predictor = Callable[[Array, Array, Array], Array]


def threshold_for(residuals: Array, variance: float) -> float:
    """The least residual that is gross beside these, in data whose mean square is ``variance``."""
    typical = float(np.median(np.abs(residuals))) if residuals.size else 0.0
    return max(_GROSS * typical, _NEGLIGIBLE * variance**0.5)


def screen(predict: Predictor, values: Array, seen: Array, threshold: float) -> Array:
    """The observed entries that are not outliers."""
    count = len(values)
    sizes = np.abs(values - predict(values, np.zeros_like(seen), np.zeros(count)))
    kept, limits, active = seen.copy(), np.full(count, np.inf), np.arange(count)
    for _ in range(_MOST_ROUNDS):
        largest = np.minimum(limits[active], (sizes * kept[active]).max(axis=1))
        # At least half of a fiber is kept, however noisy it is.
        floor = np.maximum(threshold, medians(sizes, seen[active]))
        limits[active] = np.maximum(_FALL * largest, floor)
        kept[active] = seen[active] & (sizes <= limits[active, None])
        active = active[limits[active] > floor]
        if not len(active):
            break
        sizes = np.abs(values[active] - predict(values[active], kept[active], limits[active] / 3))
    for _ in range(2):  # take back what was left out on the way, and fits
        kept = seen & ~gross(values - predict(values, kept, np.zeros(count)), seen, threshold)
    return kept


def gross(residuals: Array, seen: Array, threshold: float) -> Array:
    """Where a residual passes the threshold, and stands out within its own fiber too."""
    sizes = np.abs(residuals)
    return seen & (sizes > np.maximum(threshold, _GROSS * medians(sizes, seen))[:, None])


def usual(values: Array, seen: Array) -> Array:
    """For a start without a model: the entries that do not stand out within their slab."""
    centred = values.T - medians(values.real.T, seen.T)[:, None]
    return seen & ~gross(centred, seen.T, threshold_for(centred[seen.T], 0) / 2).T


def medians(values: Array, seen: Array) -> Array:
    """Of the observed entries of each row; 0 if there are none."""
    counts = seen.sum(axis=1)
    ordered = np.sort(np.where(seen, values, np.inf), axis=1)
    return np.where(counts, ordered[np.arange(len(values)), counts // 2], 0)
