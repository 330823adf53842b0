"""Find the latitudes and longitudes among the coordinates, by name or by CF attributes."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

_LATITUDES = ("lat", "latitude", "nav_lat")
_LONGITUDES = ("lon", "long", "longitude", "nav_lon")
_POLE = 90.001  # with room for the rounding of single precision


def is_latitude(name: Hashable, attrs: Mapping[Any, Any]) -> bool:
    units = str(attrs.get("units", ""))
    is_north = units.startswith("degree") and units.lower().endswith(("n", "north"))
    return str(name).lower() in _LATITUDES or attrs.get("standard_name") == "latitude" or is_north


def is_longitude(name: Hashable, attrs: Mapping[Any, Any]) -> bool:
    is_east = bool(re.fullmatch("degrees?_?(E|east)", str(attrs.get("units", ""))))
    return str(name).lower() in _LONGITUDES or attrs.get("standard_name") == "longitude" or is_east


def is_geographic(name: Hashable, attrs: Mapping[Any, Any]) -> bool:
    return is_latitude(name, attrs) or is_longitude(name, attrs)


def latitudes(coords: xr.Dataset) -> xr.DataArray | None:
    """Return the first coordinate of latitudes, if there is one."""
    return next((c for name, c in coords.coords.items() if is_latitude(name, c.attrs)), None)


def longitudes(coords: xr.Dataset) -> xr.DataArray | None:
    """Return the first coordinate of longitudes, if there is one."""
    return next((c for name, c in coords.coords.items() if is_longitude(name, c.attrs)), None)


def lies_between_poles(labels: xr.DataArray) -> bool:
    """Tell whether the values can be latitudes in degrees."""
    return not (abs(labels) > _POLE).any()
