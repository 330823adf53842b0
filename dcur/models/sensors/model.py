"""`dcur.apps.Sensors`: its options, and the life cycle of a model around its regression."""

import os
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
import xarray as xr

from dcur.drawing.figure import Picture
from dcur.errors import InputError, check_count
from dcur.labels.frame import text
from dcur.linalg.matrices import Array, Indices
from dcur.models.base import Chooser
from dcur.models.sensors.fit import SensorOptions, fit_regression
from dcur.models.sensors.plots import SensorPlots
from dcur.models.sensors.regression import Regression
from dcur.store import result_store
from dcur.store.result_store import Contents, StoreRecord

_NOT_FITTED = "The sensors have no places yet. Call fit(field) first."
_UNSURE_FACTOR = 3  # an error that is not known within this factor gets a note


class Sensors(Chooser):
    """Choose where to measure a field, and predict all of it from the readings there.

    The field is regressed on the readings over all training slabs. Cross-validation sets a ridge,
    and how far correlations are trusted to reach; the places are chosen for that regression.
    The record may have gaps. A place that is often without a value is worth less as a sensor.

    Parameters
    ----------
    n_sensors
        How many, with those in ``keep``. It may exceed the number of training slabs. Leave it out
        if a ``budget`` decides.
    dim
        The dimension along which the field was recorded: by default that of its times, or else
        the last.
    keep, allow, spacing, quota, cost, budget
        Rules for the places, as in `dcur.cur`. Closed places are still predicted.
    center
        By default each place's mean over ``dim``. Or groups as in ``"time.month"``, each place's
        line by ``"time.trend"``, a DataArray, or False for none.
    scale, weights
        As in `dcur.cur`: they say whose errors count. A place of weight zero may hold a sensor.
    noise
        The standard deviation of the instruments' error, beyond any in the training data: a
        number in the data's units, or one for each place.
    seed
        The same data, chunks and seed give the same sensors.

    Examples
    --------
    >>> import numpy as np, dcur.apps
    >>> rng = np.random.default_rng(0)
    >>> field = rng.normal(size=(60, 3)) @ rng.normal(size=(3, 40))  # times by places
    >>> sensors = dcur.apps.Sensors(3, dim=0).fit(field[:50])
    >>> np.allclose(sensors.predict(field[50:]), field[50:], atol=1e-4)
    True
    """

    _kind = "sensors"
    _package = "dcur.apps"
    _table_caption = (
        "The most important come first. Each error is that of the sensors down to its row, on the "
        "training slabs."
    )

    def __init__(
        self,
        n_sensors: int | None = None,
        *,
        dim: Hashable | None = None,
        keep: Any = None,
        allow: Any = None,
        spacing: Any = None,
        quota: Any = None,
        cost: Any = None,
        budget: float | None = None,
        center: Any = None,
        scale: Any = None,
        weights: Any = None,
        noise: Any = 0.0,
        seed: int = 0,
    ) -> None:
        if n_sensors is None and budget is None:
            raise InputError("Give n_sensors, or a cost and a budget.")
        count = None if n_sensors is None else check_count("n_sensors", n_sensors)
        rules = {"keep": keep, "allow": allow, "spacing": spacing, "quota": quota}
        rules |= {"cost": cost, "budget": budget}
        seed = check_count("seed", seed, least=0)
        # Loaded sensors have no options, and new ones no regression.
        self._options: SensorOptions | None = SensorOptions(
            count, dim, center, scale, weights, noise, rules, seed
        )
        self._regression: Regression | None = None

    def fit(self, field: Any) -> Self:
        """Choose the places and learn the regression, from a DataArray, Dataset or array.

        Lazy data is read a chunk at a time. It may have any gaps, as NaN. Slabs without a value
        are left out, and so are places with too few: see `left_out`.
        """
        if self._options is None:
            raise InputError(
                "Loaded sensors do not hold the options that they were fitted with. Make new ones; "
                "keep=loaded.selected keeps their places."
            )
        self._adopt(fit_regression(field, self._options))
        return self

    @property
    def dim(self) -> Hashable:
        """The dimension that numbers the training slabs."""
        return self._fitted.picks.dim

    @property
    def indices(self) -> dict[Hashable, Indices]:
        """The sensors' positions along each dimension of a slab. They pair up.

        The most important sensor comes first, here and in `selected`. Readings take this order.
        """
        return self._fitted.picks.indices

    @property
    def rules(self) -> dict[str, Any]:
        """The rules for the places, as the options that would give them again."""
        return self._fitted.picks.rules

    @property
    def mean(self) -> Any:
        """What ``center`` subtracted, with its labels; or None."""
        return self._fitted.standardizer.labelled("mean")

    @property
    def held_out_error(self) -> float:
        """The cross-validated error, relative to the scaled and weighted anomalies.

        It is slightly optimistic, since four parameters were tuned on the same folds.
        """
        return float(self._fitted.held_out_error)

    @property
    def held_out_rmse(self) -> float | None:
        """The held-out root-mean-square error in the data's units; None for a Dataset.

        It is taken over the observed values of the places that have no sensor.
        """
        return self._fitted.held_out_rmse

    @property
    def held_out_interval(self) -> tuple[float, float] | None:
        """A 90% interval for `held_out_rmse` on new slabs, a fifth as many as were trained on.

        It comes from the spread between the folds, so it is wide where the record is short or
        uneven. It is None for a Dataset, and where that spread is not known.
        """
        rmse = self.held_out_rmse
        factors = self._fitted.rmse_factors
        return None if rmse is None or factors is None else (rmse * factors[0], rmse * factors[1])

    @property
    def left_out(self) -> dict[Hashable, Array]:
        """The labels of the places that have values, but too few. They are predicted as NaN.

        A place needs 20 values, or those of half of the slabs if that is fewer. The labels along
        the dimensions pair up, as in `selected`.
        """
        return self._fitted.left_out.selected("fibers")

    @property
    def provenance(self) -> dict[str, Any]:
        """How they were made, with the ``ridge``, ``reach``, ``far`` and ``smooth`` that won."""
        return self._fitted.provenance

    @provenance.setter
    def provenance(self, provenance: dict[str, Any]) -> None:
        self._regression = replace(self._fitted, provenance=provenance)

    @property
    def uncertainty(self) -> Any:
        """A map of the standard error of a prediction, in the data's units.

        On held-out slabs, about 90% of the values lay within 1.645 times this of the prediction.
        That allows for readings that are missing as often as they were in training.
        """
        return self.uncertainty_without([])

    @property
    def plot(self) -> SensorPlots:
        """``plot()`` draws the sensors on their uncertainty, and the error by their number."""
        self._require_unchanged()
        return SensorPlots(self._fitted)

    def uncertainty_without(self, dead: Any) -> Any:
        """Return `uncertainty` with some sensors dead.

        ``dead`` holds their names, their numbers from 0 in the order of `selected`, or a flag for
        each. Labels that are numbers go in a dict by coordinate, as in ``{"station": [3804]}``.
        """
        alive = ~self._fitted.picks.flag_fibers(dead)
        self._require_unchanged()
        return self._fitted.uncertainty(alive)

    def predict(self, readings: Any) -> Any:
        """Predict whole slabs, in the data's units, from readings or from slabs that hold them.

        Readings run over ``fiber`` in the order of `selected`, as `pick` gives them; other
        dimensions are kept. Where some are NaN, that slab is predicted from the others. Lazy
        readings give a lazy result, and are neither read nor checked until it is computed.
        """
        self._require_unchanged()
        return self._fitted.predict(readings)

    def pick(self, field: Any) -> xr.DataArray:
        """Return what the sensors would read in this field, over ``fiber``."""
        return self._fitted.picks.pick(field, "fibers")

    def table(self) -> pd.DataFrame:
        """Return a row for each sensor, in the order of `selected`.

        ``error`` is the relative error on the training slabs of the sensors down to that row.
        """
        errors = self._fitted.errors
        return self._fitted.picks.table("fibers", np.arange(len(errors)), {"error": errors})

    def alternatives(self, side: str = "fibers") -> pd.DataFrame:
        """List the best other places for each sensor, the best first. No data is read.

        ``pick`` is the sensor's row in `table`, from 1. ``error`` is what the last error of that
        table would be after this one move: the relative error on the training slabs, under the same
        covariance. The places obey the rules, and come from the search's candidates.
        """
        return self._fitted.alternatives.table(side, np.arange(len(self._fitted.errors)))

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
    ) -> Self:
        """Open what `save` wrote. The maps stay lazy, so the store has to stay in place."""
        contents = result_store.read(path, storage_options)
        if contents.kind != cls._kind:
            raise InputError(
                f"The store holds a result of kind {contents.kind!r}, not sensors. Use dcur.load."
            )
        return cls._from_store(contents)

    @property
    def _fitted(self) -> Regression:
        """The regression. What needs it is refused before a fit."""
        if self._regression is None:
            raise InputError(_NOT_FITTED)
        return self._regression

    def __getattr__(self, name: str) -> NoReturn:
        """Refuse what `Model` reads from the data's labels, while no fit has set those."""
        if name == "_frame":
            raise InputError(_NOT_FITTED)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _adopt(self, regression: Regression) -> None:
        """Take a new fit, in place of any earlier one."""
        self._regression = regression
        self._frame = regression.picks.frame
        self._fingerprint = regression.fingerprint

    def _headline(self) -> str:
        return super()._headline() if self._regression else "dcur.apps.Sensors, not fitted"

    def _describe(self) -> dict[str, str]:
        if self._regression is None:
            return {}
        picks = self._regression.picks
        left_out = self._regression.left_out
        return {
            **self._frame.describe_variables(),
            **picks.describe("sensors"),
            **picks.constraints.describe(),
            **(left_out.describe("left out") if left_out.numbers("fibers").size else {}),
            **self._describe_error(),
            "relative to": self._regression.standardizer.describe(),
        }

    def _describe_error(self) -> dict[str, str]:
        """Return the lines on the held-out error, and on how far it can be trusted."""
        lines = {"held-out": f"{self.held_out_error:.4g}"}
        if self.held_out_rmse is not None:
            attrs = self._frame.attrs
            units = f" {text(attrs['units'])}" if "units" in attrs else ""
            lines["held-out"] += f" (root mean square: {self.held_out_rmse:.4g}{units})"
            if interval := self.held_out_interval:
                lines["expect"] = f"{interval[0]:.3g} to {interval[1]:.3g}{units} on new slabs"
        if (factor := max(self._fitted.rmse_factors or [0])) > _UNSURE_FACTOR:
            lines["note"] = (
                f"the record is too short or too uneven to know this error: on new slabs it may "
                f"be {factor:,.0f} times as large"
            )
        return lines

    def _figures(self) -> dict[str, Any]:
        keys = ["dim", "held_out_error", "held_out_rmse", "held_out_interval"]
        keys += ["indices", "selected", "left_out", "provenance"]
        return {key: getattr(self, key) for key in keys}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"fibers": self.table()}

    def _paired_dims(self) -> list[list[Hashable]]:
        return [list(self.indices)]

    def _pictures(self, data: Any) -> Iterator[Picture]:
        return self.plot._for_report()

    def _predict(self, data: Any) -> Any:
        return self.predict(data)

    def _record(self) -> StoreRecord:
        return self._fitted.record()

    @classmethod
    def _from_store(cls, contents: Contents) -> Self:
        sensors = cls.__new__(cls)
        sensors._options = None
        sensors._adopt(Regression.from_store(contents))
        return sensors
