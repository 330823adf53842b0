"""A tiled GeoTIFF, a chunk at a time.

It is not compressed: a compressed tile that two chunks share would be stored twice.
"""

import math
import warnings
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import rasterio
import xarray as xr

from dcur.engine.streaming import as_dense, chunks_in_turn
from dcur.errors import InputError
from dcur.io.blocks import ceil_divide
from dcur.io.formats.bands import is_nodata
from dcur.io.formats.gdal_urls import ignoring_missing_georeferencing
from dcur.io.writers.output import Output, as_text, coords_along
from dcur.io.writers.placement import placement
from dcur.labels import control_points, georeference
from dcur.labels.georeference import BAND_NUMBERS, INTEGERS, NODATA

_MOST_BANDS = 65_535  # TIFF counts them in 16 bits
_TILE_BYTES = 2**22  # a tile with all its bands stays this small, since it is handled whole
_TILE_STEP = 16  # TIFF requires the sides of a tile to be multiples of this
_MAX_TILE_SIDE = 256  # GDAL's default
_SETTINGS = {"GDAL_CACHEMAX": 2**27, "GDAL_PAM_ENABLED": "NO"}  # no second file beside the draft
# The last two are arguments of rasterio's update_tags.
_NO_TAGS = (NODATA, INTEGERS, "grid_mapping", "coordinates", "bidx", "ns")


class _DoesNotFit(Exception):
    """Raised when the values no longer suit the type or no-data value that they were read with."""


class _Storage(NamedTuple):
    """The type of a file's numbers, and the one that marks a gap, if any is declared."""

    dtype: np.dtype
    nodata: float | None


def write(output: Output) -> None:
    """Write the array as a GeoTIFF, with the type and no-data value of its source if they fit."""
    raster = _as_raster(output)
    georeferencing = placement(raster)
    for storage in _storages(raster):
        try:
            _write(output, raster, storage, georeferencing)
            return
        except _DoesNotFit:  # the values have been worked on since they were read
            output.path.unlink()


def _storages(raster: xr.DataArray) -> Iterator[_Storage]:
    """Yield the ways to store a raster, from that of its source to one that holds any values.

    Integers in memory have no gaps, so they get no no-data value, whatever their source had.
    """
    widened = {"bool": "uint8", "float16": "float32"}.get(raster.dtype.name, raster.dtype.name)
    dtype = np.dtype(widened)
    if dtype.kind != "f" or NODATA not in raster.attrs:
        yield _Storage(dtype, None)
        return
    nodata = float(raster.attrs[NODATA])
    if INTEGERS in raster.attrs and nodata.is_integer():
        yield _Storage(np.dtype(raster.attrs[INTEGERS]), nodata)
    with np.errstate(over="ignore"):
        rounded = float(dtype.type(nodata))
    if math.isfinite(rounded):
        yield _Storage(dtype, rounded)
    yield _Storage(dtype, math.nan)


def _as_raster(output: Output) -> xr.DataArray:
    """Return the array over (bands, y, x), or raise if it has no such form."""
    array = output.array
    plane = _plane(array, output.dim)
    others = [dim for dim in array.dims if dim not in plane]
    longer = [dim for dim in others if array.sizes[dim] > 1]
    if len(plane) != 2 or len(longer) > 1 or any(array.sizes[d] > _MOST_BANDS for d in longer):
        raise InputError(
            f"A GeoTIFF holds up to {_MOST_BANDS:,} bands of rows and columns, but this has the "
            f"dimensions {dict(array.sizes)}. Write it as .zarr or .nc."
        )
    if not others:
        array = array.expand_dims("dcur_band")
        others = ["dcur_band"]
    if longer:
        bands = longer[0]
    elif output.dim in others:
        bands = output.dim
    else:
        bands = others[0]
    return array.squeeze([dim for dim in others if dim != bands]).transpose(bands, *plane)


def _plane(array: xr.DataArray, dim: Hashable) -> tuple[Hashable, ...]:
    """Return the dimensions of the image's rows and columns."""
    on_map = control_points.plane(array) or georeference.map_plane(array)
    if len(on_map) == 2:
        return on_map
    if {"y", "x"} <= {*array.dims}:
        return "y", "x"
    return array.dims if array.ndim == 2 else tuple(other for other in array.dims if other != dim)


