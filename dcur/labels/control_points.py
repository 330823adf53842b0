"""Keep ground control points and rational polynomial coefficients (RPC) true under slicing.

Both place a raster by its row and column numbers, and are attributes of its grid mapping. Two
coordinates record where each row and column lay in the file, so that they can be renumbered.
"""

import json
import warnings
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dcur.labels.georeference import even_step, grid_mapping

POSITIONS = ("source_row", "source_column")
_KEYS = ("gcps", "rpcs")
_IDENTITY = "0.0 1.0 0.0 0.0 0.0 1.0"  # the transform that rioxarray records beside control points


class _Slice(NamedTuple):
    """The rows or the columns ``first``, ``first + step``, ... of a file."""

    first: float
    step: float

    def centre(self, position: float) -> float:
        """Renumber a position that counts from the centre of the first pixel, as RPC do."""
        return (position - self.first) / self.step

    def edge(self, position: float) -> float:
        """Renumber a position that counts from the edge of the first pixel, as points do."""
        return self.centre(position - 0.5) + 0.5


def positions(shape: tuple[int, ...], dims: Any = ("y", "x")) -> dict[str, xr.Variable]:
    """Return the coordinates that number the rows and columns of a whole raster."""
    along = zip(POSITIONS, dims, shape, strict=True)
    return {name: xr.Variable([dim], np.arange(length)) for name, dim, length in along}


def plane(array: xr.DataArray) -> tuple[Hashable, ...]:
    """Return the dimensions that the file's rows and columns run along, as far as they remain."""
    found = (dim for name in POSITIONS if name in array.coords for dim in array[name].dims)
    return tuple(dict.fromkeys(found))


def parsed(attribute: str | Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of the points or coefficients, which are JSON or, in old rioxarray, a dict."""
    return json.loads(attribute if isinstance(attribute, str) else json.dumps(attribute))


def renumbered(array: xr.DataArray) -> xr.DataArray:
    """Return the array with points and coefficients for its present pixels, or with none."""
    mapping = grid_mapping(array)
    if mapping is None or not any(key in array[mapping].attrs for key in _KEYS):
        return array
    attrs = dict(array[mapping].attrs)
    recorded = {key: parsed(attrs.pop(key)) for key in _KEYS if key in attrs}
    if "gcps" in recorded and attrs.get("GeoTransform") == _IDENTITY:
        del attrs["GeoTransform"]
    if slices := _slices(array):
        dims = plane(array)
        shape = tuple(array.sizes[dim] for dim in dims)
        _renumber(recorded, *slices)
        attrs["pixels"] = list(shape)
        array = array.assign_coords(positions(shape, dims))
    elif not _may_be_whole(array, attrs):
        recorded = {}
    attrs |= {key: json.dumps(value) for key, value in recorded.items()}
    return array.assign_coords({mapping: xr.Variable((), array[mapping].data, attrs)})


def _slices(array: xr.DataArray) -> list[_Slice]:
    """Return the file's rows and columns that the array holds, or nothing unless evenly spaced."""
    if len(plane(array)) != 2:
        return []
    found = []
    for name in POSITIONS:
        if name not in array.coords or array[name].ndim != 1:
            return []
        numbers = array[name].values
        step = even_step(numbers, 1)
        if not np.isfinite(step) or not step:
            return []
        found.append(_Slice(float(numbers[0]), step))
    return found


def _may_be_whole(array: xr.DataArray, attrs: Mapping[Any, Any]) -> bool:
    """Return whether the array may be the file's whole raster, and warn that this is not sure."""
    shape = [array.sizes.get(dim) for dim in ("y", "x")]
    has_positions = any(name in array.coords for name in POSITIONS)
    if has_positions or None in shape or list(attrs.get("pixels", shape)) != shape:
        return False
    warnings.warn(
        "The control points or RPC are written as they were read. If the scene was cut or flipped "
        "since, its place on the map is wrong. Open it with dcur.open, which keeps track of that.",
        stacklevel=2,
    )
    return True


def _renumber(recorded: dict[str, Any], rows: _Slice, columns: _Slice) -> None:
    """Make the points and coefficients refer to these rows and columns, in place."""
    for feature in recorded.get("gcps", {}).get("features", ()):
        point = feature["properties"]
        point["row"] = rows.edge(point["row"])
        point["col"] = columns.edge(point["col"])
    if terms := recorded.get("rpcs"):
        for axis, taken in (("LINE", rows), ("SAMP", columns)):
            terms[f"{axis}_OFF"] = repr(taken.centre(_leading_number(terms[f"{axis}_OFF"])))
            terms[f"{axis}_SCALE"] = repr(_leading_number(terms[f"{axis}_SCALE"]) / taken.step)


def _leading_number(text: str) -> float:
    """Return the number in a term of the RPC, which a unit such as "pixels" may follow."""
    return float(text.split()[0])
