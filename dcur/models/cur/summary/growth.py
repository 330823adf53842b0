"""Data that is extended along one dimension: which one, and the labels and rows of the whole."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dcur.engine.stacking import Stacking
from dcur.errors import InputError
from dcur.labels import georeference
from dcur.labels.frame import Frame, has_default_dims, text
from dcur.labels.inputs import as_labelled
from dcur.labels.matching import check_axes, check_units
from dcur.labels.times import comparable, in_form_of
from dcur.linalg.matrices import Array, Indices
from dcur.problem.problem import Problem

_NEW = "new data"


def growing_dims(frame: Frame) -> tuple[Hashable, ...]:
    """Return the dimensions along which data could be added: those that some variable has."""
    variables = frame.variables.values()
    return tuple(dim for dim in frame.dims if any(dim in own.dims for own in variables))


def new_variables(frame: Frame, more: Any) -> dict[Hashable, xr.DataArray]:
    """Return those of the frame's variables that ``more`` holds, with their dimensions in order."""
    arrays = {}
    for name, data in frame.variables_in(more).items():
        with frame.concerning(name):
            arrays[name] = _with_dims_of(frame.variables[name], data)
    return arrays


def changed_dims(frame: Frame, arrays: Mapping[Hashable, xr.DataArray]) -> dict[Hashable, int]:
    """Return the arrays' length along each dimension whose length or labels differ."""
    return {
        dim: size
        for name, array in arrays.items()
        for dim, size in array.sizes.items()
        if size != frame.variables[name].sizes[dim]
        or frame.variables[name].differing_labels(dim, array, dim)
    }


@dataclass(frozen=True)
class Growth:
    """``new`` follows ``old`` along ``dim``. A variable without ``dim`` is the same in both."""

    old: Frame
    new: Frame
    dim: Hashable

    @staticmethod
    def of(old: Frame, arrays: Mapping[Hashable, xr.DataArray], dim: Hashable) -> "Growth":
        """Return the growth by `new_variables`, which must have all that run along ``dim``."""
        variables = dict(old.variables)
        for name in (name for name, own in old.variables.items() if dim in own.dims):
            if name not in arrays:
                raise InputError(
                    f"The new data has no variable {name!r}, which grows along {dim!r} with the "
                    "others. Pass a Dataset with all that have this dimension."
                )
            variables[name] = replace(Frame.of(arrays[name]), name=variables[name].name)
        return Growth(old, old.with_variables(variables), dim)

    @property
    def axis(self) -> int:
        return self.old.dims.index(self.dim)

    @cached_property
    def variables(self) -> dict[Hashable, "Growth"]:
        """The growth of each variable that runs along ``dim``."""
        return {
            name: Growth(old, self.new.variables[name], self.dim)
            for name, old in self.old.variables.items()
            if self.dim in old.dims
        }

    @cached_property
    def added(self) -> Frame:
        """The frame of what has to be read: ``new`` without the variables that do not grow."""
        return self.new.with_variables({name: own.new for name, own in self.variables.items()})

    @cached_property
    def whole(self) -> Frame:
        """The frame of the old data followed by the new."""
        grown = {name: own._whole_variable() for name, own in self.variables.items()}
        return self.old.with_variables(self.old.variables | grown)

    def joined(self, old: Array, new: Array) -> Array:
        """Return arrays that broadcast to the two parts as one that broadcasts to the whole."""
        common = np.broadcast_shapes(*(self._with_length(part.shape, 1) for part in (old, new)))
        parts = [
            np.broadcast_to(part, self._with_length(common, frame.shape[self.axis]))
            for part, frame in ((old, self.old), (new, self.new))
        ]
        return np.concatenate(parts, self.axis)

    def labelled(self, values: Array) -> xr.DataArray:
        """Label an array that broadcasts to the whole, without its dimensions of length 1."""
        dims = [dim for dim, size in zip(self.old.dims, values.shape, strict=True) if size > 1]
        return self.whole.label(values.squeeze(), dims, is_data=False)

    def renumbering(self, part: Problem, whole: Problem, *, is_new: bool) -> "Renumbering":
        """Return the map from a part's numbers to the whole's, on the side of A that grows."""
        start = self.old.sizes[self.dim] if is_new else 0
        if self.dim == whole.dim:
            box = _Box([part.A.shape[1]], [whole.A.shape[1]], [start], first=0)
            return Renumbering([box], Stacking(()), Stacking(()))
        boxes = []
        first = 0
        for name, variable in whole.frame.variables.items():
            dims = [dim for dim in variable.dims if dim != whole.dim]
            whole_shape = [variable.sizes[dim] for dim in dims]
            if own := part.frame.variables.get(name):
                corner = [start if dim == self.dim else 0 for dim in dims]
                boxes.append(_Box([own.sizes[dim] for dim in dims], whole_shape, corner, first))
            first += math.prod(whole_shape)
        return Renumbering(boxes, part.stacked.stacking, whole.stacked.stacking)

    def _with_length(self, shape: Sequence[int], length: int) -> tuple[int, ...]:
        return (*shape[: self.axis], length, *shape[self.axis + 1 :])

    def _whole_variable(self) -> Frame:
        length = self.old.shape[self.axis] + self.new.shape[self.axis]
        coords = _joined_coords(self.old.coords, self.new.coords, self.dim)
        return replace(
            self.old,
            shape=self._with_length(self.old.shape, length),
            dtype=np.result_type(self.old.dtype, self.new.dtype),
            coords=georeference.with_current_transform(coords),
        )


