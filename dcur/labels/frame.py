"""The labels of a tensor, without its values."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcur.errors import InputError
from dcur.labels import georeference
from dcur.labels.inputs import as_labelled, is_labelled
from dcur.linalg.matrices import Array, Indices


@dataclass(frozen=True)
class Frame:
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

    def unravel(self, axis: int, fibers: Indices) -> tuple[Indices, ...]:
        """Where some fibers along ``axis`` lie: paired positions along the other axes."""
        return np.unravel_index(fibers, self.shape[:axis] + self.shape[axis + 1 :])

    def ravel(self, axis: int, index: Sequence[Indices]) -> Indices:
        """The reverse of `unravel`."""
        return np.ravel_multi_index(tuple(index), self.shape[:axis] + self.shape[axis + 1 :])

    def label(
        self,
        values: Any,
        dims: Sequence[Hashable] | None = None,
        picks: Mapping[Hashable, tuple[str, Indices]] | None = None,
        *,
        is_data: bool = True,
    ) -> xr.DataArray:
        """Values with the coordinates that fit them, and the name and attributes if ``is_data``.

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

    def labels(self, dim: Hashable, positions: Indices) -> Array:
        """The labels at some positions; the positions themselves where there are no labels."""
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
        """A position in words, by labels and by numbers."""
        labels = [self.labels(d, np.array([i]))[0] for d, i in zip(self.dims, index, strict=True)]
        words = ", ".join(f"{d}={text(v)}" for d, v in zip(self.dims, labels, strict=True))
        return f"{words} (position {index})"

    def conform(self, data: Any, dims: Sequence[Hashable] | None = None, name: str = "data") -> Any:
        """The values of an array that must have these dimensions and labels, in this order."""
        dims = self.dims if dims is None else tuple(dims)
        array = as_labelled(data, least_order=0, name=name)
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
        for ours, theirs in zip(dims, array.dims, strict=True):
            if differing := self.differing_labels(ours, array, theirs):
                raise InputError(
                    f"The labels {differing[0].name!r} of the {name} differ from those of the "
                    "decomposed data, or are in another order. Align them with sel or sortby, or "
                    "pass plain values."
                )
        return array.data

    def differing_labels(
        self, dim: Hashable, array: xr.DataArray, its_dim: Hashable
    ) -> tuple[pd.Index, pd.Index] | None:
        """Ours and the array's labels along a dimension, if both have some and they differ."""
        if dim in self.coords.indexes and its_dim in array.indexes:
            pairs = [(self.coords.indexes[dim], array.indexes[its_dim])]
        else:
            # Without an index, any coordinate along the dimension labels it.
            pairs = [
                (pd.Index(ours.values, name=name), pd.Index(array[name].values))
                for name, ours in self.coords.variables.items()
                if ours.dims == (dim,) and name in array.coords and array[name].dims == (its_dim,)
            ]
        return next(((ours, theirs) for ours, theirs in pairs if not ours.equals(theirs)), None)


def has_default_dims(dims: Sequence[Hashable]) -> bool:
    return all(str(dim).startswith("dim_") for dim in dims)


def text(label: Any) -> str:
    """A label in few characters, with none that could steer a terminal."""
    if isinstance(label, tuple):
        return f"({', '.join(map(text, label))})"
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    if isinstance(label, float | np.floating):
        return f"{label:.7g}"
    plain = str(label)
    return plain if plain and plain.isprintable() else repr(plain)
