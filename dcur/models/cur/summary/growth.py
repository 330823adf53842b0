"""Data that is extended along one dimension: which one, and the labels of the whole."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from dcur.errors import InputError
from dcur.labels import georeference
from dcur.labels.frame import Frame, has_default_dims, text
from dcur.labels.inputs import as_labelled
from dcur.linalg.matrices import Array, Indices


def like(frame: Frame, data: Any, name: str) -> xr.DataArray:
    """Data with the frame's dimensions, in its order. Unnamed ones are taken as they come."""
    array = as_labelled(data, name=name)
    if set(array.dims) == set(frame.dims):
        return array.transpose(*frame.dims)
    if array.ndim == len(frame.dims) and has_default_dims(array.dims):
        return array.rename(dict(zip(array.dims, frame.dims, strict=True)))
    raise InputError(
        f"The {name} has dimensions {array.dims}, where {frame.dims} are needed. Rename them, or "
        "pass plain values in that order."
    )


def differing(frame: Frame, array: xr.DataArray) -> list[Hashable]:
    """The dimensions along which the array has another length, or other labels."""
    return [
        dim
        for dim, size in frame.sizes.items()
        if size != array.sizes[dim] or frame.differing_labels(dim, array, dim)
    ]


@dataclass(frozen=True)
class Growth:
    """``new`` follows ``old`` along ``dim``."""

    old: Frame
    new: Frame
    dim: Hashable

    @property
    def axis(self) -> int:
        return self.old.dims.index(self.dim)

    @property
    def start(self) -> int:
        return self.old.shape[self.axis]

    @cached_property
    def whole(self) -> Frame:
        shape = self.with_length(self.old.shape, self.start + self.new.shape[self.axis])
        dtype = np.result_type(self.old.dtype, self.new.dtype)
        coords = georeference.with_current_transform(self._coords())
        return replace(self.old, shape=shape, dtype=dtype, coords=coords)

    def joined(self, old: Array, new: Array) -> Array:
        """Arrays that broadcast to the two parts, as one that broadcasts to the whole."""
        common = np.broadcast_shapes(*(self.with_length(part.shape, 1) for part in (old, new)))
        parts = [
            np.broadcast_to(part, self.with_length(common, frame.shape[self.axis]))
            for part, frame in ((old, self.old), (new, self.new))
        ]
        return np.concatenate(parts, self.axis)

    def labelled(self, values: Array) -> xr.DataArray:
        """An array that broadcasts to the whole, over the dimensions along which it varies."""
        dims = [dim for dim, size in zip(self.old.dims, values.shape, strict=True) if size > 1]
        return self.whole.label(values.squeeze(), dims, is_data=False)

    def renumbering(self, slab_axis: int, *, of_new: bool) -> "Renumbering":
        """From one part's numbers to the whole's: of the slabs if they grow, else of the fibers."""
        axes = [
            a for a in range(len(self.old.dims)) if (a == slab_axis) == (self.axis == slab_axis)
        ]
        own = self.new if of_new else self.old
        return Renumbering(
            [own.shape[a] for a in axes],
            [self.whole.shape[a] for a in axes],
            [self.start * (of_new and a == self.axis) for a in axes],
        )

    def with_length(self, shape: Sequence[int], length: int) -> tuple[int, ...]:
        return (*shape[: self.axis], length, *shape[self.axis + 1 :])

    def _coords(self) -> xr.Dataset:
        old, new = self.old.coords, self.new.coords
        along = [name for name, labels in old.variables.items() if self.dim in labels.dims]
        for name, labels in old.variables.items():
            if name in along and (
                name not in new.variables or set(new[name].dims) != {*labels.dims}
            ):
                raise InputError(
                    f"The new data lacks the coordinate {name!r}, which the summarised data has "
                    f"along {self.dim!r}. Add it with assign_coords."
                )
            is_shared = name not in along and labels.ndim and name in new.variables
            if is_shared and not labels.broadcast_equals(new.variables[name]):
                raise InputError(
                    f"The labels {name!r} of the new data differ from those of the summarised "
                    "data. Align them with sel or assign_coords."
                )
        if self.dim in old.indexes and self.dim in new.indexes and old.indexes[self.dim].is_unique:
            for label in old.indexes[self.dim].intersection(new.indexes[self.dim])[:1]:
                raise InputError(
                    f"The summary already covers {text(self.dim)}={text(label)}, which would count "
                    "twice. Pass only what is new, or give it labels of its own."
                )
        if not along:
            return old
        parts = [part.drop_vars(set(part.variables) - set(along)) for part in (old, new)]
        joined = xr.concat(parts, self.dim, "minimal", "minimal", "override", join="override")
        return old.drop_vars(along).assign_coords(joined.coords)


@dataclass(frozen=True)
class Renumbering:
    """From positions in a box of ``shape`` at ``corner`` to those in ``whole``, in C order."""

    shape: Sequence[int]
    whole: Sequence[int]
    corner: Sequence[int]

    def __call__(self, ids: Indices) -> Indices:
        index = zip(np.unravel_index(ids, self.shape), self.corner, strict=True)
        return np.ravel_multi_index([at + start for at, start in index], self.whole)
