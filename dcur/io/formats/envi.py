"""ENVI: a text header beside raw values, opened as (y, x, band).

The header is parsed here because Spectral Python reads only local files, in the locale's encoding,
and GDAL is an extra, reads no spectral library as one, and pads a truncated file with zeros. GDAL
still interprets the map, and any mask or scale that it keeps in a file beside the data.
"""

import os
import re

import numpy as np
import xarray as xr

from dcur.errors import require
from dcur.io.blocks import Blocks, TransposedBlocks
from dcur.io.contents import FileContents, FileVariable, as_labels
from dcur.io.formats import bands, gdal
from dcur.io.location import Location
from dcur.io.options import ReadOptions
from dcur.io.raw import RawBlocks
from dcur.io.text import TextFile
from dcur.labels.georeference import NODATA

_DTYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 6: "c8", 9: "c16"}
_DTYPES |= {12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_DIMS = ("y", "x", "band")
# The axes of (y, x, band) from slowest to fastest in the file.
_INTERLEAVES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}
_DATA_SUFFIXES = ["", ".img", ".dat", ".raw", ".bil", ".bip", ".bsq", ".bin", ".sli", ".envi"]
_DATA_SUFFIXES += [".hyspex", ".cube"]
_LAYOUT = ("samples", "lines", "bands", "header offset", "data type", "interleave", "byte order")
_PER_BAND = {"wavelength": "band", "fwhm": "fwhm", "bbl": "bbl", "band names": "band_name"}
_GEOREFERENCING = (
    "map info",
    "coordinate system string",
    "projection info",
    "geo points",
    "rpc info",
)
# Each key maps to the element in which GDAL repeats it in an .aux.xml file.
_UNPACKING = {
    "data ignore value": "NoDataValue",
    "data gain values": "Scale",
    "data offset values": "Offset",
}
_OF_STORED_NUMBERS = ("data reflectance gain values", "data reflectance offset values")
# ERDAS and ESRI use the endings .img, .bil and .hdr too.
_OTHER_RASTER = "If it is another kind of raster, open a VRT of it: gdal_translate IN OUT.vrt."


def read(location: Location, options: ReadOptions) -> FileContents:
    """Open an image as (y, x, band), or a spectral library as (spectrum, band)."""
    is_header = location.name.lower().endswith(".hdr")
    header_file = location if is_header else find_header(location)
    if header_file is None:
        raise location.error(
            f"there is no ENVI header beside it. Put its .hdr in the same folder. {_OTHER_RASTER}"
        )
    header = _EnviHeader(header_file, options.encoding)
    blocks = _values(header, _find_data(header) if is_header else location)
    if header.is_spectral_library:
        variable = FileVariable(blocks, ("spectrum", "band"))
        if "spectra names" in header.fields:
            names = header.items("spectra names", blocks.shape[0])
            del header.fields["spectra names"]
            variable.coords["spectrum"] = xr.Variable("spectrum", as_labels(names))
    else:
        variable = FileVariable(blocks, _DIMS)
    _label_bands(variable, header)
    known = tuple(element for key, element in _UNPACKING.items() if header.fields.get(key))
    _unpack(variable, header)
    variable.attrs |= {
        key.replace(" ", "_"): value
        for key, value in header.fields.items()
        if key not in (*_LAYOUT, "data ignore value")
    }
    if blocks.ndim == 3:
        gdal.number_bands(variable, "band")
        _add_gdal_information(variable, header, known)
    return FileContents.single(variable)


def _unpack(variable: FileVariable, header: "_EnviHeader") -> None:
    """Apply the header's no-data value, gains and offsets to a variable, lazily."""
    count = variable.blocks.shape[-1]
    nodata = header.number("data ignore value") if header.fields.get("data ignore value") else None
    neutral_values = {"data gain values": 1.0, "data offset values": 0.0}
    scales, offsets = (
        header.numbers(key, count) if header.fields.get(key) else np.full(count, neutral)
        for key, neutral in neutral_values.items()
    )
    if is_scaled := bands.is_scaled(scales, offsets):
        for key in (*neutral_values, *_OF_STORED_NUMBERS):
            header.fields.pop(key, None)
    if nodata is not None:
        variable.attrs[NODATA] = np.nan if is_scaled else nodata
        if not is_scaled:
            gdal.note_integers(variable, variable.blocks.dtype)
    if nodata is not None or is_scaled:
        variable.blocks = bands.UnpackedBands(variable.blocks, nodata, scales, offsets)


