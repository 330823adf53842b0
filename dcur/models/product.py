"""Data as a mean, plus a tensor of few slabs times a matrix of weights.

CUR, CX, the SVD and completion have this form. Each variable has its own *left factor*, the tensor
of few slabs, and all share the weights.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from dcur.drawing.reconstruction import Reconstruction
from dcur.engine import chunks, lazy
from dcur.engine.residual import dense_slab_norms, product_norms, relative_error
from dcur.engine.streaming import in_memory
from dcur.engine.unfolding import Unfolding
from dcur.labels.frame import Frame, text
from dcur.linalg.matrices import Array, Indices, dense, double, is_single
from dcur.models.approximation import Approximation
from dcur.passes.residual import slab_norms_against, sparse_slab_norms
from dcur.standardize.blocks import inverse
from dcur.standardize.broadcast import Broadcast
from dcur.standardize.standardizer import Standardizer
from dcur.standardize.variable import VariableStandardizer

_SINGLE_ROUNDING = 1e-7
_NEGLIGIBLE = 1e-3  # rounding of up to this share of the error does not matter


@dataclass(frozen=True)
class LeftFactor:
    """One variable's tensor of k slabs, in the data's own units.

    If they are actual slabs, at ``positions``, they hold the mean. Otherwise they are anomalies.
    In the methods, ``weights`` has the shape (k, slabs to make).
    """

    standardizer: VariableStandardizer
    values: Any
    positions: Indices | None = None

    @property
    def frame(self) -> Frame:
        return self.standardizer.frame

    @property
    def axis(self) -> int:
        return self.standardizer.axis

    def anomalies(self) -> Any:
        """Return the slabs less their mean."""
        if self.positions is None:
            return self.values
        return self.standardizer.centred(self.values, self.positions)

    def standardized(self) -> Any:
        """Return the `anomalies` over any scale of the fibers, lazily and in chunks of k slabs."""
        slabs = lazy.with_whole_axis(self.anomalies(), self.axis)
        slabs = slabs.astype(double(slabs.dtype))
        scale = self.standardizer.scale
        return slabs if scale is None or scale.varies_by_slab else slabs / scale.like(slabs)

    def times(
        self,
        weights: Array,
        dtype: np.dtype[Any],
        *,
        about: VariableStandardizer | None = None,
        precise: bool = True,
    ) -> Any:
        """Return combinations of the slabs, lazily, plus the mean that ``about`` has for them."""
        about = self.standardizer if about is None else about
        if about.mean is None:
            return lazy.mode_product(self.values, weights, self.axis, dtype, precise=precise)
        anomalies = lazy.mode_product(self.anomalies(), weights, self.axis, double(dtype))
        return about.uncentred(anomalies).astype(dtype)

    def entries(self, weights: Array, index: tuple[Indices, ...]) -> Array:
        """Return the approximation at paired positions, which has an array for each axis."""
        frame = self.frame
        axis = self.axis
        mean = self.standardizer.mean
        fibers = frame.ravel(axis, index[:axis] + index[axis + 1 :])
        distinct, which = np.unique(fibers, return_inverse=True)
        rows = dense(Unfolding(self.values, [axis]).rows(distinct))
        if mean is not None and self.positions is not None:
            groups = mean.codes(frame.shape[axis])[self.positions]
            rows = rows - mean.rows(frame.unravel(axis, distinct), groups)
        values = np.einsum("ij,ji->i", rows[which], weights[:, index[axis]])
        return values if mean is None else values + mean.at(index)

    def box(self, weights: Array, positions: Sequence[Indices]) -> Array:
        """Return the approximation at every combination of some positions along each axis."""
        grid = np.meshgrid(*positions, indexing="ij")
        return self.entries(weights, tuple(along.ravel() for along in grid)).reshape(grid[0].shape)

    def error_norms(self, weights: Array, array: Any) -> Array:
        """Return the norm of the error against ``array``, and its own norm, both standardised."""
        if not (self.standardizer and lazy.holds_sparse(array)):
            return product_norms(*self._standardized(weights, array), self.axis)
        by_slab = self.slab_norms(weights, array)
        counted = ~np.isnan(by_slab[1]) & (by_slab != 0).any(axis=0)
        return np.hypot.reduce(by_slab[:, counted], axis=1, initial=0)

    def slab_norms(self, weights: Array, array: Any) -> Array:
        """Return `error_norms` for each slab, of shape (2, slabs); NaN if it is missing."""
        are_sparse = lazy.holds_sparse(array) and lazy.holds_sparse(self.values)
        if are_sparse and self.positions is not None:
            factors = self.standardizer.slab_factors()
            weights = inverse(factors[self.positions])[:, None] * weights * factors
            standardizer = self.standardizer.for_matrix()
            return sparse_slab_norms(
                array, self.values, weights, self.axis, standardizer, self.positions
            )
        if self.standardizer and lazy.holds_sparse(array) and self.positions is None:
            about = self.standardizer
            (slabs,) = in_memory([about.weighted(self.values, slabs_too=False)], "gathering slabs")
            C = chunks.unfold_along(np.nan_to_num(slabs), self.axis)
            weights = weights * about.slab_factors()
            return slab_norms_against(array, C, weights, self.axis, about.for_matrix())
        is_local = not (lazy.is_lazy(array) or lazy.is_lazy(self.values))
        return dense_slab_norms(*self._standardized(weights, array), self.axis, is_local)

    def _standardized(self, weights: Array, array: Any) -> tuple[Any, Any, Array]:
        """Return the standardised array, and the slabs and weights that approximate that."""
        about = self.standardizer
        if not about:
            return array, self.values, weights
        slabs = about.weighted(self.anomalies(), slabs_too=False)
        return about.weighted(about.centred(array)), slabs, weights * about.slab_factors()


class Product:
    """mean + left factor ×_dim weights, for every variable.

    ``tensors`` and ``positions`` make the `LeftFactor`s. ``weights`` has the shape (k, slabs) and
    is NaN under a missing slab. Either may be a function, which is called when it is first needed.
    """

    def __init__(
        self,
        standardizer: Standardizer,
        tensors: Sequence[Any] | Callable[[], Sequence[Any]],
        weights: Array | Callable[[], Array],
        positions: Indices | None = None,
    ) -> None:
        self.standardizer = standardizer
        self.frame = standardizer.frame
        self.axis = standardizer.axis
        self.positions = positions
        self._tensors = tensors
        self._weights = weights

    @cached_property
    def tensors(self) -> Sequence[Any]:
        return self._tensors() if callable(self._tensors) else self._tensors

    @cached_property
    def factors(self) -> dict[Hashable, LeftFactor]:
        parts = zip(self.frame.variables, self.standardizer.variables, self.tensors, strict=True)
        return {name: LeftFactor(own, values, self.positions) for name, own, values in parts}

    @cached_property
    def weights(self) -> Array:
        return self._weights() if callable(self._weights) else self._weights

    @property
    def left_entries(self) -> int:
        """The number of entries in the left factors and in the mean."""
        return sum(math.prod(values.shape) for values in self.tensors) + self.standardizer.mean_size

    def of_variable(self, name: Hashable) -> "Product":
        """Return the product for one variable alone."""
        factor = self.factors[name]
        standardizer = Standardizer.of(factor.frame, factor.axis, [factor.standardizer])
        return Product(standardizer, [factor.values], lambda: self.weights, self.positions)

    def each(self, make: Callable[[LeftFactor], xr.DataArray]) -> Any:
        """Return an array made from each variable's factor, in the form that the data had."""
        return self.frame.combine([make(factor) for factor in self.factors.values()])

    def measure_error(self, arrays: Sequence[Any]) -> float:
        """Return the exact relative error against the values of each variable."""
        pairs = zip(self.factors.values(), arrays, strict=True)
        norms = [factor.error_norms(self.weights, array) for factor, array in pairs]
        return relative_error(np.hypot.reduce(norms, axis=0))

    def slab_norms(self, arrays: Sequence[Any]) -> Array:
        """Return `LeftFactor.slab_norms` of all variables together."""
        pairs = zip(self.factors.values(), arrays, strict=True)
        norms = np.array([factor.slab_norms(self.weights, array) for factor, array in pairs])
        is_missing = np.isnan(norms[:, 1:])
        total = np.hypot.reduce(np.where(is_missing, 0, norms), axis=0)
        return np.where(is_missing.all(axis=0), np.nan, total)

    def reconstructions(self) -> dict[Hashable, Reconstruction]:
        """Return, for each variable, what pictures need in order to rebuild a slab of it."""
        chosen = np.zeros(0, np.intp) if self.positions is None else self.positions
        missing = np.flatnonzero(np.isnan(self.weights[0]))
        return {
            name: Reconstruction(
                own.frame,
                own.axis,
                partial(own.box, self.weights),
                chosen,
                missing,
                partial(term_in_box, own.standardizer.mean) if own.standardizer.mean else None,
            )
            for name, own in self.factors.items()
        }


