"""Several tensors that share their slabs, as one matrix: their fibers laid end to end.

The *plain* number of a fiber counts tensor by tensor, in C order. The matrix has its rows chunk by
chunk instead, since then each of its blocks is just one chunk, unfolded, and nothing is rechunked.
"""

import itertools
import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from dcur.engine import chunks, lazy
from dcur.engine.grid import Partition
from dcur.engine.internals import Task, TaskRef
from dcur.engine.unfolding import Unfolding
from dcur.linalg.matrices import Indices
from dcur.standardize.blocks import MatrixStandardizer
from dcur.standardize.tables import ALL, Each, Groups, GroupTable


@dataclass(frozen=True)
class Stacking:
    """The fibers of each tensor, cut as its chunks are."""

    sides: tuple[Partition, ...]

    @staticmethod
    def whole(shapes: Sequence[Sequence[int]]) -> "Stacking":
        """Of tensors in one piece each, whose rows have their plain numbers."""
        return Stacking(tuple(Partition((), tuple((0, n) for n in shape)) for shape in shapes))

    @cached_property
    def starts(self) -> Indices:
        """The first row of each tensor, and the number of rows."""
        return np.cumsum([0, *(math.prod(side.shape) for side in self.sides)])

    def split(self, rows: Indices) -> Iterator[tuple[int, Indices, Indices]]:
        """For each tensor that has some of the rows: which those are, and its own numbers."""
        owners = np.searchsorted(self.starts, rows, "right") - 1
        for tensor in np.flatnonzero(np.bincount(owners)).tolist():
            (which,) = np.nonzero(owners == tensor)
            yield tensor, which, _in_c_order(self.sides[tensor], rows[which] - self.starts[tensor])

    def plain(self, rows: Indices) -> Indices:
        numbers = np.empty(len(rows), np.intp)
        for tensor, which, own in self.split(rows):
            numbers[which] = self.starts[tensor] + own
        return numbers

    def rows(self, plain: Indices) -> Indices:
        """The reverse of `plain`."""
        rows = np.empty(len(plain), np.intp)
        for tensor, which, own in Stacking.whole([side.shape for side in self.sides]).split(plain):
            rows[which] = self.starts[tensor] + _in_chunk_order(self.sides[tensor], own)
        return rows

    def field(self, fields: Sequence[GroupTable]) -> GroupTable:
        """One field of the matrix from one for each tensor. Their columns are sorted alike."""
        first, sizes = fields[0], np.diff(self.starts)
        if all(f.rows.count == 1 and _same_table(f, first) for f in fields):
            return GroupTable(ALL, first.columns, first.table)
        table = None if first.table is None else np.concatenate([f.known for f in fields])
        if any(field.rows.count < size for field, size in zip(fields, sizes, strict=True)):
            return GroupTable(_Joined(self, [field.rows for field in fields]), first.columns, table)
        count = int(self.starts[-1])
        table = None if table is None else table[self.plain(np.arange(count))]
        return GroupTable(Each(count), first.columns, table)

    def part(self, field: GroupTable, tensor: int) -> GroupTable:
        """The reverse of `field`, for one tensor."""
        at: Any
        if field.rows.is_each:
            start, stop = self.starts[tensor : tensor + 2].tolist()
            rows: Groups = Each(stop - start)
            at = None if field.table is None else self.rows(np.arange(start, stop))
        elif isinstance(field.rows, _Joined):
            rows, at = field.rows.parts[tensor], slice(*field.rows.starts[tensor : tensor + 2])
        else:
            return field
        table, empty = (None if part is None else part[at] for part in (field.table, field.empty))
        return replace(field, rows=rows, table=table, empty=empty)


class JoinedUnfolding(Unfolding):
    """The unfoldings of ``arrays`` along their ``axes``, one below the other.

    Each array has its own ``steps``. ``name_place`` takes an array's number and a position in it.
    """

    def __init__(
        self,
        arrays: Sequence[Any],
        axes: Sequence[int],
        steps: Sequence[MatrixStandardizer],
        name_place: Callable[[int, tuple[int, ...]], str],
    ) -> None:
        self.arrays, self.axes = arrays, axes
        matrix, joining = _join(arrays, axes)
        self.joining = joining

        def name(index: tuple[int, ...]) -> str:
            ((tensor, _, (own,)),) = joining.split(np.array(index[:1]))
            place = [int(at) for at in np.unravel_index(own, joining.sides[tensor].shape)]
            place.insert(axes[tensor], index[1])
            return name_place(tensor, tuple(place))

        by_step = zip(*(vars(own).values() for own in steps), strict=True)
        joined = MatrixStandardizer(*(fields[0] and joining.field(fields) for fields in by_step))
        super().__init__(matrix, [1], name_place=name, steps=joined)

    def own_steps(self, tensor: int) -> MatrixStandardizer:
        """Those of one array, with the statistics that are known by now."""
        return MatrixStandardizer(
            *(f and self.joining.part(f, tensor) for f in vars(self.steps).values())
        )


class _Joined(Groups):
    """The classes of each tensor, kept apart from those of the others."""

    def __init__(self, joining: Stacking, parts: Sequence[Groups]) -> None:
        self.joining, self.parts = joining, parts
        self.starts = np.cumsum([0, *(part.count for part in parts)])
        self.count = int(self.starts[-1])

    def of(self, ids: Indices) -> Indices:
        classes = np.empty(len(ids), np.intp)
        for tensor, which, own in self.joining.split(ids):
            classes[which] = self.starts[tensor] + self.parts[tensor].of(own)
        return classes


def _same_table(one: GroupTable, other: GroupTable) -> bool:
    if one.table is None or other.table is None:
        return one is other
    return np.array_equal(one.table, other.table, equal_nan=True)


def _in_c_order(side: Partition, rows: Indices) -> Indices:
    starts, lengths, box = [], [], np.ones_like(rows)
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
    before, within, box = np.zeros_like(own), np.zeros_like(own), np.ones_like(own)
    for axis, at in enumerate(np.unravel_index(own, side.shape)):
        edges = np.array(side.edges[axis])
        cell = np.searchsorted(edges, at, "right") - 1
        length = np.diff(edges)[cell]
        before += edges[cell] * box * math.prod(side.shape[axis + 1 :])
        within, box = within * length + at - edges[cell], box * length
    return before + within


def _join(arrays: Sequence[Any], axes: Sequence[int]) -> tuple[Any, Stacking]:
    """The matrix is lazy if any array is, and sparse if any is."""
    dtype = np.result_type(*(array.dtype for array in arrays))
    is_sparse = any(map(lazy.holds_sparse, arrays))
    pairs = list(zip(arrays, axes, strict=True))
    if not any(map(lazy.is_lazy, arrays)):
        blocks = [_block(array, axis, dtype, is_sparse) for array, axis in pairs]
        shapes = [np.delete(array.shape, axis).tolist() for array, axis in pairs]
        return chunks.join(blocks, 0), Stacking.whole(shapes)

    # The largest keeps its chunks along the slabs, and the others follow.
    largest, its_axis = max((p for p in pairs if lazy.is_lazy(p[0])), key=lambda p: p[0].size)
    across, name = largest.chunks[its_axis], f"dcur-joined-{uuid.uuid4().hex}"
    tasks, heights, sides, parts = {}, list[int](), [], []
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
    return chunks.coo(np.nonzero(matrix), matrix[np.nonzero(matrix)], matrix.shape)
