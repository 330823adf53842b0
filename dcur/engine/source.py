"""Where blocks come from: a Dask array, a function, or an array in memory.

A task is given the recipes for its chunks rather than the chunks. It reads them itself, one at a
time, so that the scheduler cannot read ahead of the work and fill the memory.
"""

import bisect
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import scipy.sparse as sp

from dcur.engine import chunks
from dcur.engine.execute import optimized_graph
from dcur.engine.function import Function
from dcur.engine.grid import Side, Span
from dcur.engine.internals import Alias, DataNode, Graph, GraphNode, Task, is_pinned, meta_of
from dcur.linalg.matrices import Array, Indices, Matrix
from dcur.settings import size_setting

# Shorter panels would spend their time on summaries that are as large as they are.
_GOOD_HEIGHT = 4096


@dataclass(frozen=True)
class Reading:
    """The recipe for one block: its chunks, each with its corner in the block."""

    rows: Span
    columns: Span
    pieces: tuple[tuple[tuple[int, ...], GraphNode], ...]
    unfolded: bool = False

    @property
    def dependencies(self) -> list[Any]:
        # Sorted, since a set iterates in another order in another process.
        return sorted({key for _, node in self.pieces for key in node.dependencies}, key=str)

    def __call__(self, *inputs: Any) -> Matrix:
        """Read and unfold, given the values of the `dependencies`."""
        known = dict(zip(self.dependencies, inputs, strict=True))
        pieces = ((corner, node(known)) for corner, node in self.pieces)
        corner, first = next(pieces)
        if self.unfolded:
            return first
        if len(self.pieces) == 1:
            return chunks.unfold(first, self.rows.axes, self.columns.axes)
        assemble = self._assemble_sparse if chunks.is_sparse(first) else self._assemble_dense
        return assemble(itertools.chain([(corner, first)], pieces))

    @property
    def _shape(self) -> tuple[int, ...]:
        axes, lengths = self.rows.axes + self.columns.axes, self.rows.shape + self.columns.shape
        return tuple(length for _, length in sorted(zip(axes, lengths, strict=True)))

    def _assemble_dense(self, pieces: Iterable[tuple[tuple[int, ...], Any]]) -> Matrix:
        block = None
        for corner, chunk in pieces:
            chunk = chunks.as_numpy(chunk)
            if block is None:
                # Lay the block out as the chunks are, so that the copies run along memory.
                inner = max((a for a, n in enumerate(chunk.shape) if n >= 8), default=0)
                sides = (self.rows.axes, self.columns.axes)
                order = sum(sides if inner in self.columns.axes else sides[::-1], ())
                laid_out = np.empty([self._shape[axis] for axis in order], chunk.dtype)
                block = laid_out.transpose(np.argsort(order))
            elif not np.can_cast(chunk.dtype, block.dtype):
                block = block.astype(np.result_type(block.dtype, chunk.dtype))
            where = zip(corner, chunk.shape, strict=True)
            block[tuple(slice(start, start + length) for start, length in where)] = chunk
        return chunks.unfold(block, self.rows.axes, self.columns.axes)

    def _assemble_sparse(self, pieces: Iterable[tuple[tuple[int, ...], Any]]) -> Matrix:
        indices, values = [], []
        for corner, chunk in pieces:
            index, stored = chunks.stored_entries(chunk)
            indices.append(np.asarray(index, np.intp) + np.array(corner)[:, None])
            values.append(stored)
        entries = list(np.concatenate(indices, axis=1)), np.concatenate(values)
        return chunks.unfold_entries(*entries, self._shape, self.rows.axes, self.columns.axes)


class Source(ABC):
    """A tensor that can be read block by block. It counts how much of itself was read."""

    in_memory = True

    def __init__(self, array: Any) -> None:
        self.array = array
        self.shape: tuple[int, ...] = tuple(array.shape)
        self.dtype = np.dtype(array.dtype)
        self.is_sparse = chunks.is_sparse(meta_of(array))
        self.entries_read = 0
        self.function = Function.behind(array)

    @staticmethod
    def of(array: Any) -> "Source":
        if isinstance(array, da.Array):
            return _DaskSource(array)
        return _SparseSource(array) if chunks.is_sparse(array) else _DenseSource(array)

    @property
    def passes(self) -> float:
        """How many times the data has been read; a partial read counts as its share."""
        passes = self.entries_read / math.prod(self.shape)
        return int(passes) if passes.is_integer() else float(f"{passes:.3g}")

    @property
    def graph(self) -> Mapping[Any, GraphNode]:
        """The tasks that readings depend on."""
        return {}

    def read(self, rows: Span, columns: Span) -> Reading:
        self.entries_read += rows.size * columns.size
        return self._reading(rows, columns)

    def evaluate(self, axes: tuple[int, ...], index: Sequence[Indices]) -> Array:
        """Of a `function`: a row of the values along ``axes`` for each position of the others."""
        assert self.function is not None
        values = self.function.at(spread_index(self.shape, axes, index))
        self.entries_read += values.size
        return values.reshape(len(values), -1)

    def grid(self, row_axes: tuple[int, ...], column_axes: tuple[int, ...]) -> tuple[Side, Side]:
        """The blocks of a pass. They span the columns where a task can afford that."""
        width = math.prod(self.shape[axis] for axis in column_axes)
        wanted = np.clip(
            _GOOD_HEIGHT * width * self.entry_bytes,
            self._least_block_bytes,
            max(self._least_block_bytes, size_setting("blocks.largest") / 2),
        )
        return self._grid(row_axes, column_axes, wanted / self.entry_bytes)

    def fine_grid(
        self, row_axes: tuple[int, ...], column_axes: tuple[int, ...]
    ) -> tuple[Side, Side]:
        """The smallest blocks that are worth reading alone."""
        return self.grid(row_axes, column_axes)

    @property
    def entry_bytes(self) -> float:
        return max(self.dtype.itemsize, 4)

    @property
    def _least_block_bytes(self) -> float:
        smallest = size_setting("blocks.smallest")
        return float(np.clip(math.prod(self.shape) * self.entry_bytes / 8, smallest, 4 * smallest))

    def _grid(
        self, row_axes: tuple[int, ...], column_axes: tuple[int, ...], entries: float
    ) -> tuple[Side, Side]:
        columns = Side(column_axes, tuple((0, self.shape[axis]) for axis in column_axes))
        lengths = [self.shape[axis] for axis in row_axes]
        return Side.even(row_axes, lengths, entries / columns.widest), columns

    @abstractmethod
    def _reading(self, rows: Span, columns: Span) -> Reading: ...


