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

_TASK_ENTRIES = 2**18


@dataclass(frozen=True, eq=False)
class Function:
    """Axis ``a`` of the tensor has the coordinates ``coords[a]``, and is argument ``places[a]``."""

    f: Callable[..., Any]
    coords: tuple[Array, ...]
    dtype: np.dtype[Any]
    places: tuple[int, ...]

    @staticmethod
    def behind(array: Any) -> "Function | None":
        """The function whose values ``array`` holds, if it surely does."""
        box, axes = box_behind(array) or (None, ())
        if not isinstance(box, Function):
            return None
        coords, places = zip(*((box.coords[a], box.places[a]) for a in axes), strict=True)
        return replace(box, coords=coords, places=places)

    def as_lazy(self, sizes: Any = None) -> da.Array:
        return computed_array(self, [len(along) for along in self.coords], self.dtype, sizes)

    def __call__(self, positions: Sequence[Indices]) -> Array:
        return evaluate(self.f, self.dtype, *self._arguments(np.ix_(*positions)))

    def at(self, index: Sequence[Indices], tasks: int = 1) -> Array:
        """The entries at positions that broadcast together, on whichever scheduler is active.

        They are shared among ``tasks``, or more if they are very many.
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
            part = (*[slice(None)] * axis, slice(key[1], key[1] + step))
            arguments = self._arguments([i if i.shape[axis] == 1 else i[part] for i in index])
            graph[key] = Task(key, evaluate, TaskRef(f"{name}-f"), self.dtype, *arguments)
        return np.concatenate(execute(graph, keys, "evaluating", watched=keys), axis)

    def _arguments(self, index: Sequence[Indices]) -> list[Array]:
        # Indexing copies, so a function that changes its arguments does no harm.
        return [self.coords[axis][index[axis]] for axis in np.argsort(self.places)]


def _shape_of(arrays: Sequence[Array]) -> tuple[int, ...]:
    """That to which arrays of one order broadcast. NumPy's own function stops at 32 dimensions."""
    sides = zip(*(array.shape for array in arrays), strict=True)
    return tuple(max(lengths) if all(lengths) else 0 for lengths in sides)


def evaluate(f: Callable[..., Any], dtype: np.dtype[Any], *arguments: Array) -> Array:
    """``f(*arguments)`` as a new array of ``dtype``, with one value for each entry."""
    shape = _shape_of(arguments)
    values = chunks.as_numpy(f(*arguments))
    if not np.can_cast(values.dtype, dtype, "same_kind"):
        raise InputError(
            f"The function returned {values.dtype} values for an array of {dtype}. Pass the dtype "
            "that holds all of its values to from_function."
        )
    # One number for many entries is a constant, or a sum over them that lacks its axis.
    is_mixed = (
        not values.ndim
        and math.prod(shape) > 1
        and not np.array_equal(values, f(*(a[(slice(1),) * a.ndim] for a in arguments)), True)
    )
    if (
        is_mixed
        or values.ndim not in (0, len(shape))
        or any(got not in (1, wanted) for got, wanted in zip(values.shape, shape, strict=False))
    ):
        raise InputError(
            f"The function returned shape {values.shape} for arguments that broadcast to {shape}. "
            "It has to work entry by entry, as NumPy's ufuncs do; np.vectorize makes it so."
        )
    return np.broadcast_to(values, shape).astype(dtype, order="C")


def take_slabs(array: Any, positions: Indices, axis: int) -> Any:
    """`lazy.take_slabs`, except that a function's slabs are again a function."""
    function = Function.behind(array)
    if function is None:
        return lazy.take_slabs(array, positions, axis)
    coords, sizes = list(function.coords), list(array.chunks)
    coords[axis], sizes[axis] = coords[axis][positions], -1
    return replace(function, coords=tuple(coords)).as_lazy(tuple(sizes))
