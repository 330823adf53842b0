"""Parse the option ``spacing``: from named coordinates to distance metrics."""

import datetime
import numbers
import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcur.constraints.arrays import lookup
from dcur.constraints.axis import DistanceMetric
from dcur.errors import InputError
from dcur.labels.frame import Frame
from dcur.labels.geographic import checked_degrees, latitudes, longitudes
from dcur.labels.times import Times
from dcur.problem.problem import Problem

_DAY = 86_400  # seconds


def distance_metrics(problem: Problem, spacing: Any) -> list[tuple[str, DistanceMetric]]:
    """Return a metric for each entry of ``spacing``, with the side that it applies to."""
    if not isinstance(spacing, Mapping):
        raise InputError(
            'spacing takes distances by coordinate, as in spacing={"km": 500} or {"time": "30D"}.'
        )
    found = []
    for name, distance in spacing.items():
        is_km = name == "km" and name not in problem.frame.coords
        if is_km:
            arrays = _on_the_globe(problem.frame)
            distance = _number(name, distance)
        else:
            array, distance = _along(problem.frame, name, distance)
            arrays = [array]
        if not 0 <= distance < np.inf:
            raise InputError(f"spacing for {name!r} is negative or not finite. Give a distance.")
        sides = [lookup(problem, array, "spacing", np.nan) for array in arrays]
        named = {side for side, values in sides if values.table.size > 1}
        if len(named) > 1:
            raise InputError(
                'spacing by "km" needs latitude and longitude on one side, but one of them runs '
                f"along dim={problem.dim!r}. Space them by their own names."
            )
        if distance:
            found.append(
                (max(named, default="fibers"), DistanceMetric(tuple(v for _, v in sides), distance))
            )
    return found


def recorded_spacing(spacing: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    """Return the option with numbers and text only, so that a store can hold it."""
    spans = datetime.timedelta | np.timedelta64
    plain = {n: str(pd.Timedelta(d)) if isinstance(d, spans) else d for n, d in spacing.items()}
    return {name: d if isinstance(d, str) else float(d) for name, d in plain.items()}


def _along(frame: Frame, name: Hashable, distance: Any) -> tuple[xr.DataArray, float]:
    """Return the coordinate and the distance as numbers. Times count in seconds."""
    if name not in frame.coords and name not in frame.dims:
        known = ", ".join(map(repr, dict.fromkeys([*frame.dims, *frame.coords.variables])))
        raise InputError(f'spacing names {name!r}, which is no coordinate. Use {known} or "km".')
    if name not in frame.coords.variables:
        return xr.DataArray(np.arange(frame.sizes[name]), dims=[name]), _number(name, distance)
    labels = frame.coords.variables[name]
    if labels.dtype.kind in "iuf":
        return xr.DataArray(labels.to_base_variable()), _number(name, distance)
    values = np.asarray(labels.values).ravel()
    if (times := Times.of(frame.coords[name])) is not None:
        values = np.asarray(_clock_for(times, _seconds(name, distance)))
    try:
        since = pd.to_timedelta(values - values[~pd.isna(values)][0])
    except (TypeError, ValueError, IndexError):
        raise InputError(
            f"spacing names {name!r}, whose labels are neither numbers nor times. Name another "
            "coordinate, or write dates as in 2025-01-31."
        ) from None
    seconds = np.asarray(since.total_seconds()).reshape(labels.shape)
    return xr.DataArray(seconds, dims=labels.dims), _seconds(name, distance)


def _clock_for(times: Times, seconds: float) -> pd.Index:
    """Return the times between which a distance is measured.

    Whole days between daily labels go by the local clock, so that the day on which daylight saving
    begins is a day too. All else is elapsed time.
    """
    if times.utc is None or seconds % _DAY:
        return times.instants
    is_daily = (times.clock - times.clock.normalize()).nunique() == 1
    return times.clock if is_daily else times.instants


def _number(name: Hashable, distance: Any) -> float:
    if isinstance(distance, bool | np.timedelta64) or not isinstance(distance, numbers.Real):
        raise InputError(f"spacing for {name!r} is {distance!r}. Give a number, in its units.")
    return float(distance)


def _seconds(name: Hashable, distance: Any) -> float:
    # pandas would take a bare number as nanoseconds.
    is_bare = re.fullmatch(r"[\d.e+ -]*", str(distance))
    with suppress(TypeError, ValueError):
        if not is_bare:
            return float(pd.Timedelta(distance).total_seconds())
    raise InputError(
        f"spacing for {name!r} is {distance!r}, but its labels are times. Give a fixed length of "
        'time, such as "30D" or "6h".'
    )


def _on_the_globe(frame: Frame) -> list[xr.DataArray]:
    """Return the latitudes and the longitudes, in degrees."""
    north = latitudes(frame.coords)
    east = longitudes(frame.coords)
    if north is None or east is None:
        raise InputError(
            'spacing by "km" needs coordinates of latitude and longitude. Name them "lat" and '
            '"lon" (--dims), or space by the coordinates that the data has (--spacing COORD=D).'
        )
    return [
        checked_degrees(part, f"Space by its own name (--spacing {part.name}=D)")
        for part in (north, east)
    ]
