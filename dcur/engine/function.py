"""A tensor given by a function of its coordinates, which is evaluated entry by entry."""

import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np

from dcur.engine import chunks, lazy
from dcur.engine.computed import box_behind, computed_array
from dcur.engine.execute import active_client, execute
from dcur.engine.internals import DataNode, Graph, Task, TaskRef
from dcur.errors import InputError
from dcur.linalg.matrices import Array, Indices

_TASK_ENTRIES = 2**18  # enough to outweigh the cost of a task, and few enough to share out


@dataclass(frozen=True, eq=False)
class Function:
    """A tensor whose entries are values of ``f``.

    Axis ``a`` has the coordinates ``coords[a]``, which ``f`` takes as its argument ``places[a]``.
    """

    f: Callable[..., Any]
    coords: tuple[Array, ...]
    dtype: np.dtype[Any]
    places: tuple[int, ...]

    @staticmethod
    def behind(array: Any) -> "Function | None":
        """Return the function whose values ``array`` holds, if it surely does."""
        box, axes = box_behind(array) or (None, ())
        if not isinstance(box, Function):
            return None
        coords = tuple(box.coords[axis] for axis in axes)
        places = tuple(box.places[axis] for axis in axes)
        return replace(box, coords=coords, places=places)

    def as_lazy(self, sizes: Any = None) -> da.Array:
        """Return the tensor as a Dask array, in chunks of these sizes."""
        return computed_array(self, [len(along) for along in self.coords], self.dtype, sizes)

    def __call__(self, positions: Sequence[Indices]) -> Array:
        """Return the box of entries that these positions along each axis span."""
        return evaluate(self.f, self.dtype, *self._arguments(np.ix_(*positions)))

    def at(self, index: Sequence[Indices], tasks: int = 1) -> Array:
        """Return the entries at positions that broadcast together, by the active scheduler.

        They are shared among ``tasks``, or among more if they are very many.
        """
        shape = _shape_of(index)
        if math.prod(shape) <= _TASK_ENTRIES and tasks == 1 and active_client() is None:
            return evaluate(self.f, self.dtype, *self._arguments(index))
        axis = int(np.argmax(shape))
        step = max(1, _TASK_ENTRIES * shape[axis] // math.prod(shape))
        step = min(step, -(-shape[axis] // tasks))
        name = f"dcur-evaluate-{uuid.uuid4().hex}"
        graph: Graph = {f"{name}-f": DataNode(f"{name}-f", self.f)}
        keys = [(name, start) for start in range(0, shape[axis], step)]
        for key in keys:
            _, start = key
            part = (*[slice(None)] * axis, slice(start, start + step))
            arguments = self._arguments([i if i.shape[axis] == 1 else i[part] for i in index])
            graph[key] = Task(key, evaluate, TaskRef(f"{name}-f"), self.dtype, *arguments)
        return np.concatenate(execute(graph, keys, "evaluating", watched=keys), axis)

    def _arguments(self, index: Sequence[Indices]) -> list[Array]:
        """Return the coordinates at these positions, in the order of the function's arguments."""
        # Indexing copies, so a function that changes its arguments does no harm.
        return [self.coords[axis][index[axis]] for axis in np.argsort(self.places)]


def _shape_of(arrays: Sequence[Array]) -> tuple[int, ...]:
    """Return the shape to which arrays of one order broadcast, past NumPy's 32 dimensions too."""
    sides = zip(*(array.shape for array in arrays), strict=True)
    return tuple(max(lengths) if all(lengths) else 0 for lengths in sides)


def evaluate(f: Callable[..., Any], dtype: np.dtype[Any], *arguments: Array) -> Array:
    """Return ``f(*arguments)`` as a new array of ``dtype``, with one value for each entry."""
    shape = _shape_of(arguments)
    values = chunks.as_numpy(f(*arguments))
    if not np.can_cast(values.dtype, dtype, "same_kind"):
        raise InputError(
            f"The function returned {values.dtype} values for an array of {dtype}. Pass the dtype "
            "that holds all of its values to from_function."
        )
    if not _is_entry_by_entry(f, arguments, values):
        raise InputError(
            f"The function returned shape {values.shape} for arguments that broadcast to {shape}. "
            "It has to work entry by entry, as NumPy's ufuncs do; np.vectorize makes it so."
        )
    return np.broadcast_to(values, shape).astype(dtype, order="C")


def _is_entry_by_entry(f: Callable[..., Any], arguments: Sequence[Array], values: Array) -> bool:
    """Return whether ``values``, which is ``f(*arguments)``, has a value for each entry."""
    shape = _shape_of(arguments)
    if values.ndim:
        lengths = zip(values.shape, shape, strict=False)
        return values.ndim == len(shape) and all(got in (1, wanted) for got, wanted in lengths)
    if math.prod(shape) <= 1:
        return True
    # One number for many entries is a constant, or a sum over them that lacks its axis.
    first_entry = f(*(argument[(slice(1),) * argument.ndim] for argument in arguments))
    return np.array_equal(values, first_entry, equal_nan=True)


def take_slabs(array: Any, positions: Indices, axis: int) -> Any:
    """Return `lazy.take_slabs`, except that a part of a function is again a function."""
    function = Function.behind(array)
    if function is None:
        return lazy.take_slabs(array, positions, axis)
    coords = list(function.coords)
    coords[axis] = coords[axis][positions]
    sizes = list(array.chunks)
    sizes[axis] = -1
    return replace(function, coords=tuple(coords)).as_lazy(tuple(sizes))
