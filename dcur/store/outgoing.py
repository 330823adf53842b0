"""Make an array's attributes agree with its values before other programs read them.

xarray carries attributes through arithmetic and slicing, after which they may describe only the
file that the array came from.
"""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from dcur.engine.internals import meta_of
from dcur.engine.lazy import is_lazy
from dcur.engine.streaming import as_dense
from dcur.labels import control_points, georeference


def up_to_date(array: xr.DataArray) -> xr.DataArray:
    """Return the array in its own units, with only the attributes that hold for it now."""
    attrs = georeference.lasting_attrs(array) | array.attrs
    mapping = georeference.grid_mapping(array)
    if mapping is not None and (georeference.map_plane(array) or {"y", "x"} <= {*array.dims}):
        named = str(attrs.get("grid_mapping")).partition(":")[0]
        attrs["grid_mapping"] = attrs["grid_mapping"] if named == mapping else str(mapping)
    units = attrs.get("units")
    if isinstance(units, tuple) and len(set(units)) == 1:  # rioxarray lists them by band
        attrs["units"] = units[0]
    if names := _band_names(array):
        attrs["long_name"] = names
    dropped = (*georeference.STORED_NUMBERS, georeference.PACKED, georeference.NAMED_BANDS)
    current = array.copy(deep=False, data=in_native_order(_unpacked(array)))
    current.attrs = {key: value for key, value in attrs.items() if key not in dropped}
    if georeference.scaling_left(array):
        # These two are of the packed numbers.
        current.attrs.pop(georeference.NODATA, None)
        current.attrs.pop(georeference.INTEGERS, None)
    for name, labels in array.coords.variables.items():
        if isinstance(labels.dtype, np.dtype) and not labels.dtype.isnative:
            current.coords[name] = labels.dims, in_native_order(labels.data), labels.attrs
    return control_points.renumbered(current)


def warn_of_stale_fill(data: Any) -> None:
    """Warn if the no-data value among the attributes was made for numbers of another type."""
    fill = data.attrs.get("_FillValue") if isinstance(data, xr.DataArray) else None
    if isinstance(fill, np.integer) and fill.dtype.name != data.dtype.name and not data.encoding:
        warnings.warn(
            f"Every {fill} is written as a gap, since the attributes keep that _FillValue from "
            f"when the values were {fill.dtype.name}. If it is a real value now, open the file "
            "with dcur.open or with masked=True, or first do del data.attrs['_FillValue'].",
            stacklevel=2,
        )


def in_native_order(values: Any) -> Any:
    """Return the values with a dtype that names no byte order, which some writers stumble on."""
    if values.dtype.kind not in "iufc" or values.dtype.byteorder in "=|":
        return values
    dtype = np.dtype(values.dtype.name)
    if is_lazy(values):
        return values.map_blocks(in_native_order, meta=meta_of(values).astype(dtype))
    is_view = values.dtype.isnative and isinstance(values, np.ndarray)
    return values.view(dtype) if is_view else values.astype(dtype)


def _band_names(array: xr.DataArray) -> tuple[Any, ...] | None:
    """Return the names that rioxarray lists in ``long_name``, for the bands that are left."""
    names = array.attrs.get("long_name")
    if not isinstance(names, tuple | list) or "band_name" in array.coords:
        return None
    at = georeference.band_positions(array, len(names), array.attrs.get(georeference.NAMED_BANDS))
    if at is None:
        return None
    current = tuple(names[position] for position in np.ravel(at))
    is_reordered = len(current) == len(names) and current != tuple(names)
    if is_reordered and georeference.NAMED_BANDS not in array.attrs:
        warnings.warn(
            f"The names in long_name are taken to be in the file's order, so the bands are named "
            f"{current}. To name them otherwise, use assign_coords(band_name=('band', names)).",
            stacklevel=2,
        )
    return current


def _unpacked(array: xr.DataArray) -> Any:
    """Return the values, with any scale and offset applied that are known to be still due."""
    scaling = georeference.scaling_left(array)
    if not scaling:
        return array.data
    terms = {
        key: term for key, value in scaling.items() if (term := _by_band(array, value)) is not None
    }
    if not georeference.is_packed(array) or len(terms) < len(scaling):
        stated = " and ".join(f"{key}={value}" for key, value in scaling.items())
        warnings.warn(
            f"The attributes say {stated}, but the values have been worked on since they were "
            "read, so they are written as they are, with no scale or offset. If those are still "
            "due, open the file with dcur.open or with mask_and_scale=True.",
            stacklevel=2,
        )
        return array.data
    values = xr.Variable(array.dims, as_dense(array.data))
    values = values.astype(np.promote_types(array.dtype, np.float64))
    scale = terms.get("scales", terms.get("scale_factor", 1))
    offset = terms.get("offsets", terms.get("add_offset", 0))
    return (values * scale + offset).data


def _by_band(array: xr.DataArray, term: Any) -> xr.Variable | None:
    """Return one number, or those of the file's bands that are left, if these can be told."""
    numbers = np.ravel(term).astype(float)
    if len(numbers) == 1:
        return xr.Variable((), numbers[0])
    at = georeference.band_positions(array, len(numbers))
    return None if at is None else xr.Variable(array["band"].dims, numbers[at])
