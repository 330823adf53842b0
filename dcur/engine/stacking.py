"""Several tensors that share their slabs, as one matrix: their fibers laid end to end.

The number of a *fiber* counts tensor by tensor, in C order. The matrix has its *rows* chunk by
chunk instead, since then each of its blocks is just one chunk, unfolded, and nothing is rechunked.
"""

import itertools
import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from dcur.engine import chunks, lazy
from dcur.engine.grid import Partition
from dcur.engine.internals import Task, TaskRef
from dcur.linalg.matrices import Indices, dense


@dataclass(frozen=True)
class Stacking:
    """The map between the fibers of some tensors and the rows of their matrix.

    ``sides`` has the fibers of each tensor, cut as its chunks are.
    """

    sides: tuple[Partition, ...]

    @staticmethod
    def whole(shapes: Sequence[Sequence[int]]) -> "Stacking":
        """Return the stacking of tensors in one piece each, whose rows are in the fibers' order."""
        return Stacking(tuple(Partition((), tuple((0, n) for n in shape)) for shape in shapes))

    @cached_property
    def starts(self) -> Indices:
        """The first row of each tensor, and the number of rows."""
        return np.cumsum([0, *(math.prod(side.shape) for side in self.sides)])

    def split(self, rows: Indices) -> Iterator[tuple[int, Indices, Indices]]:
        """Yield each tensor with some of the rows: its number, which they are, and its fibers."""
        owners = np.searchsorted(self.starts, rows, "right") - 1
        for tensor in np.flatnonzero(np.bincount(owners)).tolist():
            (which,) = np.nonzero(owners == tensor)
            yield tensor, which, _in_c_order(self.sides[tensor], rows[which] - self.starts[tensor])

    def fibers(self, rows: Indices) -> Indices:
        """Return the numbers of the fibers that are these rows."""
        if not self.sides:
            return rows
        fibers = np.empty(len(rows), np.intp)
        for tensor, which, own in self.split(rows):
            fibers[which] = self.starts[tensor] + own
        return fibers

    def rows(self, fibers: Indices) -> Indices:
        """Return the rows that hold these fibers."""
        if not self.sides:
            return fibers
        rows = np.empty(len(fibers), np.intp)
        in_order = Stacking.whole([side.shape for side in self.sides])
        for tensor, which, own in in_order.split(fibers):
            rows[which] = self.starts[tensor] + _in_chunk_order(self.sides[tensor], own)
        return rows


@dataclass(frozen=True)
class Stacked:
    """All variables as one ``array``, whose unfolding along ``axis`` is their matrix.

    A lone tensor is its own stack, with a `Stacking` of no sides. That keeps it out of a graph
    that would hide its file from the direct readers. ``name_place`` puts a position of ``array``
    into words.
    """

    array: Any
    axis: int
    stacking: Stacking
    name_place: Callable[[tuple[int, ...]], str]


def _in_c_order(side: Partition, rows: Indices) -> Indices:
    """Convert one tensor's rows, which count chunk by chunk, to fibers in C order."""
    starts = []
    lengths = []
    box = np.ones_like(rows)
    for axis, edges in enumerate(map(np.array, side.edges)):
        layer = box * math.prod(side.shape[axis + 1 :])
        cell = np.searchsorted(edges, rows // layer, "right") - 1
        rows = rows - edges[cell] * layer
        starts.append(edges[cell])
        lengths.append(np.diff(edges)[cell])
        box = box * lengths[-1]
    for axis in reversed(range(len(starts))):
        rows, within = np.divmod(rows, lengths[axis])
        starts[axis] = starts[axis] + within
    return np.ravel_multi_index(starts, side.shape)


def _in_chunk_order(side: Partition, own: Indices) -> Indices:
    """Convert one tensor's fibers in C order to rows, which count chunk by chunk."""
    before = np.zeros_like(own)
    within = np.zeros_like(own)
    box = np.ones_like(own)
    for axis, at in enumerate(np.unravel_index(own, side.shape)):
        edges = np.array(side.edges[axis])
        cell = np.searchsorted(edges, at, "right") - 1
        length = np.diff(edges)[cell]
        before += edges[cell] * box * math.prod(side.shape[axis + 1 :])
        within = within * length + at - edges[cell]
        box = box * length
    return before + within


def stack(arrays: Sequence[Any], axes: Sequence[int]) -> tuple[Any, Stacking]:
    """Return the unfoldings of ``arrays`` along their ``axes``, one below the other.

    The matrix is lazy if any array is, and sparse if any is.
    """
    dtype = np.result_type(*(array.dtype for array in arrays))
    is_sparse = any(map(lazy.holds_sparse, arrays))
    pairs = list(zip(arrays, axes, strict=True))
    if not any(map(lazy.is_lazy, arrays)):
        blocks = [_block(array, axis, dtype, is_sparse) for array, axis in pairs]
        shapes = [np.delete(array.shape, axis).tolist() for array, axis in pairs]
        return chunks.join(blocks, 0), Stacking.whole(shapes)

    # The largest keeps its chunks along the slabs, and the others follow.
    largest, its_axis = max((p for p in pairs if lazy.is_lazy(p[0])), key=lambda p: p[0].size)
    across = largest.chunks[its_axis]
    name = f"dcur-joined-{uuid.uuid4().hex}"
    tasks = {}
    heights = list[int]()
    sides = []
    parts = []
    for array, axis in pairs:
        part = lazy.as_lazy(array, whole_axis=axis).rechunk({axis: across})
        down = [sizes for other, sizes in enumerate(part.chunks) if other != axis]
        for cell in np.ndindex(*map(len, down)):
            for column in range(len(across)):
                key = (name, len(heights), column)
                chunk = TaskRef((part.name, *cell[:axis], column, *cell[axis:]))
                tasks[key] = Task(key, _block, chunk, axis, dtype, is_sparse)
            heights.append(math.prod(sizes[at] for sizes, at in zip(down, cell, strict=True)))
        sides.append(Partition((), tuple((0, *itertools.accumulate(sizes)) for sizes in down)))
        parts.append(part)
    graph = HighLevelGraph.from_collections(name, tasks, parts)  # type: ignore[arg-type]
    meta = _block(np.zeros((0, 0)), 1, dtype, is_sparse)
    return da.Array(graph, name, (tuple(heights), across), meta=meta), Stacking(tuple(sides))


def _block(chunk: Any, axis: int, dtype: np.dtype[Any], is_sparse: bool) -> Any:
    matrix = chunks.unfold_along(chunk, axis)
    matrix = matrix.astype(np.result_type(matrix.dtype, dtype), copy=False)
    if not is_sparse:
        return matrix
    if chunks.is_sparse(matrix):
        return chunks.to_coo(matrix)
    values = dense(matrix)
    return chunks.coo(np.nonzero(values), values[np.nonzero(values)], values.shape)
