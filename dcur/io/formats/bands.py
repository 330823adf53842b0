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

_SIDECAR_BYTES = 2**24  # only this much of an .aux.xml file is searched


def has_rasterio() -> bool:
    """Return whether rasterio is installed. A broken installation raises."""
    try:
        importlib.import_module("rasterio")
    except ModuleNotFoundError:
        return False
    return True


def is_scaled(scales: Any, offsets: Any) -> bool:
    """Return whether any band has a scale other than 1 or an offset other than 0."""
    return bool(np.any(np.asarray(scales) != 1) or np.any(np.asarray(offsets) != 0))


def unpacked_dtype(dtype: np.dtype, *, is_masked: bool, is_scaled: bool) -> np.dtype:
    """Return the type of a band's values once no-data and scales are applied."""
    if is_scaled:
        return np.promote_types(dtype, np.float64)
    return np.promote_types(dtype, np.float32 if is_masked else dtype)


def sidecars(location: Location, *, world_files: bool = False) -> list[Location]:
    """Return the files beside a raster from which GDAL takes masks, scales or georeferencing."""
    names = [location.name + suffix for suffix in (".msk", ".MSK", ".aux.xml")]
    if world_files:
        stem = os.path.splitext(location.name)[0]
        names += [stem + suffix for suffix in (".tfw", ".TFW", ".tifw", ".tiffw", ".wld")]
    return [file for file in map(location.sibling, names) if file.is_file()]


def changes_values(sidecar: Location, known: tuple[str, ...] = ()) -> bool:
    """Return whether a sidecar masks or scales, ignoring the XML elements that are ``known``."""
    if not sidecar.name.endswith(".xml"):
        return sidecar.name.lower().endswith(".msk")
    found = re.findall(
        rb"<(NoDataValue|Scale|Offset)\b|(NODATA_VALUES)", sidecar.head(_SIDECAR_BYTES)
    )
    return bool({b"".join(pair).decode() for pair in found} - {*known})


def note_unread_georeferencing(
    variable: FileVariable, georeferencing: str, reason: str | None = None
) -> None:
    """Warn that the georeferencing is not interpreted, and keep it as text.

    The text still tells scenes with different footprints apart when they are joined.
    """
    variable.coords[MAPPING] = xr.Variable((), 0, {"unread": georeferencing})
    reason = reason or 'Install rasterio to keep it: pip install "dcur[raster]".'
    warnings.warn(f"A raster's georeferencing is left out. {reason}", stacklevel=2)


class UnpackedBands(DerivedBlocks):
    """A raster as ``stored * scale + offset``, with NaN for no-data and the bands last."""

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
    """Return where the values match the no-data value, within GDAL's tolerance for floats."""
    if values.dtype.kind != "f":
        return values == (int(nodata) if np.isfinite(nodata) else nodata)
    with np.errstate(over="ignore", invalid="ignore"):
        marker = values.dtype.type(nodata)
        # The sum overflows as GDAL's does, so that a rounded -3.4e38 matches the lowest float32.
        tolerance = 2 * np.finfo(np.float32).eps * np.abs(values + marker)
        return (values == marker) | (np.abs(values - marker) < tolerance)
