"""The means of the slabs and fibers that a prediction is asked for.

A mean that the fit holds for them is used. Where each slab or fiber has a mean of its own, that of
a new one is estimated from its values, by regression on those that were fitted.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from dcur.engine import lazy
from dcur.linalg.matrices import Array, Indices, double
from dcur.standardize.tables import at_codes
from dcur.standardize.variable import VariableStandardizer

_CUTOFF = 1e-5  # weaker directions of the regressors may be the rounding of float32


def slab_blend(
    about: VariableStandardizer, rows: Array, present: Array, chosen: xr.DataArray
) -> Array:
    """Return the share of each fitted mean in that of each new slab: shape (fitted, new).

    ``rows`` are the chosen fibers, of which the slabs are ``present`` or missing. ``chosen`` has
    the new values at them, over ``fiber`` and then any other dimensions.
    """
    assert about.mean is not None
    count = about.mean.shape[about.axis]
    readings = chosen.values.reshape(len(chosen), -1)
    if about.grouping is not None:
        seen = np.isin(np.arange(count), about.mean.codes(len(present))[present])
        codes = about.grouping.codes(chosen, seen).set_dims(chosen[0].sizes)
        return at_codes(np.eye(count), codes.transpose(*chosen.dims[1:]).values.ravel(), 1)
    if count == 1:
        return np.ones((1, readings.shape[1]))
    if readings.shape == rows.shape and np.array_equal(readings, rows, equal_nan=True):
        return np.diag(1.0 * present)
    fitted = rows[:, present].astype(double(rows.dtype))
    middle = fitted.mean(axis=1, keepdims=True)
    blend = np.zeros((count, readings.shape[1]), np.result_type(fitted, readings))
    inverse = np.linalg.pinv(fitted - middle, _CUTOFF)
    blend[present] = 1 / fitted.shape[1] + inverse @ np.nan_to_num(readings - middle)
    return blend


def blended(about: VariableStandardizer, blend: Array) -> VariableStandardizer:
    """Return the standardiser of the new slabs, whose means `slab_blend` gave."""
    assert about.mean is not None
    (used,) = np.nonzero(blend.any(axis=1))  # the others may be NaN
    own = lazy.take_slabs(about.mean.values, used, about.axis)
    values = lazy.mode_product(own, blend[used], about.axis, np.result_type(own.dtype, blend))
    return replace(about, mean=replace(about.mean, shape=values.shape, values=values, groups=None))


def estimated_for_fibers(values: Any, axis: int, known: Array, means: Array) -> Any:
    """Estimate the means of new fibers from their lazy ``values`` at the chosen slabs.

    It is a linear regression of the ``means`` of some fitted fibers on their ``known`` values.
    """
    kept = ~np.isnan(known).any(axis=1)
    known = known[kept].astype(double(known.dtype))
    means = means[kept]
    # About the level of its values, so that a fiber which is higher throughout gets a higher mean.
    level = np.full((known.shape[1], 1), 1 / known.shape[1])
    shapes = known - known @ level
    excess = means - known @ level
    slopes = np.linalg.pinv(shapes - shapes.mean(axis=0), _CUTOFF) @ np.nan_to_num(excess)
    offset = excess.mean(axis=0) - shapes.mean(axis=0) @ slopes
    matrix = level + slopes - level * slopes.sum(axis=0)
    estimate = lazy.mode_product(values, matrix, axis, np.result_type(values.dtype, matrix))
    return estimate + offset.reshape([-1 if a == axis else 1 for a in range(values.ndim)])


def places_of(chosen: xr.DataArray, fitted: xr.DataArray) -> dict[Any, Indices] | None:
    """Return where the fibers of ``chosen`` would lie among the ``fitted``; None if nowhere."""
    if set(chosen.dims) != set(fitted.dims):
        return None
    places = {}
    for dim in set(chosen.dims) - {"slab"}:
        if dim in chosen.indexes and dim in fitted.indexes and fitted.indexes[dim].is_unique:
            at = fitted.indexes[dim].get_indexer(chosen.indexes[dim]).clip(0)
        else:
            at = np.arange(chosen.sizes[dim]).clip(max=fitted.sizes[dim] - 1)
        if not np.array_equal(at, np.arange(fitted.sizes[dim])):
            places[dim] = at
    return places
