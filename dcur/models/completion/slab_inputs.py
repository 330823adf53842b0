"""Data over the fitted fibers and any slabs: its check against the fit, its labels and its mean."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from dcur.engine import lazy
from dcur.errors import InputError
from dcur.labels.frame import Frame, has_default_dims
from dcur.labels.inputs import as_labelled, is_labelled
from dcur.labels.times import with_stated_zones
from dcur.linalg.matrices import Array, double
from dcur.models.completion.filling import check_dense
from dcur.models.product import Product
from dcur.standardize.broadcast import Broadcast
from dcur.standardize.variable import VariableStandardizer


@dataclass(frozen=True)
class GivenSlabs:
    """One variable's slabs, with the axes in the fitted order."""

    frame: Frame
    axis: int
    values: Any
    is_single: bool  # whether it came as one slab without the dimension

    @property
    def labels(self) -> Array:
        """The slabs' labels, or else their positions."""
        return self.frame.labels(self.frame.dims[self.axis], np.arange(self.frame.shape[self.axis]))

    @property
    def float_dtype(self) -> np.dtype[Any]:
        return self.frame.float_dtype

    def label(self, values: Any, *, is_data: bool = True) -> xr.DataArray:
        """Label a result in the form that the slabs came in."""
        array = self.frame.label(values, is_data=is_data)
        return array.squeeze(array.dims[self.axis]) if self.is_single else array


def slabs_if_new(
    product: Product, data: Any, are_new: bool | None
) -> dict[Hashable, GivenSlabs] | None:
    """Return each variable's slabs if they ``are_new``; if that is None, if the labels say so."""
    if not isinstance(are_new, bool | np.bool_ | None):
        raise InputError(f"new_slabs={are_new!r} is not valid. Use True, False or None.")
    if are_new is not None and not are_new:
        return None
    frame = product.frame
    given: dict[Hashable, GivenSlabs] = {}
    for name, array in frame.variables_in(data).items():
        own = product.factors[name].standardizer
        with frame.concerning(name):
            if not (are_new or given) and _has_fitted_slabs(own, array):
                return None
            try:
                given[name] = _as_slabs(own, array)
            except InputError as error:
                raise InputError(
                    f"{error} New slabs must lie on the fitted fibers, and these count as new: "
                    f"along {frame.dims[product.axis]!r} the data differs from the fit, or is in "
                    "another order."
                ) from None
    if len({(slabs.is_single, len(slabs.labels)) for slabs in given.values()}) > 1:
        raise InputError(
            f"Only some of the variables run along {frame.dims[product.axis]!r}. Select the same "
            "slabs of them all."
        )
    return given


def _has_fitted_slabs(own: VariableStandardizer, data: Any) -> bool:
    """Tell whether the slabs are the fitted ones in number and, if both have any, in labels."""
    fitted = own.frame
    dim = fitted.dims[own.axis]
    array = with_stated_zones(as_labelled(data, least_order=0), fitted.coords)
    if array.ndim != len(fitted.dims):
        return False
    its_dim = dim if set(array.dims) == set(fitted.dims) else array.dims[own.axis]
    is_as_long = array.sizes[its_dim] == fitted.sizes[dim]
    return is_as_long and fitted.differing_labels(dim, array, its_dim) is None


def _as_slabs(own: VariableStandardizer, data: Any) -> GivenSlabs:
    """Check ``data`` against a fitted variable in everything but the labels of the slabs."""
    fitted = own.frame
    dim = fitted.dims[own.axis]
    array = as_labelled(data, least_order=0)
    is_single = array.ndim == len(fitted.dims) - 1 and (
        dim not in array.dims or has_default_dims(array.dims)
    )
    others = [other for other in fitted.dims if other != dim]
    if is_single and has_default_dims(array.dims) and set(array.dims) != set(others):
        array = array.rename(dict(zip(array.dims, others, strict=True)))
    if is_single:
        array = array.expand_dims(dim, own.axis)
    if is_labelled(data) and set(array.dims) == set(fitted.dims):
        array = array.transpose(*fitted.dims)

    shape = list(fitted.shape)
    if array.ndim == len(shape):
        shape[own.axis] = array.shape[own.axis]
    coords = fitted.coords.drop_dims([dim], errors="ignore")
    frame = replace(fitted, shape=tuple(shape), coords=coords)
    values = frame.conform(array if is_labelled(data) else array.data)
    check_dense(values)
    return GivenSlabs(Frame.of(array) if is_labelled(data) else frame, own.axis, values, is_single)


def standardizer_for(fitted: VariableStandardizer, given: GivenSlabs) -> VariableStandardizer:
    """Return the standardiser of new slabs. A scale for each slab is left to the regression."""
    scale = None if fitted.scale is None or fitted.scale.varies_by_slab else fitted.scale
    return replace(fitted, frame=given.frame, mean=_mean_for(fitted, given), scale=scale)


def _mean_for(fitted: VariableStandardizer, given: GivenSlabs) -> Broadcast | None:
    mean = fitted.mean
    axis = fitted.axis
    if mean is not None and fitted.grouping is not None:
        codes = fitted.grouping.codes(given.frame.coords).values
        return replace(mean, groups=np.resize(codes, given.frame.shape[axis]))
    if mean is None or not mean.varies_by_slab:
        return mean
    if fitted.has_given_mean:
        raise InputError(
            f"The fit was given a center that runs along {fitted.frame.dims[axis]!r}, so it has no "
            "mean for other slabs. Subtract the mean yourself, and fit without center."
        )
    # As in the fit, each slab's mean is that of its observed values.
    values = lazy.as_lazy(given.values).astype(double(given.values.dtype))
    over = tuple(other for other in range(values.ndim) if other != axis)
    seen = np.isfinite(values)
    counts = seen.sum(axis=over, keepdims=True)
    totals: Any = np.where(seen, values, 0).sum(axis=over, keepdims=True)
    return Broadcast.of(np.where(counts > 0, totals / np.maximum(counts, 1), np.nan), axis)