class ProductApproximation(Approximation):
    """An approximation of every slab as a combination of a few, in the data's own units."""

    def __init__(self, product: Product, **errors: Any) -> None:
        super().__init__(product.frame, **errors)
        self._product = product

    @property
    def dim(self) -> Hashable:
        """The dimension that numbers the slabs."""
        return self.dims[self._product.axis]

    @property
    def mean(self) -> Any:
        """What ``center`` subtracted, with its labels; or None."""
        return self._product.standardizer.labelled("mean")

    @property
    def scale(self) -> Any:
        """What the centred data was divided by, with its labels; or None."""
        return self._product.standardizer.labelled("scale")

    @property
    def weights(self) -> Any:
        """The weights of the squared error, with their labels; or None."""
        return self._product.standardizer.labelled("weights")

    def reconstruct(self) -> Any:
        """Return the approximation: lazy, with the data's labels, name and attributes."""
        self._require_unchanged()
        weights = self._product.weights
        rounding = _SINGLE_ROUNDING * np.nanmax(np.abs(weights).sum(axis=0))
        single_suffices = bool(self.error and rounding < _NEGLIGIBLE * self.error)

        def rebuilt(factor: LeftFactor) -> xr.DataArray:
            dtype = factor.frame.float_dtype
            precise = not (is_single(dtype) and single_suffices)
            return factor.frame.label(factor.times(weights, dtype, precise=precise))

        return self._product.each(rebuilt)

    def _measure(self, arrays: Sequence[Any]) -> float:
        return self._product.measure_error(arrays)

    def _compared_at(self, variable: int, actual: Array, index: tuple[Indices, ...]) -> Array:
        factor = list(self._product.factors.values())[variable]
        rebuilt = factor.entries(self._product.weights, index)
        return factor.standardizer.at(np.array([actual, rebuilt]), index)

    def _reconstructions(self) -> dict[Hashable, Reconstruction]:
        return self._product.reconstructions()

    def _figures(self) -> dict[str, Any]:
        return super()._figures() | {"dim": self.dim}

    def _describe_reference(self) -> dict[str, str]:
        lines = {"relative to": self._product.standardizer.describe()}
        if (mean := self.provenance.get("dominant_mean")) and self.error is not None:
            lines["note"] = _dominant_mean_note(mean["over"], self.error / mean["leaves"])
        return lines


def term_in_box(term: Broadcast, positions: Sequence[Indices]) -> Array:
    """Return a mean or a scale at every combination of some positions along each axis."""
    grid = np.meshgrid(*positions, indexing="ij")
    return term.at([along.ravel() for along in grid]).reshape(grid[0].shape)


def _dominant_mean_note(over: Sequence[str], anomaly_error: float) -> str:
    """Warn of an error that looks small only because of a large mean."""
    dims = [text(dim) for dim in over]
    option = repr(dims[0] if len(dims) == 1 else tuple(dims))
    return (
        f"the mean over {', '.join(dims)} holds nearly all of the norm; relative to the anomalies "
        f"the error is {anomaly_error:.2g}. Use center={option} (--center {','.join(dims)})"
    )
