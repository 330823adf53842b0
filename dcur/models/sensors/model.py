"""`dcur.apps.Sensors`."""

import os
from collections.abc import Hashable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dcur.errors import InputError, check_count
from dcur.labels.frame import Frame, text
from dcur.linalg.matrices import Array, Indices
from dcur.models.sensors.fit import Options, fit_regression
from dcur.models.sensors.result import KIND, Regression
from dcur.store import result_store


class Sensors:
    """Choose where to measure a field, and predict all of it from the readings there.

    The field is regressed on the readings over all training slabs. Cross-validation sets a ridge,
    and how far correlations are trusted to reach; the places are chosen for that regression.

    Parameters
    ----------
    n_sensors
        How many, with those in ``keep``. It may exceed the number of training slabs. Leave it out
        if a ``budget`` decides.
    dim
        The dimension along which the field was recorded, such as time; by default the last.
    keep, allow, spacing, cost, budget
        Rules for the places, as in `dcur.cur`. Closed places are still predicted.
    center
        By default each place's mean over ``dim``. Or groups as in ``"time.month"``, a DataArray,
        or False for none.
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

    _kind = KIND

    def __init__(
        self,
        n_sensors: int | None = None,
        *,
        dim: Hashable | None = None,
        keep: Any = None,
        allow: Any = None,
        spacing: Any = None,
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
        rules = {"keep": keep, "allow": allow, "spacing": spacing, "cost": cost, "budget": budget}
        seed = check_count("seed", seed, least=0)
        self._options: Options | None = Options(
            count, dim, center, scale, weights, noise, rules, seed
        )
        self._regression: Regression | None = None

    def fit(self, field: Any) -> Self:
        """Choose the places and learn the regression, from a DataArray, Dataset or array.

        Lazy data is read a chunk at a time. Places and slabs that are NaN throughout are left out.
        """
        if self._options is None:
            raise InputError(
                "Loaded sensors do not hold the options that they were fitted with. Make new ones; "
                "keep=loaded.selected keeps their places."
            )
        self._regression = fit_regression(field, self._options)
        return self

    @property
    def dim(self) -> Hashable:
        """The dimension that numbers the training slabs."""
        return self._frame.dims[self._fitted.places.axis]

    @property
    def indices(self) -> dict[Hashable, Indices]:
        """The sensors' positions along each dimension of a slab. They pair up."""
        return self._fitted.places.indices

    @property
    def selected(self) -> dict[Hashable, Array]:
        """The labels at `indices`, the most important sensor first. Readings take this order."""
        return self._fitted.places.selected("fibers")

    @property
    def mean(self) -> Any:
        """What ``center`` subtracted, with its labels; or None."""
        return self._fitted.about.labelled("mean")

    @property
    def held_out_error(self) -> float:
        """The cross-validated error, relative to the scaled and weighted anomalies."""
        return float(self._fitted.facts["held_out_error"])

    @property
    def held_out_rmse(self) -> float | None:
        """The same as a plain root mean square in the data's units; None for a Dataset."""
        rmse: float | None = self._fitted.facts["held_out_rmse"]
        return rmse

    @property
    def provenance(self) -> dict[str, Any]:
        """How they were made, with the ``ridge``, ``reach``, ``far`` and ``smooth`` that won."""
        return dict(self._fitted.facts["provenance"])

    @property
    def uncertainty(self) -> Any:
        """A map of the standard error of a prediction, in the data's units.

        On held-out slabs, 90% of the values lay within 1.645 times this of the prediction.
        """
        return self._fitted.uncertainty(np.ones(len(self._fitted.errors), bool))

    def uncertainty_without(self, dead: Any) -> Any:
        """`uncertainty` with some sensors dead: their places in `selected`, or a flag for each."""
        alive = np.ones(len(self._fitted.errors), bool)
        try:
            alive[np.asarray(dead) if np.size(dead) else []] = False
        except IndexError:
            raise InputError(
                f"dead takes a flag for each of the {len(alive)} sensors, or some numbers from 0 "
                f"to {len(alive) - 1}."
            ) from None
        return self._fitted.uncertainty(alive)

    def predict(self, readings: Any) -> Any:
        """Whole slabs, in the data's units, from the readings or from whole slabs that hold them.

        Readings run over ``fiber`` in the order of `selected`, as `pick` gives them; other
        dimensions are kept. Where some are NaN, that slab is predicted from the others.
        """
        return self._fitted.predict(readings)

    def pick(self, field: Any) -> xr.DataArray:
        """What the sensors would read in this field, over ``fiber``."""
        return self._fitted.places.pick(field, "fibers")

    def table(self) -> pd.DataFrame:
        """A row for each sensor, in the order of `selected`.

        ``error`` is the relative error on the training slabs of the sensors down to that row.
        """
        return self._fitted.table()

    def save(
        self,
        path: str | os.PathLike[str],
        overwrite: bool = False,
        *,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Write a Zarr store that predicts without the training data, as a result's `save` does."""
        result_store.write(self._fitted.to_store(), path, overwrite, storage_options)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
    ) -> Self:
        """Open what `save` wrote. The maps stay lazy, so the store has to stay in place."""
        contents = result_store.read(path, storage_options)
        if contents.kind != KIND:
            raise InputError(
                f"The store holds a result of kind {contents.kind!r}, not sensors. Use dcur.load."
            )
        return cls._from_store(contents)

    @classmethod
    def _from_store(cls, contents: result_store.Contents) -> Self:
        sensors = cls(1)
        sensors._options, sensors._regression = None, Regression.from_store(contents)
        return sensors

    @property
    def _fitted(self) -> Regression:
        if self._regression is None:
            raise InputError("The sensors have no places yet. Call fit(field) first.")
        return self._regression

    @property
    def _frame(self) -> Frame:
        return self._fitted.places.frame

    def __repr__(self) -> str:
        if self._regression is None:
            return "<dcur.apps.Sensors, not fitted>"
        frame, rmse = self._frame, self.held_out_rmse
        sizes = ", ".join(f"{text(dim)}: {size}" for dim, size in frame.sizes.items())
        name = "" if frame.name is None else f"{text(frame.name)} "
        units = f" {text(frame.attrs['units'])}" if "units" in frame.attrs else ""
        own = "" if rmse is None else f" (root mean square: {rmse:.4g}{units})"
        lines = {
            **self._fitted.places.describe("sensors"),
            **self._fitted.places.constraints.describe(),
            "held-out": f"{self.held_out_error:.4g}{own}",
            "relative to": self._fitted.about.describe(),
        }
        rows = (f"  {key:<12} {value}" for key, value in lines.items())
        return "\n".join([f"<dcur.apps.Sensors of {name}({sizes})>", *rows])
