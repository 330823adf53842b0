"""Encode coordinates as arrays of numbers or text, which any reader of Zarr understands.

Each coordinate comes with a *recipe*: a JSON object from which dcur restores its exact type, be
that a calendar, a time zone, categories or intervals.
"""

import json
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from dcur.engine.lazy import is_lazy
from dcur.errors import InputError
from dcur.linalg.matrices import Array
from dcur.store.attributes import for_other_readers, from_json, to_json

_TEXT = np.dtypes.StringDType()
_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_EPOCH = " since 1970-01-01"
_INDEX_TYPES = (pd.CategoricalDtype, pd.IntervalDtype, pd.PeriodDtype, pd.DatetimeTZDtype)
# The units that cftime reads, from the coarsest, and nanoseconds, each with its length in those.
_NANOSECONDS = {
    "days": 86_400 * 10**9,
    "hours": 3_600 * 10**9,
    "minutes": 60 * 10**9,
    "seconds": 10**9,
    "milliseconds": 10**6,
    "microseconds": 10**3,
    "nanoseconds": 1,
}
_NO_TIME = np.iinfo(np.int64).min  # NaT, as an integer
Recipe = dict[str, Any]


@dataclass
class EncodedCoordinate:
    """One coordinate as it is stored."""

    values: Any  # numbers or text
    recipe: Recipe
    attrs: dict[str, Any] = field(default_factory=dict)  # CF attributes, for other readers
    parts: list[Array] = field(default_factory=list)  # further arrays that the recipe needs


def encode_coordinates(coords: xr.Dataset) -> dict[Hashable, EncodedCoordinate]:
    """Encode every coordinate, except that a MultiIndex is stored only through its levels."""
    plain = {}
    for name, variable in coords.variables.items():
        if isinstance(coords.indexes.get(name), pd.MultiIndex) and name in variable.dims:
            continue
        entry = _encode_variable(name, variable, coords.indexes.get(name))
        entry.attrs = for_other_readers(variable.attrs) | entry.attrs
        entry.recipe |= {"attrs": to_json(variable.attrs), "dims": to_json(variable.dims)}
        plain[name] = entry
    return plain


def index_recipes(coords: xr.Dataset) -> list[Any]:
    """Return ``[name, levels, attrs]`` for each index. Only a MultiIndex has the last two."""
    recipes = []
    for index, variables in coords.xindexes.group_by_index():
        if isinstance(index, PandasIndex) and len(variables) > 1:
            recipes.append([index.dim, list(index.index.names), variables[index.dim].attrs])
        elif isinstance(index, PandasIndex) or set(variables) <= set(coords.dims):
            recipes.extend([name, None, None] for name in variables)
    return to_json(recipes)


def decode_coordinates(
    plain: Mapping[Hashable, EncodedCoordinate], indexes: list[Any]
) -> xr.Dataset:
    """Restore the coordinates and their indexes from `encode_coordinates` and `index_recipes`."""
    variables = {}
    for name, entry in plain.items():
        values = _decode(entry.values, entry.recipe, entry.parts)
        dims = from_json(entry.recipe["dims"])
        attrs = from_json(entry.recipe["attrs"])
        variables[name] = xr.Variable(dims, values, attrs)
    coords = xr.Dataset(coords=xr.Coordinates(variables, indexes={}))
    for name, levels, attrs in from_json(indexes):
        coords = coords.set_xindex(name if levels is None else levels)
        if attrs:
            coords[name].attrs = attrs
    return coords


