"""Find a raster's place on the map in GDAL's terms: CRS, transform, control points and RPC."""

import math
import re
import warnings
from collections.abc import Mapping
from typing import Any

import rasterio
import xarray as xr
from rasterio.control import GroundControlPoint
from rasterio.transform import Affine

from dcur.errors import require
from dcur.labels import control_points, georeference
from dcur.labels.units import same_unit, unit_of

_METRES = {
    "m": 1.0,
    "km": 1e3,
    "cm": 1e-2,
    "mm": 1e-3,
    "ft": 0.3048,
    "international foot": 0.3048,
    "US survey foot": 1200 / 3937,
    "US survey feet": 1200 / 3937,
    "mile": 1609.344,
    "nautical mile": 1852.0,
}
_RADIANS = {
    "rad": 1.0,
    "mrad": 1e-3,
    "milliradian": 1e-3,
    "urad": 1e-6,
    "μrad": 1e-6,
    "microradian": 1e-6,
    "degree": math.pi / 180,
}
_MULTIPLE = re.compile(r"(\d+\.?\d*(?:e[+-]?\d+)?)[ *]*(\D.*)")  # such as "100 km"


def placement(raster: xr.DataArray) -> dict[str, Any]:
    """Return the arguments of ``rasterio.open`` that place a raster of shape (bands, y, x)."""
    mapping = georeference.grid_mapping(raster)
    attrs = {} if mapping is None else raster[mapping].attrs
    names = georeference.map_coords(raster)
    # With no coordinates, the recorded transform can only be that of the file's own y and x.
    is_image = names or raster.dims[1:] == ("y", "x")
    transform = georeference.current_transform(raster) if is_image else None
    found: dict[str, Any] = {}
    if "gcps" in attrs and not transform:
        found["gcps"] = list(map(_control_point, control_points.parsed(attrs["gcps"])["features"]))
    if "rpcs" in attrs:
        found["rpcs"] = control_points.parsed(attrs["rpcs"])
    if not (found or transform):
        if attrs or names:
            _warn_of_no_place("its pixels are not known to lie on an even grid")
        return {}
    y_unit, x_unit = [unit_of(raster[name].attrs) for name in names] if names else [None, None]
    crs = _crs(attrs, y_unit, x_unit)
    if mapping is None and "grid_mapping" in raster.attrs:
        warnings.warn(
            f"The GeoTIFF has no CRS, since the data came without {raster.grid_mapping!r}. Open "
            "its file with dcur.open, or with xarray and decode_coords='all'.",
            stacklevel=2,
        )
    if transform:
        y_factor, x_factor = (_to_unit_of(crs, unit) for unit in (y_unit, x_unit))
        if y_factor is None or x_factor is None:
            unit = y_unit if y_factor is None else x_unit
            _warn_of_no_place(f"coordinates in {unit!r} cannot be converted to the unit of its CRS")
            return {}
        x_terms = [x_factor * term for term in transform[:3]]
        y_terms = [y_factor * term for term in transform[3:]]
        found["transform"] = Affine.from_gdal(*x_terms, *y_terms)
    return found if crs is None else found | {"crs": crs}


def _warn_of_no_place(reason: str) -> None:
    warnings.warn(
        f"The GeoTIFF has no place on the map, since {reason}. Write .nc or .zarr to keep the "
        "coordinates.",
        stacklevel=2,
    )


def _control_point(feature: dict[str, Any]) -> GroundControlPoint:
    """Return a ground control point from its GeoJSON feature."""
    x, y, z = [*feature["geometry"]["coordinates"], None][:3]
    return GroundControlPoint(x=x, y=y, z=z, **feature["properties"])


def _crs(attrs: Mapping[Any, Any], y_unit: str | None, x_unit: str | None) -> Any:
    """Return the CRS that a grid mapping's attributes describe, or None if they describe none."""
    if wkt := attrs.get("crs_wkt", attrs.get("spatial_ref")):
        return rasterio.CRS.from_wkt(wkt)
    if "grid_mapping_name" not in attrs:
        return None
    pyproj = require("pyproj", extra="raster", purpose="Writing a CF grid mapping to GeoTIFF")
    terms = dict(attrs)
    # CF gives these two in the unit of the coordinates, and pyproj takes them for metres.
    for key, unit in (("false_northing", y_unit), ("false_easting", x_unit)):
        if key in terms and unit:
            metres = _metres(unit, terms.get("perspective_point_height"))
            terms[key] = float(terms[key]) * (metres or 1)
    try:
        return rasterio.CRS.from_wkt(pyproj.CRS.from_cf(terms).to_wkt())
    except (pyproj.exceptions.CRSError, KeyError) as error:
        warnings.warn(
            f"The GeoTIFF has no CRS: its grid mapping gives none ({error}).", stacklevel=2
        )
        return None


def _to_unit_of(crs: Any, unit: str | None) -> float | None:
    """Return the factor from a coordinate's unit to that of the CRS, or None if there is none."""
    if crs is None or unit is None or not (crs.is_projected or crs.is_geographic):
        return 1.0
    own_unit, own_size = crs.units_factor
    if same_unit(unit, own_unit):
        return 1.0
    if crs.is_geographic:
        size = _size(unit, _RADIANS)
        # GDAL gives the axes of a file these units whatever the angular unit of its CRS.
        if unit in ("degrees_north", "degrees_east"):
            return 1.0
    else:
        terms = crs.to_dict()
        size = _metres(unit, terms.get("h") if terms.get("proj") == "geos" else None)
    if size is None:
        return None
    return 1.0 if math.isclose(size, own_size) else size / own_size


def _metres(unit: str, satellite_height: float | None) -> float | None:
    """Return the length of a unit on a projected map, or None if it has none.

    The geostationary projection's coordinates are the scan angles times the satellite's height.
    """
    angle = _size(unit, _RADIANS)
    if angle and satellite_height and not re.search("north|east", unit):
        return angle * float(satellite_height)
    return _size(unit, _METRES)


def _size(unit: str, sizes: Mapping[str, float]) -> float | None:
    """Return the size of a unit or of a multiple of one, if it is among ``sizes``."""
    multiple = _MULTIPLE.fullmatch(unit)
    count = float(multiple[1]) if multiple else 1.0
    name = multiple[2] if multiple else unit
    return next((count * size for known, size in sizes.items() if same_unit(name, known)), None)
