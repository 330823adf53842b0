"""Whether data of the fitted shape holds the fitted slabs, where no labels tell.

A slab counts as new if a regression on the fitted F explains it far better than its fitted
coefficients do: both with that F, as for the fitted data, and with F found anew, as for other
fibers. Data in memory is judged at once. Lazy data is judged chunk by chunk as it is computed,
which is too late for anything but a warning.

The fitted F is that of the joint model, so a variable's own model has no part in the judgement.
"""

from collections.abc import Hashable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from dcur.engine import chunks, lazy
from dcur.engine.task_warnings import warn_from_task
from dcur.labels.inputs import as_labelled
from dcur.linalg.matrices import Array, squared
from dcur.models.completion.filling import Filling
from dcur.models.completion.outliers import threshold_for
from dcur.models.product import LeftFactor, Product

_JUDGED_FIBERS = 2048  # at most, evenly spaced
_JUDGED_SLABS = 8  # those that their fitted coefficients explain worst
_LEAST_FREEDOM = 20  # of a slab's residual; with less, chance could halve its mean square
_FAR_BETTER = 0.5  # a ratio of mean squared residuals
_ROUNDING = 1e-8  # a smaller share of a slab's mean square is no misfit
_TRIMMING_ROUNDS = 4  # in which outliers leave the regression


def are_slabs_named(product: Product, name: Hashable, data: Any) -> bool:
    """Tell whether both the fit and the data label their slabs, with more than a count."""
    fitted = product.factors[name].frame
    axis = product.factors[name].axis
    dim = fitted.dims[axis]
    array = as_labelled(product.frame.variables_in(data)[name])
    its_dim = dim if set(array.dims) == set(fitted.dims) else array.dims[axis]
    return _has_names(fitted.coords.coords, dim) and _has_names(array.coords, its_dim)


def holds_new_slabs(filling: Filling, fitted: LeftFactor) -> bool:
    """Judge data in memory, which ``filling`` takes for the fitted slabs."""
    filler = filling.filler
    values = _spaced(filling.standardized.compute(scheduler="threads"), filling.axis)
    low_rank = filler.factor(values) @ filler.weights
    # Where the fit's own noise is all that is left, F need not be read.
    if not (_mean_squares((values - low_rank) / filler.units) > filler.model.noise).any():
        return False
    numbers = _spaced_numbers(fitted.frame.size // values.shape[1])
    fibers = fitted.frame.unravel(filling.axis, numbers)
    F = da.moveaxis(fitted.standardized(), filling.axis, -1).vindex[(*fibers, slice(None))]
    F = F.compute(scheduler=None if lazy.is_lazy(fitted.values) else "threads")
    return _are_new(values, low_rank, F, filler.weights, filler.model.threshold is not None)


def watch_for_new_slabs(filling: Filling, joint: Filling, fitted: LeftFactor, values: Any) -> None:
    """Make the ``low_rank`` of a filling of lazy ``values`` warn if they look like new slabs.

    ``joint`` fills the same values by the joint model.
    """
    if lazy.is_lazy(fitted.values) and values.name in fitted.values.dask.layers:
        return  # they are the very array that was fitted
    F = fitted.standardized()
    filling.awaited += [F, joint.factor]
    filling.watch = partial(_watched, filling, joint, F)


def _watched(filling: Filling, joint: Filling, F: Any, low_rank: Any) -> Any:
    filler = joint.filler
    axis = filling.axis
    index = tuple(range(low_rank.ndim))
    extra = lazy.EXTRA_AXIS
    of_joint = low_rank if joint is filling else filling.product(joint.factor, filler.weights)
    return da.blockwise(
        partial(_watch, axis, filler.model.threshold is not None),
        *(index, low_rank, index, filling.standardized, index, of_joint, index),
        *(filling.in_panels(F), (*index[:axis], extra, *index[axis + 1 :])),
        *(lazy.as_lazy(filler.weights, (-1, low_rank.chunks[axis])), (extra, axis)),
        concatenate=True,
        meta=np.zeros((0,) * len(index), filling.dtype),
    )


def _watch(
    axis: int, has_outliers: bool, result: Array, values: Array, low_rank: Array, F: Array, W: Array
) -> Array:
    sample = [_spaced(own, axis) for own in (values, low_rank, F)]
    if _are_new(sample[0], sample[1], sample[2], W, has_outliers):
        warn_from_task(
            "The data is filled as if it held the fitted slabs, since it has as many and no labels "
            "that differ, but its values look like new slabs. If they are, pass new_slabs=True "
            "(--new-slabs). If not, new_slabs=False ends this warning."
        )
    return result


def _are_new(values: Array, low_rank: Array, F: Array, W: Array, has_outliers: bool) -> bool:
    """Judge values of shape (N, n), given their ``low_rank`` model and the fitted F and Wᵀ."""
    as_fitted = values - F @ W
    energies = _mean_squares(values)
    if _mean_squares(low_rank - F @ W).sum() <= _ROUNDING * energies.sum():
        return False  # the values give the fitted F again, however poor a fit of CUR+ may be
    misfits = _mean_squares(as_fitted) / np.where(energies > 0, energies, np.inf)
    # The constant stands for a slab's own mean.
    sizes = np.sqrt(_mean_squares(F))
    regressors = np.column_stack([F / np.where(sizes > 0, sizes, 1), np.ones(len(F))])
    for slab in np.argsort(-misfits)[:_JUDGED_SLABS]:
        seen = used = np.isfinite(as_fitted[:, slab])
        if seen.sum() < regressors.shape[1] + _LEAST_FREEDOM or misfits[slab] < _ROUNDING:
            continue
        for _ in range(_TRIMMING_ROUNDS if has_outliers else 1):
            w = np.linalg.lstsq(regressors[used], values[used, slab])[0]
            residual = values[:, slab] - regressors @ w
            if has_outliers:
                used = seen & (np.abs(residual) <= threshold_for(residual[seen], 0))
        as_new = squared(residual[used]).sum() / max(used.sum() - len(w), 1)
        others = np.column_stack([as_fitted[used, slab], (values - low_rank)[used, slab]])
        if as_new < _FAR_BETTER * _mean_squares(others).min():
            return True
    return False


def _mean_squares(values: Array) -> Array:
    """Return the mean square of the finite values in each column, or 0 if there are none."""
    seen = np.isfinite(values)
    return squared(np.where(seen, values, 0)).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)


def _spaced_numbers(count: int) -> Array:
    return np.linspace(0, count - 1, min(count, _JUDGED_FIBERS)).round().astype(np.intp)


def _spaced(tensor: Array, axis: int) -> Array:
    """Return evenly spaced fibers of a tensor, as rows."""
    rows = chunks.unfold_along(tensor, axis)
    return np.asarray(rows[_spaced_numbers(rows.shape[0])])


def _has_names(coords: Any, dim: Hashable) -> bool:
    """Tell whether a coordinate along ``dim`` does more than count from 0 or 1."""
    for labels in coords.values():
        if labels.dims != (dim,):
            continue
        if labels.dtype.kind not in "iuf":
            return True
        if not any(np.array_equal(labels, np.arange(len(labels)) + first) for first in (0, 1)):
            return True
    return False
