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
from dcur.labels import georeference
from dcur.labels.frame import Frame
from dcur.labels.geographic import checked_degrees, is_geographic, latitudes, longitudes
from dcur.labels.times import Times
from dcur.labels.units import metres_in, same_unit, unit_of
from dcur.problem.problem import Problem

_DAY = 86_400  # seconds
_KM = 1000  # metres


def distance_metrics(problem: Problem, spacing: Any) -> list[tuple[str, DistanceMetric]]:
    """Return a metric for each entry of ``spacing``, with the side that it applies to."""
    if not isinstance(spacing, Mapping):
        raise InputError(
            'spacing takes distances by coordinate, as in spacing={"km": 500} or {"time": "30D"}.'
        )
    frame = problem.frame
    found = []
    for name, distance in spacing.items():
        on_globe = False
        if name == "km" and name not in frame.coords:
            arrays, on_globe = _for_km(frame)
            distance = _number(name, distance)
        elif names := _joined_names(frame, name):
            distance = _number(name, distance)
            arrays = _of_one_unit(frame, names)
        else:
            array, distance = _along(frame, name, distance)
            arrays = [array]
        if not 0 <= distance < np.inf:
            raise InputError(f"spacing for {name!r} is negative or not finite. Give a distance.")
        sides = [lookup(problem, array, "spacing", np.nan) for array in arrays]
        named = {side for side, values in sides if values.table.size > 1}
        if len(named) > 1:
            raise InputError(
                f"spacing by {name!r} needs its coordinates on one side, but one of them runs "
                f"along dim={problem.dim!r}. Space them by their own names."
            )
        if distance:
            metric = DistanceMetric(tuple(values for _, values in sides), distance, on_globe)
            found.append((max(named, default="fibers"), metric))
    return found


def recorded_spacing(spacing: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    """Return the option with numbers and text only, so that a store can hold it."""
    spans = datetime.timedelta | np.timedelta64
    plain = {n: str(pd.Timedelta(d)) if isinstance(d, spans) else d for n, d in spacing.items()}
    return {name: d if isinstance(d, str) else float(d) for name, d in plain.items()}


def _joined_names(frame: Frame, name: Hashable) -> tuple[Hashable, ...]:
    """Return the coordinates in ``("x", "y")`` or ``"x+y"``, and nothing for a single name."""
    if name in frame.coords.variables or name in frame.dims:
        return ()
    if isinstance(name, str) and "+" in name:
        return tuple(part.strip() for part in name.split("+"))
    return name if isinstance(name, tuple) else ()


def _of_one_unit(frame: Frame, names: tuple[Hashable, ...]) -> list[xr.DataArray]:
    """Return the coordinates that span a straight line. Refuse those that cannot."""
    what = f"spacing by {names!r} is a straight line, but"
    if len(set(names)) < len(names):
        raise InputError(f"{what} it names a coordinate twice. Name each once.")
    labels = {name: frame.coords.variables[name] for name in names if name in frame.coords}
    for name, own in labels.items():
        if own.dtype.kind not in "iuf":
            raise InputError(f"{what} {name!r} does not hold numbers. Give it its own distance.")
        if is_geographic(name, own.attrs) and not metres_in(own.attrs):
            raise InputError(f'{what} {name!r} is an angle. Use "km" (--spacing km=D).')
    units = [unit for own in labels.values() if (unit := unit_of(own.attrs))]
    if not all(same_unit(unit, units[0]) for unit in units):
        raise InputError(
            f"{what} their units are {', '.join(map(repr, units))}. Convert them to one unit, or "
            "give each its own distance."
        )
    return [_along(frame, name, 0)[0] for name in names]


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


def _for_km(frame: Frame) -> tuple[list[xr.DataArray], bool]:
    """Return latitude and longitude in degrees, or else y and x in km; and which it is."""
    north = latitudes(frame.coords)
    east = longitudes(frame.coords)
    if north is not None and east is not None:
        remedy = "Space by its own name (--spacing {}=D)"
        return [checked_degrees(part, remedy.format(part.name)) for part in (north, east)], True
    on_map = [frame.coords.variables[name] for name in georeference.map_coords(frame.coords) or ()]
    metres = [size for labels in on_map if (size := metres_in(labels.attrs))]
    if len(metres) < 2:
        raise InputError(
            'spacing by "km" needs coordinates of latitude and longitude, or x and y whose units '
            'are m, km or ft. Name them "lat" and "lon" (--dims), or space by the coordinates that '
            'the data has, in their own unit: {("x", "y"): D} (--spacing x+y=D, or COORD=D).'
        )
    in_km = [
        xr.DataArray(labels.to_base_variable().astype(float) * (size / _KM))
        for labels, size in zip(on_map, metres, strict=True)
    ]
    return in_km, False
