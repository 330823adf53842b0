"""Chosen entries of a tensor, for methods that never make a pass. What is read is kept."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dcur.engine import chunks
from dcur.engine.graphs import GraphBuilder
from dcur.engine.internals import TaskRef
from dcur.engine.source import Reader, Reading, Source, spread_index
from dcur.linalg.matrices import Array, Indices, Matrix, is_sparse
from dcur.settings import size_setting

Axes = tuple[int, ...]
Index = Sequence[Indices]  # paired positions, one array for each axis


@dataclass
class _Budget:
    """A budget in bytes.

    Nothing is ever evicted: these methods scan the same chunks again and again, and a scan longer
    than the budget would get no hit from keeping the most recent ones.
    """

    left: float

    def take(self, nbytes: float) -> bool:
        """Spend ``nbytes`` if they are left, and return whether they were."""
        fits = nbytes <= self.left
        self.left -= nbytes if fits else 0
        return fits


class _HeldBlock(NamedTuple):
    """A box of the tensor that is in memory. Sparse values are unfolded along the last axis."""

    corner: Sequence[int]
    shape: Sequence[int]
    values: Any


class _Lines:
    """Some lines of one block: over ``axes``, at the positions ``index`` of the other axes.

    This is neither a tuple nor a dataclass, which Dask would search for the keys of tasks.
    """

    def __init__(self, shape: tuple[int, ...], axes: Axes, index: Index) -> None:
        self.shape = shape
        self.axes = axes
        self.index = index


class _ChunkVisit(NamedTuple):
    """What one chunk adds to a request."""

    number: int  # of the chunk, in C order
    where: tuple[Any, ...]  # the part of the answer that it fills
    lines: _Lines


class Entries(ABC):
    """A reader of points and lines.

    A *line* runs over some axes, at one position of the others. An entry is *at hand* if it can be
    had without reading a chunk.
    """

    def __init__(self, source: Source) -> None:
        self.source = source
        self.shape = source.shape
        self.dtype = source.dtype
        self._lines: dict[tuple[Axes, tuple[int, ...]], Array] = {}
        self._line_budget = _Budget(size_setting("limits.factor"))
        self.asked = 0  # how many entries were fetched, without the rest of their chunks

    @staticmethod
    def of(source: Source, *, keep: bool = True) -> "Entries":
        """Return the reader that suits a source. Without ``keep``, it holds no chunk for later."""
        is_chunked = not source.in_memory and source.function is None
        return _Chunked(source, keep) if is_chunked else _Pointwise(source)

    def at(self, index: Index) -> Array:
        """Return the k entries at k paired positions."""
        self.asked += len(index[0])
        return self._fetch((), index)[:, 0] if len(index[0]) else np.zeros(0, self.dtype)

    def lines(self, axes: Axes, index: Index) -> Array:
        """Return a row for each position of the other axes, running over ``axes`` in C order."""
        keys = [(axes, place) for place in zip(*(along.tolist() for along in index), strict=True)]
        new = [key for key in dict.fromkeys(keys) if key not in self._lines]
        fetched = {}
        if new:
            values = self._fetch(axes, list(np.array([place for _, place in new]).T))
            self.asked += values.size
            fetched = dict(zip(new, values, strict=True))
            if self._line_budget.take(values.nbytes):
                self._lines |= fetched
        return np.array([fetched[key] if key in fetched else self._lines[key] for key in keys])

    def is_at_hand(self, index: Index) -> Array:
        """Return a mask of those of some entries that are at hand."""
        return np.ones(len(index[0]), bool)

    def distant_chunks(self) -> tuple[Array, Array]:
        """Return the first corners and the shapes, (chunks, ndim), of those not at hand."""
        none = np.zeros((0, len(self.shape)), np.intp)
        return none, none

    def stored(self, count: int, rng: np.random.Generator) -> Index | None:
        """Draw ``count`` positions of a sparse tensor's stored entries at hand, if any are."""
        blocks = [block for block in self._at_hand() if block.values.nnz]
        if not blocks:
            return None
        sizes = np.array([block.values.nnz for block in blocks])
        shares = rng.multinomial(count, sizes / sizes.sum())
        index = []
        for (corner, shape, values), share in zip(blocks, shares, strict=True):
            drawn = rng.integers(values.nnz, size=share)
            rows = np.searchsorted(values.indptr, drawn, "right") - 1
            local = np.array([*np.unravel_index(rows, shape[:-1]), values.indices[drawn]])
            index.append(local + np.array(corner)[:, None])
        return list(np.concatenate(index, axis=1))

    @abstractmethod
    def _at_hand(self) -> Iterator[_HeldBlock]:
        """Yield each block that is in memory."""

    @abstractmethod
    def _fetch(self, axes: Axes, index: Index) -> Array:
        """Read lines as `lines` returns them. With no axes, each line is one entry."""


class _Pointwise(Entries):
    """A reader of an array in memory or of a function, either of which gives single entries."""

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self._values = source.array
        if source.is_sparse:
            self._values = chunks.unfold_along(source.array, len(self.shape) - 1)

    def _at_hand(self) -> Iterator[_HeldBlock]:
        yield _HeldBlock([0] * len(self.shape), self.shape, self._values)

    def _fetch(self, axes: Axes, index: Index) -> Array:
        if self.source.function is not None:
            return self.source.evaluate(axes, index)
        values = _pick(_Lines(self.shape, axes, index), self._values)
        self.source.entries_read += values.size
        return values.reshape(len(index[0]), -1)


