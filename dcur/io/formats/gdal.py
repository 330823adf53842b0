"""Rasters through rasterio: GeoTIFF, VRT and JPEG 2000, masked and scaled as GDAL reads them."""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import xarray as xr

from dcur.engine.lazy import lazy_array
from dcur.errors import require
from dcur.io.blocks import Blocks, Box, TransposedBlocks, box_shape, check_read_size
from dcur.io.contents import FileContents, FileVariable, VariableEntry, as_labels
from dcur.io.formats.bands import is_nodata, is_scaled, unpacked_dtype
from dcur.io.location import Location
from dcur.io.options import ReadOptions
from dcur.io.scenes import MAPPING
from dcur.labels import control_points
from dcur.labels.georeference import INTEGERS, NODATA, STORED_NUMBERS, Transform, transform_text

_SETTINGS = {
    "GDAL_VRT_ENABLE_PYTHON": "NO",
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "YES",  # or a damaged tile is read as grey
    "GDAL_NUM_THREADS": "1",  # Dask runs the threads
}
# Readers act on these names, or they describe the stored numbers and not the values.
_UNSAFE_TAGS = (*STORED_NUMBERS, "coordinates", "grid_mapping", NODATA, INTEGERS)
_POSITION_CHUNK = 2048  # the side of a square chunk of map positions, which takes 32 MiB


def read_vrt(location: Location, options: ReadOptions) -> FileContents:
    return contents(location, "VRT")


def read_jpeg2000(location: Location, options: ReadOptions) -> FileContents:
    return contents(location, "JP2OpenJPEG")


@contextmanager
def opened(location: Location, driver: str, *, is_georeferenced: bool = False) -> Iterator[Any]:
    """Open a raster with rasterio, under dcur's settings for GDAL."""
    rasterio = require("rasterio", extra="raster", purpose=f"Reading {location}")
    from dcur.io.formats.gdal_urls import opening

    settings = _SETTINGS | ({} if location.is_local else {"GDAL_DISABLE_READDIR_ON_OPEN": "YES"})
    with rasterio.Env(**settings), opening(location, driver, is_georeferenced) as dataset:
        yield dataset


def contents(location: Location, driver: str, dims: tuple[str, ...] | None = None) -> FileContents:
    """List a raster and, if its last band is alpha, its other bands as ``"colours"``.

    ``dims`` orders y, x and the dimension of the bands. A single band has no such dimension.
    """
    with opened(location, driver) as dataset:
        if not dataset.count:
            raise location.error("it has no bands. Open one of the files that it refers to.")
        dims = dims or (("y", "x") if dataset.count == 1 else ("band", "y", "x"))
        bands = {"": dataset.indexes}
        if dataset.count > 2 and any(flag.name == "alpha" for flag in dataset.mask_flag_enums[0]):
            bands["colours"] = dataset.indexes[:-1]
        found = {
            name: _file_variable(location, dataset, dims, some) for name, some in bands.items()
        }
        if dataset.colorinterp[0].name == "palette" and driver != "GTiff":  # see tiff.read
            warn_of_palette(location)
    entries = {
        name: VariableEntry(lambda variable=variable: variable, variable.blocks.shape)  # type: ignore[misc]
        for name, variable in found.items()
    }
    return FileContents(entries, default="")


def warn_of_palette(location: Location) -> None:
    """Warn that the values of a palette image are not measurements."""
    warnings.warn(
        f"{location} is a palette image: its values number colours or classes, and are no "
        "measurements. To use the colours, convert it with gdal_translate -expand rgb.",
        stacklevel=2,
    )


def _file_variable(
    location: Location, dataset: Any, dims: tuple[str, ...], bands: Any
) -> FileVariable:
    """Return some bands of an open raster as a labelled variable over ``dims``."""
    blocks: Blocks = RasterBlocks(location, dataset, bands, has_band_axis=len(dims) == 3)
    if len(dims) == 3 and dims[0] == "y":
        blocks = TransposedBlocks(blocks, (1, 2, 0))
    variable = FileVariable(blocks, dims, record_dim="file", band_axis=-3)
    _add_labels(variable, dataset, bands)
    return variable