def in_coarsest_unit(counts: Array, attrs: dict[str, Any]) -> tuple[Array, dict[str, Any]]:
    """Return encoded times and their attributes in the coarsest unit that holds them exactly.

    cftime knows no nanoseconds, nor NumPy's integer for a missing time, which becomes NaN.
    """
    unit, since, epoch = attrs["units"].partition(" since ")
    is_missing = counts == _NO_TIME
    ratios = {name: length // _NANOSECONDS[unit] for name, length in _NANOSECONDS.items()}
    coarsest = next(name for name in ratios if not (counts[~is_missing] % ratios[name]).any())
    coarse = np.asarray(counts // ratios[coarsest])
    if is_missing.any():
        if coarsest == "nanoseconds":  # a float cannot hold so many
            return counts, attrs
        coarse = np.where(is_missing, np.nan, coarse)
    return coarse, attrs | {"units": coarsest + since + epoch}


def _encode_variable(
    name: Hashable, variable: xr.Variable, index: pd.Index | None
) -> EncodedCoordinate:
    """Encode one coordinate. Lazy numbers stay lazy."""
    # In xarray 2025.1 only the index has such a type, and its variable holds objects.
    if index is not None and isinstance(index.dtype, _INDEX_TYPES):
        return _encode_extension(name, index)
    if not isinstance(variable.dtype, np.dtype):
        return _encode_extension(name, variable.to_index())
    if is_lazy(variable.data) and variable.dtype.kind in "biufc":
        return EncodedCoordinate(variable.data, {"kind": "number"})
    return encode_array(np.asarray(variable.values))


def encode_array(values: Array) -> EncodedCoordinate:
    """Encode a NumPy array of any dtype as numbers or text."""
    kind = values.dtype.kind
    if kind in "biufc":
        return EncodedCoordinate(values, {"kind": "number"})
    if kind in "mM":
        return _encode_numpy_times(values)
    items = values.ravel().tolist()
    if kind == "S":
        recipe = {"kind": "bytes", "dtype": values.dtype.str}
        return EncodedCoordinate(
            _text([item.decode("latin-1") for item in items], values.shape), recipe
        )
    if all(isinstance(item, str) for item in items):
        dtype = "T" if kind == "T" else values.dtype.str
        return EncodedCoordinate(_text(items, values.shape), {"kind": "text", "dtype": dtype})
    if all(isinstance(item, cftime.datetime) for item in items):
        return _encode_cftime(items, values.shape)
    # Any other objects are shown to other readers as text, and restored from JSON.
    exact = _text([json.dumps(to_json(item)) for item in items], values.shape)
    shown = _text([str(item) for item in items], values.shape)
    return EncodedCoordinate(shown, {"kind": "json"}, parts=[exact])


def _encode_numpy_times(values: Array) -> EncodedCoordinate:
    """Encode datetime64 or timedelta64 values as integers in their own unit."""
    unit, _ = np.datetime_data(values.dtype)
    if values.dtype.kind == "m":
        attrs = {"units": _TIME_UNITS[unit], "dtype": str(values.dtype)}
    else:
        attrs = {"units": _TIME_UNITS[unit] + _EPOCH, "calendar": "proleptic_gregorian"}
    return EncodedCoordinate(
        values.astype(np.int64), {"kind": "cast", "dtype": values.dtype.str}, attrs
    )


def _encode_cftime(dates: list[Any], shape: tuple[int, ...]) -> EncodedCoordinate:
    """Encode cftime dates as microseconds since the epoch, in the calendar of the first."""
    units = f"microseconds{_EPOCH}"
    calendar = dates[0].calendar
    numbers = np.asarray(cftime.date2num(dates, units, calendar), np.int64)
    attrs = {"units": units, "calendar": calendar}
    recipe = {"kind": "cftime", "year_zero": dates[0].has_year_zero, **attrs}
    return EncodedCoordinate(numbers.reshape(shape), recipe, attrs)


def _text(items: list[str], shape: tuple[int, ...]) -> Array:
    return np.array(items, _TEXT).reshape(shape)


def _encode_extension(name: Hashable, index: pd.Index) -> EncodedCoordinate:
    """Encode an index that has one of pandas's own dtypes, as several simpler indexes."""
    dtype = index.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        recipe = {"kind": "category", "ordered": bool(dtype.ordered)}
        return _composite(name, np.asarray(index), recipe, dtype.categories, pd.Index(index.codes))
    if isinstance(dtype, pd.IntervalDtype):
        recipe = {"kind": "interval", "closed": index.closed}
        return _composite(name, np.asarray(index.mid), recipe, index.left, index.right)
    if isinstance(dtype, pd.PeriodDtype):
        starts = index.to_timestamp()
        return _composite(name, np.asarray(starts), {"kind": "period", "dtype": str(dtype)}, starts)
    if isinstance(dtype, pd.DatetimeTZDtype):
        try:
            pd.Timestamp(0, tz=str(dtype.tz))
        except (KeyError, ValueError):
            raise InputError(
                f"The time zone {dtype.tz} of {name!r} has no name to save. Convert it to a named "
                "zone, such as 'UTC'."
            ) from None
        utc = index.tz_convert(None)
        return _composite(name, np.asarray(utc), {"kind": "zone", "zone": str(dtype.tz)}, utc)
    items = index.astype(object)
    return _composite(name, np.asarray(items), {"kind": "extension", "dtype": str(dtype)}, items)


def _composite(
    name: Hashable, shown: Array, recipe: Recipe, *members: pd.Index
) -> EncodedCoordinate:
    """Encode an index that is restored from its ``members``. Other readers see only ``shown``.

    The members' arrays go into ``parts``. For each member the recipe lists its own recipe, the
    position of its first array and the number of its arrays.
    """
    visible = encode_array(shown)
    plain = EncodedCoordinate(visible.values, {**recipe, "members": []}, visible.attrs)
    for member in members:
        is_numpy = isinstance(member.dtype, np.dtype)
        entry = encode_array(np.asarray(member)) if is_numpy else _encode_extension(name, member)
        plain.recipe["members"].append([entry.recipe, len(plain.parts), 1 + len(entry.parts)])
        plain.parts += [entry.values, *entry.parts]
    return plain


def _decode(values: Any, recipe: Recipe, parts: list[Array]) -> Any:
    """Restore the values of one coordinate from its stored values, its recipe and its parts."""
    members = [
        _decode_member(member_recipe, parts[start : start + count])
        for member_recipe, start, count in recipe.get("members", [])
    ]
    match recipe["kind"]:
        case "number":
            return values
        case "cast":
            return np.asarray(values).astype(recipe["dtype"])
        case "text":
            return _mapped(str, values).astype(recipe["dtype"])
        case "bytes":
            return _mapped(lambda item: item.encode("latin-1"), values).astype(recipe["dtype"])
        case "json":
            return _mapped(lambda item: from_json(json.loads(item)), parts[0])
        case "cftime":
            dates = cftime.num2date(
                values, recipe["units"], recipe["calendar"], has_year_zero=recipe["year_zero"]
            )
            return np.asarray(dates, object)
        case "category":
            categories, codes = members
            return pd.CategoricalIndex(
                pd.Categorical.from_codes(codes, categories, recipe["ordered"])
            )
        case "interval":
            return pd.IntervalIndex.from_arrays(*members, closed=recipe["closed"])
        case "period":
            return pd.PeriodIndex(members[0], dtype=recipe["dtype"])
        case "zone":
            return members[0].tz_localize("UTC").tz_convert(recipe["zone"])
    return members[0].astype(recipe["dtype"])


def _decode_member(recipe: Recipe, arrays: list[Array]) -> pd.Index:
    """Restore one member of a composite from its values, which are followed by its own parts."""
    values, *parts = arrays
    return pd.Index(_decode(values, recipe, parts), tupleize_cols=False)


def _mapped(function: Callable[[Any], Any], values: Any) -> Array:
    """Apply ``function`` to each item, and return an array of objects of the same shape."""
    values = np.asarray(values)
    items = map(function, values.ravel().tolist())
    return np.fromiter(items, object, values.size).reshape(values.shape)
