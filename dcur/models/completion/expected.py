"""What a model knows of its gaps without the data, from the `fiber_statistics` that it keeps."""

from typing import NamedTuple

import numpy as np

from dcur.linalg.matrices import Array, Indices
from dcur.models.completion.error_model import Predictors, student_factors
from dcur.models.completion.fiber_statistics import COUNTS, LEVEL, VARIANCE
from dcur.models.completion.filler import Filler
from dcur.standardize.trend import line_variances
from dcur.standardize.variable import VariableStandardizer


class ExpectedGaps(NamedTuple):
    """Two figures for each of m fibers. Both are NaN for a fiber that was never observed."""

    shares: Array  # of the fiber's values that are gaps; NaN where CUR+ did not count them
    errors: Array  # the standard error, in the data's units, of a gap that is far from any value


def expected_gaps(
    filler: Filler,
    standardizer: VariableStandardizer,
    statistics: Array,
    index: tuple[Indices, ...],
) -> ExpectedGaps:
    """Return the figures at m paired positions, whose fibers have the (m, ·) ``statistics``.

    The errors are those of `Uncertainty`, but with the variance that is due to F averaged over the
    slabs, and with nothing brought by smoothing.
    """
    model = filler.error_model
    assert model is not None
    slabs = index[standardizer.axis]
    counts = statistics[:, COUNTS]
    observed = counts.sum(axis=1)
    mean = standardizer.mean
    of_mean: Array | float = 0.0
    if model.has_fiber_means and mean is not None and mean.is_trend:
        observed, sums, squares = counts.T
        positions = mean.codes(len(filler.units))[slabs]
        of_mean = model.mean_square * line_variances(observed, sums, squares, positions)
        counts = observed[:, None]
    elif model.has_fiber_means:
        groups = np.zeros_like(slabs) if mean is None or mean.groups is None else mean.groups[slabs]
        of_mean = model.mean_square / np.maximum(counts[np.arange(len(slabs)), groups], 1)
    nearby = () if filler.smoothing is None else (0.0, 0.0)
    levels = (statistics[:, LEVEL].ravel(), model.slab_levels[slabs])
    predictors = Predictors(statistics[:, VARIANCE].ravel(), of_mean, *levels, *nearby)
    errors = np.sqrt(model.variances(predictors) * filler.model.noise) * filler.units[slabs]
    if standardizer.scale is not None:
        errors = errors * standardizer.scale.at(index)
    if model.has_fiber_scales:
        errors = errors * student_factors(np.maximum(counts - 1, 0).sum(axis=1))

    shares = 1 - observed / np.isfinite(filler.units).sum()
    is_counted = (observed > 0) & np.isfinite(observed)
    return ExpectedGaps(
        np.where(is_counted, shares, np.nan), np.where(observed > 0, errors, np.nan)
    )
