"""The standard errors of a `Filling`, lazily: its `Predictors`, put through the `ErrorModel`."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from dcur.engine import lazy
from dcur.labels.frame import Frame
from dcur.linalg.matrices import Array
from dcur.models.completion import fiber_statistics
from dcur.models.completion.error_model import ErrorModel, Predictors, level, probe, student_factors
from dcur.models.completion.fiber_statistics import COUNTS, LEVEL, VARIANCE
from dcur.models.completion.filler import Filler
from dcur.models.completion.filling import COMPONENT, INNER, SLAB, Filling
from dcur.models.completion.new_slabs import NewSlabFilling
from dcur.models.completion.slab_inputs import GivenSlabs
from dcur.standardize.broadcast import Broadcast
from dcur.standardize.tables import are_positions
from dcur.standardize.trend import line_variances


def standard_errors(
    filling: Filling, joint: Filler, fitted_statistics: Any, frame: Frame | GivenSlabs
) -> xr.DataArray:
    """Return one variable's standard errors, with only those attributes that hold for them."""
    steps = Uncertainty(filling, joint)
    if isinstance(filling, NewSlabFilling):
        steps = NewSlabUncertainty(filling, joint, fitted_statistics)
    dtype = filling.filled_dtype(frame.float_dtype)
    labelled = frame.label(steps.standard_errors().astype(np.finfo(dtype).dtype))
    kept = {key: labelled.attrs[key] for key in ("units", "grid_mapping") if key in labelled.attrs}
    labelled.attrs = kept
    return labelled.rename("uncertainty")


class Uncertainty:
    """The steps from one variable's values to its standard errors. Each is a lazy tensor.

    Variances and levels are in units of the noise, as in `error_model`. The ``joint`` filler of all
    variables gives that noise and the posterior, as it did in the calibration. The residuals are
    those of the ``filling``, which may have a model of its own.
    """

    def __init__(self, filling: Filling, joint: Filler) -> None:
        assert joint.error_model is not None
        self.filling = filling
        self.filler = replace(filling.filler, model=joint.model)
        self.axis = filling.axis
        self.errors = joint.error_model

    def standard_errors(self) -> Any:
        """Return them in the data's units: 0 where a value is kept, NaN where it stays missing."""
        filling = self.filling
        filling.awaited += self.regressions
        fiber_levels = self._part(self.statistics, LEVEL)
        predictors = [self.of_factors, self.of_mean, fiber_levels, self.slab_levels]
        if self.filler.smoothing is not None:
            smoothing = probe(self.filler.smoothing)
            ones = da.where(np.isfinite(self.squares), 1.0, self.squares)
            predictors += [filling.interpolated(smoothing, own) for own in (ones, self.squares)]
        variances = lazy.elementwise(partial(_variances, self.errors), *predictors)
        deviations = da.sqrt(variances) * self.noise_deviations
        if (scale := filling.standardizer.scale) is not None:
            deviations = deviations * scale.like(deviations)
        if self.errors.has_fiber_scales:
            counts = self._part(self.statistics, COUNTS)
            freedom = da.maximum(counts - 1, 0).sum(self.axis, keepdims=True)
            deviations = deviations * lazy.elementwise(student_factors, freedom)

        # What stays missing is NaN in the model or in the mean.
        is_missing = np.isnan(filling.standardizer.uncentred(filling.low_rank))
        deviations = da.where(is_missing, np.nan, deviations)
        is_gap = np.isnan(filling.without_outliers(filling.array)).rechunk(deviations.chunks)
        return da.where(is_gap, deviations, 0).rechunk(filling.array.chunks)

    @property
    def regressions(self) -> list[Any]:
        """What has to be known of each fiber, apart from F, before any of its errors is."""
        parts = [self._part(self.statistics, own) for own in (LEVEL, COUNTS)]
        _, variance_terms = self._regressed
        return [*parts, variance_terms]

    @cached_property
    def _regressed(self) -> tuple[Any, Any]:
        """The statistics of a regression for F, and its `Posterior.variance_terms`."""
        filling = self.filling
        model = self.filler.model
        width = len(model.variance_weights)
        regress = partial(fiber_statistics.regressed_statistics, filling, self.errors, model.noise)
        if filling.filler.model is model:  # one sum along the fibers gives both
            both = regress(with_terms=True)
            return self._part(both, slice(-width)).real, self._part(both, slice(-width, None))
        values = filling.without_outliers(filling.first_read)
        solve = partial(_variance_terms, self.filler)
        return regress(), filling.solved(self.filler, values, solve, width)

    @cached_property
    def statistics(self) -> Any:
        """The `fiber_statistics`."""
        regressed, _ = self._regressed
        if self.filler.mixing is None:
            return regressed
        direct = fiber_statistics.direct_statistics(self.filling, self.errors)
        return da.where(np.isnan(direct), regressed, direct)

    @cached_property
    def noise_deviations(self) -> Any:
        """σ in the units of each standardised slab."""
        units = np.nan_to_num(self.filler.units, nan=1)
        return self.filling.by_slab(units * self.filler.model.noise**0.5)

    @cached_property
    def slab_levels(self) -> Any:
        """The level of each slab."""
        return self.filling.by_slab(self.errors.slab_levels)

    @cached_property
    def squares(self) -> Any:
        """The squared residuals: NaN in the gaps, and infinite at what stays missing."""
        squares = abs(self.residuals / self.noise_deviations) ** 2
        return da.where(np.isnan(self.filling.low_rank), np.inf, squares)

    @cached_property
    def residuals(self) -> Any:
        """What F·Wᵀ leaves of the standardised values that are kept."""
        return self.filling.without_outliers(self.filling.standardized) - self.filling.low_rank

    @cached_property
    def of_factors(self) -> Any:
        """The posterior variance of each entry of F·Wᵀ."""
        model = self.filler.model
        weights = model.variance_weights / model.noise
        _, variance_terms = self._regressed
        variances = self.filling.product(variance_terms, weights).real
        if self.filler.mixing is None:
            return variances
        is_regressed = self._part(self.statistics, VARIANCE) != 0
        return variances * is_regressed

    @cached_property
    def of_mean(self) -> Any:
        """The variance of the mean that is added to each entry."""
        if not self.errors.has_fiber_means:
            return 0.0
        groups, _ = fiber_statistics.mean_groups(self.filling, self.errors)
        if groups is not None and are_positions(groups):
            places = range(COUNTS.start, COUNTS.start + 3)
            count, sums, squares = (self._part(self.statistics, slice(at, at + 1)) for at in places)
            positions = self.filling.by_slab(groups)
            return self.errors.mean_square * line_variances(count, sums, squares, positions)
        counts = Broadcast.of(self._part(self.statistics, COUNTS), self.axis, groups)
        return self.errors.mean_square / da.maximum(counts.like(self.filling.array), 1)

    def _part(self, tensor: Any, slabs: slice) -> Any:
        return self.filling.in_panels(tensor)[(slice(None),) * self.axis + (slabs,)]


