"""Find the latitudes and longitudes among the coordinates, by name or by CF attributes."""

import re

import xarray as xr

from dcur.labels.frame import Frame

_LATITUDES = ("lat", "latitude", "nav_lat")
_LONGITUDES = ("lon", "long", "longitude", "nav_lon")
_POLE = 90.001  # with room for the rounding of single precision


def latitudes(frame: Frame) -> xr.DataArray | None:
    for name, labels in frame.coords.coords.items():
        standard = labels.attrs.get("standard_name")
        units = str(labels.attrs.get("units", ""))
        is_north = units.startswith("degree") and units.lower().endswith(("n", "north"))
        if str(name).lower() in _LATITUDES or standard == "latitude" or is_north:
            return labels
    return None


def longitudes(frame: Frame) -> xr.DataArray | None:
    for name, labels in frame.coords.coords.items():
        standard = labels.attrs.get("standard_name")
        units = str(labels.attrs.get("units", ""))
        is_east = re.fullmatch("degrees?_?(E|east)", units)
        if str(name).lower() in _LONGITUDES or standard == "longitude" or is_east:
            return labels
    return None


def is_latitude(labels: xr.DataArray) -> bool:
    """Tell whether the values can be latitudes in degrees."""
    return not (abs(labels) > _POLE).any()
