"""The check that data which meets a model measures what the fitted data did, in the same places.

`Frame.conform` and `dcur.models.readings` match dimensions and labels, and then come here for the
rest: units, calendars, and the other coordinates that place the data. What either side does not
state is not checked.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from dcur.errors import InputError
from dcur.labels.geographic import is_geographic, is_longitude
from dcur.labels.units import same_unit, unit_of

# Coordinates that differ by less than this share of their size may differ only by a file's
# single precision.
_COORDINATE_TOLERANCE = 1e-6
_GREGORIAN = ("standard", "gregorian", "proleptic_gregorian")


def check_units(fitted: Mapping[Any, Any], given: Mapping[Any, Any], what: str) -> None:
    """Refuse ``what`` if its attributes state another unit than the fitted data's do."""
    ours = unit_of(fitted)
    theirs = unit_of(given)
    if ours and theirs and not same_unit(ours, theirs):
        raise InputError(
            f"The {what} is in {theirs!r}, and the fitted data in {ours!r}. Convert it, and set "
            f"its attribute units to {ours!r}."
        )


def calendar_of(labels: xr.Variable) -> str | None:
    """Return the calendar of a coordinate of dates, or None for any other coordinate."""
    if labels.dtype.kind == "M":
        return _GREGORIAN[0]
    if labels.dtype != object or not labels.size:
        return None
    calendar = getattr(labels.values.flat[0], "calendar", None)
    return _GREGORIAN[0] if calendar in _GREGORIAN else calendar


def check_calendar(fitted: xr.Variable, given: xr.Variable, what: str) -> None:
    """Refuse dates of another calendar than the fitted ones."""
    ours = calendar_of(fitted)
    theirs = calendar_of(given)
    if ours and theirs and ours != theirs:
        raise InputError(
            f"The {what} has the calendar {theirs!r}, and the fitted data {ours!r}. Convert it "
            f"first, with xarray's convert_calendar({ours!r})."
        )


def check_axes(
    coords: xr.Dataset, array: xr.DataArray, dims: Iterable[Hashable], what: str
) -> None:
    """Refuse an array whose coordinates along ``dims`` have other units or another calendar."""
    for name, ours, theirs in _shared_coordinates(coords, array, set(dims)):
        check_calendar(ours, theirs, what)
        check_units(ours.attrs, theirs.attrs, f"coordinate {name!r} of the {what}")


def check_places(
    coords: xr.Dataset,
    array: xr.DataArray,
    ours: Mapping[Hashable, Any],
    theirs: Mapping[Hashable, Any],
    what: str,
) -> None:
    """Refuse an array that lies elsewhere by a coordinate other than an index.

    ``ours`` and ``theirs`` index the fitted ``coords`` and the array at what should be the same
    places. Only latitudes, longitudes and numbers with a unit count: flags and notes may change.
    """
    for name, fitted, given in _shared_coordinates(coords, array, set(ours)):
        places = is_geographic(name, fitted.attrs) or unit_of(fitted.attrs)
        are_numbers = fitted.dtype.kind in "iuf" and given.dtype.kind in "iuf"
        if name in coords.xindexes or not (places and are_numbers):
            continue
        here = fitted.isel(ours, missing_dims="ignore")
        there = given.isel(theirs, missing_dims="ignore").transpose(*here.dims)
        distances = np.abs(here.values.astype(float) - there.values)
        if is_longitude(name, fitted.attrs):
            distances = np.minimum(distances, np.abs(distances - 360))
        size = np.nanmax(np.abs(here.values), initial=0)
        if (distances > _COORDINATE_TOLERANCE * size).any():
            raise InputError(
                f"The coordinate {name!r} of the {what} differs from the fitted data's by up to "
                f"{np.nanmax(distances):.3g}, so it lies elsewhere. Pass data on the fitted grid, "
                f"or, if the difference does not matter, data.drop_vars({name!r})."
            )


def _shared_coordinates(
    coords: xr.Dataset, array: xr.DataArray, dims: set[Hashable]
) -> Iterator[tuple[Hashable, xr.Variable, xr.Variable]]:
    """Yield each coordinate that runs over some of ``dims`` in both, with ours and theirs."""
    for name, ours in coords.variables.items():
        theirs = array.coords.variables.get(name)
        if theirs is not None and ours.ndim and set(ours.dims) == set(theirs.dims) <= dims:
            yield name, ours, theirs