class _Chunked(Entries):
    """A reader of a Dask array. It keeps whole chunks while there is room, and then only picks.

    A cluster keeps them on its workers, except sparse ones, whose entries are sampled here.
    """

    def __init__(self, source: Source, keep: bool) -> None:
        super().__init__(source)
        last = len(self.shape) - 1
        self._rows, self._columns = source.fine_grid(tuple(range(last)), (last,))
        self._edges = [np.array(edges) for edges in (*self._rows.edges, *self._columns.edges)]
        self._counts = tuple(len(edges) - 1 for edges in self._edges)
        self._kept: dict[int, Any] = {}  # by number: a block, or a future for one on a worker
        self._chunk_budget = _Budget(size_setting("blocks.kept") if keep else 0)

    def is_at_hand(self, index: Index) -> Array:
        cells = self._cells(range(len(self.shape)), index)
        return np.isin(np.ravel_multi_index(cells, self._counts), list(self._kept))

    def distant_chunks(self) -> tuple[Array, Array]:
        return self._boxes(np.delete(np.arange(math.prod(self._counts)), list(self._kept)))

    def _at_hand(self) -> Iterator[_HeldBlock]:
        corners, shapes = self._boxes(np.array(list(self._kept), np.intp))
        return map(_HeldBlock, corners, shapes, self._kept.values())

    def _boxes(self, numbers: Indices) -> tuple[Array, Array]:
        """Return the first corners and the shapes of these chunks, both (chunks, ndim)."""
        cells = list(zip(self._edges, np.unravel_index(numbers, self._counts), strict=True))
        corners = np.array([edges[at] for edges, at in cells]).T
        return corners, np.array([edges[at + 1] for edges, at in cells]).T - corners

    def _cells(self, axes: Sequence[int], index: Index) -> list[Indices]:
        """Return, along each of these axes, the number of the chunk that holds each position."""
        along = zip(axes, index, strict=True)
        return [np.searchsorted(self._edges[axis], at, "right") - 1 for axis, at in along]

    def _fetch(self, axes: Axes, index: Index) -> Array:
        parts = self._parts(self._plan(axes, index))
        dtype = np.result_type(*{part.dtype for _, part in parts})
        values = np.empty((len(index[0]), *(self.shape[axis] for axis in axes)), dtype)
        for where, part in parts:
            values[where] = part
        return values.reshape(len(values), -1)

    def _parts(self, visits: Iterator[_ChunkVisit]) -> list[tuple[Any, Array]]:
        """Return the place and the values of each visit. One graph serves the chunks not here."""
        builder = GraphBuilder(self.source, "reading entries")
        parts = []
        places = []
        refs = []
        newly_kept = {}
        for number, where, lines in visits:
            block = self._kept.get(number)
            if block is not None and not isinstance(block, TaskRef):
                parts.append((where, _pick(lines, block)))
                continue
            down, across = divmod(number, self._counts[-1])
            rows = self._rows.span(down)
            columns = self._columns.span(across)
            if block is not None:
                refs.append(builder.task(_pick, lines, TaskRef(block.key)))
            elif self._chunk_budget.take(math.prod(lines.shape) * self.source.entry_bytes):
                newly_kept[number] = builder.read(_read, rows, columns)
                refs.append(builder.task(_pick, lines, newly_kept[number]))
            else:
                refs.append(builder.read(_read_and_pick, rows, columns, lines))
            places.append(where)
        if refs:
            blocks = list(newly_kept.values())
            if self.source.is_sparse:
                results = builder.run(refs + blocks)
            else:
                results = builder.run(refs, held=blocks)
            parts += zip(places, results[: len(refs)], strict=True)
            self._kept |= zip(newly_kept, results[len(refs) :], strict=True)
        return parts

    def _plan(self, axes: Axes, index: Index) -> Iterator[_ChunkVisit]:
        """Yield a visit to each chunk that the lines pass through."""
        fixed = [axis for axis in range(len(self.shape)) if axis not in axes]
        cells = self._cells(fixed, index)
        owners = np.ravel_multi_index(cells, [self._counts[axis] for axis in fixed])
        order = np.argsort(owners, kind="stable")
        cell = np.zeros(len(self.shape), np.intp)
        # Lines that start in the same chunk go through the same chunks.
        for which in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
            cell[fixed] = [along[which[0]] for along in cells]
            local = [
                at[which] - self._edges[a][cell[a]] for a, at in zip(fixed, index, strict=True)
            ]
            for free in itertools.product(*(range(self._counts[axis]) for axis in axes)):
                cell[list(axes)] = free
                box = [slice(*e[at : at + 2]) for e, at in zip(self._edges, cell, strict=True)]
                shape = tuple(int(side.stop - side.start) for side in box)
                number = int(np.ravel_multi_index(tuple(cell), self._counts))
                where = (which, *(box[axis] for axis in axes))
                yield _ChunkVisit(number, where, _Lines(shape, axes, local))


def _read(reading: Reading, reader: Reader) -> Matrix:
    return reading(reader)


def _read_and_pick(lines: _Lines, reading: Reading, reader: Reader) -> Array:
    return _pick(lines, reading(reader))


def _pick(lines: _Lines, block: Matrix) -> Array:
    """Return k lines of a block, with shape (k, *lengths of their axes).

    The block is a tensor, or its unfolding along the last axis. A sparse one must be unfolded.
    """
    if not is_sparse(block):
        last_axes = range(-len(lines.axes), 0)
        return np.moveaxis(block.reshape(lines.shape), lines.axes, last_axes)[tuple(lines.index)]
    *others, last = np.broadcast_arrays(*spread_index(lines.shape, lines.axes, lines.index))
    rows = np.ravel_multi_index(others, lines.shape[:-1])
    return np.asarray(block[rows.ravel(), last.ravel()]).reshape(last.shape)
