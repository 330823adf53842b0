"""Where blocks come from: a Dask array, a function, or an array in memory.

A task is given the recipes for its chunks rather than the chunks. It reads them itself, one at a
time, so that the scheduler cannot read ahead of the work and fill the memory.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol

import dask.array as da
import dask.config
import numpy as np
import scipy.sparse as sp

from dcur.engine import chunks
from dcur.engine.execute import local_thread_count
from dcur.engine.function import Function
from dcur.engine.grid import BlockRange, Partition, box
from dcur.engine.input_graph import InputGraph
from dcur.engine.internals import Annotations, Graph, GraphNode, Task, TaskRef, meta_of
from dcur.engine.reading.boxes import Boxes
from dcur.engine.reading.layers import is_annotated
from dcur.engine.reading.recipes import Cell, Recipes, RecipeTable
from dcur.linalg.corrected import Sparse
from dcur.linalg.matrices import Array, Indices, Matrix
from dcur.settings import size_setting

# Shorter panels would spend their time on summaries that are as large as they are.
_GOOD_HEIGHT = 4096
_SIZEABLE_BLOCK = 0.25  # of the largest; a smaller one is read in a few hundredths of a second
_MOST_AHEAD = 16  # chunks read ahead, each by a thread of its own
_BLOCKS_IN_MEMORY = 8  # that an array in memory is cut into, so that several threads have work
_BLOCK_GROWTH = (
    4  # over the smallest block; a large array in memory is cut into more blocks instead
)
_LEAST_ENTRY_BYTES = 4  # narrower types are worked on as float32
_STORED_ENTRY_BYTES = 12  # of a sparse array: a float64 and an int32
_DENSE_ENTRY_BYTES = 8  # a sparse chunk is taken for no larger than a dense one of float64


class Reader(Protocol):
    """What a task reads its blocks with."""

    def blocks(self, cells: Iterable[Cell]) -> Iterator[Matrix]:
        """Yield each block as it is in the data, unfolded."""


class Reading:
    """The place of one block. Called with the task's reader, it returns that block."""

    def __init__(self, rows: BlockRange, columns: BlockRange) -> None:
        self.rows = rows
        self.columns = columns

    def __call__(self, reader: Reader) -> Matrix:
        (block,) = reader.blocks([(self.rows, self.columns)])
        return block


class Source(ABC):
    """A tensor that can be read block by block. It counts how much of itself was read."""

    in_memory = True
    is_remote = False
    allows_runs = False  # whether one task can read many blocks without holding them all

    def __init__(self, array: Any) -> None:
        self.array = array
        self.shape: tuple[int, ...] = tuple(array.shape)
        self.dtype = np.dtype(array.dtype)
        self.is_sparse = chunks.is_sparse(meta_of(array))
        self.entries_read = 0
        self.function = Function.behind(array)

    @staticmethod
    def of(array: Any) -> "Source":
        """Return the kind of source that reads this array most directly."""
        if isinstance(array, da.Array):
            boxes = None if is_annotated(array) else Boxes.behind(array)
            return _GraphSource(array) if boxes is None else _FileSource(array, boxes)
        return _SparseSource(array) if chunks.is_sparse(array) else _DenseSource(array)

    @property
    def passes(self) -> float:
        """The number of times that the data has been read. A partial read counts as its share."""
        passes = self.entries_read / math.prod(self.shape)
        return int(passes) if passes.is_integer() else float(f"{passes:.3g}")

    @property
    @abstractmethod
    def reader(self) -> Reader:
        """The reader that all reading tasks of a graph share."""

    def reader_for(self, shared: TaskRef, cells: Iterable[Cell], entries: int) -> Any:
        """Return one task's reader of some blocks, and count their ``entries`` as read.

        ``shared`` refers to the `reader` in the graph.
        """
        self.entries_read += entries
        return shared

    def complete(self, graph: Graph) -> Annotations:
        """Add the tasks that the readers in a graph depend on, and return their annotations."""
        return {}

    def evaluate(self, axes: tuple[int, ...], index: Sequence[Indices]) -> Array:
        """Return values of the source's function: a row for each position in ``index``.

        ``index`` has an array for each axis other than ``axes``, and a row runs over ``axes``.
        """
        assert self.function is not None
        values = self.function.at(spread_index(self.shape, axes, index))
        self.entries_read += values.size
        return values.reshape(len(values), -1)

    def grid(
        self, row_axes: tuple[int, ...], column_axes: tuple[int, ...]
    ) -> tuple[Partition, Partition]:
        """Return the rows and columns of a pass's blocks, of full width if that is affordable."""
        width = math.prod(self.shape[axis] for axis in column_axes)
        wanted = np.clip(
            _GOOD_HEIGHT * width * self.entry_bytes,
            self._least_block_bytes,
            max(self._least_block_bytes, size_setting("blocks.largest") / 2),
        )
        return self._grid(row_axes, column_axes, wanted / self.entry_bytes)

    def fine_grid(
        self, row_axes: tuple[int, ...], column_axes: tuple[int, ...]
    ) -> tuple[Partition, Partition]:
        """Return the rows and columns of the smallest blocks that are worth reading alone."""
        return self.grid(row_axes, column_axes)

    def holding(self, side: Partition, ids: Indices) -> list[BlockRange]:
        """Return the narrowest ranges of a `fine_grid` side that read alone and hold ``ids``."""
        return list(side.holding(ids))

    @property
    def entry_bytes(self) -> float:
        """The memory that a block takes for each of its entries, zeros included."""
        return max(self.dtype.itemsize, _LEAST_ENTRY_BYTES)

    @property
    def _least_block_bytes(self) -> float:
        """The size under which a block is not worth a task."""
        smallest = size_setting("blocks.smallest")
        share = math.prod(self.shape) * self.entry_bytes / _BLOCKS_IN_MEMORY
        return float(np.clip(share, smallest, _BLOCK_GROWTH * smallest))

    def _grid(
        self, row_axes: tuple[int, ...], column_axes: tuple[int, ...], entries: float
    ) -> tuple[Partition, Partition]:
        """Return the rows and columns of blocks that have about this many entries."""
        columns = Partition(column_axes, tuple((0, self.shape[axis]) for axis in column_axes))
        lengths = [self.shape[axis] for axis in row_axes]
        return Partition.even(row_axes, lengths, entries / columns.widest), columns


