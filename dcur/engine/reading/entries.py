"""Chosen entries of a tensor, for methods that never make a pass. What is read is kept."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from dcur.engine import chunks
from dcur.engine.graphs import GraphBuilder
from dcur.engine.internals import TaskRef
from dcur.engine.reading.source import Reader, Reading, Source, spread_index
from dcur.linalg.matrices import Array, Indices, Matrix
from dcur.settings import size_setting

Axes = tuple[int, ...]
Index = Sequence[Indices]  # paired positions, one array for each axis


@dataclass
class _Room:
    """A budget in bytes.

    Nothing is ever evicted: these methods scan the same chunks again and again, and a scan longer
    than the budget would get no hit from keeping the most recent ones.
    """

    left: float

    def take(self, nbytes: float) -> bool:
        fits = nbytes <= self.left
        self.left -= nbytes if fits else 0
        return fits


class Entries(ABC):
    """Reads points and lines. A *line* runs over some axes, at one position of the others."""

    def __init__(self, source: Source) -> None:
        self.source, self.shape, self.dtype = source, source.shape, source.dtype
        self._lines: dict[tuple[Axes, tuple[int, ...]], Array] = {}
        self._room_for_lines = _Room(size_setting("limits.factor"))
        self.asked = 0  # how many entries were fetched, without the rest of their chunks

    @staticmethod
    def of(source: Source, *, keep: bool = True) -> "Entries":
        """Without ``keep``, no chunk is held for later reads."""
        is_chunked = not source.in_memory and source.function is None
        return _Chunked(source, keep) if is_chunked else _Pointwise(source)

    def at(self, index: Index) -> Array:
        """The entries at paired positions."""
        self.asked += len(index[0])
        return self._fetch((), index)[:, 0] if len(index[0]) else np.zeros(0, self.dtype)

    def lines(self, axes: Axes, index: Index) -> Array:
        """One row for each position of the other axes, running over ``axes`` in C order."""
        keys = [(axes, place) for place in zip(*(along.tolist() for along in index), strict=True)]
        new = [key for key in dict.fromkeys(keys) if key not in self._lines]
        fetched = {}
        if new:
            values = self._fetch(axes, list(np.array([place for _, place in new]).T))
            self.asked += values.size
            fetched = dict(zip(new, values, strict=True))
            if self._room_for_lines.take(values.nbytes):
                self._lines |= fetched
        return np.array([fetched[key] if key in fetched else self._lines[key] for key in keys])

    def is_at_hand(self, index: Index) -> Array:
        """Which of some entries can be had without reading a chunk."""
        return np.ones(len(index[0]), bool)

    def distant_chunks(self) -> tuple[Array, Array]:
        """The first corners and the shapes of the chunks that are not at hand, one in a row."""
        none = np.zeros((0, len(self.shape)), np.intp)
        return none, none

    def stored(self, count: int, rng: np.random.Generator) -> Index | None:
        """Of sparse data: random positions of stored entries that are at hand, if any are."""
        blocks = [(corner, shape, block) for corner, shape, block in self._at_hand() if block.nnz]
        if not blocks:
            return None
        sizes = np.array([block.nnz for _, _, block in blocks])
        shares, index = rng.multinomial(count, sizes / sizes.sum()), []
        for (corner, shape, block), share in zip(blocks, shares, strict=True):
            drawn = rng.integers(block.nnz, size=share)
            rows = np.searchsorted(block.indptr, drawn, "right") - 1
            local = np.array([*np.unravel_index(rows, shape[:-1]), block.indices[drawn]])
            index.append(local + np.array(corner)[:, None])
        return list(np.concatenate(index, axis=1))

    @abstractmethod
    def _at_hand(self) -> Iterator[tuple[Sequence[int], Sequence[int], Matrix]]:
        """The first corner, the shape and the values of each block in memory."""

    @abstractmethod
    def _fetch(self, axes: Axes, index: Index) -> Array: ...


class _Pointwise(Entries):
    """An array in memory, or a function."""

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        self._values = source.array
        if source.is_sparse:
            self._values = chunks.unfold_along(source.array, len(self.shape) - 1)

    def _at_hand(self) -> Iterator[tuple[Sequence[int], Sequence[int], Matrix]]:
        yield [0] * len(self.shape), self.shape, self._values

    def _fetch(self, axes: Axes, index: Index) -> Array:
        if self.source.function is not None:
            return self.source.evaluate(axes, index)
        values = _pick(self._values, self.shape, axes, index)
        self.source.entries_read += values.size
        return values.reshape(len(index[0]), -1)


class _Chunked(Entries):
    """A Dask array. Chunks are kept whole while there is room; after that only picked from.

    A cluster keeps them on its workers, except sparse ones, whose entries are sampled here.
    """

    def __init__(self, source: Source, keep: bool) -> None:
        super().__init__(source)
        last = len(self.shape) - 1
        self._rows, self._columns = source.fine_grid(tuple(range(last)), (last,))
        self._edges = [np.array(edges) for edges in (*self._rows.edges, *self._columns.edges)]
        self._counts = tuple(len(edges) - 1 for edges in self._edges)
        self._kept: dict[int, Matrix] = {}
        self._room = _Room(size_setting("blocks.kept") if keep else 0)

    def is_at_hand(self, index: Index) -> Array:
        cells = self._cells(range(len(self.shape)), index)
        return np.isin(np.ravel_multi_index(cells, self._counts), list(self._kept))

    def distant_chunks(self) -> tuple[Array, Array]:
        return self._boxes(np.delete(np.arange(math.prod(self._counts)), list(self._kept)))

    def _at_hand(self) -> Iterator[tuple[Sequence[int], Sequence[int], Matrix]]:
        corners, shapes = self._boxes(np.array(list(self._kept), np.intp))
        return zip(corners, shapes, self._kept.values(), strict=True)

    def _boxes(self, numbers: Indices) -> tuple[Array, Array]:
        cells = list(zip(self._edges, np.unravel_index(numbers, self._counts), strict=True))
        corners = np.array([edges[at] for edges, at in cells]).T
        return corners, np.array([edges[at + 1] for edges, at in cells]).T - corners

    def _cells(self, axes: Sequence[int], index: Index) -> list[Indices]:
        along = zip(axes, index, strict=True)
        return [np.searchsorted(self._edges[axis], at, "right") - 1 for axis, at in along]

    def _fetch(self, axes: Axes, index: Index) -> Array:
        builder = GraphBuilder(self.source, "reading entries")
        parts, picks, kept = [], [], {}
        for number, where, picking in self._plan(axes, index):
            block = self._kept.get(number)
            if block is not None and not isinstance(block, TaskRef):
                parts.append((where, _pick(block, *picking)))
                continue
            down, across = divmod(number, self._counts[-1])
            spans = self._rows.spans[down], self._columns.spans[across]
            if block is not None:
                ref = builder.task(_pick_from, _Picking(*picking), TaskRef(block.key))
            elif self._room.take(math.prod(picking[0]) * self.source.entry_bytes):
                kept[number] = builder.read(_read, *spans)
                ref = builder.task(_pick_from, _Picking(*picking), kept[number])
            else:
                ref = builder.read(_read_and_pick, *spans, _Picking(*picking))
            picks.append((where, ref))
        if picks:
            refs, blocks = [ref for _, ref in picks], list(kept.values())
            is_sparse = self.source.is_sparse
            results = builder.run(refs + blocks) if is_sparse else builder.run(refs, blocks)
            parts += zip((where for where, _ in picks), results[: len(picks)], strict=True)
            self._kept |= zip(kept, results[len(picks) :], strict=True)
        dtype = np.result_type(*{part.dtype for _, part in parts})
        values = np.empty((len(index[0]), *(self.shape[axis] for axis in axes)), dtype)
        for where, part in parts:
            values[where] = part
        return values.reshape(len(values), -1)

    def _plan(self, axes: Axes, index: Index) -> Iterator[tuple[int, Any, Any]]:
        """For each chunk touched: its number, where its part goes, and what to pick from it."""
        fixed = [axis for axis in range(len(self.shape)) if axis not in axes]
        cells = self._cells(fixed, index)
        owners = np.ravel_multi_index(cells, [self._counts[axis] for axis in fixed])
        order = np.argsort(owners, kind="stable")
        cell = np.zeros(len(self.shape), np.intp)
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
                yield number, (which, *(box[axis] for axis in axes)), (shape, axes, local)


class _Picking:
    """The arguments of `_pick`, in a form that Dask does not search for keys."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments


def _read(reading: Reading, reader: Reader) -> Matrix:
    return reading(reader)


def _pick_from(picking: _Picking, block: Matrix) -> Array:
    return _pick(block, *picking.arguments)


def _read_and_pick(picking: _Picking, reading: Reading, reader: Reader) -> Array:
    return _pick_from(picking, reading(reader))


def _pick(block: Matrix, shape: tuple[int, ...], axes: Axes, index: Index) -> Array:
    """Lines of a tensor of this shape. A sparse one is given unfolded along its last axis."""
    if not sp.issparse(block):
        return np.moveaxis(block.reshape(shape), axes, range(-len(axes), 0))[tuple(index)]
    *others, last = np.broadcast_arrays(*spread_index(shape, axes, index))
    rows = np.ravel_multi_index(others, shape[:-1])
    return np.asarray(block[rows.ravel(), last.ravel()]).reshape(last.shape)
