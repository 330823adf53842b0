"""The check that data which meets a model measures what the fitted data did, in the same places.

`Frame.conform` and `dcur.models.readings` match dimensions and labels, and then come here for the
rest: units, calendars, the CRS, and the other coordinates that place the data. What either side
does not state is not checked.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from dcur.errors import InputError
from dcur.labels import georeference
from dcur.labels.geographic import is_geographic, is_longitude
from dcur.labels.times import GREGORIAN
from dcur.labels.units import is_radians, same_unit, unit_of

# Coordinates that differ by less than this share of their size may differ only by a file's
# single precision.
_COORDINATE_TOLERANCE = 1e-6


def check_units(fitted: Mapping[Any, Any], given: Mapping[Any, Any], what: str) -> None:
    """Refuse ``what`` if its attributes state another unit than the fitted data's do."""
    ours = unit_of(fitted)
    theirs = unit_of(given)
    if ours and theirs and not same_unit(ours, theirs):
        raise InputError(
            f"The {what} is in {theirs!r}, and the fitted data in {ours!r}. Convert it, and set "
            f"its attribute units to {ours!r}. On the command line, NCO does both with a factor A "
            f"and an offset B: ncap2 -s 'NAME=A*NAME+B; NAME@units=\"{ours}\"' IN.nc OUT.nc"
        )


def calendar_of(labels: xr.Variable) -> str | None:
    """Return the calendar of a coordinate of dates, or None for any other coordinate."""
    if labels.dtype.kind == "M":
        return GREGORIAN[0]
    if labels.dtype != object or not labels.size:
        return None
    calendar = getattr(labels.values.flat[0], "calendar", None)
    return GREGORIAN[0] if calendar in GREGORIAN else calendar


def check_calendar(fitted: xr.Variable, given: xr.Variable, what: str) -> None:
    """Refuse dates of another calendar than the fitted ones."""
    ours = calendar_of(fitted)
    theirs = calendar_of(given)
    if ours and theirs and ours != theirs:
        call = f"convert_calendar({ours!r}, {given.dims[0]!r}, align_on='date')"
        raise InputError(
            f"The {what} has the calendar {theirs!r}, and the fitted data {ours!r}. Convert it "
            f"first, with xarray's {call}. On the command line: python -c \"import xarray; "
            f"xarray.open_dataset('IN.nc').{call}.to_netcdf('OUT.nc')\""
        )


def check_axes(
    coords: xr.Dataset, array: xr.DataArray, dims: Iterable[Hashable], what: str
) -> None:
    """Refuse an array whose coordinates along ``dims`` have another unit, calendar or CRS."""
    dims = set(dims)
    _check_crs(coords, array, dims, what)
    for name, ours, theirs in _shared_coordinates(coords, array, dims):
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
    places. Only latitudes, longitudes, x, y and numbers with a unit count: flags may change.
    """
    on_map = georeference.map_coords(coords) or ()
    for name, fitted, given in _shared_coordinates(coords, array, set(ours)):
        places = name in on_map or is_geographic(name, fitted.attrs) or unit_of(fitted.attrs)
        are_numbers = fitted.dtype.kind in "iuf" and given.dtype.kind in "iuf"
        if name in coords.xindexes or not (places and are_numbers):
            continue
        here = fitted.isel(ours, missing_dims="ignore")
        there = given.isel(theirs, missing_dims="ignore").transpose(*here.dims)
        distances = np.abs(here.values.astype(float) - there.values)
        if is_longitude(name, fitted.attrs):
            circle = 2 * np.pi if is_radians(fitted.attrs) else 360
            distances = np.minimum(distances, np.abs(distances - circle))
        size = np.nanmax(np.abs(here.values), initial=0)
        if (distances > _COORDINATE_TOLERANCE * size).any():
            raise InputError(
                f"The coordinate {name!r} of the {what} differs from the fitted data's by up to "
                f"{np.nanmax(distances):.3g}, so it lies elsewhere. Pass data on the fitted grid, "
                f"or, if the difference does not matter, data.drop_vars({name!r}). On the command "
                f"line, NCO does that: ncks -C -x -v {name} IN.nc OUT.nc"
            )


def _check_crs(coords: xr.Dataset, array: xr.DataArray, dims: set[Hashable], what: str) -> None:
    """Refuse an array whose CRS puts the same x and y elsewhere, if ``dims`` run over the map."""
    ours = georeference.grid_mapping(coords)
    theirs = georeference.grid_mapping(array)
    if ours is None or theirs is None or (names := georeference.map_coords(coords)) is None:
        return
    y, x = (coords.variables[name] for name in names)
    if dims.isdisjoint({*y.dims, *x.dims}):
        return
    if not _same_crs(coords[ours].attrs, array[theirs].attrs, x, y):
        raise InputError(
            f"The {what} has another CRS than the fitted data, so the same {names[1]!r} and "
            f"{names[0]!r} are other places. Put it on the fitted grid, as rio.reproject_match "
            f"does, or, if its CRS is stated wrongly, use data.drop_vars({theirs!r}). On the "
            "command line, use rio warp IN.tif OUT.tif --like FITTED.tif, or for a wrong CRS "
            "rio edit-info IN.tif --crs like --like FITTED.tif"
        )


def _same_crs(
    ours: Mapping[Any, Any], theirs: Mapping[Any, Any], x: xr.Variable, y: xr.Variable
) -> bool:
    """Tell whether two grid mappings put these points in the same places.

    One CRS has many spellings, so the test is whether going from one to the other moves a point.
    Without pyproj, only the attributes that both have can be compared.
    """
    shared = (ours.keys() & theirs.keys()) - {"GeoTransform"}
    is_alike = all(np.array_equal(ours[key], theirs[key]) for key in shared)
    if is_alike and shared & {"crs_wkt", "spatial_ref"}:
        return True
    try:
        import pyproj
    except ImportError:
        return is_alike
    try:
        source = pyproj.CRS.from_cf(dict(ours))
        target = pyproj.CRS.from_cf(dict(theirs))
        if source.equals(target, ignore_axis_order=True):
            return True
        transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    except (pyproj.exceptions.ProjError, KeyError):
        return is_alike
    corners = np.array([[float(own.min()), float(own.max())] for own in (x, y)])
    moves = np.abs(np.array(transformer.transform(*corners)) - corners)
    return bool((moves <= _COORDINATE_TOLERANCE * np.abs(corners).max()).all())


def _shared_coordinates(
    coords: xr.Dataset, array: xr.DataArray, dims: set[Hashable]
) -> Iterator[tuple[Hashable, xr.Variable, xr.Variable]]:
    """Yield each coordinate that runs over some of ``dims`` in both, with ours and theirs."""
    for name, ours in coords.variables.items():
        theirs = array.coords.variables.get(name)
        if theirs is not None and ours.ndim and set(ours.dims) == set(theirs.dims) <= dims:
            yield name, ours, theirs
