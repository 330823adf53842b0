"""Where a raster's pixels lie, and what marks its gaps, in the terms of CF and rioxarray."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

Labelled = xr.DataArray | xr.Dataset
# As GDAL orders them: x of the corner, x per column, x per row, and the same for y.
Transform = tuple[float, ...]

# The file's no-data value. Under a name that readers act on, it would mask values a second time.
NODATA = "source_nodata"
# The file's integer type, where only its no-data value made the values floats.
INTEGERS = "source_dtype"
# The coordinate of GDAL's band numbers: the second where "band" is a dimension.
BAND_NUMBERS = ("band", "band_number")
VALID_RANGES = ("valid_range", "valid_min", "valid_max")
# Attributes that speak of the numbers in a file, and so are wrong of unpacked or rebuilt values.
STORED_NUMBERS = (
    *VALID_RANGES,
    *("_FillValue", "missing_value", "fill_value", "nodata", "nodatavals", "actual_range"),
    *("scale_factor", "add_offset", "scales", "offsets", "_Unsigned"),
    *(f"STATISTICS_{name}" for name in ("MINIMUM", "MAXIMUM", "MEAN", "STDDEV", "VALID_PERCENT")),
)

_STANDARD_NAMES = {
    "y": ("projection_y_coordinate", "latitude"),
    "x": ("projection_x_coordinate", "longitude"),
}
_USUAL_NAMES = {"y": ("y", "yc", "lat", "latitude"), "x": ("x", "xc", "lon", "longitude")}
_SAME_PLACE = 0.01  # of a pixel


def lasting_attrs(array: xr.DataArray) -> dict[Any, Any]:
    """The attributes, with what the encoding says of the ground, and without packed ranges."""
    attrs, encoding = dict(array.attrs), array.encoding
    attrs.pop(INTEGERS, None)
    is_packed = any(
        np.any(np.asarray(encoding.get(key, neutral)) != neutral)
        for key, neutral in [("scale_factor", 1), ("scales", 1), ("add_offset", 0), ("offsets", 0)]
    )
    if is_packed:
        attrs = {key: value for key, value in attrs.items() if key not in VALID_RANGES}
    if "grid_mapping" in encoding:
        attrs.setdefault("grid_mapping", encoding["grid_mapping"])
    if grid_mapping(array) is not None and encoding.get("_FillValue") is not None:
        attrs.setdefault(NODATA, np.nan if is_packed else float(np.real(encoding["_FillValue"])))
    return attrs


def attrs_of_bands(array: xr.DataArray, dim: Hashable, at: Any) -> dict[str, Any]:
    """What some of the array's own bands keep: its integer type, and rioxarray's band names."""
    attrs = {INTEGERS: array.attrs[INTEGERS]} if INTEGERS in array.attrs else {}
    names = array.attrs.get("long_name")
    if isinstance(names, tuple | list) and len(names) == array.sizes[dim]:
        attrs["long_name"] = tuple(names[position] for position in at)
    return attrs


def nodata_encoding(array: xr.DataArray) -> dict[Any, Any]:
    """The encoding under which rioxarray and xarray write NaN as the file's no-data value."""
    if NODATA not in array.attrs or "_FillValue" in array.attrs or array.dtype.kind != "f":
        return {}
    with np.errstate(over="ignore"):
        return {"_FillValue": float(array.dtype.type(array.attrs[NODATA]))}


def for_rioxarray(array: xr.DataArray) -> xr.DataArray:
    """The same array, its no-data value and band names put where ``rio.to_raster`` looks."""
    array.encoding = {**array.encoding, **nodata_encoding(array)}
    names = array.coords.get("band_name")
    if names is not None and array.ndim == 3 and grid_mapping(array) is not None:
        array.attrs = {"long_name": tuple(map(str, np.ravel(names))), **array.attrs}
    return array


def grid_mapping(labelled: Labelled) -> Hashable | None:
    """The name of the coordinate whose attributes hold the CRS."""
    named = labelled.attrs.get("grid_mapping", labelled.encoding.get("grid_mapping", ""))
    if (name := str(named).partition(":")[0]) in labelled.coords:
        return name
    marks = {"crs_wkt", "spatial_ref", "grid_mapping_name", "GeoTransform"}
    coords = labelled.coords.variables
    return next((n for n, v in coords.items() if not v.ndim and marks & v.attrs.keys()), None)


def map_coords(labelled: Labelled) -> tuple[Hashable, Hashable] | None:
    """The names of the coordinates that give each pixel's y and x on the map."""
    numeric = {
        name: variable
        for name, variable in labelled.coords.variables.items()
        if variable.ndim in (1, 2) and variable.dtype.kind in "iuf"
    }
    found = []
    for axis in "yx":
        standard = [
            name
            for wanted in _STANDARD_NAMES[axis]
            for name, variable in numeric.items()
            if str(variable.attrs.get("standard_name")) == wanted
        ]
        usual = [name for name in numeric if str(name).lower() in _USUAL_NAMES[axis]]
        found += sorted([*standard, *usual], key=lambda name: numeric[name].ndim)[:1]
    return (found[0], found[1]) if len(found) == 2 else None


