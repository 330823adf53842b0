"""A tiled GeoTIFF, a chunk at a time.

It is not compressed: a compressed tile that two chunks share would be stored twice.
"""

import json
import math
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import rasterio
import xarray as xr
from rasterio.control import GroundControlPoint
from rasterio.transform import Affine

from dcur.engine.streaming import as_dense, chunks_in_turn
from dcur.errors import InputError, require
from dcur.io.formats.bands import is_nodata
from dcur.io.formats.gdal_urls import ignoring_missing_georeferencing
from dcur.io.writers.output import Output, as_text, coords_along
from dcur.labels import georeference
from dcur.labels.georeference import BAND_NUMBERS, INTEGERS, NODATA

_MOST_BANDS = 65_535
_TILE_BYTES = 2**22
_SETTINGS = {"GDAL_CACHEMAX": 2**27, "GDAL_PAM_ENABLED": "NO"}  # no second file beside the draft
# The last two are arguments of rasterio's update_tags.
_NO_TAGS = (NODATA, INTEGERS, "grid_mapping", "coordinates", "bidx", "ns")


class _NotIntegers(Exception):
    pass


def write(output: Output) -> None:
    raster = _as_raster(output)
    place = _georeferencing(raster)
    if INTEGERS in raster.attrs and NODATA in raster.attrs:
        try:
            return _write(output, raster, np.dtype(raster.attrs[INTEGERS]), place)
        except _NotIntegers:  # the values have been worked on since they were read
            output.path.unlink()
    widened = {"bool": "uint8", "float16": "float32"}.get(raster.dtype.name, raster.dtype.name)
    return _write(output, raster, np.dtype(widened), place)


def _as_raster(output: Output) -> xr.DataArray:
    """The array over (bands, y, x)."""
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
    bands = longer[0] if longer else output.dim if output.dim in others else others[0]
    return array.squeeze([dim for dim in others if dim != bands]).transpose(bands, *plane)


def _plane(array: xr.DataArray, dim: Hashable) -> tuple[Hashable, ...]:
    names = georeference.map_coords(array) or ()
    on_map = tuple(dict.fromkeys(along for name in names for along in array[name].dims))
    if len(on_map) == 2:
        return on_map
    if {"y", "x"} <= {*array.dims}:
        return "y", "x"
    return array.dims if array.ndim == 2 else tuple(other for other in array.dims if other != dim)


def _georeferencing(raster: xr.DataArray) -> dict[str, Any]:
    mapping = georeference.grid_mapping(raster)
    attrs = {} if mapping is None else raster[mapping].attrs
    place: dict[str, Any] = {}
    if transform := georeference.current_transform(raster):
        place["transform"] = Affine.from_gdal(*transform)
    if list(attrs.get("pixels", raster.shape[1:])) == list(raster.shape[1:]):
        if "gcps" in attrs and not transform:
            place["gcps"] = [_control_point(f) for f in json.loads(attrs["gcps"])["features"]]
        if "rpcs" in attrs:
            place["rpcs"] = json.loads(attrs["rpcs"])
    if not place and (attrs or georeference.map_coords(raster)):
        warnings.warn(
            "The GeoTIFF has no place on the map, since its pixels are not known to lie on an even "
            "grid. Write .nc or .zarr to keep their coordinates.",
            stacklevel=2,
        )
    elif wkt := attrs.get("crs_wkt", attrs.get("spatial_ref")):
        place["crs"] = rasterio.CRS.from_wkt(wkt)
    elif "grid_mapping_name" in attrs:
        pyproj = require("pyproj", extra="raster", purpose="Writing a CF grid mapping to GeoTIFF")
        try:
            place["crs"] = rasterio.CRS.from_wkt(pyproj.CRS.from_cf(attrs).to_wkt())
        except (pyproj.exceptions.CRSError, KeyError) as error:
            warnings.warn(
                f"The GeoTIFF has no CRS: {mapping!r} gives none ({error}).", stacklevel=2
            )
    return place


def _control_point(feature: dict[str, Any]) -> GroundControlPoint:
    x, y, z = [*feature["geometry"]["coordinates"], None][:3]
    return GroundControlPoint(x=x, y=y, z=z, **feature["properties"])


