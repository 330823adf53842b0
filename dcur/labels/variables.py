"""The labels of a Dataset, whose variables share ``dim`` and may differ in all else.

It is labelled as one tensor, over ``variable`` and every dimension that any variable has. Along a
dimension that its variable lacks, a fiber has the position -1 and a missing label.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcur.engine.stacking import Stacked, Stacking, stack
from dcur.errors import InputError
from dcur.labels.frame import FIBERS, FiberIndex, FiberTaker, Frame, listed, text
from dcur.labels.inputs import as_labelled, resolve_dim
from dcur.labels.matching import check_units
from dcur.linalg.matrices import Array, Indices

VARIABLE = "variable"
LONE = "dcur_lone_fiber"  # a second dimension, of length 1, for a variable that has only ``dim``
_MOST_LISTED_PLACES = 12


@dataclass(frozen=True)
class DatasetFrame(Frame):
    """The frame of several variables, whose own frames are its ``parts``."""

    dim: Hashable
    parts: dict[Hashable, Frame]

    @staticmethod
    def around(
        parts: dict[Hashable, Frame], dim: Hashable, attrs: dict[Any, Any]
    ) -> "DatasetFrame":
        """Return the frame of variables that share ``dim``."""
        sizes: dict[Hashable, int] = {VARIABLE: len(parts)}
        for part in parts.values():
            sizes |= {own: size for own, size in part.sizes.items() if own != LONE}
        coords = xr.merge([part.coords for part in parts.values()], compat="override", join="exact")
        coords = coords.assign_coords({VARIABLE: np.array(pd.Index(list(parts)).to_flat_index())})
        dtype = np.result_type(*(part.dtype for part in parts.values()))
        shape = tuple(sizes.values())
        return DatasetFrame(tuple(sizes), shape, dtype, coords, None, attrs, dim, parts)

    @property
    def variables(self) -> dict[Hashable, Frame]:
        return self.parts

    @property
    def size(self) -> int:
        return sum(part.size for part in self.variables.values())

    def with_variables(self, variables: Mapping[Hashable, Frame]) -> Frame:
        return DatasetFrame.around(dict(variables), self.dim, self.attrs)

    def unravel(self, axis: int, fibers: Indices) -> tuple[Indices, ...]:
        index = {dim: np.full(len(fibers), -1) for dim in self.dims if dim != self.dim}
        for number, which, own in self._stacking.split(np.asarray(fibers)):
            index[VARIABLE][which] = number
            sizes = self._fiber_sizes[number]
            for dim, at in zip(sizes, np.unravel_index(own, [*sizes.values()]), strict=True):
                if dim != LONE:
                    index[dim][which] = at
        return tuple(index.values())

    def ravel(self, axis: int, index: Sequence[Indices]) -> Indices:
        along = dict(zip((dim for dim in self.dims if dim != self.dim), index, strict=True))
        fibers = self._stacking.starts[along[VARIABLE]]
        for number, sizes in enumerate(self._fiber_sizes):
            if LONE not in sizes:
                own = along[VARIABLE] == number
                fibers[own] += np.ravel_multi_index(
                    [along[d][own] for d in sizes], [*sizes.values()]
                )
        return fibers

    def label(
        self,
        values: Any,
        dims: Sequence[Hashable] | None = None,
        picks: Mapping[Hashable, tuple[str, Indices]] | None = None,
        *,
        is_data: bool = True,
    ) -> xr.DataArray:
        array = super().label(values, dims, picks, is_data=False)
        for name, labels in self.coords.variables.items():
            own = [picks[dim] for dim in labels.dims if dim in picks] if picks else []
            if (
                own
                and name in array.coords
                and (lacks := np.any([at < 0 for _, at in own], 0)).any()
            ):
                array.coords[name] = array[name].variable.where(xr.Variable(own[0][0], ~lacks))
        return array

    def labels(self, dim: Hashable, positions: Indices) -> Array:
        labels = super().labels(dim, positions)
        if dim not in self.coords.variables or (positions >= 0).all():
            return labels
        return xr.Variable("pick", labels).where(xr.Variable("pick", positions >= 0)).values

    def conform(self, data: Any, dims: Sequence[Hashable] | None = None, name: str = "data") -> Any:
        if dims is None or (VARIABLE in dims and len(dims) > 1):
            raise InputError(f"A {name} does not work with a Dataset. Use weights in its place.")
        return super().conform(data, dims, name)

    def values_of(self, data: Any, name: str = "data") -> list[Any]:
        return [
            part.conform(self.variable_of(data, variable, name), name=f"{name}'s {variable!r}")
            for variable, part in self.parts.items()
        ]

    def variables_in(self, data: Any) -> dict[Hashable, Any]:
        if isinstance(data, xr.DataArray) and data.name in self.parts:
            data = data.to_dataset()
        held = data.data_vars if isinstance(data, xr.Dataset) else ()
        if not (names := [name for name in self.parts if name in held]):
            raise InputError(
                f"The values do not say which variable they are of. Pass a Dataset with some of "
                f"{', '.join(map(repr, self.parts))}, or a DataArray with one of these names."
            )
        return {name: self.variable_of(data, name) for name in names}

    def variable_of(self, data: Any, variable: Hashable, name: str = "data") -> Any:
        if not isinstance(data, xr.Dataset) or variable not in data.data_vars:
            raise InputError(
                f"The {name} has no variable {variable!r}. Pass a Dataset with "
                f"{', '.join(map(repr, self.variables))}, as was fitted."
            )
        array = data[variable]
        return array.expand_dims(LONE, -1) if LONE in self.variables[variable].dims else array

    def combine(self, arrays: Mapping[Hashable, xr.DataArray] | Sequence[xr.DataArray]) -> Any:
        if not isinstance(arrays, Mapping):
            arrays = dict(zip(self.parts, arrays, strict=True))
        squeezed = {name: a.squeeze(LONE) if LONE in a.dims else a for name, a in arrays.items()}
        return xr.Dataset(squeezed, attrs=dict(self.attrs))

    def by_variable(self, results: Mapping[Hashable, Any]) -> Any:
        return dict(results)

    def stack(self, arrays: Sequence[Any], axis: int) -> Stacked:
        matrix, stacking = stack(arrays, self.variable_axes(axis))
        return Stacked(matrix, 1, stacking, partial(self._name_stacked_place, stacking))

    @contextmanager
    def concerning(self, variable: Hashable) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"In the variable {variable!r}: {error}") from None

    def qualified(self, variable: Hashable, pattern: str, plain: str) -> str:
        return pattern.format(variable=text(variable), plain=plain)

    def option_by_variable(self, given: Any) -> Mapping[Hashable, Any] | None:
        if isinstance(given, xr.DataArray) and given.ndim > 1 and VARIABLE in given.indexes:
            return given.to_dataset(VARIABLE)
        return given if isinstance(given, Mapping) else None

    def array_for_variable(self, variable: Hashable, given: Any, name: str, default: Any) -> Any:
        if isinstance(given, str) and given in self.coords:
            given = self.coords[given]
        if isinstance(given, xr.DataArray) and VARIABLE in given.dims:
            if VARIABLE not in given.indexes:
                raise InputError(f"{name} runs over {VARIABLE!r} without naming any. Label it.")
            given = given.to_dataset(VARIABLE)
        if isinstance(given, Mapping):
            # A Dataset, such as a climatology, may well hold more than was fitted.
            unknown = [key for key in given if key not in self.parts]
            if unknown and (not isinstance(given, xr.Dataset) or len(unknown) == len(given)):
                raise InputError(f"{name} names {unknown[0]!r}, which is no variable. Check it.")
            if variable in given and isinstance(given[variable], str):
                raise InputError(
                    f"{name} by variable takes arrays or numbers. Give a name only once."
                )
            if variable in given:
                return given[variable]
        elif not self._runs_over_others(variable, given):
            return given
        if default is None:
            raise InputError(
                f"{name} has no value here. Give a Dataset with one for each variable."
            )
        return default

    def dims_for_variable(self, variable: Hashable, given: Any, name: str) -> Any:
        part = self.parts[variable]
        dims = list(given) if isinstance(given, list | tuple | set) else [given]
        if any(isinstance(dim, int) and not isinstance(dim, bool) for dim in dims):
            raise InputError(
                f"{name} counts axes, which differ between variables. Use their names."
            )
        if not all(dim in self.dims or dim in self.coords for dim in dims):
            return given
        own = [dim for dim in dims if dim in part.dims or dim in part.coords]
        is_one_fiber = part.size == part.sizes[self.dim]
        if is_one_fiber and len(own) < len(dims):
            return [self.dim] if self.dim in own else FIBERS
        return own if own and len(own) < len(dims) else given

    def dims_at(self, dim: Hashable, position: int) -> tuple[Hashable, ...]:
        return list(self.parts.values())[position].dims if dim == VARIABLE else self.dims

    def split_fibers(self, indices: FiberIndex) -> Iterator[tuple[Hashable, Indices, FiberIndex]]:
        indices = {**indices, LONE: np.zeros_like(indices[VARIABLE])}
        for number, (name, part) in enumerate(self.parts.items()):
            if (which := np.flatnonzero(indices[VARIABLE] == number)).size:
                yield name, which, {d: indices[d][which] for d in part.dims if d != self.dim}

    def take_fibers(self, take: FiberTaker, data: Any, axis: int, indices: FiberIndex) -> Any:
        found = []
        for name, _, own in self.split_fibers(indices):
            part = self.parts[name]
            array = self.variable_of(data, name, "Dataset of values")
            with self.concerning(name):
                # The joined values can have no unit, so this is the last chance to check it.
                check_units(part.attrs, array.attrs, "data")
                taken = take(array, part, part.dims.index(self.dim), own)
            found.append(taken.drop_vars([c for c in taken.coords if "fiber" in taken[c].dims]))
        if len({frozenset(part.dims) for part in found}) > 1:
            raise InputError("The variables must agree in the dimensions that number the slabs.")
        joined = xr.concat(found, "fiber", coords="minimal", compat="override", join="exact")
        joined = joined.isel(fiber=np.argsort(np.argsort(indices[VARIABLE], kind="stable")))
        joined = joined.rename(None).drop_attrs(deep=False)
        return joined.assign_coords(self.fiber_coords(indices))

    def describe_variables(self) -> dict[str, str]:
        return {"variables": ", ".join(map(text, self.parts))}

    def describe_fibers(self, heading: str, indices: FiberIndex) -> dict[str, str]:
        selected = {dim: self.labels(dim, at) for dim, at in indices.items()}
        places = []
        for pick, name in enumerate(selected.pop(VARIABLE)):
            dims = [dim for dim in selected if indices[dim][pick] >= 0]
            where = ", ".join(f"{text(dim)}={text(selected[dim][pick])}" for dim in dims)
            places.append(f"{text(name)} ({where})" if dims else name)
        return {heading: f"{len(places)}: {listed(places, _MOST_LISTED_PLACES)}"}

    def _runs_over_others(self, variable: Hashable, given: Any) -> bool:
        """Tell whether an array runs only over dimensions that this variable lacks."""
        dims = set(given.dims) if isinstance(given, xr.DataArray) else set()
        return bool(dims) and dims <= set(self.dims) - set(self.parts[variable].dims)

    def _name_stacked_place(self, stacking: Stacking, index: tuple[int, ...]) -> str:
        row, slab = index
        ((number, _, (fiber,)),) = stacking.split(np.array([row]))
        name, part = list(self.parts.items())[number]
        place = [int(at) for at in np.unravel_index(fiber, stacking.sides[number].shape)]
        place.insert(part.dims.index(self.dim), slab)
        if LONE in part.dims:
            part = replace(part, dims=part.dims[:1])
            place = place[:1]
        return f"{part.name_place(tuple(place))} of {name!r}"

    @cached_property
    def _fiber_sizes(self) -> list[dict[Hashable, int]]:
        return [
            {d: n for d, n in p.sizes.items() if d != self.dim} for p in self.variables.values()
        ]

    @cached_property
    def _stacking(self) -> Stacking:
        return Stacking.whole([[*sizes.values()] for sizes in self._fiber_sizes])


def has_several_variables(data: Any) -> bool:
    return isinstance(data, xr.Dataset) and len(data.data_vars) > 1


def open_variables(data: Any, dim: Hashable | None) -> tuple[Frame, int, list[Any]]:
    """Return the frame of any input, the axis of ``dim`` in it, and each variable's values."""
    if not has_several_variables(data):
        array = as_labelled(data)
        return Frame.of(array).detached(), resolve_dim(array, dim), [array.data]
    data = without_helpers(data)
    if VARIABLE in data.dims or VARIABLE in data.coords:
        raise InputError(
            f"The Dataset has a dimension or coordinate named {VARIABLE!r}, which the result "
            f"needs. Rename it first: data.rename({VARIABLE}='{VARIABLE}_id'), or --dims."
        )
    dim = _shared_dim(data, dim)
    arrays = {}
    for name, array in data.data_vars.items():
        if dim not in array.dims:
            others = [own for own, other in data.data_vars.items() if dim in other.dims]
            raise InputError(
                f"The variable {name!r} has no dimension {dim!r}, which every variable needs. "
                f"Leave it out, as in data[{others}], or make it a coordinate with set_coords."
            )
        shaped = array.expand_dims(LONE, -1) if array.ndim == 1 else array
        arrays[name] = as_labelled(shaped, name=f"variable {name!r}")
    parts = {name: Frame.of(array).detached() for name, array in arrays.items()}
    frame = DatasetFrame.around(parts, dim, dict(data.attrs))
    return frame, frame.dims.index(dim), [array.data for array in arrays.values()]


