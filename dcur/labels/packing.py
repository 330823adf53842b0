"""Unpack stored numbers into values and gaps under the CF conventions, as netCDF4 does.

netCDF4 applies these rules only to variables that it reads itself, and xarray knows neither
valid ranges nor default fills. Both make several passes over a whole chunk, where this makes one.
"""

import base64
import struct
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dcur.errors import InputError

MARKERS = ("_FillValue", "missing_value")
SCALING = ("scale_factor", "add_offset")
RANGES = ("valid_range", "valid_min", "valid_max")
_FLAGS = ("flag_values", "flag_masks", "flag_meanings")
_TILE_ENTRIES = 2**17  # so that a tile, its mask and its result stay in a core's cache


@dataclass(frozen=True)
class Packing:
    """The rule by which a variable's stored numbers stand for values and gaps.

    A stored number is viewed as the dtype ``view``. It is a gap if it is one of the ``markers`` or
    lies outside ``low`` to ``high``, and otherwise stands for ``number * scale + offset``.
    """

    view: np.dtype
    markers: tuple[Any, ...] = ()
    low: Any = None
    high: Any = None
    scale: Any = None
    offset: Any = None

    @classmethod
    def of(
        cls, attrs: Mapping[Any, Any], stored: np.dtype, name: str, default_fill: Any = None
    ) -> "Packing":
        """Read the rule from a variable's attributes and its stored dtype.

        ``default_fill`` applies if there is no ``_FillValue``. ``name`` is for messages.
        """
        stored = stored.newbyteorder("=")
        view = _viewed(stored, attrs)
        fills = _markers(attrs.get("_FillValue", ()), stored, view)
        missing = _markers(attrs.get("missing_value", ()), stored, view)
        if default_fill is not None and not fills:
            fills = _markers(default_fill, stored, view)
        # Repeats are dropped, and so is NaN, which is a gap already.
        markers = tuple(dict.fromkeys(marker for marker in fills + missing if marker == marker))
        low, high = _valid_range(attrs, stored, view, name)
        scale = _factor(attrs, "scale_factor", name)
        offset = _factor(attrs, "add_offset", name)
        return cls(view, markers, low, high, scale, offset)

    @property
    def masks(self) -> bool:
        """Whether any stored number stands for a gap."""
        return bool(self.markers) or self.low is not None or self.high is not None

    @property
    def scales(self) -> bool:
        """Whether there is a scale or an offset to apply."""
        return self.scale is not None or self.offset is not None

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the unpacked values."""
        factors = [factor for factor in (self.scale, self.offset) if factor is not None]
        return np.result_type(self.view, *factors, *([np.float32] if self.masks else []))

    def gaps(self, stored: np.ndarray) -> np.ndarray:
        """Return a mask of the stored numbers that are gaps. They must be in native byte order."""
        numbers = stored.view(self.view)
        tests: list[tuple[np.ufunc, Any]] = [(np.equal, marker) for marker in self.markers]
        tests += [(np.less, self.low), (np.greater, self.high)]
        found = (test(numbers, bound) for test, bound in tests if bound is not None)
        gaps = next(found, None)
        for more in found:
            gaps |= more
        return np.zeros(stored.shape, bool) if gaps is None else gaps

    def unpack(self, stored: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return the values, with NaN for gaps. ``out`` may be ``stored`` itself."""
        in_place = out is stored
        stored = stored.astype(stored.dtype.newbyteorder("="), copy=False)
        out = np.empty_like(stored, self.dtype) if out is None else out
        flags: Any = ["external_loop", "buffered", "zerosize_ok"]
        access: Any = [["readonly"], ["readwrite" if in_place else "writeonly"]]
        tiles: Any = np.nditer(
            [stored.view(self.view), out], flags, access, buffersize=_TILE_ENTRIES
        )
        # A fill value may overflow as it is scaled, just before it is replaced.
        with tiles, np.errstate(over="ignore", invalid="ignore"):
            for numbers, values in tiles:
                gaps = self.gaps(numbers) if self.masks else None
                if self.scale is not None:
                    np.multiply(numbers, self.scale, out=values)
                elif not in_place:
                    values[...] = numbers
                if self.offset is not None:
                    values += self.offset
                if gaps is not None and gaps.any():
                    np.copyto(values, np.nan, where=gaps)
        return out


