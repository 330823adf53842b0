"""Sensors at their places, and the regression of whole slabs on their readings."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
import xarray as xr

from dcur.engine import lazy
from dcur.engine.fingerprint import Fingerprint
from dcur.errors import InputError
from dcur.linalg.matrices import Array
from dcur.models import readings as prediction
from dcur.models.picks import Picks
from dcur.standardize import unseen as new_means
from dcur.standardize.standardizer import Standardizer
from dcur.standardize.store import (
    VariableTensors,
    load_standardizer,
    load_tensors,
    standardizer_record,
)
from dcur.standardize.variable import VariableStandardizer
from dcur.store.result_store import Contents, Stored, StoreRecord

KIND = "sensors"


@dataclass(frozen=True)
class Regression:
    """All of it is in the data's own units, and the most important sensor comes first.

    ``maps`` has an array for each variable. Along ``dim`` it holds the covariance of each fiber
    with each reading, and last the variance from which their share is taken to leave the error's.
    """

    places: Picks
    about: Standardizer
    maps: Sequence[Any]
    covariance: Array  # of the readings
    means: Array | None  # at the sensors, a column for each group of slabs
    errors: Array  # of the sensors down to each
    facts: dict[str, Any]  # held_out_error, held_out_rmse, inflation and provenance
    witness: Fingerprint | None = None  # while the maps are a lazy function of the data

    def table(self) -> pd.DataFrame:
        return self.places.table("fibers", np.arange(len(self.errors)), {"error": self.errors})

    def predict(self, readings: Any) -> Any:
        chosen = self.places.readings(readings).transpose("fiber", ...).compute()
        values, blend = chosen.values.reshape(len(chosen), -1), self._blend(chosen)
        if values.dtype.kind == "c" or np.isinf(values).any():
            raise InputError("Readings must be real and finite. Use NaN for a sensor that is dead.")
        anomalies = values if self.means is None else values - np.nan_to_num(self.means) @ blend
        weights = np.zeros((len(values) + 1, values.shape[1]))
        patterns, which = np.unique(~np.isnan(anomalies), axis=1, return_inverse=True)
        for number, alive in enumerate(patterns.T):
            whitening, slabs = self._whitening(alive), which.ravel() == number
            weights[:, slabs] = whitening @ (whitening[:-1].T @ np.nan_to_num(anomalies[:, slabs]))
        if blind := int(np.isnan(values).all(axis=0).sum()):
            warnings.warn(
                f"Every reading is NaN in {blind:,} of {values.shape[1]:,} slabs. Those are "
                f"predicted as {'zero' if self.means is None else 'the mean'}.",
                stacklevel=3,
            )

        def predicted(about: VariableStandardizer, maps: Any) -> xr.DataArray:
            slabs = lazy.mode_product(maps, weights, about.axis, float)
            slabs = slabs if blend is None else new_means.blended(about, blend).uncentred(slabs)
            slabs = slabs.astype(about.frame.float_dtype)
            return prediction.as_slabs(slabs, about.frame, about.axis, chosen, lazy.is_lazy(maps))

        return self._each(predicted)

    def uncertainty(self, alive: Array) -> Any:
        whitening = self._whitening(alive)

        def deviation(about: VariableStandardizer, maps: Any) -> xr.DataArray:
            frame, axis = about.frame, about.axis
            known = (lazy.mode_product(maps, whitening, axis, float) ** 2).sum(axis=axis)
            left = np.maximum(lazy.as_lazy(maps)[(slice(None),) * axis + (-1,)] - known, 0)
            values = (self.facts["inflation"] * np.sqrt(left)).astype(frame.float_dtype)
            values = values if lazy.is_lazy(maps) else values.compute(scheduler="synchronous")
            array = frame.label(values, frame.dims[:axis] + frame.dims[axis + 1 :], is_data=False)
            attrs = {
                key: frame.attrs[key] for key in ("units", "grid_mapping") if key in frame.attrs
            }
            return array.rename("uncertainty").assign_attrs(attrs)

        return self._each(deviation)

    def _whitening(self, alive: Array) -> Array:
        """W with WWᵀ the inverse of the living sensors' covariance; a row for each of the maps."""
        (at,) = np.nonzero(alive)
        whitening = np.zeros((len(alive) + 1, max(len(at), 1)))
        if at.size:
            upper = scipy.linalg.cholesky(self.covariance[np.ix_(at, at)])
            whitening[at] = scipy.linalg.solve_triangular(upper, np.eye(len(at)))
        return whitening

    def _blend(self, chosen: xr.DataArray) -> Array | None:
        """For each new slab, a flag under its group."""
        if self.means is None:
            return None
        seen = np.count_nonzero(~np.isnan(self.means), axis=0) > 0
        if (grouping := self.about.along_slabs.grouping) is None:
            return np.ones((1, chosen[0].size))
        codes = grouping.codes(chosen, seen).set_dims(chosen[0].sizes).transpose(*chosen.dims[1:])
        return np.eye(len(seen))[:, codes.values.ravel()]

    def _each(self, make: Callable[[VariableStandardizer, Any], xr.DataArray]) -> Any:
        pairs = zip(self.about.variables, self.maps, strict=True)
        return self.places.frame.combine([make(*pair) for pair in pairs])

    def to_store(self) -> Contents:
        record = standardizer_record(self.about, VariableTensors("maps", "map", self.maps))
        arrays = {
            "covariance": Stored(["fiber", "other_fiber"], self.covariance),
            "errors": Stored(["fiber"], self.errors),
        }
        if self.means is not None:
            arrays["R_mean"] = Stored(["R_mean_fiber", "R_mean_group"], self.means)
        record |= self.places.record() | StoreRecord(
            arrays, {**self.facts, "axis": self.places.axis}
        )
        return Contents(KIND, self.places.frame, record.arrays, record.metadata, 2, self.witness)

    @staticmethod
    def from_store(contents: Contents) -> "Regression":
        about = load_standardizer(contents)
        own = ("held_out_error", "held_out_rmse", "inflation", "provenance")
        return Regression(
            Picks.from_store(contents, about.frame),
            about,
            load_tensors(contents, "maps"),
            contents.small("covariance"),
            contents.small("R_mean") if "R_mean" in contents.arrays else None,
            contents.small("errors"),
            {key: contents.metadata[key] for key in own},
        )
