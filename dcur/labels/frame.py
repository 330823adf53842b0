"""The labels of the data, without its values, and the one check of later data against them."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dcur.engine.internals import held_values
from dcur.engine.stacking import Stacked, Stacking
from dcur.errors import InputError
from dcur.labels import georeference
from dcur.labels.inputs import as_labelled, is_labelled
from dcur.labels.matching import check_axes, check_places, check_units
from dcur.labels.times import comparable, same_labels, with_stated_zones
from dcur.linalg.matrices import Array, Indices

# Paired positions along each dimension but the one that fibers run along.
FiberIndex = Mapping[Hashable, Indices]
# From an array, its variable's frame and axis, and some fibers to the array's values there.
FiberTaker = Callable[[Any, "Frame", int, FiberIndex], xr.DataArray]
FIBERS = "fibers"  # in an option, stands for all dimensions but dim
# This attribute of log-normalised counts holds the total that each cell was brought to.
LOG_TOTAL = "log_normalized_total"
_MOST_LISTED_PLACES = 16
_MOST_DEGREES = 360  # larger coordinates, such as metres, may fit single precision by chance


@dataclass(frozen=True)
class Frame:
    """The dimensions, coordinates, name and attributes of one array.

    Code that serves one or several variables goes through `variables` and the methods beside it. An
    array is the case of one variable; `DatasetFrame` overrides them for several.
    """

    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    coords: xr.Dataset  # coordinates only
    name: Hashable | None
    attrs: dict[Any, Any]

    @staticmethod
    def of(array: xr.DataArray) -> "Frame":
        # An inherited encoding, such as int16 packing, would corrupt derived values on saving.
        coords = georeference.with_current_transform(array.coords.to_dataset().drop_encoding())
        dtype = array.dtype.newbyteorder("=")
        return Frame(
            array.dims, array.shape, dtype, coords, array.name, georeference.lasting_attrs(array)
        )

    @property
    def sizes(self) -> dict[Hashable, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def float_dtype(self) -> np.dtype[Any]:
        """The dtype of a reconstruction."""
        if self.dtype.kind in "biu":
            return np.dtype(float)
        if self.dtype.kind == "c":
            return np.dtype(np.complex64 if self.dtype.itemsize == 8 else np.complex128)
        return np.dtype(np.float32 if self.dtype.itemsize <= 4 else np.float64)

    @property
    def variables(self) -> dict[Hashable, "Frame"]:
        """The frame of each variable, by its name."""
        return {self.name: self}

    def with_variables(self, variables: Mapping[Hashable, "Frame"]) -> "Frame":
        """Return a frame of the same form around other frames for some of the variables alone."""
        (frame,) = variables.values()
        return frame

    def variable_axes(self, axis: int) -> list[int]:
        """Return the number that one of this frame's axes has in each variable."""
        return [variable.dims.index(self.dims[axis]) for variable in self.variables.values()]

    def variable_of(self, data: Any, variable: Hashable, name: str = "data") -> Any:
        """Return one variable of data that is like the fitted data."""
        return data

    def variables_in(self, data: Any) -> dict[Hashable, Any]:
        """Return those variables that ``data`` holds, by their names. It must hold one."""
        return {self.name: data}

    def values_of(self, data: Any, name: str = "data") -> list[Any]:
        """Return the values of each variable of ``data``, which has to match this frame."""
        return [self.conform(data, name=name)]

    def combine(self, arrays: Mapping[Hashable, xr.DataArray] | Sequence[xr.DataArray]) -> Any:
        """Return one array for each variable in the form that the data had."""
        (array,) = arrays.values() if isinstance(arrays, Mapping) else arrays
        return array

    def combine_like(self, data: Any, arrays: Mapping[Hashable, xr.DataArray]) -> Any:
        """Return `combine` for the `variables_in` some data: one array if that was one."""
        combined = self.combine(arrays)
        is_one = isinstance(data, xr.DataArray) and isinstance(combined, xr.Dataset)
        return combined[data.name] if is_one else combined

    def by_variable(self, results: Mapping[Hashable, Any]) -> Any:
        """Return anything else that was made for each variable: the only one, or a dict."""
        (result,) = results.values()
        return result

    def stack(self, arrays: Sequence[Any], axis: int) -> Stacked:
        """Return the variables' values as one array, whose slabs run along ``axis`` here."""
        (array,) = arrays
        return Stacked(array, axis, Stacking(()), self.name_place)

    def concerning(self, variable: Hashable) -> AbstractContextManager[None]:
        """Return a context in which errors say which variable they are about."""
        return nullcontext()

    def qualified(self, variable: Hashable, pattern: str, plain: str) -> str:
        """Return ``plain``, or where there are several variables ``pattern`` filled with both."""
        return plain

    def option_by_variable(self, given: Any) -> Mapping[Hashable, Any] | None:
        """Return an option's value for each variable, if it was given for each apart."""
        return None

    def array_for_variable(self, variable: Hashable, given: Any, name: str, default: Any) -> Any:
        """Return one variable's part of an option's array, or else the ``default``."""
        return given

    def dims_for_variable(self, variable: Hashable, given: Any, name: str) -> Any:
        """Return one variable's part of the dimensions that an option names."""
        return given

    def dims_at(self, dim: Hashable, position: int) -> tuple[Hashable, ...]:
        """Return the dimensions that the data has at one position along ``dim``."""
        return self.dims

    def split_fibers(self, indices: FiberIndex) -> Iterator[tuple[Hashable, Indices, FiberIndex]]:
        """Yield, for each variable with some of these fibers, its name, which, and their index."""
        yield self.name, np.arange(len(next(iter(indices.values())))), indices

    def take_fibers(self, take: FiberTaker, data: Any, axis: int, indices: FiberIndex) -> Any:
        """Return what ``take`` finds at these fibers in each variable of ``data``, joined."""
        return take(data, self, axis, indices)

    def describe_variables(self) -> dict[str, str]:
        """Return the line of a repr that names several variables, or says what the values are."""
        if LOG_TOTAL in self.attrs:
            return {"values": f"log-normalised counts, to a total of {self.attrs[LOG_TOTAL]:g}"}
        return {}

    def describe_fibers(self, heading: str, indices: FiberIndex) -> dict[str, str]:
        """Return the lines of a repr that say where some fibers lie."""
        selected = {dim: self.labels(dim, at) for dim, at in indices.items()}
        places = list(zip(*selected.values(), strict=True))
        if len(selected) == 1:
            ((dim, labels),) = selected.items()
            where = f"along {text(dim)}: {listed(labels)}"
        else:
            where = f"at {text(tuple(selected))}: {listed(places, _MOST_LISTED_PLACES)}"
        lines = {heading: f"{len(places)} {where}"}
        if on_map := georeference.map_positions(self.coords, dict(indices)):
            pairs = list(zip(*map(_in_own_precision, on_map.values()), strict=True))
            lines["on the map"] = f"{text(tuple(on_map))}: {listed(pairs, _MOST_LISTED_PLACES)}"
        return lines

    def detached(self) -> Self:
        """Return a copy that no later edit of the caller's coordinates or attributes changes."""
        coords = self.coords.copy()
        for name, labels in coords.variables.items():
            labels.attrs = dict(labels.attrs)
            if name not in coords.xindexes and isinstance(held_values(labels), np.ndarray):
                labels.data = labels.data.copy()
        return replace(self, coords=coords, attrs=dict(self.attrs))

    def unravel(self, axis: int, fibers: Indices) -> tuple[Indices, ...]:
        """Return where some fibers along ``axis`` lie: paired positions along the other axes."""
        return np.unravel_index(fibers, self.shape[:axis] + self.shape[axis + 1 :])

    def ravel(self, axis: int, index: Sequence[Indices]) -> Indices:
        """Return the numbers of the fibers along ``axis`` at paired positions along the others."""
        return np.ravel_multi_index(tuple(index), self.shape[:axis] + self.shape[axis + 1 :])

    def label(
        self,
        values: Any,
        dims: Sequence[Hashable] | None = None,
        picks: Mapping[Hashable, tuple[str, Indices]] | None = None,
        *,
        is_data: bool = True,
    ) -> xr.DataArray:
        """Label values with the coordinates that fit, and the name and attributes if ``is_data``.

        ``picks`` maps a dimension of the data to the dimension of the values that runs over some
        of its positions, and to those positions.
        """
        dims = self.dims if dims is None else tuple(dims)
        picks = {dim: pick for dim, pick in (picks or {}).items() if pick[0] in dims}
        coords = self.coords.drop_dims(set(self.coords.dims) - {*dims, *picks})
        picked = {dim: xr.Variable(*pick) for dim, pick in picks.items() if dim in coords.dims}
        if picked:
            coords = coords.drop_indexes(
                [name for name in coords.xindexes if set(coords[name].dims) & set(picked)]
            ).isel(picked)
        array = xr.DataArray(values, coords.coords, dims)
        array.name, array.attrs = (self.name, dict(self.attrs)) if is_data else (None, {})
        return georeference.for_rioxarray(array) if is_data else array

    def fiber_coords(self, indices: FiberIndex) -> dict[Hashable, xr.DataArray]:
        """Return every coordinate that runs over some fibers, along the dimension ``fiber``."""
        picks = {dim: ("fiber", at) for dim, at in indices.items()}
        coords = self.label(next(iter(indices.values())), ["fiber"], picks, is_data=False).coords
        return {name: labels for name, labels in coords.items() if labels.ndim}

    def labels(self, dim: Hashable, positions: Indices) -> Array:
        """Return the labels at some positions, or the positions where there are no labels."""
        if dim not in self.coords.variables:
            return positions.copy()
        labels = self.coords.variables[dim][positions]
        # NumPy's times have no zone, and in an older xarray only the index remembers it.
        index = self.coords.indexes.get(dim)
        if isinstance(index, pd.DatetimeIndex) and index.tz:
            return index[positions].to_numpy(object)
        if isinstance(labels.dtype, pd.DatetimeTZDtype):
            return labels.to_index().to_numpy(object)
        return np.asarray(labels.values)

    def name_place(self, index: tuple[int, ...]) -> str:
        """Put a position into words, by labels and by numbers."""
        labels = [self.labels(d, np.array([i]))[0] for d, i in zip(self.dims, index, strict=True)]
        words = ", ".join(f"{d}={text(v)}" for d, v in zip(self.dims, labels, strict=True))
        return f"{words} (position {index})"

    def conform(self, data: Any, dims: Sequence[Hashable] | None = None, name: str = "data") -> Any:
        """Return the values of an array, which must have these dimensions and their labels."""
        array = with_stated_zones(as_labelled(data, least_order=0, name=name), self.coords)
        if dims is None:  # the data itself, not an array that comes with it
            check_units(self.attrs, array.attrs, name)
        dims = self.dims if dims is None else tuple(dims)
        if is_labelled(data) and set(array.dims) == set(dims):
            array = array.transpose(*dims)
        elif not (has_default_dims(array.dims) or has_default_dims(self.dims)):
            raise InputError(
                f"The {name} has dimensions {array.dims}, where {dims} are needed. Rename them, "
                "or pass plain values in that order."
            )
        shape = tuple(self.sizes[dim] for dim in dims)
        if array.shape != shape:
            raise InputError(
                f"The {name} has shape {array.shape}, where {shape} along {dims} is needed. "
                "Select or transpose it to match."
            )
        check_axes(self.coords, array, dims, name)
        for ours, theirs in zip(dims, array.dims, strict=True):
            if differing := self.differing_labels(ours, array, theirs):
                raise InputError(
                    f"The labels {differing[0].name!r} of the {name} differ from those of the "
                    "decomposed data, or are in another order. Align them with sel or sortby "
                    "(in pandas, reindex), or pass plain values."
                )
        everywhere = dict.fromkeys(dims, slice(None))
        check_places(self.coords, array, everywhere, everywhere, name)
        return array.data

    def differing_labels(
        self, dim: Hashable, array: xr.DataArray, its_dim: Hashable
    ) -> tuple[pd.Index, pd.Index] | None:
        """Return our labels and the array's along a dimension, if both have some that differ."""
        if dim in self.coords.indexes and its_dim in array.indexes:
            pairs = [(self.coords.indexes[dim], array.indexes[its_dim])]
        elif (names := self.labels_like(dim, array.indexes.get(its_dim))) is not None:
            pairs = [(names, array.indexes[its_dim])]
        else:
            # Without an index, any coordinate along the dimension labels it.
            pairs = [
                (pd.Index(ours.values, name=name), pd.Index(array[name].values))
                for name, ours in self.coords.variables.items()
                if ours.dims == (dim,) and name in array.coords and array[name].dims == (its_dim,)
            ]
        return next((comparable(*pair) for pair in pairs if not same_labels(*pair)), None)

    def labels_like(self, dim: Hashable, theirs: pd.Index | None) -> pd.Index | None:
        """Return our labels along a dimension that share some with ``theirs``, if any do.

        They are the index, or else a coordinate of names, such as those of stations. A coordinate
        of integers counts if it holds just those of ``theirs``, and these do not merely count.
        """
        if theirs is None:
            return None
        if (index := self.coords.indexes.get(dim)) is not None:
            return index if _share_labels(index, theirs) else None
        for name, labels in self.coords.variables.items():
            if labels.dims == (dim,) and labels.dtype.kind in "OUT":
                names = pd.Index(labels.values, name=name)
                if names.is_unique and _share_labels(names, theirs):
                    return names
            elif labels.dims == (dim,) and labels.dtype.kind in "iu":
                numbers = pd.Index(labels.values, name=name)
                are_positions = theirs.equals(pd.RangeIndex(len(theirs)))
                if numbers.is_unique and not are_positions and set(numbers) == set(theirs):
                    return numbers
        return None