def unpacked_attrs(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Return the attributes that still hold once the values are unpacked."""
    dropped = {*MARKERS, *SCALING, "_Unsigned"}
    if any(key in attrs for key in (*SCALING, "_Unsigned")):
        dropped |= in_packed_units(attrs)
    return {key: value for key, value in attrs.items() if key not in dropped}


def in_packed_units(attrs: Mapping[Any, Any]) -> set[str]:
    """Return the names of a packed variable's attributes that refer to the stored numbers."""
    is_range_packed = np.asarray(attrs.get("actual_range", 0.0)).dtype.kind in "iu"
    return {*RANGES, *_FLAGS, *(["actual_range"] if is_range_packed else [])}


def decoded_fill(fill: Any) -> Any:
    """Decode a fill value that xarray wrote to Zarr, and return any other as it is.

    JSON has no NaN, so xarray writes a double in base 64, or two for a complex number.
    """
    if isinstance(fill, list) and len(fill) == 2 and all(isinstance(part, str) for part in fill):
        return complex(*map(decoded_fill, fill))
    # The eight bytes of a double take twelve characters, of which the last is padding.
    is_coded = isinstance(fill, str) and len(fill) == 12 and fill.endswith("=")
    return struct.unpack("<d", base64.b64decode(fill))[0] if is_coded else fill


def _viewed(stored: np.dtype, attrs: Mapping[Any, Any]) -> np.dtype:
    """Return the dtype that the stored integers stand for, which ``_Unsigned`` may change."""
    kind = {"true": "u", "false": "i"}.get(str(attrs.get("_Unsigned")).strip().lower())
    return np.dtype(f"{kind}{stored.itemsize}") if kind and stored.kind in "iu" else stored


def _numbers(attribute: Any) -> np.ndarray:
    """Return an attribute's numbers as a vector, even if they were written as text."""
    numbers = np.ravel([] if attribute is None else attribute)
    try:
        return numbers if numbers.dtype.kind in "biufc" else numbers.astype(float)
    except (ValueError, TypeError):
        return np.empty(0)


def _cast(number: Any, dtype: np.dtype) -> Any:
    """Cast to ``dtype`` without a warning. The caller checks whether the value survived."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        return np.asarray(number).astype(dtype)[()]


def _markers(attribute: Any, stored: np.dtype, view: np.dtype) -> list[Any]:
    """Return an attribute's fill values as they appear among the stored numbers.

    Floats are rounded, since a double 1e20 must match the single that was written. For integers, a
    value that the dtype cannot hold is dropped.
    """
    markers = []
    for number in _numbers(attribute):
        casts = (_cast(number, dtype) for dtype in (stored, view))
        may_round = stored.kind in "fc"
        markers += [cast.view(view) for cast in casts if may_round or cast.item() == number.item()]
    return markers


def _valid_range(
    attrs: Mapping[Any, Any], stored: np.dtype, view: np.dtype, name: str
) -> tuple[Any, Any]:
    """Return the least and the greatest valid number, each of which may be None."""

    def bounds(key: str, count: int) -> list[Any]:
        """Return the ``count`` numbers of one attribute, or none if it cannot be applied."""
        if key not in attrs or stored.kind not in "iuf":
            return []
        given = np.ravel(attrs[key])
        is_numeric = given.dtype.kind in "iuf" and len(given) == count
        if not is_numeric or not np.array_equal(_cast(given, stored), given, equal_nan=True):
            _warn(f"the {key} of {name}, {attrs[key]!r}, is not applied: it is not of {stored}")
            return []
        is_packed = stored.kind != "f" and any(scaling in attrs for scaling in SCALING)
        if given.dtype.kind == "f" and is_packed:
            _warn(
                f"the {key} of {name}, {given.tolist()}, is applied to the packed integers, as "
                "netCDF4 does. If it is meant in the data's own units, open the file with xarray"
            )
        return list(given.astype(stored).view(view))

    if ends := bounds("valid_range", 2):
        low, high = ends
    else:
        (low,) = bounds("valid_min", 1) or [None]
        (high,) = bounds("valid_max", 1) or [None]
    return low, high


def _warn(text: str) -> None:
    """Issue ``text`` as a warning, with a capital letter and a full stop."""
    warnings.warn(f"{text[0].upper()}{text[1:]}.", stacklevel=2)


def _factor(attrs: Mapping[Any, Any], key: str, name: str) -> Any:
    """Return the scale or offset ``key`` as a float, or None if there is none."""
    if key not in attrs:
        return None
    numbers = _numbers(attrs[key])
    if len(numbers) != 1 or not np.isfinite(numbers[0]):
        raise InputError(
            f"The {key} of {name} is {attrs[key]!r}, not one number. Correct the attribute, or "
            "open the file with xarray and mask_and_scale=False, and scale the values yourself."
        )
    # With an integer factor the product would overflow in the narrow type.
    return numbers[0] if numbers.dtype.kind in "fc" else np.float64(numbers[0])
