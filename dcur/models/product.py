"""Results that are a mean, plus a tensor with few slabs times a matrix of weights."""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from dcur.engine import lazy
from dcur.engine.unfolding import Unfolding
from dcur.errors import InputError
from dcur.labels.frame import Frame
from dcur.linalg.estimate import UNCOVERED
from dcur.linalg.matrices import Array, Indices, dense, double, is_single
from dcur.models.base import Result
from dcur.models.nudge import nudge
from dcur.passes import distance
from dcur.passes.slab_errors import dense_norms
from dcur.standardize import store as preparation
from dcur.standardize.standardizer import Preparation
from dcur.store.result_store import Contents, Stored


class ProductResult(Result):
    """Every slab as a combination of a few, in the data's own units."""

    _weights: Array  # few slabs × all slabs; NaN under a missing slab

    def __init__(
        self,
        frame: Frame,
        axis: int,
        slabs: Any,
        error: float | None,
        provenance: dict[str, Any],
        preparation: Preparation | None = None,
    ) -> None:
        super().__init__(frame, error, provenance)
        self._axis, self._slabs = axis, slabs
        self._preparation = Preparation(frame, axis) if preparation is None else preparation

    @property
    def dim(self) -> Hashable:
        """The dimension that numbers the slabs."""
        return self.dims[self._axis]

    @property
    def mean(self) -> Any:
        """What ``center`` subtracted, with its labels; or None."""
        return self._labelled_term("mean")

    @property
    def scale(self) -> Any:
        """What the centred data was divided by, with its labels; or None."""
        return self._labelled_term("scale")

    @property
    def weights(self) -> Any:
        """The weights of the squared error, with their labels; or None."""
        return self._labelled_term("weights")

    def reconstruct(self) -> xr.DataArray:
        dtype = self._frame.float_dtype
        # float32 arithmetic is enough if its rounding stays far below the error.
        rounding = 1e-7 * np.nanmax(np.abs(self._weights).sum(axis=0))
        precise = not (is_single(dtype) and self.error and rounding < 1e-3 * self.error)
        return self._frame.label(self._blended(self._weights, self._preparation, dtype, precise))

    def _blended(
        self, weights: Array, about: Preparation, dtype: np.dtype[Any], precise: bool = True
    ) -> Any:
        """Combinations of the few slabs, with the mean that ``about`` has for them."""
        if about.mean is None:
            return lazy.mode_product(self._slabs, weights, self._axis, dtype, precise=precise)
        anomalies = lazy.mode_product(self._anomalies(), weights, self._axis, double(dtype))
        return about.uncentred(anomalies).astype(dtype)

    def _anomalies(self) -> Any:
        """The few slabs, less the mean."""
        return self._slabs

    def _anomalies_at(self, fibers: Indices) -> Array:
        """`_anomalies` at distinct fibers, a row for each."""
        return dense(Unfolding(self._slabs, [self._axis]).rows(fibers))

    def _labelled_term(self, name: str) -> Any:
        return self._preparation.labelled(name)

    @property
    def _fiber_axes(self) -> list[int]:
        return [axis for axis in range(len(self.dims)) if axis != self._axis]

    def _unravel(self, fibers: Indices) -> tuple[Indices, ...]:
        return self._frame.unravel(self._axis, fibers)

    def _stored_fibers(self, fibers: Indices) -> Stored:
        return Stored(["fiber", "fiber_axis"], np.array(self._unravel(fibers)).T)

    @staticmethod
    def _loaded_fibers(contents: Contents, frame: Frame | None = None) -> Indices:
        index = tuple(contents.small("fiber_index").T)
        return (frame or contents.frame).ravel(contents.facts["axis"], index)

    @property
    def _format(self) -> int:
        return 2 if self._preparation else 1

    def _to_store(self) -> tuple[dict[str, Stored], dict[str, Any]]:
        arrays, facts = preparation.to_store(self._preparation)
        return arrays, {**facts, "axis": self._axis}

    def _measure(self, array: Any) -> float:
        if not self._preparation:
            return distance.product_error(array, self._slabs, self._weights, self._axis)
        return total_error(self._slab_norms(array))

    def _slab_norms(self, array: Any) -> Array:
        """Two rows: each slab's error and its norm, as errors weigh them. NaN if it is missing."""
        about, slabs, weights = self._preparation, self._slabs, self._weights
        local = not (lazy.is_lazy(array) or lazy.is_lazy(slabs))
        if about:
            array = about.weighted(about.centred(array))
            slabs = about.weighted(self._anomalies(), slabs_too=False)
            weights = weights * about.slab_gains()
        return dense_norms(array, slabs, weights, self._axis, local)

    def _compared_at(self, array: Any, index: tuple[Indices, ...]) -> tuple[Array, Array]:
        actual, rebuilt = self._preparation.at(np.array(super()._compared_at(array, index)), index)
        return actual, rebuilt

    def _values_at(self, index: tuple[Indices, ...]) -> Array:
        fibers = self._frame.ravel(self._axis, [index[axis] for axis in self._fiber_axes])
        distinct, which = np.unique(fibers, return_inverse=True)
        known, mean = self._anomalies_at(distinct)[which], self._preparation.mean
        values = np.einsum("ij,ji->i", known, self._weights[:, index[self._axis]])
        return values if mean is None else values + mean.at(index)

    @property
    def _slab_entries(self) -> int:
        return math.prod(self._slabs.shape)

    def _factor_entries(self) -> int:
        return self._slab_entries + self._weights.size + self._preparation.mean_size

    def _describe_reference(self) -> dict[str, str]:
        note = nudge(self.provenance, self.error)
        return {"relative to": self._preparation.describe(), **({"note": note} if note else {})}


def total_error(slab_norms: Array) -> float:
    """The relative error of all slabs together."""
    kept = slab_norms[:, ~np.isnan(slab_norms[1]) & (slab_norms != 0).any(axis=0)]
    missed, whole = np.hypot.reduce(kept, axis=1, initial=0)
    if not np.isfinite(missed + whole):
        raise InputError(UNCOVERED)
    return float(missed / whole) if whole else (np.inf if missed else 0.0)
