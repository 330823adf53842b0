"""Results that are a tensor with few slabs times a matrix of weights."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from dcur.engine import distance, lazy
from dcur.engine.unfolding import Unfolding
from dcur.labels.frame import Frame
from dcur.linalg.matrices import Array, Indices, dense, is_single
from dcur.results.base import Result
from dcur.store.result_store import Contents, Stored


class ProductResult(Result):
    """Every slab as a combination of a few."""

    _weights: Array  # few slabs × all slabs; NaN under a missing slab

    def __init__(
        self, frame: Frame, axis: int, slabs: Any, error: float | None, provenance: dict[str, Any]
    ) -> None:
        super().__init__(frame, error, provenance)
        self._axis, self._slabs = axis, slabs

    @property
    def dim(self) -> Hashable:
        """The dimension that numbers the slabs."""
        return self.dims[self._axis]

    def reconstruct(self) -> xr.DataArray:
        dtype = self._frame.float_dtype
        # float32 arithmetic is enough if its rounding stays far below the error.
        rounding = 1e-7 * np.nanmax(np.abs(self._weights).sum(axis=0))
        precise = not (is_single(dtype) and self.error and rounding < 1e-3 * self.error)
        values = lazy.mode_product(self._slabs, self._weights, self._axis, dtype, precise=precise)
        return self._frame.label(values)

    @property
    def _fiber_axes(self) -> list[int]:
        return [axis for axis in range(len(self.dims)) if axis != self._axis]

    def _unravel(self, fibers: Indices) -> tuple[Indices, ...]:
        return np.unravel_index(fibers, [self.shape[axis] for axis in self._fiber_axes])

    def _stored_fibers(self, fibers: Indices) -> Stored:
        return Stored(["fiber", "fiber_axis"], np.array(self._unravel(fibers)).T)

    @staticmethod
    def _loaded_fibers(contents: Contents) -> Indices:
        sides = np.delete(contents.frame.shape, contents.facts["axis"])
        return np.ravel_multi_index(tuple(contents.small("fiber_index").T), tuple(sides))

    def _measure(self, array: Any) -> float:
        return distance.product_error(array, self._slabs, self._weights, self._axis)

    def _values_at(self, index: tuple[Indices, ...]) -> Array:
        slabs = Unfolding(self._slabs, [self._axis])
        fibers = np.ravel_multi_index([index[axis] for axis in self._fiber_axes], slabs.row_shape)
        distinct, which = np.unique(fibers, return_inverse=True)
        known = dense(slabs.rows(distinct))[which]
        return np.einsum("ij,ji->i", known, self._weights[:, index[self._axis]])

    def _factor_entries(self) -> int:
        return math.prod(self._slabs.shape) + self._weights.size
