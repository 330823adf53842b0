"""Slabs that the fit has not seen, such as tomorrow's map, filled lazily.

Each slab is regressed on the fitted factor F, at its observed values in all the variables. The
result takes the place of the low-rank model in a `Filling`, whose other steps stay the same.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import dask.array as da
import numpy as np

from dcur.engine import lazy
from dcur.engine.task_warnings import warn_from_task
from dcur.labels.frame import listed, text
from dcur.linalg.matrices import Array
from dcur.models.completion.filler import Filler
from dcur.models.completion.filling import COMPONENT, INNER, SLAB, Filling, for_variable
from dcur.models.completion.ordering import check_ordered
from dcur.models.completion.slab_inputs import GivenSlabs, standardizer_for
from dcur.models.completion.slab_regression import SlabRegression, slab_sums, sums_width
from dcur.models.completion.smoothing import Smoothing
from dcur.models.completion.vbpca import FactorModel, Posterior, Prior
from dcur.models.product import LeftFactor, Product

_SCREENED_FIBERS = 2**15  # about so many of a variable tell its outliers from the rest


class NewSlabs:
    """The posterior of the coefficients w of m slabs, and a `Filling` for each given variable.

    In the model's units, which are the standardised values over `unit`, a slab is F·w + noise.
    The properties are lazy arrays, and NaN for a slab with too few observations. If the slabs are
    in memory, the regression is solved at once. If ``ordinary``, it takes the residuals as
    independent even where the fit smooths.
    """

    def __init__(
        self,
        product: Product,
        filler: Filler | None,
        given: Mapping[Hashable, GivenSlabs],
        *,
        ordinary: bool,
    ) -> None:
        self.is_ordinary = ordinary
        filler = filler or _filler_from_weights(product.weights)
        units = filler.units
        if (scale := product.standardizer.along_slabs.scale) is not None and scale.varies_by_slab:
            units = units * np.asarray(scale.values).ravel()
        is_present = np.isfinite(units)
        has_own_units = bool(np.ptp(units[is_present]))
        self.unit = float(np.median(units[is_present]))
        self._regression = SlabRegression.of(filler.model, is_present, has_own_units=has_own_units)

        self.fillings: dict[Hashable, NewSlabFilling] = {}
        dims = product.frame.dims
        for name, slabs in given.items():
            fitted = product.factors[name]
            own = for_variable(filler, dims, fitted.frame.dims)
            with product.frame.concerning(name):
                self.fillings[name] = NewSlabFilling(self, own, fitted, slabs)

        first = next(iter(given.values()))
        self._dim = dims[product.axis]
        self._labels = first.labels
        self.is_in_memory = not any(lazy.is_lazy(slabs.values) for slabs in given.values())
        self._is_fit_lazy = any(map(lazy.is_lazy, product.tensors))

    @property
    def coefficients(self) -> Any:
        """E[w], with shape (m, k)."""
        return self._solved[:, : self._regression.rank]

    @property
    def covariances(self) -> Any:
        """E[conj(d) dᵀ] for d = w − E[w], with shape (m, k, k). It takes F as known."""
        k = self._regression.rank
        return self._solved[:, k:-1].reshape(-1, k, k)

    @property
    def noise(self) -> Any:
        """The variance of what F·w leaves of each slab, with shape (m,)."""
        return self._solved[:, -1].real

    @cached_property
    def screened(self) -> Any:
        """`SlabRegression.screen` of evenly spaced fibers, with shape (m, k + 1)."""
        k = self._regression.rank
        parts = [own.spaced_fibers() for own in self.fillings.values()]
        values, F = (da.concatenate(side).rechunk({0: -1}) for side in zip(*parts, strict=True))
        screened = da.blockwise(
            self._regression.screen,
            *("jc", values, "ij", F, "ik"),
            new_axes={"c": k + 1},
            concatenate=True,
            meta=np.zeros((0, 0), values.dtype),
        )
        return self._now_if_in_memory(screened)

    @cached_property
    def _solved(self) -> Any:
        """`SlabRegression.solve` of all the variables together."""
        k = self._regression.rank
        sums: Any = sum(own.sums() for own in self.fillings.values())
        sizes = (sums.chunks[0], (k + k * k + 1,))
        meta = np.zeros((0, 0), sums.dtype)
        solved = sums.map_blocks(self._regression.solve, chunks=sizes, meta=meta)
        solved = self._now_if_in_memory(solved)
        warn = partial(_warn_of_unsolved, self._dim, k)
        if self.is_in_memory:
            warn(solved.compute(scheduler="synchronous"), self._labels)
            return solved
        labels = lazy.as_lazy(np.array(list(map(text, self._labels)))[:, None], (sizes[0], 1))
        return da.map_blocks(warn, solved, labels, chunks=sizes, meta=meta)

    def _now_if_in_memory(self, small: Any) -> Any:
        if not self.is_in_memory:
            return small
        scheduler = None if self._is_fit_lazy else "threads"
        return lazy.as_lazy(small.compute(scheduler=scheduler), small.chunks)


class NewSlabFilling(Filling):
    """A `Filling` of one variable's new slabs, whose F is the fitted one."""

    def __init__(
        self, slabs: NewSlabs, filler: Filler, fitted: LeftFactor, given: GivenSlabs
    ) -> None:
        if filler.smoothing is not None and filler.smoothing.reaches[given.axis]:
            check_ordered(given.frame, given.frame.dims[given.axis])
        units = np.full(len(given.labels), slabs.unit)
        standardizer = standardizer_for(fitted.standardizer, given)
        super().__init__(replace(filler, units=units), standardizer, given.values)
        self.slabs = slabs
        self.given = given
        self._fitted = fitted
        self._rereader = None  # nothing is summed along the fibers

    @cached_property
    def factor(self) -> Any:
        """The fitted F, as a tensor of k slabs."""
        return self._fitted.standardized()

    @cached_property
    def low_rank(self) -> Any:
        """F·w for each slab, which approximates the standardised values."""
        return self._combined(self.slabs.coefficients) * self.slabs.unit

    @cached_property
    def outliers(self) -> Any:
        """Flags for the values that are too far from a robust fit of their slab to be believed."""
        screened = self.slabs.screened
        residual = self.standardized / self.slabs.unit - self._combined(screened[:, :-1])
        return abs(residual) > self.by_slab(screened[:, -1].real)

    def sums(self) -> Any:
        """Return the `slab_sums` of the fibers, and beside them those of their differences.

        Outliers are left out. A difference along a smooth axis has the weight gain·reach².
        """
        values = self.without_outliers(self.standardized) / self.slabs.unit
        term = self.standardizer.weights
        weights: Any = np.ones((1,) * values.ndim)
        if term is not None and not term.varies_by_slab:  # a slab's weight has no part in its w
            weights = np.asarray(term.values)
        values, F = (da.moveaxis(own, self.axis, -1) for own in (values, self.factor))
        weights = np.broadcast_to(weights.squeeze(self.axis), values.shape[:-1])
        weights = lazy.as_lazy(weights, values.chunks[:-1])
        of_fibers = self._summed(values, F, weights)

        of_differences = da.zeros_like(of_fibers)
        smoothing = self.filler.smoothing or Smoothing((0.0,) * values.ndim)
        for axis, reach in enumerate(np.delete(smoothing.reaches, self.axis)):
            if reach and values.shape[axis] > 1 and not self.slabs.is_ordinary:
                first, second = ((slice(None),) * axis + (at,) for at in np.s_[:-1, 1:])
                least = da.minimum(weights[first], weights[second])
                own = self._summed(values[second] - values[first], F[second] - F[first], least)
                of_differences = of_differences + smoothing.gain * reach**2 * own
        return da.concatenate([of_fibers, of_differences], axis=1).rechunk({1: -1})

    def _summed(self, values: Any, F: Any, weights: Any) -> Any:
        """Return the `slab_sums` of tensors with the slabs, or the components, on the last axis."""
        fibers = tuple(range(weights.ndim))
        terms = da.blockwise(
            _block_sums,
            *((*fibers, SLAB, INNER), values, (*fibers, SLAB)),
            *(F, (*fibers, COMPONENT), weights, fibers),
            new_axes={INNER: sums_width(self.filler.model.rank)},
            adjust_chunks=dict.fromkeys(fibers, 1),
            concatenate=True,
            meta=np.zeros((0,) * (values.ndim + 1), self.dtype),
        )
        return terms.sum(axis=fibers)

    def spaced_fibers(self) -> tuple[Any, Any]:
        """Return the values, (N, m), and F, (N, k), on a regular grid of few enough fibers."""
        values = da.moveaxis(self.standardized / self.slabs.unit, self.axis, -1)
        shape = np.array(values.shape[:-1])
        steps = np.ones_like(shape)
        while math.prod(counts := -(-shape // steps)) > _SCREENED_FIBERS:
            steps[counts.argmax()] += 1
        grid = tuple(slice(None, None, step) for step in steps.tolist())
        whole = dict.fromkeys(range(len(shape)), -1)
        F = da.moveaxis(self.factor, self.axis, -1)
        values, F = (own[grid].rechunk(whole).reshape(-1, own.shape[-1]) for own in (values, F))
        return values, F

    def _combined(self, coefficients: Any) -> Any:
        """Return F·w as a tensor, for lazy coefficients of shape (m, k)."""
        F = da.moveaxis(self.factor, self.axis, -1)
        fibers = tuple(range(F.ndim - 1))
        product = da.blockwise(
            np.inner,
            *((*fibers, SLAB), F, (*fibers, COMPONENT), coefficients, (SLAB, COMPONENT)),
            concatenate=True,
            meta=np.zeros((0,) * F.ndim, self.dtype),
        )
        return da.moveaxis(product, -1, self.axis)


def _block_sums(values: Array, F: Array, weights: Array) -> Array:
    count = weights.size
    sums = slab_sums(values.reshape(count, -1), F.reshape(count, -1), weights.ravel())
    return sums.reshape(*(1,) * weights.ndim, *sums.shape)


def _warn_of_unsolved(dim: Hashable, rank: int, solved: Array, labels: Array) -> Array:
    """Name the slabs that have no coefficients, and return ``solved`` as it is."""
    if len(unsolved := labels.ravel()[np.isnan(solved[:, 0])]):
        warn_from_task(
            f"The gaps at {text(dim)} = {listed(unsolved)} stay missing. A new slab needs more "
            f"observed values than the rank, {rank}, at places that the fit has seen. A model of "
            "lower rank needs fewer."
        )
    return solved


def _filler_from_weights(weights: Array) -> Filler:
    """Return a filler for a store that holds only the factors. It knows no prior of F or noise."""
    k, n = weights.shape
    columns = Posterior.isotropic(np.nan_to_num(weights.T))
    model = FactorModel(columns, Prior(np.zeros(k), np.eye(k)), np.finfo(float).tiny, np.ones(n))
    return Filler(model, np.where(np.isnan(weights[0]), np.nan, 1))
