"""Predict whole fibers of one variable from their values at the chosen slabs."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from dcur.engine import lazy
from dcur.engine.unfolding import Unfolding
from dcur.linalg.matrices import Array, dense
from dcur.linalg.rounding import evenly_spaced
from dcur.models import readings
from dcur.models.product import LeftFactor
from dcur.standardize import unseen
from dcur.standardize.broadcast import Broadcast
from dcur.standardize.fiber_groups import ByFiberGroup

# The regression for the means of new fibers is fitted on about so many entries, but on at least
# so many fibers for each regressor.
_REGRESSION_ENTRIES = 2**21
_FIBERS_PER_REGRESSOR = 8


class FiberPredictor:
    """Applies a product's weights to new values in place of its actual slabs, the ``factor``."""

    def __init__(self, factor: LeftFactor) -> None:
        assert factor.positions is not None
        self._factor = factor
        self._positions = factor.positions

    def __call__(self, values: Any, weights: Array) -> xr.DataArray:
        frame = self._factor.frame
        dim = frame.dims[self._factor.axis]
        chosen = readings.at_slabs(values, frame, self._factor.axis, self._positions)
        axis = chosen.get_axis_num("slab")
        mean = self._factor.standardizer.mean
        about = replace(
            self._factor.standardizer, axis=axis, mean=mean and self._means(chosen, mean)
        )
        new = LeftFactor(about, chosen.data, self._positions)
        fibers = new.times(weights, readings.result_dtype(chosen, frame))
        dims = [dim if own == "slab" else own for own in chosen.dims]
        return readings.labelled(fibers, dims, frame, [dim], chosen, "slab")

    def _means(self, chosen: xr.DataArray, mean: Broadcast) -> Broadcast:
        """Return the new fibers' means. A fitted fiber, known by place and values, has its own."""
        axis = chosen.get_axis_num("slab")
        if isinstance(mean, ByFiberGroup):
            return mean.for_fibers(self._factor.standardizer.groups_of_fibers(chosen), axis)
        if not mean.varies_by_fiber:
            shape = [-1 if own == axis else 1 for own in range(chosen.ndim)]
            return Broadcast.of(mean.values.reshape(shape), axis, mean.groups)
        values = lazy.densified(chosen.data, axis)
        means = unseen.estimated_for_fibers(values, axis, *self._fibers_with_means)
        factor = self._factor
        C = labelled_slabs(factor)
        if (places := unseen.places_of(chosen, C)) is not None:

            def at_places(array: Any) -> Any:
                return xr.Variable(C.dims, array).isel(places).transpose(*chosen.dims).data

            shape = list(factor.frame.shape)
            shape[factor.axis] = mean.shape[factor.axis]
            fitted_means = at_places(np.broadcast_to(lazy.as_lazy(mean.values), shape))
            fitted_values = at_places(lazy.densified(factor.values, factor.axis))
            is_fitted = (values == fitted_values).all(axis, keepdims=True)
            means = np.where(is_fitted, fitted_means, means)
        return Broadcast.of(means, axis, mean.groups)

    @cached_property
    def _fibers_with_means(self) -> tuple[Array, Array]:
        """Some fibers, spread over the data: their values at the chosen slabs, and their means."""
        factor = self._factor
        mean = factor.standardizer.mean
        assert mean is not None
        slabs = Unfolding(factor.values, [factor.axis])
        width = max(slabs.shape[1], mean.shape[factor.axis])
        count = max(_REGRESSION_ENTRIES // width, _FIBERS_PER_REGRESSOR * width)
        some = np.arange(slabs.shape[0])[evenly_spaced(slabs.shape[0], count)]
        return dense(slabs.rows(some)), mean.rows(factor.frame.unravel(factor.axis, some))


def labelled_slabs(factor: LeftFactor) -> xr.DataArray:
    """Return one variable's C: its actual slabs, over the dimension ``slab``."""
    assert factor.positions is not None
    dim = factor.frame.dims[factor.axis]
    dims = ["slab" if own == dim else own for own in factor.frame.dims]
    return factor.frame.label(factor.values, dims, {dim: ("slab", factor.positions)})
