"""Make an array's attributes agree with its values before other programs read them.

xarray carries attributes through arithmetic and slicing, after which they may describe only the
file that the array came from.
"""

import datetime
import re
import warnings
from typing import Any

import numpy as np
import xarray as xr

from dcur.engine.chunks import is_sparse
from dcur.engine.internals import is_in_memory, meta_of
from dcur.engine.lazy import is_lazy
from dcur.engine.streaming import as_dense
from dcur.io.writers.output import is_stacked
from dcur.labels import control_points, georeference
from dcur.labels.gaps import NO_DATA, no_data_values
from dcur.labels.times import Times

_DAY = re.compile(r"\d{4}-\d\d-\d\d")  # a shorter label, such as 1203-04, may be a code
_LOCAL = "_local"  # ends the name of the coordinate that keeps the text of local times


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
    """Warn if a no-data value among the attributes is to make gaps of values that were computed.

    Arithmetic drops the encoding of an array that was read, and slicing keeps it. Lazy values are
    not read to see whether they hold the no-data value.
    """
    if not isinstance(data, xr.DataArray) or data.dtype.kind not in "iufc":
        return
    if georeference.is_as_read(data):
        return
    markers = no_data_values(data.attrs)
    if data.variable.chunks is None and is_in_memory(data.variable):
        values = data.data.data if is_sparse(data.data) else data.data
        markers = [marker for marker in markers if np.any(values == marker)]
    if markers:
        keys = [key for key in NO_DATA if key in data.attrs]
        deletion = ", ".join(f"data.attrs[{key!r}]" for key in keys)
        warnings.warn(
            f"Every {markers[0]} is written as a gap, since the attribute {keys[0]} says so, but "
            f"the values are not as a file gave them. If {markers[0]} can be a real value now, "
            f"open the file with dcur.open or with masked=True, or first do del {deletion}.",
            stacklevel=2,
        )


def with_times_for_text(array: xr.DataArray) -> xr.DataArray:
    """Return the array with times for each coordinate of ISO text that gives a day or finer.

    Offsets that change name no zone. Such times become UTC, and their text is kept beside them.
    """
    for name, labels in dict(array.coords.variables).items():
        is_text = labels.ndim == 1 and labels.dtype.kind in "OUT"
        is_kept_text = str(name).endswith(_LOCAL)
        if not is_text or is_kept_text or is_stacked(array, labels.dims[0]):
            continue
        if not all(isinstance(label, str) and _DAY.match(label) for label in labels.values):
            continue
        times = Times.of(labels.values)
        if times is None or times.calendar is not None:  # text does not say which calendar
            continue
        dates = times.clock
        if times.utc is not None:
            offsets = (times.clock - times.utc).unique()
            zone = datetime.timezone(offsets[0]) if len(offsets) == 1 else datetime.UTC
            dates = times.utc.tz_localize("UTC").tz_convert(zone)
            if len(offsets) > 1:
                array = array.assign_coords({f"{name}{_LOCAL}": (labels.dims, labels.values)})
        array = array.assign_coords({name: (labels.dims, dates, labels.attrs)})
    return array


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