def _write(output: Output, raster: xr.DataArray, dtype: np.dtype, place: dict[str, Any]) -> None:
    count, height, width = raster.shape
    # So the file opens again with its dimensions in the same order.
    by_pixel = output.array.dims[-1] == raster.dims[0]
    side = math.isqrt(_TILE_BYTES // (dtype.itemsize * (count if by_pixel else 1)))
    tile = [16 * max(1, min(16, side // 16, -(-length // 16))) for length in (height, width)]
    options = {"tiled": True, "blockysize": tile[0], "blockxsize": tile[1], **place}
    # Left to itself, GDAL takes the fourth band of bytes for transparency.
    options |= {"interleave": "pixel" if by_pixel else "band", "photometric": "minisblack"}
    nodata = _nodata(raster, dtype)
    with rasterio.Env(**_SETTINGS):
        with ignoring_missing_georeferencing():
            file = rasterio.open(
                output.path, "w", "GTiff", width, height, count, dtype=dtype, **options
            )
        with file:
            _describe(file, raster)
            has_gaps = False
            for (bands, *plane), chunk in chunks_in_turn(as_dense(raster.data), output.label):
                has_gaps = has_gaps or bool(np.isnan(chunk).any())
                window = tuple((part.start, part.stop) for part in plane)
                indexes = list(range(bands.start + 1, bands.stop + 1))
                file.write(_stored(chunk, dtype, nodata), indexes, window)
            if nodata is not None or has_gaps:
                file.nodata = np.nan if nodata is None else nodata
        _check_written(output, raster.size * dtype.itemsize, place)


def _nodata(raster: xr.DataArray, dtype: np.dtype) -> float | None:
    if NODATA not in raster.attrs or raster.dtype.kind != "f":
        return raster.attrs.get(NODATA) if raster.dtype.kind in "iu" else None
    if dtype.kind != "f":
        return float(raster.attrs[NODATA])
    with np.errstate(over="ignore"):
        marker = float(dtype.type(raster.attrs[NODATA]))
    return marker if math.isfinite(marker) else math.nan


def _stored(chunk: np.ndarray, dtype: np.dtype, nodata: float | None) -> np.ndarray:
    if nodata is None or chunk.dtype.kind != "f":
        return chunk.astype(dtype, copy=False)
    gaps = np.isnan(chunk)
    with np.errstate(invalid="ignore", over="ignore"):
        values = np.where(gaps, np.float64(nodata), chunk).astype(dtype)
    mistaken = is_nodata(values, nodata) != gaps
    if dtype.kind != "f":
        if mistaken.any() or ((values != chunk) & ~gaps).any():
            raise _NotIntegers
    elif not math.isnan(nodata):
        # A real value must not turn into a gap, so it moves just beyond GDAL's tolerance.
        values[mistaken] = nodata * (1 - 1e-6) or np.finfo(dtype).tiny
    return values


def _describe(file: Any, raster: xr.DataArray) -> None:
    dim = raster.dims[0]
    names = raster.attrs.get("long_name")
    labels = {
        str(name): as_text(coord.to_index()) for name, coord in coords_along(raster, [dim]).items()
    }
    if "band_name" in raster.coords and not raster["band_name"].ndim:
        labels["band_name"] = [str(raster["band_name"].item())]
    if isinstance(names, tuple | list) and len(names) == file.count:  # as rioxarray keeps them
        labels.setdefault("band_name", list(map(str, names)))
    counted = [str(number) for number in file.indexes]
    labels = {name: texts for name, texts in labels.items() if texts != counted}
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
    for place, band in enumerate(file.indexes):
        tags = {name: texts[place] for name, texts in labels.items() if name != "band_name"}
        file.update_tags(band, **_tags(tags))
    file.update_tags(**_tags(raster.attrs))
    if isinstance(units := raster.attrs.get("units"), str):
        file.units = [units] * file.count


def _tags(attrs: dict[Any, Any]) -> dict[str, str]:
    return {
        str(key): str(value)
        for key, value in attrs.items()
        if key not in _NO_TAGS and isinstance(value, str | int | float | np.number)
    }


def _check_written(output: Output, nbytes: int, place: dict[str, Any]) -> None:
    """GDAL writes its last tiles on closing, and does not raise if that fails."""
    if output.path.stat().st_size < nbytes:
        raise OSError("The GeoTIFF could not be written whole. Check that the disk has room.")
    with ignoring_missing_georeferencing(), rasterio.open(output.path) as file:
        file.read(file.count, window=((file.height - 1, file.height), (file.width - 1, file.width)))
        has_crs = file.crs or file.gcps[1]
    if "crs" in place and not has_crs:
        warnings.warn("GeoTIFF cannot express this CRS. Write .nc to keep it.", stacklevel=2)