class _Box(NamedTuple):
    """Where one variable of a part lies in that variable of the whole."""

    shape: Sequence[int]
    whole_shape: Sequence[int]
    corner: Sequence[int]
    first: int  # the whole's number for the first of this variable


@dataclass(frozen=True)
class Renumbering:
    """The map from a part's rows to the whole's. It holds no labels, so workers can have it."""

    boxes: Sequence[_Box]
    part: Stacking
    whole: Stacking

    def __call__(self, rows: Indices) -> Indices:
        in_c_order = self.part.fibers(rows)
        renumbered = np.empty(len(rows), np.intp)
        start = 0
        for box in self.boxes:
            stop = start + math.prod(box.shape)
            inside = (start <= in_c_order) & (in_c_order < stop)
            index = np.unravel_index(in_c_order[inside] - start, box.shape)
            moved = [at + offset for at, offset in zip(index, box.corner, strict=True)]
            renumbered[inside] = box.first + np.ravel_multi_index(moved, box.whole_shape)
            start = stop
        return self.whole.rows(renumbered)


def _with_dims_of(frame: Frame, data: Any) -> xr.DataArray:
    """Return one variable with the frame's dimensions. Unnamed ones are taken as they come."""
    array = as_labelled(data, name=_NEW)
    if set(array.dims) == set(frame.dims):
        array = array.transpose(*frame.dims)
    elif array.ndim == len(frame.dims) and has_default_dims(array.dims):
        array = array.rename(dict(zip(array.dims, frame.dims, strict=True)))
    else:
        raise InputError(
            f"The {_NEW} has dimensions {array.dims}, where {frame.dims} are needed. Rename them, "
            "or pass plain values in that order."
        )
    check_units(frame.attrs, array.attrs, _NEW)
    check_axes(frame.coords, array, frame.dims, _NEW)
    for dim in frame.dims:
        if dim in frame.coords.indexes and (labels := array.indexes.get(dim)) is not None:
            alike = in_form_of(frame.coords.indexes[dim], labels)
            if alike.dtype != labels.dtype or not alike.equals(labels):
                array = array.assign_coords({dim: (dim, alike, array[dim].attrs)})
    return array


def _joined_coords(old: xr.Dataset, new: xr.Dataset, dim: Hashable) -> xr.Dataset:
    """Return the coordinates along ``dim`` end to end, with the others, which have to agree."""
    along = [name for name, labels in old.variables.items() if dim in labels.dims]
    for name, labels in old.variables.items():
        theirs = new.variables.get(name)
        if name in along:
            if theirs is None or set(theirs.dims) != set(labels.dims):
                raise InputError(
                    f"The new data lacks the coordinate {name!r}, which the summarised data has "
                    f"along {dim!r}. Add it with assign_coords."
                )
        elif labels.ndim and theirs is not None and not labels.broadcast_equals(theirs):
            raise InputError(
                f"The labels {name!r} of the new data differ from those of the summarised "
                "data. Align them with sel or assign_coords."
            )
    _refuse_repeated_labels(old, new, dim)
    if not along:
        return old
    parts = [part.drop_vars(set(part.variables) - set(along)) for part in (old, new)]
    joined = xr.concat(parts, dim, "minimal", "minimal", "override", join="override")
    return old.drop_vars(along).assign_coords(joined.coords)


def _refuse_repeated_labels(old: xr.Dataset, new: xr.Dataset, dim: Hashable) -> None:
    if dim not in old.indexes or dim not in new.indexes or not old.indexes[dim].is_unique:
        return
    ours, theirs = comparable(old.indexes[dim], new.indexes[dim])
    if len(repeated := old.indexes[dim][ours.isin(theirs)]):
        raise InputError(
            f"The summary already covers {text(dim)}={text(repeated[0])}, which would count "
            "twice. Pass only what is new, or give it labels of its own."
        )