def _add_labels(variable: FileVariable, dataset: Any, bands: Any) -> None:
    """Give an array with the dimensions y and x the labels and attributes of some bands."""
    variable.attrs |= {key: text for key, text in dataset.tags().items() if key not in _UNSAFE_TAGS}
    names = [dataset.descriptions[band - 1] or "" for band in bands]
    dim = next((dim for dim in variable.dims if dim in ("band", "sample")), None)
    if dim is not None:
        number_bands(variable, dim)
    if any(names):
        labels = as_labels(names)
        variable.coords["band_name"] = xr.Variable(dim or (), labels if dim else labels.reshape(()))
    if dim is not None:
        _note_wavelengths(variable, dim, [dataset.tags(band) for band in bands])
    units = {dataset.units[band - 1] for band in bands}
    if len(units) == 1 and (unit := units.pop()):
        variable.attrs["units"] = unit
    note_nodata(variable, dataset)
    locate_pixels(variable, dataset)


def _note_wavelengths(variable: FileVariable, dim: str, tags: list[dict[str, str]]) -> None:
    """Add the wavelengths as a coordinate, if every band has one among its tags."""
    with suppress(KeyError, ValueError):
        values = [float(band["wavelength"]) for band in tags]
        units = tags[0].get("wavelength_units")
        variable.coords["wavelength"] = xr.Variable(dim, values, {"units": units} if units else {})


def number_bands(variable: FileVariable, dim: str) -> None:
    """Add GDAL's band numbers, from 1. They are no index, so that positions still select."""
    axis = variable.dims.index(dim)
    numbers = xr.Variable(dim, np.arange(1, variable.blocks.shape[axis] + 1))
    variable.coords["band_number" if dim == "band" else "band"] = numbers
    variable.band_axis = axis - len(variable.dims)


def note_nodata(variable: FileVariable, dataset: Any) -> None:
    """Record the value for writing gaps back: the file's own if that will do, or else NaN."""
    if any(flags[0].name != "all_valid" for flags in dataset.mask_flag_enums):
        markers = set(dataset.nodatavals)
        is_usable = len(markers) == 1 and None not in markers
        is_usable = is_usable and not is_scaled(dataset.scales, dataset.offsets)
        variable.attrs[NODATA] = markers.pop() if is_usable else np.nan
        if is_usable and len(set(dataset.dtypes)) == 1 and "complex" not in dataset.dtypes[0]:
            note_integers(variable, np.dtype(dataset.dtypes[0]))


def note_integers(variable: FileVariable, dtype: np.dtype) -> None:
    """Record an integer type of the file, so that the values can be written back in it."""
    if dtype.kind in "iu":
        variable.attrs[INTEGERS] = dtype.name


def locate_pixels(variable: FileVariable, dataset: Any) -> None:
    """Add the CRS, the transform and each pixel's centre on the map, as far as they are known."""
    attrs: dict[str, Any] = {}
    points, points_crs = dataset.gcps
    if crs := dataset.crs or points_crs:
        attrs["crs_wkt"] = attrs["spatial_ref"] = crs.to_wkt()
    if points:
        attrs["gcps"] = json.dumps({"type": "FeatureCollection", "features": _features(points)})
    if coefficients := dataset.tags(ns="RPC"):
        attrs["rpcs"] = json.dumps(coefficients)
    if points or coefficients:
        attrs["pixels"] = list(dataset.shape)
        variable.coords |= control_points.positions(dataset.shape)
    if not dataset.transform.is_identity:
        transform = dataset.transform.to_gdal()
        attrs["GeoTransform"] = transform_text(transform)
        variable.coords |= _centres(variable.blocks.location, transform, dataset.shape, crs)
    if attrs:
        variable.coords[MAPPING] = xr.Variable((), 0, attrs)
        variable.attrs["grid_mapping"] = MAPPING


def _features(points: list[Any]) -> list[dict[str, Any]]:
    """Return ground control points as the GeoJSON features that rioxarray reads."""
    return [
        {
            "type": "Feature",
            "properties": {"id": p.id, "info": p.info, "row": p.row, "col": p.col},
            "geometry": {"type": "Point", "coordinates": [p.x, p.y, p.z or 0.0]},
        }
        for p in points
    ]


