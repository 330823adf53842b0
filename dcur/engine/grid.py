"""How the rows or the columns of an unfolding are cut into boxes of the tensor.

A *side* is the rows or the columns. It runs over some axes of the tensor in C order, and its
*members* are numbered in that order by their *ids*. A `Partition` cuts each of those axes into
parts, and one part of each makes a `BlockRange`, or *span*. A block is a span of each side.
"""

import bisect
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dcur.linalg.matrices import Indices

Edges = tuple[int, ...]  # where the parts of one axis start, and where the last one ends
_FEW_RANGES = 16  # fewer are quicker to go through one by one than with NumPy


@dataclass(frozen=True)
class BlockRange:
    """One box of a side. Within it, its members have *local* numbers, also in C order."""

    axes: tuple[int, ...]  # of the tensor
    side_shape: tuple[int, ...]  # the tensor's lengths along those axes
    starts: tuple[int, ...]
    shape: tuple[int, ...]
    offset: int  # how many members the earlier ranges hold
    number: int  # how many earlier ranges there are

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_whole(self) -> bool:
        return self.shape == self.side_shape

    def ids(self, local: Indices | None = None) -> Indices:
        """Return the ids of the members with these local numbers, or of all members."""
        local = np.arange(self.size) if local is None else local
        if self.shape[1:] == self.side_shape[1:]:
            return local + self.starts[0] * math.prod(self.shape[1:])
        index = np.unravel_index(local, self.shape)
        shifted = [i + start for i, start in zip(index, self.starts, strict=True)]
        return np.ravel_multi_index(shifted, self.side_shape)

    def find(self, ids: Indices) -> tuple[Indices, Indices]:
        """Return the positions in ``ids`` of those in this range, and their local numbers."""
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
        """The lengths of the parts of each axis."""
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
    def spans(self) -> "BlockRanges":
        """All block ranges, in C order."""
        return BlockRanges(self, range(math.prod(self.counts)))

    def span(self, number: int) -> BlockRange:
        """Return the block range with this number."""
        starts: tuple[int, ...] = ()
        shape: tuple[int, ...] = ()
        offset = 0
        stride = 1  # the members of the side for each position along this axis
        rest = number
        for edges in reversed(self.edges):
            rest, part = divmod(rest, len(edges) - 1)
            start = edges[part]
            length = edges[part + 1] - start
            starts = (start, *starts)
            shape = (length, *shape)
            offset = start * stride + length * offset
            stride *= edges[-1]
        return BlockRange(self.axes, self.shape, starts, shape, offset, number)

    def owners(self, ids: Indices) -> Indices:
        """Return the number of the block range that holds each of ``ids``."""
        index = np.unravel_index(ids, self.shape)
        cell = [np.searchsorted(e, i, "right") - 1 for e, i in zip(self.edges, index, strict=True)]
        return np.ravel_multi_index(cell, self.counts)

    def holding(self, ids: Indices) -> Iterator[BlockRange]:
        """Yield the block ranges that hold any of ``ids``, in order."""
        return map(self.span, np.unique(self.owners(ids)).tolist())

    def meeting(self, span: BlockRange) -> "Partition":
        """Return the parts that overlap a box. Of their spans, only starts and shapes hold."""
        kept = []
        for edges, start, length in zip(self.edges, span.starts, span.shape, strict=True):
            first = bisect.bisect_right(edges, start) - 1
            last = bisect.bisect_left(edges, start + length)
            kept.append(edges[first : last + 1])
        return Partition(self.axes, tuple(kept))

    def joined(self, most: float) -> "Partition":
        """Return the partition with neighbours joined up to ``most`` members, last axis first."""
        side = self
        for axis in reversed(range(len(self.axes))):
            others = side.widest // int(side.lengths[axis].max())
            joined = _join(side.edges[axis], most / others)
            side = Partition(self.axes, (*side.edges[:axis], joined, *side.edges[axis + 1 :]))
        return side

    @staticmethod
    def even(axes: tuple[int, ...], shape: Sequence[int], most: float) -> "Partition":
        """Return a partition into equal runs of consecutive members, up to ``most`` in each."""
        edges = []
        for axis, length in enumerate(shape):
            step = max(1, int(min(length, most / math.prod(shape[axis + 1 :]))))
            parts = -(-length // step)
            edges.append(tuple(length * part // parts for part in range(parts + 1)))
        return Partition(axes, tuple(edges))


class BlockRanges(Sequence[BlockRange]):
    """Some block ranges of a side. Each is made when it is asked for, as there may be millions."""

    def __init__(self, side: Partition, numbers: Sequence[int]) -> None:
        self.side = side
        self.numbers = numbers

    @staticmethod
    def of(side: Partition, spans: Sequence[BlockRange]) -> "BlockRanges":
        """Return any sequence of this side's block ranges in this form."""
        return (
            spans
            if isinstance(spans, BlockRanges)
            else BlockRanges(side, [span.number for span in spans])
        )

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, at: Any) -> Any:
        picked = self.numbers[at]
        return BlockRanges(self.side, picked) if isinstance(at, slice) else self.side.span(picked)

    def __iter__(self) -> Iterator[BlockRange]:
        return map(self.side.span, self.numbers)

    @property
    def size(self) -> int:
        """The number of members in all of the ranges."""
        if len(self) < _FEW_RANGES:
            return sum(span.size for span in self)
        parts = np.unravel_index(np.asarray(self.numbers), self.side.counts)
        lengths = [along[at] for along, at in zip(self.side.lengths, parts, strict=True)]
        return int(np.prod(lengths, axis=0).sum())

    def without(self, spans: Iterable[BlockRange]) -> "BlockRanges":
        """Return the ranges other than these."""
        gone = {span.number for span in spans}
        return BlockRanges(self.side, [n for n in self.numbers if n not in gone]) if gone else self


def box(rows: BlockRange, columns: BlockRange) -> tuple[slice, ...]:
    """Return where a block lies along each axis of the tensor."""
    along = zip(
        rows.axes + columns.axes,
        rows.starts + columns.starts,
        rows.shape + columns.shape,
        strict=True,
    )
    return tuple(slice(start, start + length) for _, start, length in sorted(along))


def _join(edges: Edges, most: float) -> Edges:
    """Return the edges that are left when neighbouring parts are joined up to length ``most``."""
    places = np.array(edges)
    if (places[2:] - places[:-2] > most).all():
        return edges
    kept = [edges[0]]
    at = 0
    while at < len(edges) - 1:
        at = max(at + 1, bisect.bisect_right(edges, edges[at] + most) - 1)
        kept.append(edges[at])
    return tuple(kept)
