"""Find the latitudes and longitudes among the coordinates, by name or by CF attributes."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from dcur.errors import InputError
from dcur.labels.units import is_radians, metres_in, unit_of

_LATITUDES = ("lat", "latitude", "nav_lat")
_LONGITUDES = ("lon", "long", "longitude", "nav_lon")
_POLE = 90.001  # with room for the rounding of single precision


def is_latitude(name: Hashable, attrs: Mapping[Any, Any]) -> bool:
    is_north = bool(re.fullmatch("(?i)(degree|radian)s?[_ ]?n(orth)?", unit_of(attrs) or ""))
    return str(name).lower() in _LATITUDES or attrs.get("standard_name") == "latitude" or is_north


def is_longitude(name: Hashable, attrs: Mapping[Any, Any]) -> bool:
    is_east = bool(re.fullmatch("(?i)(degree|radian)s?[_ ]?e(ast)?", unit_of(attrs) or ""))
    return str(name).lower() in _LONGITUDES or attrs.get("standard_name") == "longitude" or is_east


def is_geographic(name: Hashable, attrs: Mapping[Any, Any]) -> bool:
    return is_latitude(name, attrs) or is_longitude(name, attrs)


def latitudes(coords: xr.Dataset) -> xr.DataArray | None:
    """Return the first coordinate of latitudes, if there is one."""
    return next((c for name, c in coords.coords.items() if is_latitude(name, c.attrs)), None)


def longitudes(coords: xr.Dataset) -> xr.DataArray | None:
    """Return the first coordinate of longitudes, if there is one."""
    return next((c for name, c in coords.coords.items() if is_longitude(name, c.attrs)), None)


def in_degrees(angles: xr.Variable) -> xr.Variable:
    """Return angles in degrees. They are taken to be so already, unless their unit is radians."""
    angles = angles.to_base_variable()
    return angles.astype(float) * (180 / np.pi) if is_radians(angles.attrs) else angles


def checked_degrees(labels: xr.DataArray, remedy: str) -> xr.DataArray:
    """Return latitudes or longitudes in degrees. Refuse what cannot be such, with ``remedy``."""
    if labels.dtype.kind not in "iuf":
        raise InputError(f"{labels.name!r} does not hold numbers, so it is no angle. {remedy}.")
    if metres_in(labels.attrs):
        unit = unit_of(labels.attrs)
        raise InputError(f"{labels.name!r} is in {unit!r}, a length and no angle. {remedy}.")
    degrees = in_degrees(labels.variable)
    if is_latitude(labels.name, labels.attrs) and (abs(degrees) > _POLE).any():
        unit = "radians" if is_radians(labels.attrs) else "degrees"
        raise InputError(f"{labels.name!r} is not a latitude in {unit}. {remedy}.")
    return xr.DataArray(degrees)