def _centres(
    location: Location, transform: Transform, shape: tuple[int, int], crs: Any
) -> dict[str, xr.Variable]:
    """Return the map coordinates of the pixel centres, over y and x or, if rotated, over both."""
    if crs and crs.is_geographic:
        labels = {
            "lat": {"standard_name": "latitude", "units": "degrees_north"},
            "lon": {"standard_name": "longitude", "units": "degrees_east"},
        }
    else:
        units = {"units": crs.linear_units} if crs and crs.is_projected else {}
        labels = {
            "northing": {"standard_name": "projection_y_coordinate", **units},
            "easting": {"standard_name": "projection_x_coordinate", **units},
        }
    check_read_size(
        location, 8 * sum(shape), f"the map positions of {shape[0]:,} x {shape[1]:,} pixels"
    )
    is_rotated = transform[2] or transform[4]
    centres = {}
    for axis, (name, attrs) in enumerate(labels.items()):
        plane = _PixelCentres(location, shape, transform[:3] if axis else transform[3:])
        if is_rotated:
            values = lazy_array(plane, _POSITION_CHUNK, np.empty((0, 0)))
            centres[name] = xr.Variable(("y", "x"), values, attrs)
        else:
            centres[name] = xr.Variable("yx"[axis], plane[0] if axis else plane[:, 0], attrs)
    return centres


class _PixelCentres(Blocks):
    """One map coordinate of every pixel. A rotated scene needs them all, so they stay lazy.

    It is ``corner + per_column * (column + 1/2) + per_row * (row + 1/2)``, with the three ``terms``
    from GDAL's affine transform.
    """

    def __init__(self, location: Location, shape: tuple[int, int], terms: Transform) -> None:
        super().__init__(location, shape, float)
        self.terms = terms

    def read(self, box: Box) -> np.ndarray:
        rows, columns = np.ogrid[box]
        corner, per_column, per_row = self.terms
        return corner + per_column * (columns + 0.5) + per_row * (rows + 0.5)


class RasterBlocks(Blocks):
    """Some bands of a raster as (band, y, x), or one as (y, x), masked and scaled."""

    def __init__(
        self, location: Location, dataset: Any, bands: Any, *, has_band_axis: bool = True
    ) -> None:
        self.driver = dataset.driver
        self.bands = list(bands)
        self.is_georeferenced = not dataset.transform.is_identity
        places = np.array(self.bands) - 1
        kinds = [dataset.dtypes[place].replace("complex_int16", "complex64") for place in places]
        self.has_mixed_types = len(set(kinds)) > 1
        self.scales = np.array(dataset.scales)[places]
        self.offsets = np.array(dataset.offsets)[places]
        flags = dataset.mask_flag_enums
        self.is_masked = any(flags[place][0].name != "all_valid" for place in places)
        self.is_scaled = is_scaled(self.scales, self.offsets)
        dtype = np.result_type(*set(kinds))
        # Comparing spares GDAL a second read of the commonest kind of scene.
        by_value = all([flag.name for flag in flags[place]] == ["nodata"] for place in places)
        by_value = by_value and len(set(dataset.nodatavals)) == 1 and not self.has_mixed_types
        self.nodata = dataset.nodata if by_value and dtype.itemsize <= 2 else None
        if dataset.tags(1, ns="IMAGE_STRUCTURE").get("NBITS") == "1":
            dtype = np.dtype(bool)
        dtype = unpacked_dtype(dtype, is_masked=self.is_masked, is_scaled=self.is_scaled)
        by_pixel = dataset.tags(ns="IMAGE_STRUCTURE").get("INTERLEAVE") == "PIXEL"
        shape = (len(places), *dataset.shape)
        file_chunks = (len(places) if by_pixel else 1, *dataset.block_shapes[0])
        if has_band_axis:
            super().__init__(location, shape, dtype, file_chunks, (1, 2, 0) if by_pixel else None)
        else:
            super().__init__(location, shape[1:], dtype, file_chunks[1:])

    def read(self, box: Box) -> np.ndarray:
        band_slice = box[0] if self.ndim == 3 else slice(0, 1)
        bands = self.bands[band_slice]
        window = tuple((part.start, part.stop) for part in box[-2:])
        with opened(self.location, self.driver, is_georeferenced=self.is_georeferenced) as dataset:
            groups = [[band] for band in bands] if self.has_mixed_types else [bands]
            parts = [dataset.read(group, window=window) for group in groups]
            stored = np.concatenate(parts) if self.has_mixed_types else parts[0]
            values = stored.astype(self.dtype, copy=False)
            if self.nodata is not None:
                values[is_nodata(stored, self.nodata)] = np.nan
            elif self.is_masked:
                values[dataset.read_masks(bands, window=window) == 0] = np.nan
        if self.is_scaled:
            values *= self.scales[band_slice, None, None]
            values += self.offsets[band_slice, None, None]
        return values.reshape(box_shape(box))