def _add_gdal_information(
    variable: FileVariable, header: "_EnviHeader", known: tuple[str, ...]
) -> None:
    """Add the georeferencing, and let GDAL read the values if a sidecar changes them."""
    data = variable.blocks.location
    beside = bands.sidecars(data)
    changing = [file.name for file in beside if bands.changes_values(file, known)]
    georeferencing = [header.fields.get(key) for key in _GEOREFERENCING]
    if changing:
        require("rasterio", extra="raster", purpose=f"Reading {data} with {changing[0]}")
    elif not (any(georeferencing) or beside):
        return
    reason = None
    if bands.has_rasterio():
        try:
            with gdal.opened(data, "ENVI") as dataset:
                if (*dataset.shape, dataset.count) != variable.blocks.shape:
                    raise OSError("it finds another header")
                if changing:
                    read = gdal.RasterBlocks(data, dataset, dataset.indexes)
                    variable.blocks = TransposedBlocks(read, (1, 2, 0))
                    gdal.note_nodata(variable, dataset)
                gdal.locate_pixels(variable, dataset)
            return
        except OSError as error:
            if changing:
                raise
            reason = f"GDAL cannot open {data}: {data.scrub(str(error))}"
    if any(georeferencing):
        bands.note_unread_georeferencing(variable, repr(georeferencing), reason)


def find_header(data: Location) -> Location | None:
    """Return the header beside a data file, if there is one."""
    stems = dict.fromkeys([data.name, os.path.splitext(data.name)[0]])
    beside = (data.sibling(stem + suffix) for stem in stems for suffix in (".hdr", ".HDR"))
    return next((header for header in beside if header.is_file()), None)


class _EnviHeader:
    """The fields of an ENVI header as text, by their keys in lower case."""

    def __init__(self, location: Location, encoding: str | None) -> None:
        self.location = location
        text = "".join(TextFile(location, encoding, fallback="latin-1").lines())
        text = re.sub(r"\r\n?", "\n", text)
        if not text.lstrip().startswith("ENVI"):
            raise location.error(
                f"this is no ENVI header: it does not start with the word ENVI. {_OTHER_RASTER}"
            )
        text = re.sub(r"(?m)^[ \t]*;.*$", "", text)
        self.fields: dict[str, str] = {}
        for match in re.finditer(r"(?m)^([^=\n]+)=[ \t]*(?:\s*\{([^}]*)(\}?)|(.*))", text):
            key, braced, closing, plain = match.groups()
            if braced is not None and not closing:
                line = text.count("\n", 0, match.start()) + 1
                raise location.error(
                    f"the brace of {key.strip()!r} on line {line} is never closed. "
                    "The header is truncated; copy it again."
                )
            self.fields[" ".join(key.lower().split())] = " ".join((braced or plain or "").split())

    @property
    def is_spectral_library(self) -> bool:
        """Whether the file is a list of spectra rather than an image."""
        return "spectral library" in self.fields.get("file type", "").lower()

    def invalid(self, key: str, expected: str) -> Exception:
        """Return an error that says what a field is, and what it should be."""
        found = f"is {self.fields[key][:40]!r}" if key in self.fields else "is missing"
        return self.location.error(f"{key!r} {found}. Set it in the header to {expected}.")

    def integer(self, key: str, default: int | None = None) -> int:
        value = self.fields.get(key, str(default))
        if not value.isdecimal():
            raise self.invalid(key, "a whole number")
        return int(value)

    def number(self, key: str) -> float:
        try:
            return float(self.fields[key])
        except ValueError:
            raise self.invalid(key, "a number") from None

    def numbers(self, key: str, count: int) -> np.ndarray:
        """Return the ``count`` numbers of a field that is a list."""
        items = self.items(key, count)
        try:
            return np.array(items, float)
        except ValueError as error:
            raise self.location.error(f"in {key!r}, {error}. Correct the header.") from None

    def items(self, key: str, count: int) -> list[str]:
        """Return the ``count`` items of a field that is a list."""
        items = [item.strip() for item in self.fields[key].rstrip(", ").split(",")]
        if len(items) != count:
            raise self.location.error(
                f"{key!r} lists {len(items)} values where {count} are needed. "
                "Correct the list in the header, or remove it."
            )
        return items