def _write(
    output: Output, raster: xr.DataArray, storage: _Storage, georeferencing: dict[str, Any]
) -> None:
    """Write a raster of shape (bands, y, x), a chunk at a time."""
    dtype, nodata = storage
    count, height, width = raster.shape
    # The interleave makes the file open again with its dimensions in the same order.
    by_pixel = output.array.dims[-1] == raster.dims[0]
    side = math.isqrt(_TILE_BYTES // (dtype.itemsize * (count if by_pixel else 1)))
    options = {
        "tiled": True,
        "blockysize": _tile_side(side, height),
        "blockxsize": _tile_side(side, width),
        **georeferencing,
    }
    # Left to itself, GDAL takes the fourth band of bytes for transparency.
    options |= {"interleave": "pixel" if by_pixel else "band", "photometric": "minisblack"}
    with rasterio.Env(**_SETTINGS):
        with ignoring_missing_georeferencing():
            file = rasterio.open(
                output.path, "w", "GTiff", width, height, count, dtype=dtype, **options
            )
        with file:
            _write_tags(file, raster)
            has_gaps = False
            for (bands, *plane), chunk in chunks_in_turn(as_dense(raster.data), output.label):
                has_gaps = has_gaps or bool(np.isnan(chunk).any())
                window = tuple((part.start, part.stop) for part in plane)
                indexes = list(range(bands.start + 1, bands.stop + 1))
                file.write(_as_stored(chunk, dtype, nodata), indexes, window)
            if nodata is not None or has_gaps:
                file.nodata = np.nan if nodata is None else nodata
        _check_written(output, raster.size * dtype.itemsize, georeferencing)


def _tile_side(affordable: int, length: int) -> int:
    """Return a valid side for a tile, no longer than is affordable or than the image needs."""
    steps = min(min(affordable, _MAX_TILE_SIDE) // _TILE_STEP, ceil_divide(length, _TILE_STEP))
    return _TILE_STEP * max(1, steps)


def _as_stored(chunk: np.ndarray, dtype: np.dtype, nodata: float | None) -> np.ndarray:
    """Convert a chunk to ``dtype`` with ``nodata`` in its gaps, or raise if values would change."""
    if nodata is None or math.isnan(nodata):
        return chunk.astype(dtype, copy=False)
    gaps = np.isnan(chunk)
    with np.errstate(invalid="ignore", over="ignore"):
        values = np.where(gaps, np.float64(nodata), chunk).astype(dtype)
    if (is_nodata(values, nodata) != gaps).any() or ((values != chunk) & ~gaps).any():
        raise _DoesNotFit
    return values


def _band_labels(raster: xr.DataArray) -> dict[str, list[str]]:
    """Return each coordinate along the bands as text, unless it only counts them from 1."""
    count = raster.shape[0]
    coords = coords_along(raster, raster.dims[:1])
    labels = {str(name): as_text(coord.to_index()) for name, coord in coords.items()}
    if "band_name" in raster.coords and not raster["band_name"].ndim:
        labels["band_name"] = [str(raster["band_name"].item())]
    names = raster.attrs.get("long_name")
    if isinstance(names, tuple | list) and len(names) == count:  # as rioxarray keeps them
        labels.setdefault("band_name", list(map(str, names)))
    counted = [str(number) for number in range(1, count + 1)]
    return {name: texts for name, texts in labels.items() if texts != counted}


def _write_tags(file: Any, raster: xr.DataArray) -> None:
    """Write the names, labels and units of the bands, and the attributes of the array."""
    dim = raster.dims[0]
    labels = _band_labels(raster)
    for name in ("band_name", str(dim), *BAND_NUMBERS):
        if name in labels:
            is_number = name in BAND_NUMBERS and raster[name].dtype.kind in "iu"
            file.descriptions = [f"band {text}" if is_number else text for text in labels[name]]
            break
    if dim == "band" and "band" in labels and raster["band"].dtype.kind == "f":  # as ENVI has them
        labels["wavelength"] = labels.pop("band")
    spectrum = raster.coords.get("wavelength", raster.coords.get("band"))
    if "wavelength" in labels and spectrum is not None and "units" in spectrum.attrs:
        labels["wavelength_units"] = [spectrum.attrs["units"]] * file.count
    for position, band in enumerate(file.indexes):
        tags = {name: texts[position] for name, texts in labels.items() if name != "band_name"}
        file.update_tags(band, **_tags(tags))
    file.update_tags(**_tags(raster.attrs))
    if isinstance(units := raster.attrs.get("units"), str):
        file.units = [units] * file.count


def _tags(attrs: dict[Any, Any]) -> dict[str, str]:
    """Return the attributes that can be GDAL tags, as text."""
    return {
        str(key): str(value)
        for key, value in attrs.items()
        if key not in _NO_TAGS and isinstance(value, str | int | float | np.number)
    }


def _check_written(output: Output, nbytes: int, georeferencing: dict[str, Any]) -> None:
    """Check that the file is whole. GDAL writes its last tiles on closing, and does not raise."""
    if output.path.stat().st_size < nbytes:
        raise OSError("The GeoTIFF could not be written whole. Check that the disk has room.")
    with ignoring_missing_georeferencing(), rasterio.open(output.path) as file:
        file.read(file.count, window=((file.height - 1, file.height), (file.width - 1, file.width)))
        has_crs = file.crs or file.gcps[1]
    if "crs" in georeferencing and not has_crs:
        warnings.warn("GeoTIFF cannot express this CRS. Write .nc to keep it.", stacklevel=2)