def _in_own_precision(values: Array) -> list[str]:
    """Return coordinates in the fewest digits that their precision needs, and at most ten.

    Degrees are often single precision that a file has widened, exactly or by way of eight digits.
    """
    if values.dtype == np.float64 and (np.abs(values) <= _MOST_DEGREES).all():
        single = values.astype(np.float32)
        printed = np.array([float(f"{value:.8g}") for value in single])
        if ((values == single) | (values == printed)).all():
            values = single
    if values.dtype == np.float32:
        return [np.format_float_positional(value, trim="-") for value in values]
    return [f"{value:.10g}" for value in values]


def _share_labels(ours: pd.Index, theirs: pd.Index) -> bool:
    """Tell whether two indexes have a label in common."""
    ours, theirs = comparable(ours, theirs)
    return not set(ours).isdisjoint(theirs)


def has_default_dims(dims: Sequence[Hashable]) -> bool:
    return all(str(dim).startswith("dim_") for dim in dims)


def text(label: Any) -> str:
    """Return a label in few characters, with none that could steer a terminal."""
    if isinstance(label, tuple):
        return f"({', '.join(map(text, label))})"
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    if isinstance(label, float | np.floating):
        return f"{label:.7g}"
    plain = str(label)
    return plain if plain and plain.isprintable() else repr(plain)


def listed(labels: Any, most: int = 24) -> str:
    """Return the first labels as text, and how many more there are."""
    shown = ", ".join(text(label) for label in labels[:most])
    return shown if len(labels) <= most else f"{shown}, … ({len(labels) - most} more)"