def map_positions(coords: xr.Dataset, indices: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    """Where on the map the picks at ``indices`` lie, unless their own labels say so."""
    names = map_coords(coords) or ()
    if any(name in indices or not {*coords[name].dims} <= {*indices} for name in names):
        return {}
    at = {dim: xr.Variable("pick", positions) for dim, positions in indices.items()}
    return {name: coords.variables[name].isel(at, missing_dims="ignore").values for name in names}


def recorded_transform(attrs: Mapping[Any, Any]) -> Transform | None:
    """The transform in the attributes of a grid mapping."""
    recorded = attrs.get("GeoTransform", "")
    try:
        numbers = tuple(map(float, recorded.split() if isinstance(recorded, str) else recorded))
    except (TypeError, ValueError):
        return None
    return numbers if len(numbers) == 6 else None


def transform_text(transform: Transform) -> str:
    return " ".join(repr(float(number)) for number in transform)


def current_transform(labelled: Labelled) -> Transform | None:
    """The transform of the pixels as they are now, after any slicing; None if they have none."""
    mapping, names = grid_mapping(labelled), map_coords(labelled)
    recorded = None if mapping is None else recorded_transform(labelled[mapping].attrs)
    if names is None:
        return recorded
    y, x = (labelled.coords.variables[name] for name in names)
    if y.ndim == x.ndim == 1 and y.dims != x.dims:
        edges = [(x.values, x.values[:1].repeat(y.size)), (y.values[:1].repeat(x.size), y.values)]
    elif y.ndim == 2 and y.dims == x.dims and recorded:
        edges = [(along[0].values, along[:, 0].values) for along in (x, y)]
    else:
        return None
    numbers: list[float] = []
    for axis, (first_row, first_column) in enumerate(edges):
        known = recorded[3 * axis + 1 : 3 * axis + 3] if recorded else (np.nan, np.nan)
        steps = [_step(*pair) for pair in zip((first_row, first_column), known, strict=True)]
        numbers += [float(first_row[0]) - sum(steps) / 2, *steps]
    if not np.isfinite(numbers).all():
        return None
    found, shape = tuple(numbers), (len(edges[0][1]), len(edges[0][0]))
    return recorded if recorded and same_ground(found, recorded, shape) else found


def _step(centres: np.ndarray, known: float) -> float:
    """The even distance between centres, or NaN if there is none."""
    if len(centres) == 1:
        return float(known)
    even, step = np.linspace(float(centres[0]), float(centres[-1]), len(centres), retstep=True)
    rounding = 2 * np.spacing(np.abs(centres).max())
    is_even = np.abs(centres - even).max() <= _SAME_PLACE * abs(step) + rounding
    return float(step) if is_even else np.nan


def same_ground(first: Transform, second: Transform, shape: tuple[int, ...]) -> bool:
    """Whether two transforms put every pixel in the same place, but for rounding."""
    corners = np.array([[1, 1, 1, 1], [0, shape[1]] * 2, [0, 0, shape[0], shape[0]]])
    ours, theirs = np.reshape(first, (2, 3)), np.reshape(second, (2, 3))
    pixel = np.hypot(*ours[:, 1:]).min()
    return bool(np.abs((ours - theirs) @ corners).max() <= _SAME_PLACE * pixel)


def with_current_transform(coords: xr.Dataset) -> xr.Dataset:
    """Slicing leaves the recorded transform behind, and rioxarray mends it only from an index."""
    mapping, names = grid_mapping(coords), map_coords(coords)
    if mapping is None or names is None or names[0] in coords.dims:
        return coords
    attrs = dict(coords[mapping].attrs)
    recorded = recorded_transform(attrs)
    if recorded is None or (current := current_transform(coords)) == recorded:
        return coords
    del attrs["GeoTransform"]
    if current is not None:
        attrs["GeoTransform"] = transform_text(current)
    return coords.assign_coords({mapping: xr.Variable((), coords[mapping].data, attrs)})


def with_map_indexes(coords: xr.Dataset) -> xr.Dataset:
    """Label bare rows and columns by their map positions. GDAL places NetCDF and Zarr by these."""
    names = map_coords(coords) if grid_mapping(coords) is not None else None
    along = [coords.variables[name] for name in names or ()]
    if len({v.dims for v in along}) < 2 or any(v.ndim > 1 or v.dims[0] in coords for v in along):
        return coords
    return coords.assign_coords({variable.dims[0]: variable for variable in along})
