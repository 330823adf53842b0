"""How a task makes the chunks of a Dask array by itself, and joins them into blocks."""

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
from dcur.linalg.matrices import Matrix

Cell = tuple[BlockRange, BlockRange]  # the rows and the columns of a block
Number = tuple[int, ...]  # of a chunk, along each axis
Corner = tuple[int, ...]  # where a chunk starts within its block


@dataclass(frozen=True, eq=False)
class Formula:
    """One rule for every chunk: a Blockwise layer, and the constants that it needs."""

    name: str
    layer: Any
    constants: Mapping[Any, Any]

    def calls(self, numbers: Sequence[Number]) -> Iterator[Callable[[], Any]]:
        tasks = blockwise_tasks(self.layer, numbers)
        return (partial(tasks[(self.name, *number)], self.constants) for number in numbers)


@dataclass(frozen=True, eq=False)
class Table:
    """A recipe for each of some chunks, and the values of their `dependencies` once known."""

    nodes: Mapping[Number, GraphNode]
    known: Mapping[Any, Any] = field(default_factory=dict)

    @property
    def dependencies(self) -> list[Any]:
        # Sorted, since a set iterates in another order in another process.
        return sorted({key for node in self.nodes.values() for key in node.dependencies}, key=str)

    def calls(self, numbers: Sequence[Number]) -> Iterator[Callable[[], Any]]:
        return (partial(self.nodes[number], self.known) for number in numbers)


@dataclass(frozen=True, eq=False)
class Recipes:
    """Reads the blocks of an array whose chunks have ``edges``, with ``window`` chunks ahead."""

    edges: Sequence[Edges]
    window: int
    maker: Formula | Table | None

    def bound(self, table: Table, *inputs: Any) -> "Recipes":
        known = dict(zip(table.dependencies, inputs, strict=True))
        return replace(self, maker=replace(table, known=known))

    def pieces(self, rows: BlockRange, columns: BlockRange) -> list[tuple[Corner, Number]]:
        """The chunks of a block that are not empty."""
        corners, numbers = [], []
        for edges, side in zip(self.edges, box(rows, columns), strict=True):
            first, last = (bisect.bisect_left(edges, edge) for edge in (side.start, side.stop))
            numbers.append([i for i in range(first, last) if edges[i + 1] > edges[i]])
            corners.append([edges[i] - side.start for i in numbers[-1]])
        return list(zip(itertools.product(*corners), itertools.product(*numbers), strict=True))

    def blocks(self, cells: Iterable[Cell]) -> Iterator[Matrix]:
        maker = self.maker
        assert maker is not None
        planned, coming = itertools.tee((cell, self.pieces(*cell)) for cell in cells)
        calls = (call for _, pieces in coming for call in maker.calls([n for _, n in pieces]))
        made = ahead(calls, self.window)
        for (rows, columns), pieces in planned:
            yield _joined(rows, columns, [corner for corner, _ in pieces], made)


def _joined(
    rows: BlockRange, columns: BlockRange, corners: list[Corner], made: Iterator[Any]
) -> Matrix:
    """The block whose chunks are the next ones ``made``."""
    first = next(made)
    if len(corners) == 1:
        return chunks.unfold(first, rows.axes, columns.axes)
    shape = tuple(side.stop - side.start for side in box(rows, columns))
    if chunks.is_sparse(first):
        entries = _sparse_entries(zip(corners, itertools.chain([first], made), strict=False))
        return chunks.unfold_entries(*entries, shape, rows.axes, columns.axes)
    # Lay the block out as the chunks are, so that the copies run along memory.
    chunk, first = chunks.as_numpy(first), None
    long = [axis for axis, length in enumerate(chunk.shape) if length >= 8]
    inner = min(long, key=lambda axis: abs(chunk.strides[axis]), default=0)
    order = rows.axes + columns.axes if inner in columns.axes else columns.axes + rows.axes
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


def _sparse_entries(pieces: Iterable[tuple[Corner, Any]]) -> tuple[list[Any], Any]:
    indices, values = [], []
    for corner, chunk in pieces:
        index, stored = chunks.stored_entries(chunk)
        indices.append(np.asarray(index, np.intp) + np.array(corner)[:, None])
        values.append(stored)
    return list(np.concatenate(indices, axis=1)), np.concatenate(values)