def spread_index(
    shape: Sequence[int], axes: Sequence[int], index: Sequence[Indices]
) -> list[Indices]:
    """Return positions on every axis, for k lines that each run over all of ``axes``.

    ``index`` has k positions for each other axis. The result broadcasts to (k, *lengths of
    ``axes``).
    """
    which, *free = np.ix_(np.arange(len(index[0])), *(np.arange(shape[axis]) for axis in axes))
    along = dict(zip(axes, free, strict=True))
    fixed = iter(index)
    return [along[a] if a in along else next(fixed)[which] for a in range(len(shape))]


class _DenseSource(Source):
    """A NumPy array, whose blocks are views where that is possible."""

    @property
    def reader(self) -> Reader:
        return self

    def blocks(self, cells: Iterable[Cell]) -> Iterator[Matrix]:
        for rows, columns in cells:
            yield chunks.unfold(self.array[box(rows, columns)], rows.axes, columns.axes)


class _SparseSource(Source):
    """A sparse array in memory, which is unfolded to CSR once and then read in panels."""

    def __init__(self, array: Any) -> None:
        super().__init__(array)
        self._unfoldings: dict[tuple[int, ...], Sparse] = {}

    @property
    def entry_bytes(self) -> float:
        return _STORED_ENTRY_BYTES * max(self.array.nnz, *self.shape) / math.prod(self.shape)

    @property
    def reader(self) -> Reader:
        return self

    def reader_for(self, shared: TaskRef, cells: Iterable[Cell], entries: int) -> Any:
        rows, columns = next(iter(cells))
        if rows.axes not in self._unfoldings:
            index, values = chunks.stored_entries(self.array)
            unfolding = chunks.unfold_entries(index, values, self.shape, rows.axes, columns.axes)
            self._unfoldings[rows.axes] = unfolding
        return super().reader_for(shared, cells, entries)

    def blocks(self, cells: Iterable[Cell]) -> Iterator[Matrix]:
        return (_panel(self._unfoldings[rows.axes], rows.offset, rows.size) for rows, _ in cells)


def _panel(matrix: Sparse, start: int, height: int) -> Sparse:
    """Return some rows of a CSR array, without the copy that slicing makes."""
    pointers = matrix.indptr[start : start + height + 1]
    stored = slice(pointers[0], pointers[-1])
    parts = matrix.data[stored], matrix.indices[stored], pointers - pointers[0]
    return sp.csr_array(parts, (height, matrix.shape[1]))


