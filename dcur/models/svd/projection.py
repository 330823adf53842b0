"""The loadings of new slabs: their inner products with the orthogonal patterns, chunk by chunk."""

from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dcur.engine import lazy
from dcur.engine.block import floating, without_gaps
from dcur.errors import InputError
from dcur.labels.frame import Frame
from dcur.linalg.matrices import Array, Indices, Matrix, dense, product
from dcur.models import new_slabs
from dcur.models.product import LeftFactor, Product
from dcur.standardize.blocks import MatrixStandardizer, inverse
from dcur.standardize.rows import standardize_part


def project(fitted: Product, values: Array, data: Any, mode: str) -> xr.DataArray:
    """Return the loadings over ``mode`` and the slabs of ``data``, from the singular ``values``."""
    frame = fitted.frame
    dim = frame.dims[fitted.axis]
    n_slabs = np.count_nonzero(~np.isnan(fitted.weights[0]))
    inverse_norms = inverse(values / np.sqrt(n_slabs))  # of the standardised patterns
    is_single = isinstance(data, xr.DataArray | xr.Dataset) and dim not in data.dims
    is_single = is_single and set(data.dims) <= set(frame.dims)
    data = data.expand_dims(dim) if is_single else data
    arrays = []
    terms = []
    for name, factor in fitted.factors.items():
        given = frame.variable_of(data, name)
        with frame.concerning(name):
            arrays.append(new_slabs.as_slabs(factor.standardizer, given))
            terms.append(_inner_products(factor, inverse_norms, arrays[-1]))
    loadings = (sum(terms[1:], terms[0]) * inverse_norms).T
    if not any(lazy.is_lazy(array.data) for array in arrays):
        loadings = loadings.compute(scheduler="threads")
    labelled = Frame.of(arrays[0]).label(loadings, [mode, dim], is_data=False)
    return labelled.squeeze(dim) if is_single else labelled


def _inner_products(factor: LeftFactor, inverse_norms: Array, array: xr.DataArray) -> da.Array:
    """Return, lazily, those of s standardised slabs with k unit patterns: shape (s, k)."""
    own = factor.standardizer
    # The loadings are in the data's units, so what multiplies a whole slab is left out.
    if own.scale is not None and own.scale.varies_by_slab:
        own = replace(own, scale=None)
    has_own_means = own.mean is not None and own.mean.varies_by_slab and not own.has_given_mean
    statistics = ["mean"] if has_own_means else []
    standardizer = new_slabs.by_slab(new_slabs.standardizer_for(own, array, statistics))
    patterns = own.weighted(factor.values, slabs_too=False)
    kernel = partial(_of_rows, standardizer, inverse_norms)
    dtype = np.result_type(array.dtype, patterns.dtype, float)
    return new_slabs.sum_over_fibers(
        kernel, array.data, patterns, own.axis, len(inverse_norms), dtype, standardizer
    )


def _of_rows(
    standardizer: MatrixStandardizer,
    inverse_norms: Array,
    new: Matrix,
    slabs: Indices,
    patterns: Array,
    fibers: Indices,
) -> Array:
    """Return the term, (s, k), of ``new``, (s, m), with ``patterns``, (k, m)."""
    _, gaps, infinities = without_gaps(floating(new))
    if infinities is not None:
        raise InputError("The data has infinite values. Replace or clip them first.")
    units = np.nan_to_num(patterns).conj().T * inverse_norms
    products = dense(product(standardize_part(new, slabs, fibers, standardizer), units))
    if gaps is not None:
        lacking = product(gaps, 1.0 * units.any(axis=1, keepdims=True))
        products = np.where(lacking > 0, np.nan, products)
    return products