class NewSlabUncertainty(Uncertainty):
    """The same for new slabs, whose fibers have the statistics that the fit found.

    A new slab may be of any size and noise, so a noise variance of its own takes the place of σ².
    """

    filling: NewSlabFilling

    def __init__(self, filling: NewSlabFilling, joint: Filler, statistics: Any) -> None:
        super().__init__(filling, joint)
        self.statistics = lazy.with_whole_axis(statistics, self.axis)
        self.slab_levels = 1.0

    @property
    def regressions(self) -> list[Any]:
        """None, since the fit has made them."""
        return []

    @cached_property
    def noise(self) -> Any:
        """The noise variance of each slab, from its residuals over what each fiber's should be."""
        slabs = self.filling.slabs
        overall = self.filling.by_slab(slabs.noise)
        expected = self._part(self.statistics, LEVEL) * (1 + self._part(self.statistics, VARIANCE))
        expected = expected + np.maximum(self.of_mean - self.errors.limits[1], 0)
        squares = abs(self.residuals / slabs.unit) ** 2 / (expected * overall)
        seen = np.isfinite(squares)
        fibers = tuple(axis for axis in range(squares.ndim) if axis != self.axis)
        energy = da.where(seen, squares, 0).sum(fibers, keepdims=True)
        freedom = da.where(seen, 1 - self._from_slabs / overall, 0).sum(fibers, keepdims=True)
        return overall * level(energy, freedom) / self.errors.new_slab_level

    @cached_property
    def noise_deviations(self) -> Any:
        """The root of `noise`, in the units of the standardised values."""
        return da.sqrt(self.noise) * self.filling.slabs.unit

    @cached_property
    def squares(self) -> Any:
        """The squared residuals that would be left if F had been fitted to these slabs too."""
        return super().squares / (1 + self._part(self.statistics, VARIANCE)) ** 2

    @cached_property
    def of_factors(self) -> Any:
        """The posterior variance of F·w: the fiber's usual share, and that of the slab's w."""
        return self._part(self.statistics, VARIANCE) + self._from_slabs / self.noise

    @cached_property
    def _from_slabs(self) -> Any:
        """The variance of F·w that is due to w, in the model's units."""
        F = da.moveaxis(self.filling.factor, self.axis, -1)
        fibers = tuple(range(F.ndim - 1))
        from_slabs = da.blockwise(
            _quadratic_forms,
            *((*fibers, SLAB), F, (*fibers, COMPONENT)),
            *(self.filling.slabs.covariances, (SLAB, COMPONENT, INNER)),
            concatenate=True,
            meta=np.zeros((0,) * F.ndim),
        )
        return da.moveaxis(from_slabs, -1, self.axis)


def _variances(errors: ErrorModel, *predictors: Array) -> Array:
    return errors.variances(Predictors(*predictors))


def _variance_terms(filler: Filler, equations: Array) -> Array:
    """Return the `variance_terms` of F, given its normal equations."""
    rows, _ = filler.model.row_posterior(equations)
    return rows.variance_terms()


def _quadratic_forms(F: Array, covariances: Array) -> Array:
    """Return Var[fᵀw] for F of shape (..., k) and m covariances of w: shape (..., m)."""
    return np.stack([((F.conj() @ own) * F).sum(axis=-1).real for own in covariances], axis=-1)
