"""Where slabs lie along the line of a trend, from their times or other numbers."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from dcur.errors import InputError
from dcur.labels.frame import Frame
from dcur.labels.matching import check_calendar, check_units
from dcur.labels.times import Times, comparable
from dcur.linalg.matrices import Array
from dcur.standardize.variable import Grouping

TREND = "trend"  # as in center="time.trend"
_ENDS = ("first", "last")


@dataclass(frozen=True)
class Timeline(Grouping):
    """The `Grouping` of a trend. Its codes are positions, as `dcur.standardize.trend` has them."""

    @staticmethod
    def along(name: str, frame: Frame) -> "Timeline":
        """Return the line along a coordinate, or along a dimension that has no labels."""
        return Timeline(f"{name}.{TREND}", np.array(_ENDS), _labels(frame, name))

    def fitted_positions(self) -> Array:
        """Return the position of each fitted slab."""
        assert self.fitted is not None
        return self._positions(self.fitted)

    def codes(self, coords: xr.Dataset | xr.DataArray, seen: Array | None = None) -> xr.Variable:
        """Return the position of each slab in these coordinates, which may lie past the ends."""
        assert self.fitted is not None
        name = self.fitted.name
        if name not in coords.coords:
            raise InputError(
                f"The trend depends on {name!r}, which the values do not have. Pass a DataArray "
                f"with the coordinate {name!r}."
            )
        labels = coords[name]
        check_calendar(self.fitted.variable, labels.variable, "data")
        check_units(self.fitted.attrs, labels.attrs, f"coordinate {name!r}")
        return xr.Variable(labels.dims, self._positions(labels).reshape(labels.shape))

    def _positions(self, labels: xr.DataArray) -> Array:
        assert self.fitted is not None
        name = self.fitted.name
        ours, theirs = _numbers(self.fitted, labels)
        if not np.isfinite(theirs).all():
            raise InputError(
                f"Some slabs have no {name!r}, and so no place on the trend. Label them, or drop "
                "them."
            )
        if not np.ptp(ours):
            raise InputError(f"A trend needs at least two values of {name!r}. Use center={name!r}.")
        return (theirs - ours.min()) / np.ptp(ours)


def _labels(frame: Frame, name: str) -> xr.DataArray:
    if name in frame.coords.variables:
        return frame.coords[name]
    return xr.DataArray(np.arange(frame.sizes[name]), dims=name, name=name)


def _numbers(fitted: xr.DataArray, labels: xr.DataArray) -> tuple[Array, Array]:
    """Return both sets of labels, flat, as numbers on one scale."""
    if fitted.dtype.kind in "iuf" and labels.dtype.kind in "iuf":
        return fitted.values.astype(float), labels.values.astype(float).ravel()
    if fitted.dtype.kind == labels.dtype.kind == "m":
        return _seconds(fitted.values), _seconds(labels.values.ravel())
    ours = Times.of(fitted)
    if ours is None and labels is fitted:
        raise InputError(
            f"A trend needs dates or numbers, and the labels of {fitted.name!r} are neither. Give "
            f"it dates, or text such as 2025-01-31 (--labels {fitted.name}=FILE)."
        )
    theirs = Times.of(labels, ours.calendar if ours else None)
    if ours is None or theirs is None or (ours.utc is None) != (theirs.utc is None):
        raise InputError(
            f"The labels of {fitted.name!r} are not of the fitted kind, so they have no place on "
            "the trend. Give numbers for numbers, and dates with a zone only if the fit had one."
        )
    first, second = comparable(ours.instants, theirs.instants)
    return _seconds(first - first[0]), _seconds(second - first[0])


def _seconds(durations: Array | pd.Index) -> Array:
    return np.asarray(pd.to_timedelta(durations).total_seconds())
