"""The labels of a Dataset, whose variables share ``dim`` and may differ in all else.

It is labelled as one tensor, over ``variable`` and every dimension that any variable has. Along a
dimension that its variable lacks, a fiber has the position -1 and a missing label.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dcur.engine.stacking import Stacking
from dcur.errors import InputError
from dcur.labels.frame import Frame
from dcur.labels.inputs import as_labelled, resolve_dim
from dcur.linalg.matrices import Array, Indices

VARIABLE = "variable"
LONE = "dcur_lone_fiber"  # a second dimension, of length 1, for a variable that has only ``dim``


@dataclass(frozen=True)
class DatasetFrame(Frame):
    dim: Hashable
    parts: dict[Hashable, Frame]

    @staticmethod
    def around(
        parts: dict[Hashable, Frame], dim: Hashable, attrs: dict[Any, Any]
    ) -> "DatasetFrame":
        sizes: dict[Hashable, int] = {VARIABLE: len(parts)}
        for part in parts.values():
            sizes |= {own: size for own, size in part.sizes.items() if own != LONE}
        coords = xr.merge([part.coords for part in parts.values()], compat="override", join="exact")
        coords = coords.assign_coords({VARIABLE: np.array(pd.Index(list(parts)).to_flat_index())})
        dtype = np.result_type(*(part.dtype for part in parts.values()))
        shape = tuple(sizes.values())
        return DatasetFrame(tuple(sizes), shape, dtype, coords, None, attrs, dim, parts)

    @property
    def axes(self) -> list[int]:
        """Of ``dim``, in each variable."""
        return [part.dims.index(self.dim) for part in self.parts.values()]

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts.values())

    def unravel(self, axis: int, fibers: Indices) -> tuple[Indices, ...]:
        index = {dim: np.full(len(fibers), -1) for dim in self.dims if dim != self.dim}
        for number, which, own in self._joining.split(np.asarray(fibers)):
            index[VARIABLE][which], sizes = number, self._fiber_sizes[number]
            for dim, at in zip(sizes, np.unravel_index(own, [*sizes.values()]), strict=True):
                if dim != LONE:
                    index[dim][which] = at
        return tuple(index.values())

    def ravel(self, axis: int, index: Sequence[Indices]) -> Indices:
        along = dict(zip((dim for dim in self.dims if dim != self.dim), index, strict=True))
        fibers = self._joining.starts[along[VARIABLE]]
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
        """Without ``dims``: the values of each variable."""
        if dims is None:
            return [
                part.conform(self.variable_of(data, own, name), name=f"{name}'s {own!r}")
                for own, part in self.parts.items()
            ]
        if VARIABLE in dims and len(dims) > 1:
            raise InputError(f"A {name} does not work with a Dataset. Use weights in its place.")
        return super().conform(data, dims, name)

    def variable_of(self, data: Any, variable: Hashable, name: str = "data") -> xr.DataArray:
        """One variable of a Dataset that is like the fitted one."""
        if not isinstance(data, xr.Dataset) or variable not in data.data_vars:
            raise InputError(
                f"The {name} has no variable {variable!r}. Pass a Dataset with "
                f"{', '.join(map(repr, self.parts))}, as was fitted."
            )
        array = data[variable]
        return array.expand_dims(LONE, -1) if LONE in self.parts[variable].dims else array

    def dataset(self, arrays: Iterable[tuple[Hashable, xr.DataArray]]) -> xr.Dataset:
        """Results for some of the variables, by their names, as a Dataset."""
        variables = {name: a.squeeze(LONE) if LONE in a.dims else a for name, a in arrays}
        return xr.Dataset(variables, attrs=dict(self.attrs))

    def name_place_in(self, number: int, index: tuple[int, ...]) -> str:
        name, part = list(self.parts.items())[number]
        if LONE in part.dims:
            part, index = replace(part, dims=part.dims[:1]), index[:1]
        return f"{part.name_place(index)} of {name!r}"

    @cached_property
    def _fiber_sizes(self) -> list[dict[Hashable, int]]:
        return [{d: n for d, n in p.sizes.items() if d != self.dim} for p in self.parts.values()]

    @cached_property
    def _joining(self) -> Stacking:
        return Stacking.whole([[*sizes.values()] for sizes in self._fiber_sizes])


def has_several_variables(data: Any) -> bool:
    return isinstance(data, xr.Dataset) and len(data.data_vars) > 1


def open_variables(data: xr.Dataset, dim: Hashable | None) -> tuple[DatasetFrame, list[Any]]:
    """The labels, and the checked values of each variable."""
    data = _without_helpers(data)
    if VARIABLE in data.dims or VARIABLE in data.coords:
        raise InputError(
            f"The Dataset has a dimension or coordinate named {VARIABLE!r}, which the result "
            f"needs. Rename it first: data.rename({VARIABLE}='{VARIABLE}_id'), or --dims."
        )
    dim, arrays = _shared_dim(data, dim), {}
    for name, array in data.data_vars.items():
        if dim not in array.dims:
            others = [own for own, other in data.data_vars.items() if dim in other.dims]
            raise InputError(
                f"The variable {name!r} has no dimension {dim!r}, which every variable needs. "
                f"Leave it out, as in data[{others}], or make it a coordinate with set_coords."
            )
        shaped = array.expand_dims(LONE, -1) if array.ndim == 1 else array
        arrays[name] = as_labelled(shaped, name=f"variable {name!r}")
    parts = {name: Frame.of(array) for name, array in arrays.items()}
    return DatasetFrame.around(parts, dim, dict(data.attrs)), [a.data for a in arrays.values()]


@contextmanager
def concerning(name: Hashable) -> Iterator[None]:
    """Say which variable an error is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In the variable {name!r}: {error}") from None


def _without_helpers(data: xr.Dataset) -> xr.Dataset:
    """Cell bounds and grid mappings are labels by the CF conventions, whatever xarray holds."""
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
