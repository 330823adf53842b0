"""Fit the `ErrorModel` of a refinement to the errors of its folds. It reads no data."""

from collections.abc import Sequence

import numpy as np

from dcur.linalg.matrices import Array, Indices, squared
from dcur.models.completion.error_model import ErrorModel, Predictors, level, probe, slab_levels
from dcur.models.completion.group_means import mean_variances
from dcur.models.completion.holdout import FoldFit, FoldSmoother, residuals_of
from dcur.models.completion.sample import CompletionSample
from dcur.models.completion.smoothing import Smoothing
from dcur.models.completion.vbpca import FactorModel


def calibrate(
    folds: Sequence[FoldFit],
    sample: CompletionSample,
    model: FactorModel,
    inliers: Array,
    smoothing: Smoothing | None,
    mean_groups: Indices | None,
) -> ErrorModel | None:
    """Return the error model of the final ``model``, or None if too few entries were hidden.

    ``inliers`` flags the entries of the sample that it believes: shape (m, n). ``mean_groups`` has
    the group of each column, if rows are centred on means of their own observed values.
    """
    mean_square = sample.mean_square / model.noise
    parts = [_hidden_entries(fold, smoothing, mean_groups, mean_square) for fold in folds]
    is_inlier = np.concatenate([inliers[fold.hidden] for fold in folds])
    errors, *predictors = (np.concatenate(own)[is_inlier] for own in zip(*parts, strict=True))
    squares = squared(residuals_of(model, sample.values, inliers))
    levels = slab_levels(squares, inliers)
    return ErrorModel.fit(errors / model.noise**0.5, Predictors(*predictors), levels, mean_square)


def _hidden_entries(
    fold: FoldFit, smoothing: Smoothing | None, mean_groups: Indices | None, mean_square: float
) -> list[Array]:
    """Return the errors at a fold's hidden entries and then their `Predictors`: (h,) each."""
    model = fold.model
    seen = fold.inliers
    rows, columns = fold.positions
    of_factors, used = fold.posterior_figures

    of_mean = np.zeros(len(rows))
    if mean_groups is not None:
        of_mean = mean_square * mean_variances(seen, mean_groups, rows, columns)

    squares = squared(fold.residuals) * seen / model.noise
    of_slabs = slab_levels(squares, seen)
    of_fibers = level(squares @ (1 / of_slabs), seen.sum(axis=1) - used)
    found = [of_factors / model.noise, of_mean, of_fibers[rows], of_slabs[columns]]
    if smoothing is None:
        return [fold.errors, *found]
    smoother = FoldSmoother([fold], smoothing.reaches)
    nearness = smoother.interpolate(probe(smoothing), np.ones(seen.shape))
    nearby_squares = smoother.interpolate(probe(smoothing), squares)
    return [fold.errors - smoother.corrections(smoothing), *found, nearness, nearby_squares]
