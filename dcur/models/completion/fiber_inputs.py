"""Data over the fitted slabs and any fibers: its check against the fit, and its labels."""

from collections.abc import Container, Hashable
from dataclasses import replace
from typing import Any

from dcur.errors import InputError
from dcur.labels.frame import Frame
from dcur.labels.inputs import as_labelled, is_labelled
from dcur.models.completion.filler import Filler
from dcur.models.completion.filling import check_dense
from dcur.models.completion.ordering import check_ordered
from dcur.models.product import Product
from dcur.standardize.variable import VariableStandardizer


def given_fibers(
    product: Product, data: Any, smooth_dims: Container[Hashable], filler: Filler | None
) -> list[tuple[Hashable, Frame, Any]]:
    """Return the name, the labels and the values of each fitted variable that ``data`` has.

    Without a ``filler``, only the fitted fibers will do.
    """
    found = []
    for name, array in product.frame.variables_in(data).items():
        own = product.factors[name].standardizer
        with product.frame.concerning(name):
            try:
                frame, values = own.frame, own.frame.conform(array)
            except InputError as mismatch:
                if filler is None or as_labelled(array).ndim != len(own.frame.dims):
                    raise
                frame, values = _other_fibers(own, array, smooth_dims, mismatch)
        check_dense(values)
        found.append((name, frame, values))
    return found


def _other_fibers(
    own: VariableStandardizer, data: Any, smooth_dims: Container[Hashable], mismatch: InputError
) -> tuple[Frame, Any]:
    """Return the labels and the values of fibers that have to match only along the slabs."""
    fitted = own.frame
    array = as_labelled(data)
    if is_labelled(data) and set(array.dims) == set(fitted.dims):
        array = array.transpose(*fitted.dims)
    shape = list(array.shape)
    shape[own.axis] = fitted.shape[own.axis]
    coords = fitted.coords.drop_dims(set(fitted.coords.dims) - {fitted.dims[own.axis]})
    values = replace(fitted, shape=tuple(shape), coords=coords).conform(data)
    if any(term.varies_by_fiber for name, term in own.terms() if name != "weights"):
        raise InputError(
            f"{mismatch} The mean or scale of this fit belongs to its own fibers; to fill "
            "others, fit without that option."
        ) from None
    frame = Frame.of(array)
    for fitted_dim, dim in zip(fitted.dims, frame.dims, strict=True):
        if fitted_dim in smooth_dims:
            check_ordered(frame, dim)
    return frame, values