def spread_index(
    shape: Sequence[int], axes: Sequence[int], index: Sequence[Indices]
) -> list[Indices]:
    """Positions for every axis that broadcast to (positions in ``index``, *all of ``axes``)."""
    which, *free = np.ix_(np.arange(len(index[0])), *(np.arange(shape[axis]) for axis in axes))
    along, fixed = dict(zip(axes, free, strict=True)), iter(index)
    return [along[a] if a in along else next(fixed)[which] for a in range(len(shape))]


def _bounds(rows: Span, columns: Span) -> list[tuple[int, int]]:
    """Where a block starts and stops along each axis of the tensor."""
    along = zip(
        rows.axes + columns.axes,
        rows.starts + columns.starts,
        rows.shape + columns.shape,
        strict=True,
    )
    return [(start, start + length) for _, start, length in sorted(along)]


class _DenseSource(Source):
    def _reading(self, rows: Span, columns: Span) -> Reading:
        view = self.array[tuple(slice(*bounds) for bounds in _bounds(rows, columns))]
        return Reading(rows, columns, (((), DataNode(None, view)),))


class _SparseSource(Source):
    def __init__(self, array: Any) -> None:
        super().__init__(array)
        self._unfoldings: dict[tuple[int, ...], Matrix] = {}

    @property
    def entry_bytes(self) -> float:
        return 12 * max(self.array.nnz, *self.shape) / math.prod(self.shape)

    def _reading(self, rows: Span, columns: Span) -> Reading:
        if rows.axes not in self._unfoldings:
            self._unfoldings[rows.axes] = chunks.unfold(self.array, rows.axes, columns.axes)
        panel = Task(None, _panel, self._unfoldings[rows.axes], rows.offset, rows.size)
        return Reading(rows, columns, (((), panel),), unfolded=True)


def _panel(matrix: Matrix, start: int, height: int) -> Matrix:
    """Some rows of a CSR array, without the copy that slicing makes."""
    pointers = matrix.indptr[start : start + height + 1]
    stored = slice(pointers[0], pointers[-1])
    parts = matrix.data[stored], matrix.indices[stored], pointers - pointers[0]
    return sp.csr_array(parts, (height, matrix.shape[1]))


class _DaskSource(Source):
    in_memory = False

    @cached_property
    def graph(self) -> Graph:
        return optimized_graph(self.array)

    @cached_property
    def _edges(self) -> list[tuple[int, ...]]:
        return [(0, *itertools.accumulate(sizes)) for sizes in self.array.chunks]

    def fine_grid(
        self, row_axes: tuple[int, ...], column_axes: tuple[int, ...]
    ) -> tuple[Side, Side]:
        def side(axes: tuple[int, ...]) -> Side:
            return Side(axes, tuple(tuple(sorted(set(self._edges[axis]))) for axis in axes))

        return side(row_axes), side(column_axes)

    @property
    def entry_bytes(self) -> float:
        if not self.is_sparse:
            return super().entry_bytes
        # How full a sparse chunk is shows only once it is read; take it for a modest one.
        return min(8, size_setting("blocks.smallest") / math.prod(self.array.chunksize))

    @property
    def _least_block_bytes(self) -> float:
        return size_setting("blocks.smallest")

    def _grid(
        self, row_axes: tuple[int, ...], column_axes: tuple[int, ...], entries: float
    ) -> tuple[Side, Side]:
        rows, columns = self.fine_grid(row_axes, column_axes)
        affordable = size_setting("blocks.largest") / self.entry_bytes / rows.widest
        if math.prod(columns.shape) <= affordable:
            columns = columns.joined(math.inf)
        else:
            columns = columns.joined(affordable / 2)
        return rows.joined(entries / columns.widest), columns

    def _reading(self, rows: Span, columns: Span) -> Reading:
        along_axes = []
        for edges, (start, stop) in zip(self._edges, _bounds(rows, columns), strict=True):
            numbers = range(bisect.bisect_left(edges, start), bisect.bisect_left(edges, stop))
            along_axes.append([(edges[i] - start, i) for i in numbers if edges[i + 1] > edges[i]])
        pieces = []
        for cell in itertools.product(*along_axes):
            corner, number = zip(*cell, strict=True)
            pieces.append((corner, self._recipe((self.array.name, *number))))
        return Reading(rows, columns, tuple(pieces))

    def _recipe(self, key: Any) -> GraphNode:
        node = self.graph.get(key)
        while isinstance(node, Alias) and node.target != key:
            key, node = node.target, self.graph.get(node.target)
        if isinstance(node, Task) and not is_pinned(node):
            return node
        return Alias(key)
