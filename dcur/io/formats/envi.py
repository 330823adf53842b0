"""ENVI: a text header beside raw values, opened as (y, x, band).

The header is parsed here because Spectral Python reads only local files, in the locale's encoding.
"""

import os
import re
from typing import Any

import numpy as np
import xarray as xr

from dcur.io.blocks import Blocks, Masked, Transposed
from dcur.io.contents import Contents, Stored, as_labels
from dcur.io.location import Location
from dcur.io.options import Options
from dcur.io.raw import RawBlocks
from dcur.io.text import TextFile

_DTYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 6: "c8", 9: "c16"}
_DTYPES |= {12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_DIMS = ("y", "x", "band")
# The axes of (y, x, band) from slowest to fastest in the file.
_INTERLEAVES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}
_DATA_SUFFIXES = ["", ".img", ".dat", ".raw", ".bil", ".bip", ".bsq", ".bin", ".sli", ".envi"]
_DATA_SUFFIXES += [".hyspex", ".cube"]
_LAYOUT = ("samples", "lines", "bands", "header offset", "data type", "interleave", "byte order")
_PER_BAND = {"wavelength": "band", "fwhm": "fwhm", "bbl": "bbl", "band names": "band_name"}


def read(location: Location, options: Options) -> Contents:
    is_header = location.name.lower().endswith(".hdr")
    header_file = location if is_header else find_header(location)
    if header_file is None:
        raise location.error("there is no ENVI header beside it. Put its .hdr in the same folder.")
    header = _Header(header_file, options.encoding)
    blocks = _values(header, _find_data(header) if is_header else location)
    if "spectral library" in header.fields.get("file type", "").lower():
        stored = Stored(blocks, ("spectrum", "band"))
        if "spectra names" in header.fields:
            names = header.take_list("spectra names", blocks.shape[0])
            stored.coords["spectrum"] = xr.Variable("spectrum", as_labels(names))
    else:
        stored = Stored(blocks, _DIMS)
    _label_bands(stored, header)
    if header.fields.get("data ignore value"):
        stored.blocks = Masked(blocks, [header.number("data ignore value")])
    stored.attrs = {
        key.replace(" ", "_"): value
        for key, value in header.fields.items()
        if key not in (*_LAYOUT, "data ignore value")
    }
    return Contents.single(stored)


def find_header(data: Location) -> Location | None:
    stems = dict.fromkeys([data.name, os.path.splitext(data.name)[0]])
    beside = (data.sibling(stem + suffix) for stem in stems for suffix in (".hdr", ".HDR"))
    return next((header for header in beside if header.is_file()), None)


class _Header:
    def __init__(self, location: Location, encoding: str | None) -> None:
        self.location = location
        text = "".join(TextFile(location, encoding, fallback="latin-1").lines())
        text = re.sub(r"\r\n?", "\n", text)
        if not text.lstrip().startswith("ENVI"):
            raise location.error("this is no ENVI header: it does not start with the word ENVI.")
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

    def bad(self, key: str, expected: str) -> Exception:
        found = f"is {self.fields[key][:40]!r}" if key in self.fields else "is missing"
        return self.location.error(f"{key!r} {found}. Set it in the header to {expected}.")

    def integer(self, key: str, default: int | None = None) -> int:
        value = self.fields.get(key, str(default))
        if not value.isdecimal():
            raise self.bad(key, "a whole number")
        return int(value)

    def number(self, key: str) -> float:
        try:
            return float(self.fields[key])
        except ValueError:
            raise self.bad(key, "a number") from None

    def take_list(self, key: str, count: int) -> list[str]:
        items = [item.strip() for item in self.fields.pop(key).rstrip(", ").split(",")]
        if len(items) != count:
            raise self.location.error(
                f"{key!r} lists {len(items)} values where {count} are needed. "
                "Correct the list in the header, or remove it."
            )
        return items


def _find_data(header: _Header) -> Location:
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


def _values(header: _Header, data: Location) -> Blocks:
    shape = [header.integer(key) for key in ("lines", "samples", "bands")]
    if header.integer("data type") not in _DTYPES:
        raise header.bad("data type", f"one of {', '.join(map(str, _DTYPES))}")
    if header.integer("byte order", 0) > 1:
        raise header.bad("byte order", "0 (little-endian) or 1 (big-endian)")
    order = _INTERLEAVES.get(header.fields.get("interleave", "bsq" * (shape[2] == 1)).lower())
    if order is None:
        raise header.bad("interleave", "bsq, bil or bip")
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
    if "spectral library" in header.fields.get("file type", "").lower():
        return RawBlocks(data, (shape[0], shape[1] * shape[2]), dtype, offset)
    return Transposed(raw, [order.index(axis) for axis in range(3)])


def _label_bands(stored: Stored, header: _Header) -> None:
    for key, name in _PER_BAND.items():
        if not header.fields.get(key) or (key == "band names" and stored.blocks.ndim == 2):
            continue
        count = stored.blocks.shape[-1]
        # Names may hold commas, so a list that does not add up stays an attribute.
        if key == "band names" and header.fields[key].rstrip(", ").count(",") + 1 != count:
            continue
        items = header.take_list(key, count)
        values: Any
        try:
            values = as_labels(items) if key == "band names" else np.array(items, float)
        except ValueError as error:
            raise header.location.error(f"in {key!r}, {error}. Correct the header.") from None
        stored.coords[name] = xr.Variable("band", values)
    if "band" in stored.coords and "wavelength units" in header.fields:
        stored.coords["band"].attrs["units"] = header.fields.pop("wavelength units")
    if "band" not in stored.coords and "band_name" in stored.coords:
        stored.coords["band"] = stored.coords.pop("band_name")