def without_helpers(data: xr.Dataset) -> xr.Dataset:
    """Make cell bounds and grid mappings coordinates, as the CF conventions have them."""
    named = {
        str(source.get(key)).partition(":")[0]
        for variable in data.variables.values()
        for source in (variable.attrs, variable.encoding)
        for key in ("bounds", "climatology", "grid_mapping")
        if key in source
    }
    helpers = named & set(data.data_vars)
    return data.set_coords(helpers) if len(helpers) < len(data.data_vars) else data


def _shared_dim(data: xr.Dataset, dim: Hashable | None) -> Hashable:
    """Return the dimension that ``dim`` stands for, which every variable has."""
    first, *others = data.data_vars.values()
    shared = [own for own in first.dims if all(own in other.dims for other in others)]
    if dim is None:
        proposed = {
            array.encoding.get("dcur_dim", array.dims[-1:] and array.dims[-1])
            for array in (first, *others)
        }
        if len(shared) == 1 or (len(proposed) == 1 and proposed <= set(shared)):
            return shared[0] if len(shared) == 1 else proposed.pop()
    elif isinstance(dim, Hashable) and dim in data.dims:
        return dim
    elif isinstance(dim, str) and dim in data.coords and data[dim].ndim == 1:
        return data[dim].dims[0]
    elif isinstance(dim, int) and all(array.dims == first.dims for array in others):
        return first.dims[resolve_dim(first, dim)]
    cause = "A Dataset needs dim." if dim is None else f"dim={dim!r} is not a dimension's name."
    if not shared:
        names = ", ".join(map(repr, data.data_vars))
        raise InputError(f"{cause} The variables {names} share none; select some that do.")
    raise InputError(f"{cause} Name one that all variables have: {', '.join(map(repr, shared))}.")
