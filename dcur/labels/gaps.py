"""Gaps that an array in memory marks in its own way, turned into NaN."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from dcur.engine import chunks, internals, lazy
from dcur.labels.packing import MARKERS, RANGES, SCALING, Packing, decoded_fill, in_packed_units

_NO_DATA = (*MARKERS, "nodata", "nodatavals")


def keeping_mask(data: Any) -> Any:
    """``np.asarray``, but a netCDF4 variable or a list of masked arrays keeps its mask."""
    if _holds_masks(data):
        return np.ma.asarray([np.nan if item is np.ma.masked else item for item in data])
    values = _netcdf_values(data) if _is_netcdf_variable(data) else data
    return values if np.ma.isMaskedArray(values) else np.asarray(values)


def gaps_as_nan(data: Any) -> Any:
    """Any input with NaN for its gaps, for a caller that converts it itself.

    What cannot mark a gap in another way is given back as it is.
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
    """The attributes that mark gaps in an array of h5py or Zarr, which leave them unapplied."""
    attrs = getattr(data, "attrs", None) if hasattr(type(data), "chunks") else None
    if not isinstance(attrs, Mapping) or _is_netcdf_variable(data):
        return {}
    return {key: decoded_fill(attrs[key]) for key in MARKERS if key in attrs}


def _is_netcdf_variable(data: Any) -> bool:
    return hasattr(type(data), "ncattrs") and hasattr(data, "dtype")


def _netcdf_values(variable: Any) -> Any:
    """Masked also where netCDF4 was told not to mask, and where h5netcdf never does."""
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
    return isinstance(data, list | tuple) and any(np.ma.isMaskedArray(item) for item in data)


def with_gaps_as_nan(array: xr.DataArray) -> xr.DataArray:
    """The array with NaN wherever its attributes say that there is no value. Lazy stays lazy.

    rioxarray leaves ``_FillValue`` there, and so does xarray when told not to decode. The
    values keep their units: a ``scale_factor`` that was left is neither applied nor removed.
    """
    attrs = _without_stale_ranges(array)
    markers = [marker for key in _NO_DATA if key in attrs for marker in np.ravel(attrs[key])]
    markers = [marker for marker in markers if marker is not None and marker == marker]
    values = array.data
    # Only undecoded data is held to its valid range: arithmetic carries attributes along.
    if markers or "_Unsigned" in attrs:
        rules = {key: attrs[key] for key in (*RANGES, "_Unsigned") if key in attrs}
        rules["missing_value"] = markers
        packing = Packing.of(rules, array.dtype, "the data")
        values = _unpacked(values, packing)
        if values is not array.data:
            spent = (*RANGES, "_Unsigned") if "_Unsigned" in attrs else ()
            attrs = {key: value for key, value in attrs.items() if key not in spent}
        if values is not array.data and packing.masks:
            # Writers of rasters look here for what marks a gap.
            for key in attrs.keys() & _NO_DATA:
                attrs[key] = (np.nan,) * len(attrs[key]) if key == "nodatavals" else np.nan
    if values is array.data and len(attrs) == len(array.attrs):
        return array
    changed = array.copy(deep=False, data=values)
    changed.attrs = attrs
    return changed


def _without_stale_ranges(array: xr.DataArray) -> dict[Any, Any]:
    """xarray unpacks the values, and leaves their valid range in packed units."""
    stale: set[str] = set()
    if any(key in array.encoding for key in (*SCALING, "_Unsigned")):
        stale = in_packed_units(array.attrs)
    elif array.dtype.kind == "f" and not any(key in array.attrs for key in (*SCALING, *MARKERS)):
        # Arithmetic drops the encoding, but the range still has the type of the packed numbers.
        types = {key: getattr(array.attrs.get(key), "dtype", array.dtype) for key in RANGES}
        stale = {key for key, dtype in types.items() if dtype.kind in "iu" and dtype.itemsize < 8}
    return {key: value for key, value in array.attrs.items() if key not in stale}


def _unpacked(values: Any, packing: Packing) -> Any:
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
    if chunks.is_sparse(chunk):
        index, numbers = chunks.stored_entries(chunk)
        return chunks.coo(index, packing.unpack(numbers), chunk.shape)
    values = packing.unpack(np.ma.getdata(chunk))
    return np.ma.masked_array(values, chunk.mask) if np.ma.is_masked(chunk) else values
