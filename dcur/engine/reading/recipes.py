"""How a task makes the chunks of a Dask array by itself, and joins them into blocks.

A chunk's *recipe* is its node in the array's graph. The reading task is given that node and
evaluates it, in place of being given the chunk.
"""

import bisect
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from dcur.engine import chunks
from dcur.engine.grid import BlockRange, Edges, box
from dcur.engine.internals import GraphNode, blockwise_tasks
from dcur.engine.reading import buffers
from dcur.engine.reading.ahead import ahead
from dcur.linalg.matrices import Array, Matrix

Cell = tuple[BlockRange, BlockRange]  # the rows and the columns of a block
ChunkNumber = tuple[int, ...]  # of a chunk, along each axis
Corner = tuple[int, ...]  # where a chunk starts within its block
_LONG_AXIS = 8  # along a shorter axis, a copy gains little from running along memory


@dataclass(frozen=True, eq=False)
class BlockwiseRule:
    """One rule for every chunk: a Blockwise layer, and the constants that it needs."""

    name: str
    layer: Any
    constants: Mapping[Any, Any]

    def calls(self, numbers: Sequence[ChunkNumber]) -> Iterator[Callable[[], Any]]:
        """Yield, for each of these chunks, a function that makes it."""
        tasks = blockwise_tasks(self.layer, numbers)
        return (partial(tasks[(self.name, *number)], self.constants) for number in numbers)


@dataclass(frozen=True, eq=False)
class RecipeTable:
    """A recipe for each of some chunks, and the values of their `dependencies` once known."""

    nodes: Mapping[ChunkNumber, GraphNode]
    known: Mapping[Any, Any] = field(default_factory=dict)

    @property
    def dependencies(self) -> list[Any]:
        """The keys of the other tasks that the recipes need."""
        # Sorted, since a set iterates in another order in another process.
        return sorted({key for node in self.nodes.values() for key in node.dependencies}, key=str)

    def calls(self, numbers: Sequence[ChunkNumber]) -> Iterator[Callable[[], Any]]:
        """Yield, for each of these chunks, a function that makes it."""
        return (partial(self.nodes[number], self.known) for number in numbers)


@dataclass(frozen=True, eq=False)
class Recipes:
    """A reader of the blocks of an array whose chunks end at ``edges``, ``window`` chunks ahead."""

    edges: Sequence[Edges]
    window: int
    maker: BlockwiseRule | RecipeTable | None

    def bound(self, table: RecipeTable, *inputs: Any) -> "Recipes":
        """Return a reader that uses this table, given the values of its dependencies."""
        known = dict(zip(table.dependencies, inputs, strict=True))
        return replace(self, maker=replace(table, known=known))

    def pieces(self, rows: BlockRange, columns: BlockRange) -> list[tuple[Corner, ChunkNumber]]:
        """Return the corner and the number of each chunk of a block, other than empty chunks."""
        corners = []
        numbers = []
        for edges, side in zip(self.edges, box(rows, columns), strict=True):
            first = bisect.bisect_left(edges, side.start)
            last = bisect.bisect_left(edges, side.stop)
            numbers.append([i for i in range(first, last) if edges[i + 1] > edges[i]])
            corners.append([edges[i] - side.start for i in numbers[-1]])
        return list(zip(itertools.product(*corners), itertools.product(*numbers), strict=True))

    def blocks(self, cells: Iterable[Cell]) -> Iterator[Matrix]:
        """Yield each block, unfolded."""
        maker = self.maker
        assert maker is not None
        # The calls run ahead of the blocks, so each has its own iterator over the plan.
        planned, coming = itertools.tee((cell, self.pieces(*cell)) for cell in cells)
        calls = (call for _, pieces in coming for call in maker.calls([n for _, n in pieces]))
        made = ahead(calls, self.window)
        for (rows, columns), pieces in planned:
            yield _joined(rows, columns, [corner for corner, _ in pieces], made)


def _joined(
    rows: BlockRange, columns: BlockRange, corners: list[Corner], made: Iterator[Any]
) -> Matrix:
    """Return the unfolded block whose chunks are the next ones ``made``."""
    first = next(made)
    if len(corners) == 1:
        return chunks.unfold(first, rows.axes, columns.axes)
    shape = tuple(side.stop - side.start for side in box(rows, columns))
    if chunks.is_sparse(first):
        pieces = zip(corners, itertools.chain([first], made), strict=False)
        index, values = chunks.placed_entries(pieces)
        return chunks.unfold_entries(index, values, shape, rows.axes, columns.axes)
    chunk = chunks.as_numpy(first)
    del first
    # Lay the block out as the chunks are, so that the copies run along memory.
    is_by_rows = _fastest_axis(chunk) in columns.axes
    order = rows.axes + columns.axes if is_by_rows else columns.axes + rows.axes
    block = buffers.empty([shape[axis] for axis in order], chunk.dtype).transpose(np.argsort(order))
    for corner in corners:
        if corner is not corners[0]:
            del chunk  # so that the next one gets the same buffer
            chunk = chunks.as_numpy(next(made))
        if not np.can_cast(chunk.dtype, block.dtype):
            block = block.astype(np.result_type(block.dtype, chunk.dtype))
        where = zip(corner, chunk.shape, strict=True)
        block[tuple(slice(start, start + length) for start, length in where)] = chunk
    return chunks.unfold(block, rows.axes, columns.axes)


def _fastest_axis(chunk: Array) -> int:
    """Return the long axis along which the chunk's entries are closest in memory."""
    long = [axis for axis, length in enumerate(chunk.shape) if length >= _LONG_AXIS]
    return min(long, key=lambda axis: abs(chunk.strides[axis]), default=0)
