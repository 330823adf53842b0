"""Sensors at their places, and the regression of whole slabs on their readings.

With K the covariance of the readings y, and k that of a place with them, the prediction there is
mean + kᵀK⁻¹(y − their mean). Dead sensors are left out of k, K and y, which is the same as to
give each its conditional mean.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import xarray as xr

from dcur.engine import lazy
from dcur.engine.fingerprint import Fingerprint
from dcur.errors import InputError
from dcur.linalg.matrices import Array, Indices
from dcur.models.alternatives import Alternatives
from dcur.models.picks import Picks
from dcur.models.readings import as_slabs
from dcur.models.sensors.dead import DeadReadings
from dcur.standardize.broadcast import Broadcast
from dcur.standardize.standardizer import Standardizer
from dcur.standardize.store import (
    VariableTensors,
    load_standardizer,
    load_tensors,
    standardizer_record,
)
from dcur.standardize.tables import at_codes
from dcur.store.result_store import Contents, Stored, StoreRecord

_METADATA = ("held_out_error", "held_out_rmse", "inflation", "provenance")
_IMPUTATIONS = 2  # the second is a step of iterative refinement, since K may be ill-conditioned
_NOT_REAL = "Readings must be real and finite. Use NaN for a sensor that is dead."


@dataclass(frozen=True)
class Regression:
    """The p sensors, the most important first, and all that predicts from them.

    Everything is in the data's own units. ``maps`` has an array for each variable, whose p + 1
    slabs are those that `dcur.models.sensors.maps` describes.
    """

    picks: Picks
    alternatives: Alternatives
    standardizer: Standardizer  # holds only the mean
    maps: Sequence[Any]
    covariance: Array  # (p, p): K
    means: Array | None  # (p, groups of slabs): at the sensors
    errors: Array  # (p,): the relative training error with the first 1, 2, ..., p sensors
    held_out_error: float
    held_out_rmse: float | None
    inflation: float  # of the standard errors, so that they hold on new slabs
    provenance: dict[str, Any]
    rmse_factors: list[float] | None  # as in `Calibration`
    left_out: Picks  # the places with too few values, whose maps are NaN
    fingerprint: Fingerprint | None = None  # while the maps are a lazy function of the data

    def predict(self, values: Any) -> Any:
        """Return whole slabs from readings, or from slabs that hold them; lazy if those are."""
        readings = self.picks.readings(values, keep_lazy=True).transpose("fiber", ...)
        if readings.dtype.kind == "c":
            raise InputError(_NOT_REAL)
        anomalies = readings.data.reshape(len(readings), -1)
        groups = self._groups(readings)
        if self.means is not None:
            means = np.nan_to_num(self.means)
            if lazy.is_lazy(anomalies):
                anomalies = anomalies - Broadcast.of(means, 1, groups).like(anomalies)
            else:
                anomalies = anomalies - (means if groups is None else at_codes(means, groups, 1))
        coefficients = self._coefficients(anomalies)

        predicted = []
        for own, maps in zip(self.standardizer.variables, self.maps, strict=True):
            slabs = lazy.mode_product(maps, coefficients, own.axis, float)
            if own.mean is not None:
                slabs = slabs + replace(own.mean, groups=groups).like(slabs)
            slabs = slabs.astype(own.frame.float_dtype)
            predicted.append(as_slabs(slabs, own.frame, own.axis, readings, lazy.is_lazy(maps)))
        return self.picks.frame.combine(predicted)

    def standard_errors(self, alive: Array) -> list[Any]:
        """Return inflation · √(t − kᵀK⁻¹k) for each variable, as a lazy tensor of one slab.

        ``alive`` flags the sensors that count, and t is the last of the maps.
        """
        whitening = _whitening(self.covariance, alive)
        errors = []
        for own, maps in zip(self.standardizer.variables, self.maps, strict=True):
            whitened = lazy.mode_product(maps, whitening, own.axis, float)
            explained = (whitened**2).sum(axis=own.axis, keepdims=True)
            total = lazy.as_lazy(maps)[(slice(None),) * own.axis + (slice(-1, None),)]
            deviations = self.inflation * np.sqrt(np.maximum(total - explained, 0))
            errors.append(deviations.astype(own.frame.float_dtype))
        return errors

    def uncertainty(self, alive: Array) -> Any:
        """Return the `standard_errors` with the labels of a slab; lazy if the maps are."""
        labelled = []
        parts = zip(
            self.standardizer.variables, self.maps, self.standard_errors(alive), strict=True
        )
        for own, maps, errors in parts:
            frame = own.frame
            values = errors.squeeze(own.axis)
            if not lazy.is_lazy(maps):
                values = values.compute(scheduler="synchronous")
            dims = [dim for dim in frame.dims if dim != self.picks.dim]
            attrs = {
                key: frame.attrs[key] for key in ("units", "grid_mapping") if key in frame.attrs
            }
            array = frame.label(values, dims, is_data=False)
            labelled.append(array.rename("uncertainty").assign_attrs(attrs))
        return self.picks.frame.combine(labelled)

    def record(self) -> StoreRecord:
        """Return the arrays and metadata that `from_store` reads."""
        arrays = {
            "covariance": Stored(["fiber", "other_fiber"], self.covariance),
            "errors": Stored(["fiber"], self.errors),
        }
        if self.means is not None:
            arrays["R_mean"] = Stored(["R_mean_fiber", "R_mean_group"], self.means)
        if (left_out := self.left_out.numbers("fibers")).size:
            arrays["left_out"] = Stored(["left_out_fiber"], left_out)
        metadata = {key: getattr(self, key) for key in _METADATA}
        metadata |= {"axis": self.picks.axis, "rmse_factors": self.rmse_factors}
        record = standardizer_record(self.standardizer, VariableTensors("maps", "map", self.maps))
        record |= self.picks.record() | self.alternatives.record()
        return record | StoreRecord(arrays, metadata, format=2)

    @staticmethod
    def from_store(contents: Contents) -> "Regression":
        """Rebuild the regression. Its maps stay lazy."""
        standardizer = load_standardizer(contents)
        picks = Picks.from_store(contents, standardizer.frame)
        left_out = contents.small("left_out") if "left_out" in contents.arrays else []
        return Regression(
            picks=picks,
            alternatives=Alternatives(picks, Alternatives.stored(contents)),
            standardizer=standardizer,
            maps=load_tensors(contents, "maps"),
            covariance=contents.small("covariance"),
            means=contents.small("R_mean") if "R_mean" in contents.arrays else None,
            errors=contents.small("errors"),
            rmse_factors=contents.metadata.get("rmse_factors"),
            left_out=Picks(picks.frame, picks.axis, fibers=np.asarray(left_out, np.intp)),
            **{key: contents.metadata[key] for key in _METADATA},
        )

    def _groups(self, readings: xr.DataArray) -> Indices | None:
        """Return for each new slab the group whose mean it has; None if the mean has no groups."""
        grouping = self.standardizer.along_slabs.grouping
        if self.means is None or grouping is None:
            return None
        slab = readings[0]
        has_mean = np.count_nonzero(~np.isnan(self.means), axis=0) > 0
        codes = grouping.codes(readings, has_mean).set_dims(slab.sizes).transpose(*slab.dims)
        return codes.values.ravel()

    def _coefficients(self, anomalies: Any) -> Any:
        """Return `_solve` of the anomalies: at once, or chunk by chunk if they are lazy."""
        fallback = "zero" if self.means is None else "the mean"
        solve = partial(_solve, self.covariance, fallback)
        if not lazy.is_lazy(anomalies):
            return solve(anomalies)
        anomalies = lazy.with_whole_axis(anomalies, 0)
        sizes = ((len(self.covariance) + 1,), anomalies.chunks[1])
        return anomalies.map_blocks(solve, chunks=sizes, meta=np.zeros((0, 0)))


def _solve(covariance: Array, fallback: str, anomalies: Array) -> Array:
    """Return K⁻¹y for each of s columns y, from its living sensors: shape (p + 1, s).

    The last row is zero, since the last of the maps takes no part in a prediction. ``fallback``
    says what a column without any reading becomes.
    """
    if np.isinf(anomalies).any():
        raise InputError(_NOT_REAL)
    n_sensors, n_slabs = anomalies.shape
    is_alive = ~np.isnan(anomalies)
    if n_unread := int((~is_alive.any(axis=0)).sum()):
        warnings.warn(
            f"Every reading is NaN in {n_unread:,} of {n_slabs:,} slabs. Those are predicted as "
            f"{fallback}.",
            stacklevel=5,
        )
    coefficients = np.zeros((n_sensors + 1, n_slabs))
    dead = DeadReadings(is_alive)
    completed = np.nan_to_num(anomalies)
    for _ in range(_IMPUTATIONS):
        completed = dead.imputed(completed, covariance)
    coefficients[:-1] = scipy.linalg.cho_solve(scipy.linalg.cho_factor(covariance), completed)
    return coefficients


def _whitening(covariance: Array, alive: Array) -> Array:
    """Return W such that W·Wᵀ is the inverse covariance of the living sensors.

    It has a row for each of the p + 1 maps. Those of dead sensors and the last are zero.
    """
    (living,) = np.nonzero(alive)
    whitening = np.zeros((len(alive) + 1, max(len(living), 1)))
    if living.size:
        upper = scipy.linalg.cholesky(covariance[np.ix_(living, living)])
        whitening[living] = scipy.linalg.solve_triangular(upper, np.eye(len(living)))
    return whitening