def _find_data(header: _EnviHeader) -> Location:
    """Return the one data file that belongs to a header."""
    location = header.location
    stem = location.name[: -len(".hdr")]
    found = []
    for suffix in _DATA_SUFFIXES:
        spellings = (location.sibling(stem + case) for case in (suffix, suffix.upper()))
        found += [data for data in spellings if data.is_file()][:1]
    if len(found) != 1:
        names = " and ".join(data.name for data in found)
        problem = f"{names} both match" if found else f"no data file such as {stem}.img is beside"
        raise location.error(f"{problem} this header. Open the data file by its own name.")
    return found[0]


def _values(header: _EnviHeader, data: Location) -> Blocks:
    """Return the stored numbers that a header describes, after checking the file's size."""
    shape = [header.integer(key) for key in ("lines", "samples", "bands")]
    if header.integer("data type") not in _DTYPES:
        raise header.invalid("data type", f"one of {', '.join(map(str, _DTYPES))}")
    if header.integer("byte order", 0) > 1:
        raise header.invalid("byte order", "0 (little-endian) or 1 (big-endian)")
    # With a single band, every interleave gives the same file.
    default_interleave = "bsq" if shape[2] == 1 else ""
    order = _INTERLEAVES.get(header.fields.get("interleave", default_interleave).lower())
    if order is None:
        raise header.invalid("interleave", "bsq, bil or bip")
    for key in ("file compression", "major frame offsets", "minor frame offsets"):
        if header.fields.get(key, "").strip("0, "):
            raise header.location.error(f"dcur does not read ENVI with {key}. Export it without.")
    dtype = np.dtype("<>"[header.integer("byte order", 0)] + _DTYPES[header.integer("data type")])
    offset = header.integer("header offset", 0)
    raw = RawBlocks(data, [shape[axis] for axis in order], dtype, offset)
    if data.size() != raw.end:
        raise data.error(
            f"it has {data.size():,} bytes, but {header.location.name} describes {raw.end:,}: "
            f"{shape[0]} lines x {shape[1]} samples x {shape[2]} bands of {dtype.name} after an "
            f"offset of {offset}. The file is truncated or the header is wrong; correct it."
        )
    if header.is_spectral_library:
        return RawBlocks(data, (shape[0], shape[1] * shape[2]), dtype, offset)
    return TransposedBlocks(raw, [order.index(axis) for axis in range(3)])


def _label_bands(variable: FileVariable, header: _EnviHeader) -> None:
    """Move the header's lists with one item for each band into coordinates."""
    for key, name in _PER_BAND.items():
        if not header.fields.get(key) or (key == "band names" and variable.blocks.ndim == 2):
            continue
        count = variable.blocks.shape[-1]
        # Names may hold commas, so a list that does not add up stays an attribute.
        if key == "band names" and header.fields[key].rstrip(", ").count(",") + 1 != count:
            continue
        is_text = key == "band names"
        values = as_labels(header.items(key, count)) if is_text else header.numbers(key, count)
        variable.coords[name] = xr.Variable("band", values)
        del header.fields[key]
    if "band" in variable.coords and "wavelength units" in header.fields:
        variable.coords["band"].attrs["units"] = header.fields.pop("wavelength units")
    if "band" not in variable.coords and "band_name" in variable.coords:
        variable.coords["band"] = variable.coords.pop("band_name")