class _DaskSource(Source):
    """A Dask array, whose blocks are unions of its chunks."""

    in_memory = False

    @cached_property
    def _edges(self) -> list[tuple[int, ...]]:
        return [(0, *itertools.accumulate(sizes)) for sizes in self.array.chunks]

    @cached_property
    def _distinct_edges(self) -> list[tuple[int, ...]]:
        """The edges of the chunks along each axis, without those of empty chunks."""
        return [tuple(dict.fromkeys(edges)) for edges in self._edges]

    def fine_grid(
        self, row_axes: tuple[int, ...], column_axes: tuple[int, ...]
    ) -> tuple[Partition, Partition]:
        def side(axes: tuple[int, ...]) -> Partition:
            return Partition(axes, tuple(self._distinct_edges[axis] for axis in axes))

        return side(row_axes), side(column_axes)

    @property
    def entry_bytes(self) -> float:
        if not self.is_sparse:
            return super().entry_bytes
        # How full a sparse chunk is shows only once it is read; take it for a modest one.
        modest = size_setting("blocks.smallest") / math.prod(self.array.chunksize)
        return min(_DENSE_ENTRY_BYTES, modest)

    @property
    def _least_block_bytes(self) -> float:
        return size_setting("blocks.smallest")

    def _grid(
        self, row_axes: tuple[int, ...], column_axes: tuple[int, ...], entries: float
    ) -> tuple[Partition, Partition]:
        rows, columns = self.fine_grid(row_axes, column_axes)
        affordable = size_setting("blocks.largest") / self.entry_bytes / rows.widest
        if math.prod(columns.shape) <= affordable:
            columns = columns.joined(math.inf)
        else:
            columns = columns.joined(affordable / 2)
        return rows.joined(entries / columns.widest), columns

    def _window(self, entries: float) -> int:
        """Return how many reads of this size may be under way while one is worked on."""
        affordable = 2 * size_setting("blocks.smallest") // (entries * self.entry_bytes)
        return int(np.clip(affordable, 1, _MOST_AHEAD)) if self.is_remote else 0


class _FileSource(_DaskSource):
    """A Dask array that is just a file, as `dcur.open` gives it."""

    allows_runs = True

    def __init__(self, array: Any, boxes: Boxes) -> None:
        super().__init__(array)
        self._boxes = boxes
        self.is_remote = boxes.stored.is_remote

    @property
    def reader(self) -> Reader:
        entries = max(math.prod(self.array.chunksize), self._least_block_bytes / self.entry_bytes)
        return replace(self._boxes, window=self._window(entries))

    def holding(self, side: Partition, ids: Indices) -> list[BlockRange]:
        pairs = zip(side.axes, side.edges, strict=True)
        edges = (np.union1d(known, self._boxes.edges(axis)).tolist() for axis, known in pairs)
        return list(Partition(side.axes, tuple(map(tuple, edges))).holding(ids))


class _GraphSource(_DaskSource):
    """Any other Dask array, whose chunks are made by their recipes."""

    _reads = 0  # of what the array is derived from, by the readers of the graph being built

    @cached_property
    def _input(self) -> InputGraph:
        inputs = InputGraph(self.array)
        self._count(inputs.read_for_reductions, inputs)
        return inputs

    @cached_property
    def reader(self) -> Recipes:
        window = self._window(math.prod(self.array.chunksize)) or int(self._may_leave_cores_idle)
        return Recipes(self._edges, window, self._input.rule)

    @property
    def _may_leave_cores_idle(self) -> bool:
        """Whether one task on the default threads may get all the chunks, and they are sizeable."""
        share = math.prod(self.shape) * self.entry_bytes / size_setting("blocks.largest")
        is_default = dask.config.get("scheduler", None) is None and local_thread_count() > 1
        return is_default and _SIZEABLE_BLOCK <= share <= 1

    @property
    def is_remote(self) -> bool:  # type: ignore[override]
        return self._input.is_remote

    @property
    def allows_runs(self) -> bool:  # type: ignore[override]
        return self._input.is_self_contained

    def reader_for(self, shared: TaskRef, cells: Iterable[Cell], entries: int) -> Any:
        inputs = self._input
        if inputs.reads_each_once:
            self.entries_read += entries
        if inputs.rule is not None:
            return shared
        numbers = [number for cell in cells for _, number in self.reader.pieces(*cell)]
        nodes: dict[Any, GraphNode] = {number: inputs.recipe(number) for number in numbers}
        if not inputs.reads_each_once:
            self._reads += sum(inputs.is_read(nodes[number]) for number in numbers)
        table = RecipeTable(nodes)
        return Task(None, Recipes.bound, shared, table, *map(TaskRef, table.dependencies))

    def complete(self, graph: Graph) -> Annotations:
        inputs = self._input
        needed = inputs.needed_by(graph)
        graph |= needed
        if not inputs.reads_each_once:
            self._count(self._reads + sum(map(inputs.is_read, needed.values())), inputs)
            self._reads = 0
        return inputs.annotations

    def _count(self, reads: int, inputs: InputGraph) -> None:
        """Count some reading tasks of the input, as their share of a pass."""
        if reads:
            self.entries_read += math.prod(self.shape) * reads // inputs.reads_in_a_pass
