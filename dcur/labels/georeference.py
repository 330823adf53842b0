"""Keep track of where a raster's pixels lie on the map, and of its no-data value.

The terms are those of CF and rioxarray. A *grid mapping* is a scalar coordinate whose attributes
hold the coordinate reference system (CRS) and the affine transform from pixels to the map.
"""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

Labelled = xr.DataArray | xr.Dataset
# An affine map in GDAL's order: x of the corner, x per column, x per row, then the same for y.
Transform = tuple[float, ...]

# The file's no-data value. Under a name that readers act on, it would mask values a second time.
NODATA = "source_nodata"
# The file's integer type, where only its no-data value made the values floats.
INTEGERS = "source_dtype"
# Marks values to which the scale among their attributes has yet to be applied. A frame keeps it as
# an attribute, and an array in its encoding, which arithmetic drops.
PACKED = "source_packed"
# The numbers of the bands that ``long_name`` lists, if those are not 1, 2, ...
NAMED_BANDS = "long_name_bands"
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
    "y": ("projection_y_coordinate", "projection_y_angular_coordinate", "latitude"),
    "x": ("projection_x_coordinate", "projection_x_angular_coordinate", "longitude"),
}
_USUAL_NAMES = {"y": ("y", "yc", "lat", "latitude"), "x": ("x", "xc", "lon", "longitude")}
# A scalar coordinate with one of these attributes is a grid mapping.
_GRID_MAPPING_ATTRS = {"crs_wkt", "spatial_ref", "grid_mapping_name", "GeoTransform"}
# The keys of an encoding that scale or shift the values, each with the value that does nothing.
_NEUTRAL_SCALING = {"scale_factor": 1, "scales": 1, "add_offset": 0, "offsets": 0}
# Positions within this share of a pixel count as the same, since coordinates are often rounded.
_PIXEL_TOLERANCE = 0.01


def lasting_attrs(array: xr.DataArray) -> dict[Any, Any]:
    """Return the attributes that a result should inherit from ``array``.

    The grid mapping and the no-data value are taken over from the encoding, which arithmetic drops.
    Valid ranges in packed units are left out.
    """
    attrs = dict(array.attrs)
    encoding = array.encoding
    attrs.pop(INTEGERS, None)
    if is_packed(array):
        attrs[PACKED] = 1
    was_packed = bool(_scaling(encoding))
    if was_packed:
        attrs = {key: value for key, value in attrs.items() if key not in VALID_RANGES}
    if "grid_mapping" in encoding:
        attrs.setdefault("grid_mapping", encoding["grid_mapping"])
    if grid_mapping(array) is not None and encoding.get("_FillValue") is not None:
        attrs.setdefault(NODATA, np.nan if was_packed else float(np.real(encoding["_FillValue"])))
    return attrs


