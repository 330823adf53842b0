"""What the standard errors need to know of each fiber, from one streaming read of its values.

The statistics form a tensor that has, in place of the slabs,

1. the fiber's level, apart from those of the slabs,
2. the posterior variance of its low-rank values that is due to F, averaged over the slabs, and
3. its number of observations in each group that has a mean, or else in all. For a trend these
   are the sums of 1, t and t² over its observations.

A model keeps those of the fitted fibers, since a new slab cannot tell them.
"""

from functools import partial
from typing import Any

import numpy as np

from dcur.engine import lazy
from dcur.linalg.matrices import Array, Indices, Matrix, dense, squared
from dcur.models.completion.error_model import ROUNDING, ErrorModel, level, whole_column_levels
from dcur.models.completion.filler import Filler
from dcur.models.completion.filling import Filling
from dcur.models.completion.group_means import count_terms
from dcur.models.completion.vbpca import outer_products, upper_triangles

LEVEL = slice(0, 1)
VARIANCE = slice(1, 2)
COUNTS = slice(2, None)


def mean_groups(filling: Filling, errors: ErrorModel) -> tuple[Indices | None, int]:
    """Return the group of each slab, if fibers have a mean for each, and the number of counts."""
    mean = filling.standardizer.mean
    if mean is None or mean.groups is None or not errors.has_fiber_means:
        return None, 1
    return mean.groups, count_terms(mean.groups, mean.shape[filling.axis]).shape[1]


def regressed_statistics(
    filling: Filling, errors: ErrorModel, noise: float, *, with_terms: bool = False
) -> Any:
    """Return the statistics, in units of ``noise``, of fibers whose F is a regression.

    ``with_terms``, the k² + k `variance_terms` of F follow them, in the filling's dtype.
    """
    filler = filling.filler
    k = filler.model.rank
    groups, count = mean_groups(filling, errors)
    codes = np.zeros(len(filler.units), np.intp) if groups is None else groups
    indicator = dense(count_terms(codes, count))
    return filling.summed(
        filling.without_outliers(filling.first_read),
        partial(_sums, filler, errors.slab_levels, indicator),
        partial(_from_sums, filler, noise, with_terms),
        (2 * (k * k + k + 1) + count, COUNTS.start + count + with_terms * (k * k + k)),
        filling.dtype if with_terms else float,
    )


def direct_statistics(filling: Filling, errors: ErrorModel) -> Any:
    """Return those of fibers whose F is CUR+'s product of the whole slabs; NaN for any others.

    The held-out errors of CUR+ include those of F and of the mean, so neither adds a variance.
    """
    filler = filling.filler
    slabs = lazy.take_slabs(filling.first_read, filler.whole_columns, filling.axis)
    width = COUNTS.start + mean_groups(filling, errors)[1]
    kernel = partial(_of_whole_slabs, filler, width)
    return lazy.map_whole_fibers(slabs, filling.axis, kernel, width, float)


def fitted_statistics(filling: Filling, errors: ErrorModel) -> Any:
    """Return the statistics of the data that was fitted, from no more of it than F takes."""
    if filling.filler.mixing is not None:
        return direct_statistics(filling, errors)
    return regressed_statistics(filling, errors, filling.filler.model.noise)


def _sums(
    filler: Filler,
    slab_levels: Array,
    indicator: Array,
    piece: Matrix,
    rows: Indices,
    columns: Indices,
) -> Array:
    """Return the normal equations of m rows, three terms of their residual energy, and counts.

    With the weights u = 1 / level, the terms are Σ u conj(w) wᵀ, Σ u conj(w) a and Σ u |a|².
    """
    raw = dense(piece)
    values, seen = filler.entries(raw, columns)
    W = filler.model.columns.means[columns]
    weights = 1 / slab_levels[columns, None]
    terms = [
        seen @ (outer_products(W) * weights),
        values @ (W.conj() * weights),
        squared(values) @ weights,
    ]
    return np.hstack([filler.normal_equations(raw, columns), *terms, seen @ indicator[columns]])


def _from_sums(filler: Filler, noise: float, with_terms: bool, sums: Array) -> Array:
    model = filler.model
    k = model.rank
    edges = np.cumsum([k * k + k + 1, k * k, k, 1])
    equations, G, b, energies, counts = np.split(sums, edges, axis=1)
    rows, used = model.row_posterior(equations)
    F = rows.means
    explained = 2 * (F.conj() * b).sum(axis=1) - (outer_products(F) * G).sum(axis=1)
    left = np.maximum(((1 - ROUNDING) * energies[:, 0] - explained).real, 0)
    levels = level(left / noise, equations[:, -1].real - used)

    moments = model.variance_weights[: k * (k + 1) // 2, np.isfinite(filler.units)].mean(axis=1)
    variances = upper_triangles(rows.covariances.reshape(len(F), -1)) @ moments / noise
    terms = [rows.variance_terms()] if with_terms else []
    return np.column_stack([levels, variances.real, counts.real, *terms])


def _of_whole_slabs(
    filler: Filler, width: int, slabs: Matrix, rows: Indices, columns: Indices
) -> Array:
    assert filler.mixing is not None
    C = dense(slabs) / filler.units[filler.whole_columns]
    energies = squared(C).sum(axis=1)
    statistics = np.full((len(C), width), np.inf)
    statistics[:, VARIANCE] = 0
    levels = whole_column_levels(energies, C @ filler.mixing, filler.mixing, filler.model.noise)
    statistics[:, LEVEL] = levels[:, None]
    return np.where(np.isnan(levels)[:, None], np.nan, statistics)
