"""Turn the gaps that an array marks by a mask or by a no-data value into NaN."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dcur.engine import chunks, internals, lazy
from dcur.labels import georeference
from dcur.labels.packing import MARKERS, RANGES, SCALING, Packing, decoded_fill, in_packed_units

# The attributes that name a no-data value: those of CF, and those of rioxarray.
NO_DATA = (*MARKERS, "nodata", "nodatavals")


def keeping_mask(data: Any) -> Any:
    """Convert to a NumPy array, keeping the mask of a netCDF4 variable or of masked items."""
    if _holds_masks(data):
        return np.ma.asarray([np.nan if item is np.ma.masked else item for item in data])
    values = _netcdf_values(data) if _is_netcdf_variable(data) else data
    return values if np.ma.isMaskedArray(values) else np.asarray(values)


def gaps_as_nan(data: Any) -> Any:
    """Return any input with NaN for its gaps, for a caller that does its own conversion.

    An input that has no other way to mark a gap is returned as it is.
    """
    if isinstance(data, xr.DataArray):
        return with_gaps_as_nan(data) if data.dtype.kind in "iufc" else data
    if lazy.is_lazy(data) and np.ma.isMaskedArray(internals.meta_of(data)):
        dtype = np.result_type(data.dtype, np.float32)
        meta = np.zeros((0,) * data.ndim, dtype)
        return data.astype(dtype).map_blocks(chunks.as_numpy, meta=meta)
    if markers := declared_markers(data):
        return gaps_as_nan(xr.DataArray(np.asarray(data), attrs=markers)).data
    if np.ma.isMaskedArray(data) or _is_netcdf_variable(data) or _holds_masks(data):
        return chunks.as_numpy(keeping_mask(data))
    return data


def declared_markers(data: Any) -> dict[str, Any]:
    """Return the no-data attributes of an h5py or Zarr array, which neither applies."""
    attrs = getattr(data, "attrs", None) if hasattr(type(data), "chunks") else None
    if not isinstance(attrs, Mapping) or _is_netcdf_variable(data):
        return {}
    return {key: decoded_fill(attrs[key]) for key in MARKERS if key in attrs}


def _is_netcdf_variable(data: Any) -> bool:
    """Return whether ``data`` is a variable of netCDF4 or of h5netcdf's legacy interface."""
    return hasattr(type(data), "ncattrs") and hasattr(data, "dtype")


def _netcdf_values(variable: Any) -> Any:
    """Read a variable with its gaps marked, even if its library would not mask them.

    netCDF4 may have been told not to mask, and h5netcdf never does.
    """
    if not hasattr(variable, "set_auto_mask"):
        attrs = {key: variable.getncattr(key) for key in variable.ncattrs()}
        return gaps_as_nan(xr.DataArray(variable[:], attrs=attrs)).data
    was_masking = getattr(variable, "mask", True)
    variable.set_auto_mask(True)
    try:
        return variable[:]
    finally:
        variable.set_auto_mask(was_masking)


def _holds_masks(data: Any) -> bool:
    """Return whether ``data`` is a list or tuple with a masked array among its items."""
    return isinstance(data, list | tuple) and any(np.ma.isMaskedArray(item) for item in data)


def no_data_values(attrs: Mapping[Any, Any]) -> list[Any]:
    """Return the values that some attributes declare to be gaps, other than NaN."""
    markers = [marker for key in NO_DATA if key in attrs for marker in np.ravel(attrs[key])]
    return [marker for marker in markers if marker is not None and marker == marker]


def with_gaps_as_nan(array: xr.DataArray) -> xr.DataArray:
    """Return the array with NaN wherever its attributes say that there is no value.

    rioxarray leaves ``_FillValue`` among them, and so does xarray when told not to decode. The
    values keep their units: a ``scale_factor`` that was left is neither applied nor removed. A lazy
    array stays lazy.
    """
    attrs = _without_stale_ranges(array)
    markers = no_data_values(attrs)
    values = array.data
    # Only undecoded data is held to its valid range: arithmetic carries attributes along.
    if markers or "_Unsigned" in attrs:
        rules = {key: attrs[key] for key in (*RANGES, "_Unsigned") if key in attrs}
        rules["missing_value"] = markers
        packing = Packing.of(rules, array.dtype, "the data")
        values = _unpacked(values, packing)
        if values is not array.data:
            attrs = _attrs_after_masking(attrs, packing)
    if values is array.data and len(attrs) == len(array.attrs):
        return array
    changed = array.copy(deep=False, data=values)
    changed.attrs = attrs
    if georeference.is_packed(array):  # which can no longer be told from the dtype
        changed.encoding = {**changed.encoding, georeference.PACKED: True}
    return changed


def _attrs_after_masking(attrs: dict[Any, Any], packing: Packing) -> dict[Any, Any]:
    """Return the attributes that describe the values once ``packing`` has been applied."""
    applied = (*RANGES, "_Unsigned") if "_Unsigned" in attrs else ()
    attrs = {key: value for key, value in attrs.items() if key not in applied}
    if packing.masks:
        # Writers of rasters look here for what marks a gap.
        for key in attrs.keys() & NO_DATA:
            attrs[key] = (np.nan,) * len(attrs[key]) if key == "nodatavals" else np.nan
    return attrs


def _without_stale_ranges(array: xr.DataArray) -> dict[Any, Any]:
    """Return the attributes without those that xarray left in packed units when it unpacked."""
    stale: set[str] = set()
    if any(key in array.encoding for key in (*SCALING, "_Unsigned")):
        stale = in_packed_units(array.attrs)
    elif array.dtype.kind == "f" and not any(key in array.attrs for key in (*SCALING, *MARKERS)):
        # Arithmetic drops the encoding, but the range still has the type of the packed numbers.
        types = {key: getattr(array.attrs.get(key), "dtype", array.dtype) for key in RANGES}
        stale = {key for key, dtype in types.items() if dtype.kind in "iu" and dtype.itemsize < 8}
    return {key: value for key, value in array.attrs.items() if key not in stale}


def _unpacked(values: Any, packing: Packing) -> Any:
    """Apply ``packing`` to dense, sparse or lazy values. Return ``values`` if nothing changes."""
    if not packing.masks and packing.view == values.dtype:
        return values
    if lazy.is_lazy(values):
        return values.map_blocks(_unpacked_chunk, packing, dtype=packing.dtype)
    numbers = values.data if chunks.is_sparse(values) else values
    native = numbers.astype(numbers.dtype.newbyteorder("="), copy=False)
    if packing.view == native.dtype and not packing.gaps(native).any():
        return values
    return _unpacked_chunk(values, packing)


def _unpacked_chunk(chunk: Any, packing: Packing) -> Any:
    """Apply ``packing`` to an array in memory, which stays sparse or masked if it is."""
    if chunks.is_sparse(chunk):
        index, numbers = chunks.stored_entries(chunk)
        return chunks.coo(index, packing.unpack(numbers), chunk.shape)
    values = packing.unpack(np.ma.getdata(chunk))
    return np.ma.masked_array(values, chunk.mask) if np.ma.is_masked(chunk) else values