def _scaling(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the scales and offsets among some attributes, except those that change nothing."""
    return {
        key: attrs[key]
        for key, neutral in _NEUTRAL_SCALING.items()
        if np.asarray(attrs.get(key)).dtype.kind in "iuf"
        and np.any(np.ravel(attrs[key]) != neutral)
    }


def scaling_left(array: xr.DataArray) -> dict[str, Any]:
    """Return the scales and offsets that a reader left among the attributes of some numbers."""
    return _scaling(array.attrs) if array.dtype.kind in "iufc" else {}


def is_as_read(array: xr.DataArray) -> bool:
    """Return whether an array still has the encoding of its file, which arithmetic drops."""
    return any(key in array.encoding for key in (PACKED, "source", "dtype"))


def is_packed(array: xr.DataArray) -> bool:
    """Return whether the scale among the attributes is known not to have been applied.

    That is so for integers, and for floats that still have the encoding that they were read with.
    """
    return bool(scaling_left(array)) and (array.dtype.kind in "iu" or is_as_read(array))


def band_positions(array: xr.DataArray, count: int, listed: Any = None) -> np.ndarray | None:
    """Return where each band is in a list of ``count``, or None if its number does not tell.

    The list is of the bands with the numbers ``listed``, or by default of 1 to ``count``.
    """
    if "band" not in array.coords or array["band"].dtype.kind not in "iu":
        return None
    numbers = np.arange(1, count + 1) if listed is None else np.ravel(listed)
    matches = array["band"].values[..., None] == numbers
    return matches.argmax(-1) if len(numbers) == count and matches.any(-1).all() else None


def attrs_of_bands(array: xr.DataArray, dim: Hashable, at: Any) -> dict[str, Any]:
    """Return the attributes for the bands ``at`` along ``dim``: integer type and band names."""
    attrs = {INTEGERS: array.attrs[INTEGERS]} if INTEGERS in array.attrs else {}
    names = array.attrs.get("long_name")
    if not isinstance(names, tuple | list):
        return attrs
    listed = band_positions(array, len(names), array.attrs.get(NAMED_BANDS))
    if listed is not None and array["band"].dims == (dim,):
        attrs["long_name"] = tuple(names[position] for position in listed[at])
        attrs[NAMED_BANDS] = tuple(array["band"].values[at].tolist())
    elif len(names) == array.sizes[dim]:
        attrs["long_name"] = tuple(names[position] for position in at)
    return attrs


def nodata_encoding(array: xr.DataArray) -> dict[Any, Any]:
    """Return the encoding under which rioxarray and xarray write NaN as the no-data value."""
    if NODATA not in array.attrs or "_FillValue" in array.attrs or array.dtype.kind != "f":
        return {}
    with np.errstate(over="ignore"):
        return {"_FillValue": float(array.dtype.type(array.attrs[NODATA]))}


def for_rioxarray(array: xr.DataArray) -> xr.DataArray:
    """Put the no-data value and band names where ``rio.to_raster`` looks for them, in place."""
    array.encoding = {**array.encoding, **nodata_encoding(array)}
    if array.attrs.pop(PACKED, None):
        array.encoding[PACKED] = True
    names = array.coords.get("band_name")
    if names is not None and array.ndim == 3 and grid_mapping(array) is not None:
        array.attrs = {"long_name": tuple(map(str, np.ravel(names))), **array.attrs}
    return array


def grid_mapping(labelled: Labelled) -> Hashable | None:
    """Return the name of the coordinate whose attributes hold the CRS, if there is one."""
    named = labelled.attrs.get("grid_mapping", labelled.encoding.get("grid_mapping", ""))
    if (name := str(named).partition(":")[0]) in labelled.coords:
        return name
    for candidate, variable in labelled.coords.variables.items():
        if not variable.ndim and _GRID_MAPPING_ATTRS & variable.attrs.keys():
            return candidate
    return None


def map_coords(labelled: Labelled) -> tuple[Hashable, Hashable] | None:
    """Return the names of the coordinates that give each pixel's y and x, if both are found."""
    y = _map_coord(labelled, "y")
    x = _map_coord(labelled, "x")
    return None if y is None or x is None else (y, x)


def _map_coord(labelled: Labelled, axis: str) -> Hashable | None:
    """Return the name of the coordinate for the map axis "y" or "x", if there is one.

    One dimension is preferred to two, and then a CF standard name to a customary name.
    """
    numeric = {
        name: variable
        for name, variable in labelled.coords.variables.items()
        if variable.ndim in (1, 2) and variable.dtype.kind in "iuf"
    }
    standard = [
        name
        for wanted in _STANDARD_NAMES[axis]
        for name, variable in numeric.items()
        if str(variable.attrs.get("standard_name")) == wanted
    ]
    usual = [name for name in numeric if str(name).lower() in _USUAL_NAMES[axis]]
    candidates = [*standard, *usual]
    return min(candidates, key=lambda name: numeric[name].ndim) if candidates else None


def map_positions(coords: xr.Dataset, indices: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    """Return the y and x of the picks at ``indices``, or nothing if their labels are those."""
    names = map_coords(coords) or ()
    if any(name in indices or not {*coords[name].dims} <= {*indices} for name in names):
        return {}
    at = {dim: xr.Variable("pick", positions) for dim, positions in indices.items()}
    return {name: coords.variables[name].isel(at, missing_dims="ignore").values for name in names}


def recorded_transform(attrs: Mapping[Any, Any]) -> Transform | None:
    """Return the transform in a grid mapping's attributes, or None if there is no valid one."""
    recorded = attrs.get("GeoTransform", "")
    try:
        numbers = tuple(map(float, recorded.split() if isinstance(recorded, str) else recorded))
    except (TypeError, ValueError):
        return None
    return numbers if len(numbers) == 6 else None


def transform_text(transform: Transform) -> str:
    """Return a transform as the text of the attribute ``GeoTransform``, without rounding."""
    return " ".join(repr(float(number)) for number in transform)


def current_transform(labelled: Labelled) -> Transform | None:
    """Return the transform of the pixels after any slicing, or None if they are not evenly spaced.

    It is found from the coordinates. The recorded transform is preferred if it agrees with them,
    since it is not rounded.
    """
    mapping = grid_mapping(labelled)
    recorded = None if mapping is None else recorded_transform(labelled[mapping].attrs)
    names = map_coords(labelled)
    if names is None:
        return recorded
    y, x = (labelled.coords.variables[name] for name in names)
    if y.ndim == x.ndim == 1 and y.dims != x.dims:
        shape = (y.size, x.size)
        x_edges = _Edges(x.values, x.values[:1].repeat(y.size))
        y_edges = _Edges(y.values[:1].repeat(x.size), y.values)
    elif y.ndim == 2 and y.dims == x.dims and recorded:
        shape = (y.shape[0], y.shape[1])
        x_edges = _Edges(x[0].values, x[:, 0].values)
        y_edges = _Edges(y[0].values, y[:, 0].values)
    else:
        return None
    known = recorded or (np.nan,) * 6
    found = (*_affine_terms(x_edges, known[:3]), *_affine_terms(y_edges, known[3:]))
    if not np.isfinite(found).all():
        return None
    return recorded if recorded and same_ground(found, recorded, shape) else found


class _Edges(NamedTuple):
    """One map coordinate, x or y, at the centres of the pixels along two edges of a raster."""

    first_row: np.ndarray
    first_column: np.ndarray


def _affine_terms(edges: _Edges, known: Transform) -> tuple[float, float, float]:
    """Return one map coordinate's half of a transform: at the corner, per column and per row.

    ``known`` is that half as it was recorded. It gives the step along an edge of one pixel.
    """
    _, known_per_column, known_per_row = known
    per_column = even_step(edges.first_row, known_per_column)
    per_row = even_step(edges.first_column, known_per_row)
    corner = float(edges.first_row[0]) - (per_column + per_row) / 2
    return corner, per_column, per_row


def even_step(centres: np.ndarray, known: float) -> float:
    """Return the step between centres, NaN if it is uneven, or ``known`` for a single centre."""
    if len(centres) == 1:
        return float(known)
    even, step = np.linspace(float(centres[0]), float(centres[-1]), len(centres), retstep=True)
    rounding = 2 * np.spacing(np.abs(centres).max())
    is_even = np.abs(centres - even).max() <= _PIXEL_TOLERANCE * abs(step) + rounding
    return float(step) if is_even else np.nan


def same_ground(first: Transform, second: Transform, shape: tuple[int, ...]) -> bool:
    """Return whether two transforms put every pixel in the same place, but for rounding."""
    height = shape[0]
    width = shape[1]
    # The maps are affine, so they differ most at a corner. Each column is (1, column, row).
    corners = np.array([[1, 1, 1, 1], [0, width, 0, width], [0, 0, height, height]])
    ours = np.reshape(first, (2, 3))
    theirs = np.reshape(second, (2, 3))
    pixel = np.hypot(*ours[:, 1:]).min()
    return bool(np.abs((ours - theirs) @ corners).max() <= _PIXEL_TOLERANCE * pixel)


def with_current_transform(coords: xr.Dataset) -> xr.Dataset:
    """Return the coordinates with the recorded transform brought up to date.

    Slicing leaves it as it was, and rioxarray corrects it only where y and x are indexes.
    """
    mapping = grid_mapping(coords)
    names = map_coords(coords)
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


def without_stale_transform(coords: xr.Dataset) -> xr.Dataset:
    """Return the coordinates without a recorded transform that they contradict."""
    mapping = grid_mapping(coords)
    if mapping is None or current_transform(coords) == recorded_transform(coords[mapping].attrs):
        return coords
    attrs = {key: value for key, value in coords[mapping].attrs.items() if key != "GeoTransform"}
    return coords.assign_coords({mapping: xr.Variable((), coords[mapping].data, attrs)})


def map_plane(array: xr.DataArray) -> tuple[Hashable, ...]:
    """Return the dimensions that the map coordinates run along, with those of y first."""
    names = map_coords(array) or ()
    return tuple(dict.fromkeys(dim for name in names for dim in array[name].dims))


def with_map_indexes(coords: xr.Dataset) -> xr.Dataset:
    """Label rows and columns by their map positions, marked as the axes Y and X.

    GDAL places NetCDF and Zarr by these, and passes over coordinates that have no such mark.
    """
    names = map_coords(coords) if grid_mapping(coords) is not None else None
    along = [coords.variables[name] for name in names or ()]
    is_grid = len({v.dims for v in along}) == 2 and all(v.ndim == 1 for v in along)
    if names is None or not is_grid:
        return coords
    for name, variable, axis in zip(names, along, "YX", strict=True):
        (dim,) = variable.dims
        if name == dim or dim not in coords:
            marked = xr.Variable([dim], variable.data, {"axis": axis, **variable.attrs})
            coords = coords.assign_coords({dim: marked})
    return coords
