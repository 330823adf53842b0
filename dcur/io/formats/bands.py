"""GDAL's rules for no-data and scales, for the rasters whose values dcur reads itself."""

import importlib
import os
import re
import warnings
from typing import Any

import numpy as np
import xarray as xr

from dcur.io.blocks import Blocks, Box, DerivedBlocks
from dcur.io.contents import FileVariable
from dcur.io.location import Location
from dcur.io.scenes import MAPPING


def has_rasterio() -> bool:
    try:
        importlib.import_module("rasterio")
    except ModuleNotFoundError:
        return False
    return True


def is_scaled(scales: Any, offsets: Any) -> bool:
    return bool(np.any(np.asarray(scales) != 1) or np.any(np.asarray(offsets) != 0))


def unpacked_dtype(dtype: np.dtype, *, is_masked: bool, is_scaled: bool) -> np.dtype:
    least = np.float64 if is_scaled else np.float32 if is_masked else dtype
    return np.promote_types(dtype, least)


def sidecars(location: Location, *, world_files: bool = False) -> list[Location]:
    """The files beside a raster from which GDAL takes masks, scales or georeferencing."""
    names = [location.name + suffix for suffix in (".msk", ".MSK", ".aux.xml")]
    if world_files:
        stem = os.path.splitext(location.name)[0]
        names += [stem + suffix for suffix in (".tfw", ".TFW", ".tifw", ".tiffw", ".wld")]
    return [file for file in map(location.sibling, names) if file.is_file()]


def changes_values(sidecar: Location, known: tuple[str, ...] = ()) -> bool:
    """Whether a sidecar masks or scales, apart from by the XML elements that are ``known``."""
    if not sidecar.name.endswith(".xml"):
        return sidecar.name.lower().endswith(".msk")
    found = re.findall(rb"<(NoDataValue|Scale|Offset)\b|(NODATA_VALUES)", sidecar.head(2**24))
    return bool({b"".join(pair).decode() for pair in found} - {*known})


def note_unread_georeferencing(
    variable: FileVariable, georeferencing: str, reason: str | None = None
) -> None:
    """Keep the text that places a scene, by which scenes of other ground are still told apart."""
    variable.coords[MAPPING] = xr.Variable((), 0, {"unread": georeferencing})
    reason = reason or 'Install rasterio to keep it: pip install "dcur[raster]".'
    warnings.warn(f"A raster's georeferencing is left out. {reason}", stacklevel=2)


class UnpackedBands(DerivedBlocks):
    """No-data becomes NaN; then each band, along the last axis, gets its scale and offset."""

    def __init__(
        self, inner: Blocks, nodata: float | None, scales: Any = 1.0, offsets: Any = 0.0
    ) -> None:
        self.nodata = nodata
        self.is_scaled = is_scaled(scales, offsets)
        self.scales = np.asarray(scales)
        self.offsets = np.asarray(offsets)
        dtype = unpacked_dtype(inner.dtype, is_masked=nodata is not None, is_scaled=self.is_scaled)
        super().__init__(inner, dtype)

    def read(self, box: Box) -> np.ndarray:
        stored = self.inner.fetch(box)
        values = stored.astype(self.dtype)
        if self.nodata is not None:
            values[is_nodata(stored.real, self.nodata)] = np.nan
        if self.is_scaled:
            values *= self.scales[box[-1]]
            values += self.offsets[box[-1]]
        return values


def is_nodata(values: np.ndarray, nodata: float) -> np.ndarray:
    if values.dtype.kind != "f":
        return values == (int(nodata) if np.isfinite(nodata) else nodata)
    with np.errstate(over="ignore", invalid="ignore"):
        marker = values.dtype.type(nodata)
        # GDAL's test. Its sum overflows, by which a rounded -3.4e38 matches the lowest float32.
        tolerance = 2 * np.finfo(np.float32).eps * np.abs(values + marker)
        return (values == marker) | (np.abs(values - marker) < tolerance)
