"""Coordinates as plain arrays that any reader understands, with recipes that restore them."""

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
Recipe = dict[str, Any]


@dataclass
class Plain:
    """Numbers or text, and the CF attributes that tell a reader what they stand for."""

    values: Any
    recipe: Recipe
    attrs: dict[str, Any] = field(default_factory=dict)
    parts: list[Array] = field(default_factory=list)  # further arrays that the recipe needs


def to_plain(coords: xr.Dataset) -> dict[Hashable, Plain]:
    """Every coordinate but a MultiIndex's own, which its levels stand for."""
    plain = {}
    for name, variable in coords.variables.items():
        if isinstance(coords.indexes.get(name), pd.MultiIndex) and name in variable.dims:
            continue
        entry = plain[name] = _encode_variable(name, variable, coords.indexes.get(name))
        entry.attrs = for_other_readers(variable.attrs) | entry.attrs
        entry.recipe |= {"attrs": to_json(variable.attrs), "dims": to_json(variable.dims)}
    return plain


def index_recipes(coords: xr.Dataset) -> list[Any]:
    """For each pandas index: its name, and for a MultiIndex its levels and attributes."""
    recipes = []
    for index, variables in coords.xindexes.group_by_index():
        if isinstance(index, PandasIndex) and len(variables) > 1:
            recipes.append([index.dim, list(index.index.names), variables[index.dim].attrs])
        elif isinstance(index, PandasIndex) or set(variables) <= set(coords.dims):
            recipes.extend([name, None, None] for name in variables)
    return to_json(recipes)


def from_plain(plain: Mapping[Hashable, Plain], indexes: list[Any]) -> xr.Dataset:
    variables = {}
    for name, entry in plain.items():
        values = _decode(entry.values, entry.recipe, entry.parts)
        dims, attrs = from_json(entry.recipe["dims"]), from_json(entry.recipe["attrs"])
        variables[name] = xr.Variable(dims, values, attrs)
    coords = xr.Dataset(coords=xr.Coordinates(variables, indexes={}))
    for name, levels, attrs in from_json(indexes):
        coords = coords.set_xindex(name if levels is None else levels)
        if attrs:
            coords[name].attrs = attrs
    return coords


def _encode_variable(name: Hashable, variable: xr.Variable, index: pd.Index | None) -> Plain:
    # In xarray 2025.1 only the index has such a type, and its variable holds objects.
    if index is not None and isinstance(index.dtype, _INDEX_TYPES):
        return _encode_extension(name, index)
    if not isinstance(variable.dtype, np.dtype):
        return _encode_extension(name, variable.to_index())
    if is_lazy(variable.data) and variable.dtype.kind in "biufc":
        return Plain(variable.data, {"kind": "number"})
    return _encode_array(np.asarray(variable.values))


def _encode_array(values: Array) -> Plain:
    kind = values.dtype.kind
    if kind in "biufc":
        return Plain(values, {"kind": "number"})
    if kind in "mM":
        units = _TIME_UNITS[np.datetime_data(values.dtype)[0]]
        attrs = {"units": units + _EPOCH, "calendar": "proleptic_gregorian"}
        if kind == "m":
            attrs = {"units": units, "dtype": str(values.dtype)}
        return Plain(values.astype(np.int64), {"kind": "cast", "dtype": values.dtype.str}, attrs)
    items = values.ravel().tolist()
    if kind == "S":
        recipe = {"kind": "bytes", "dtype": values.dtype.str}
        return Plain(_text([item.decode("latin-1") for item in items], values.shape), recipe)
    if all(isinstance(item, str) for item in items):
        dtype = "T" if kind == "T" else values.dtype.str
        return Plain(_text(items, values.shape), {"kind": "text", "dtype": dtype})
    if all(isinstance(item, cftime.datetime) for item in items):
        units, calendar = f"microseconds{_EPOCH}", items[0].calendar
        attrs = {"units": units, "calendar": calendar}
        numbers = np.asarray(cftime.date2num(items, units, calendar), np.int64).reshape(
            values.shape
        )
        return Plain(
            numbers, {"kind": "cftime", "year_zero": items[0].has_year_zero, **attrs}, attrs
        )
    exact = _text([json.dumps(to_json(item)) for item in items], values.shape)
    return Plain(_text([str(item) for item in items], values.shape), {"kind": "json"}, {}, [exact])


def _text(items: list[str], shape: tuple[int, ...]) -> Array:
    return np.array(items, _TEXT).reshape(shape)


def _encode_extension(name: Hashable, index: pd.Index) -> Plain:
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


def _composite(name: Hashable, shown: Array, recipe: Recipe, *members: pd.Index) -> Plain:
    """``shown`` is for other readers; the recipe rebuilds the values from the members."""
    visible = _encode_array(shown)
    plain = Plain(visible.values, {**recipe, "members": []}, visible.attrs)
    for member in members:
        is_numpy = isinstance(member.dtype, np.dtype)
        entry = _encode_array(np.asarray(member)) if is_numpy else _encode_extension(name, member)
        plain.recipe["members"].append([entry.recipe, len(plain.parts), 1 + len(entry.parts)])
        plain.parts += [entry.values, *entry.parts]
    return plain


def _decode(values: Any, recipe: Recipe, parts: list[Array]) -> Any:
    members = [
        pd.Index(_decode(parts[at], inner, parts[at + 1 : at + count]), tupleize_cols=False)
        for inner, at, count in recipe.get("members", [])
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
            calendar = recipe["units"], recipe["calendar"]
            dates = cftime.num2date(values, *calendar, has_year_zero=recipe["year_zero"])
            return np.asarray(dates, object)
        case "category":
            return pd.CategoricalIndex(
                pd.Categorical.from_codes(members[1], members[0], recipe["ordered"])
            )
        case "interval":
            return pd.IntervalIndex.from_arrays(*members, closed=recipe["closed"])
        case "period":
            return pd.PeriodIndex(members[0], dtype=recipe["dtype"])
        case "zone":
            return members[0].tz_localize("UTC").tz_convert(recipe["zone"])
    return members[0].astype(recipe["dtype"])


def _mapped(function: Callable[[Any], Any], values: Any) -> Array:
    values = np.asarray(values)
    items = map(function, values.ravel().tolist())
    return np.fromiter(items, object, values.size).reshape(values.shape)
