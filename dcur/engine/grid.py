"""How the rows or the columns of an unfolding are cut into rectangles of the tensor."""

import bisect
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dcur.linalg.matrices import Indices

Edges = tuple[int, ...]  # where the parts of one axis start, and where the last one ends


@dataclass(frozen=True)
class BlockRange:
    """One rectangle of a side. Its members are numbered in C order, as are those of the side."""

    axes: tuple[int, ...]
    side_shape: tuple[int, ...]
    starts: tuple[int, ...]
    shape: tuple[int, ...]
    offset: int  # how many members the earlier spans hold
    number: int  # how many earlier spans there are

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_whole(self) -> bool:
        return self.shape == self.side_shape

    def ids(self, local: Indices | None = None) -> Indices:
        """The numbers on the whole side of some members, or of all."""
        local = np.arange(self.size) if local is None else local
        if self.shape[1:] == self.side_shape[1:]:
            return local + self.starts[0] * math.prod(self.shape[1:])
        index = np.unravel_index(local, self.shape)
        shifted = [i + start for i, start in zip(index, self.starts, strict=True)]
        return np.ravel_multi_index(shifted, self.side_shape)

    def find(self, ids: Indices) -> tuple[Indices, Indices]:
        """Which of ``ids`` lie in this span, and their numbers within it."""
        index = np.array(np.unravel_index(ids, self.side_shape)).T - self.starts
        (which,) = np.nonzero(((index >= 0) & (index < self.shape)).all(axis=1))
        return which, np.ravel_multi_index(tuple(index[which].T), self.shape)


@dataclass(frozen=True)
class Partition:
    """The rows or the columns of an unfolding: some axes of the tensor, cut at ``edges``."""

    axes: tuple[int, ...]
    edges: tuple[Edges, ...]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(edges[-1] for edges in self.edges)

    @cached_property
    def lengths(self) -> tuple[Indices, ...]:
        """Of the parts of each axis."""
        return tuple(np.diff(edges) for edges in self.edges)

    @property
    def widest(self) -> int:
        """The size of the largest span."""
        return math.prod(int(lengths.max()) for lengths in self.lengths)

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of parts of each axis."""
        return tuple(len(edges) - 1 for edges in self.edges)

    @property
    def spans(self) -> "Spans":
        return Spans(self, range(math.prod(self.counts)))

    def span(self, number: int) -> BlockRange:
        starts: tuple[int, ...] = ()
        shape: tuple[int, ...] = ()
        offset, later, rest = 0, 1, number
        for edges in reversed(self.edges):
            rest, part = divmod(rest, len(edges) - 1)
            start, length = edges[part], edges[part + 1] - edges[part]
            starts, shape = (start, *starts), (length, *shape)
            offset, later = start * later + length * offset, later * edges[-1]
        return BlockRange(self.axes, self.shape, starts, shape, offset, number)

    def owners(self, ids: Indices) -> Indices:
        """The number of the span that holds each of ``ids``."""
        index = np.unravel_index(ids, self.shape)
        cell = [np.searchsorted(e, i, "right") - 1 for e, i in zip(self.edges, index, strict=True)]
        return np.ravel_multi_index(cell, self.counts)

    def holding(self, ids: Indices) -> Iterator[BlockRange]:
        """The spans that hold any of ``ids``."""
        return map(self.span, np.unique(self.owners(ids)).tolist())

    def joined(self, most: float) -> "Partition":
        """Neighbours joined into spans of up to ``most`` members, last axis first."""
        side = self
        for axis in reversed(range(len(self.axes))):
            others = side.widest // int(side.lengths[axis].max())
            joined = _join(side.edges[axis], most / others)
            side = Partition(self.axes, (*side.edges[:axis], joined, *side.edges[axis + 1 :]))
        return side

    @staticmethod
    def even(axes: tuple[int, ...], shape: Sequence[int], most: float) -> "Partition":
        """Equal runs of consecutive members, up to ``most`` in each."""
        edges = []
        for axis, length in enumerate(shape):
            step = max(1, int(min(length, most / math.prod(shape[axis + 1 :]))))
            parts = -(-length // step)
            edges.append(tuple(length * part // parts for part in range(parts + 1)))
        return Partition(axes, tuple(edges))


class Spans(Sequence[BlockRange]):
    """Some spans of a side. Each is made when it is asked for, since there may be millions."""

    def __init__(self, side: Partition, numbers: Sequence[int]) -> None:
        self.side, self.numbers = side, numbers

    @staticmethod
    def of(side: Partition, spans: Sequence[BlockRange]) -> "Spans":
        return spans if isinstance(spans, Spans) else Spans(side, [span.number for span in spans])

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, at: Any) -> Any:
        picked = self.numbers[at]
        return Spans(self.side, picked) if isinstance(at, slice) else self.side.span(picked)

    def __iter__(self) -> Iterator[BlockRange]:
        return map(self.side.span, self.numbers)

    @property
    def size(self) -> int:
        """How many members they hold."""
        if len(self) < 16:
            return sum(span.size for span in self)
        parts = np.unravel_index(np.asarray(self.numbers), self.side.counts)
        lengths = [along[at] for along, at in zip(self.side.lengths, parts, strict=True)]
        return int(np.prod(lengths, axis=0).sum())

    def without(self, spans: Iterable[BlockRange]) -> "Spans":
        gone = {span.number for span in spans}
        return Spans(self.side, [n for n in self.numbers if n not in gone]) if gone else self


def box(rows: BlockRange, columns: BlockRange) -> tuple[slice, ...]:
    """Where a block lies along each axis of the tensor."""
    along = zip(
        rows.axes + columns.axes,
        rows.starts + columns.starts,
        rows.shape + columns.shape,
        strict=True,
    )
    return tuple(slice(start, start + length) for _, start, length in sorted(along))


def _join(edges: Edges, most: float) -> Edges:
    places = np.array(edges)
    if (places[2:] - places[:-2] > most).all():
        return edges
    kept, at = [0], 0
    while at < len(edges) - 1:
        at = max(at + 1, bisect.bisect_right(edges, edges[at] + most) - 1)
        kept.append(edges[at])
    return tuple(kept)
