"""Sensors at their places, and the regression of whole slabs on their readings."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg
import xarray as xr

from dcur.constraints import store as stored_rules
from dcur.constraints.record import ConstraintRecord
from dcur.engine import lazy
from dcur.engine.fingerprint import Fingerprint
from dcur.errors import InputError
from dcur.labels.variables import DatasetFrame
from dcur.linalg.matrices import Array
from dcur.linalg.subset.order import PickOrder
from dcur.models import readings as prediction
from dcur.models.cur import ranking
from dcur.models.places import Places
from dcur.standardize import store as preparation
from dcur.standardize import store_variables as variables
from dcur.standardize import unseen as new_means
from dcur.standardize.joint_preparation import JointPreparation
from dcur.standardize.standardizer import Preparation
from dcur.store.result_store import Contents, Stored

KIND = "sensors"


@dataclass(frozen=True)
class Regression:
    """All of it is in the data's own units, and the most important sensor comes first.

    ``maps`` has an array for each variable. Along ``dim`` it holds the covariance of each fiber
    with each reading, and last the variance from which their share is taken to leave the error's.
    """

    places: Places
    about: Preparation
    maps: Sequence[Any]
    covariance: Array  # of the readings
    means: Array | None  # at the sensors, a column for each group of slabs
    errors: Array  # of the sensors down to each
    rules: ConstraintRecord
    facts: dict[str, Any]  # held_out_error, held_out_rmse, inflation and provenance
    witness: Fingerprint | None = None  # while the maps are a lazy function of the data

    def table(self) -> pd.DataFrame:
        labels, count = self.places.selected, len(self.errors)
        others = {n: at.to_index().array for n, at in self.places.coords.items() if n not in labels}
        costs = {"cost": np.array(self.rules.costs["fibers"])} if self.rules.costs else {}
        return ranking.as_table(labels | others, costs, PickOrder(np.arange(count), self.errors))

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

        def predicted(about: Preparation, maps: Any) -> xr.DataArray:
            slabs = lazy.mode_product(maps, weights, about.axis, float)
            slabs = slabs if blend is None else new_means.blended(about, blend).uncentred(slabs)
            slabs = slabs.astype(about.frame.float_dtype)
            return prediction.as_slabs(slabs, about.frame, about.axis, chosen, lazy.is_lazy(maps))

        return self._each(predicted)

    def uncertainty(self, alive: Array) -> Any:
        whitening = self._whitening(alive)

        def deviation(about: Preparation, maps: Any) -> xr.DataArray:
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
        if (grouping := self.about.grouping) is None:
            return np.ones((1, chosen[0].size))
        codes = grouping.codes(chosen, seen).set_dims(chosen[0].sizes).transpose(*chosen.dims[1:])
        return np.eye(len(seen))[:, codes.values.ravel()]

    def _each(self, make: Callable[[Preparation, Any], xr.DataArray]) -> Any:
        arrays = [make(*pair) for pair in zip(parts_of(self.about), self.maps, strict=True)]
        if isinstance(frame := self.places.frame, DatasetFrame):
            return frame.dataset(zip(frame.parts, arrays, strict=True))
        return arrays[0]

    def to_store(self) -> Contents:
        frame, axis, index = self.places.frame, self.places.axis, self.places.indices
        if isinstance(self.about, JointPreparation):
            arrays, facts = variables.to_store(self.about, self.maps, "maps", "map")
        else:
            arrays, facts = preparation.to_store(self.about)
            dims: list[int | str] = ["map" if a == axis else a for a in range(len(frame.dims))]
            arrays["maps"] = Stored(dims, self.maps[0])
        rule_arrays, rule_facts = stored_rules.to_store(self.rules, frame)
        arrays |= rule_arrays | {
            "fiber_index": Stored(["fiber", "fiber_axis"], np.array([*index.values()]).T),
            "covariance": Stored(["fiber", "other_fiber"], self.covariance),
            "errors": Stored(["fiber"], self.errors),
        }
        if self.means is not None:
            arrays["R_mean"] = Stored(["R_mean_fiber", "R_mean_group"], self.means)
        facts = {**facts, **rule_facts, **self.facts, "axis": axis}
        return Contents(KIND, frame, arrays, facts, 2, self.witness)

    @staticmethod
    def from_store(contents: Contents) -> "Regression":
        frame, axis, facts = contents.frame, contents.facts["axis"], contents.facts
        about: Preparation
        if "variables" in facts:
            frame, maps, about = variables.from_store(contents, "maps")
        else:
            maps = [contents.arrays["maps"].values]
            about = preparation.from_store(contents, frame, axis)
        own = ("held_out_error", "held_out_rmse", "inflation", "provenance")
        return Regression(
            Places(frame, axis, frame.ravel(axis, tuple(contents.small("fiber_index").T))),
            about,
            maps,
            contents.small("covariance"),
            contents.small("R_mean") if "R_mean" in contents.arrays else None,
            contents.small("errors"),
            stored_rules.from_store(contents, frame),
            {key: facts[key] for key in own},
        )


def parts_of(about: Preparation) -> Sequence[Preparation]:
    """That of each variable."""
    return about.parts if isinstance(about, JointPreparation) else [about]
