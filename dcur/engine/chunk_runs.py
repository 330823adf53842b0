"""Call a function on every chunk of a large lazy array, with a bounded number of tasks.

The function is given the *tiles* of a second grid, such as the chunks of a store. A *panel* is a
box of whole tiles. As in a pass, a task reads its chunks itself and works through a run of panels.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from dcur.engine import chunks
from dcur.engine.graphs import FAN_IN, Builder, GraphBuilder
from dcur.engine.grid import BlockRange, Edges, Partition, box
from dcur.engine.lazy import holds_sparse
from dcur.engine.pass_graph import run_length
from dcur.engine.reading.recipes import Cell
from dcur.engine.source import Reader, Reading, Source
from dcur.linalg.matrices import Array, Matrix
from dcur.settings import count_setting, size_setting

ChunkObserver = Callable[[Any, Sequence[int]], Any]  # takes a chunk and its first entry's position
Condenser = Callable[[list[Any]], list[Any]]  # replaces observations by fewer that say the same

_NO_COLUMNS = Partition((), ()).span(0)  # all axes count as rows, so a block is read as one column


def needs_runs(array: da.Array) -> bool:
    """Return whether an array of dense numbers has too many chunks for a task to each."""
    is_readable = array.size > 0 and array.dtype.kind in "biufc" and not holds_sparse(array)
    return is_readable and array.npartitions > count_setting("blocks.tasks")


def observe_in_runs(
    array: da.Array, sizes: Any, observe: ChunkObserver, condense: Condenser, label: str
) -> list[Any]:
    """Return what ``observe`` makes of each chunk of ``array.rechunk(sizes)``, condensed."""
    own = _partition(array.chunks)
    tiles = _partition(sizes)
    panels = _panels(own, tiles, size_setting("blocks.largest") / array.dtype.itemsize)
    job = _Job(own, tiles, panels, observe, condense)
    source = Source.of(array)
    builder = GraphBuilder(source, label, is_resumable=False)
    job_ref = builder.value(job)
    numbers = panels.spans.numbers
    # A few large panels would leave most workers idle, so several tasks then read each.
    n_parts = count_setting("blocks.tasks") // (FAN_IN * len(numbers))

    def in_parts(number: int) -> Any:
        cover = job.cover(number)
        parts = cover.joined(_whole(cover).size / n_parts)
        blocks = [builder.read(_read, part, _NO_COLUMNS) for part in parts.spans]
        return builder.task(_observe_parts, job_ref, number, parts.counts, *blocks)

    def run(some: Sequence[int]) -> Any:
        return builder.read_cells(_observe_run, (job_ref, some), job.cells(some), entries=0)

    if n_parts > 1:
        seen = [in_parts(number) for number in numbers]
    else:
        step = max(run_length(source, len(numbers), 1), 1)
        seen = [run(numbers[at : at + step]) for at in range(0, len(numbers), step)]
    (observations,) = builder.run([builder.tree(_condensed, job_ref, seen)])
    return observations


@dataclass(frozen=True, eq=False)
class _Job:
    """The three grids over the array, and what is done with each tile."""

    own: Partition  # the array's chunks
    tiles: Partition
    panels: Partition
    observe: ChunkObserver
    condense: Condenser

    def cover(self, number: int) -> Partition:
        """Return the array's chunks that meet a panel."""
        return self.own.meeting(self.panels.span(number))

    def cells(self, numbers: Sequence[int]) -> Iterator[Cell]:
        """Yield the block that is read for each of these panels."""
        return ((_whole(self.cover(number)), _NO_COLUMNS) for number in numbers)

    def observed(self, number: int, block: Matrix) -> list[Any]:
        """Observe each tile of a panel, given the block of its `cover`."""
        read = _whole(self.cover(number))
        values = chunks.as_numpy(block).reshape(read.shape)
        seen = []
        for tile in self.tiles.meeting(self.panels.span(number)).spans:
            along = zip(box(tile, _NO_COLUMNS), read.starts, strict=True)
            where = tuple(slice(side.start - first, side.stop - first) for side, first in along)
            seen.append(self.observe(values[where], list(tile.starts)))
        return self.condense(seen)


def _partition(sizes: Sequence[Sequence[int]]) -> Partition:
    """Return the grid of chunks with these lengths along each axis, without the empty ones."""
    edges = tuple((0, *itertools.accumulate(filter(None, along))) for along in sizes)
    return Partition(tuple(range(len(sizes))), edges)


def _whole(part: Partition) -> BlockRange:
    """Return the one box that holds all the spans of a partition."""
    return Partition(part.axes, tuple((edges[0], edges[-1]) for edges in part.edges)).span(0)


def _panels(own: Partition, tiles: Partition, most: float) -> Partition:
    """Return panels that end where both a chunk and a tile do, so that no chunk is read twice.

    Where these would have over ``most`` entries, panels along an axis are instead just as long as
    the longest chunk, rounded up to whole tiles. A chunk then meets at most two along that axis.
    """
    shared: list[Edges] = []
    short: list[Edges] = []
    for axis, edges in enumerate(tiles.edges):
        shared.append(tuple(np.intersect1d(own.edges[axis], edges).tolist()))
        step = math.ceil(own.lengths[axis].max() / tiles.lengths[axis].max())
        short.append((*edges[:-1:step], edges[-1]))
    pairs = zip(shared, short, strict=True)
    gains = np.array([np.diff(long).max() / np.diff(cut).max() for long, cut in pairs])
    for axis in np.argsort(-gains):
        if gains[axis] > 1 and Partition(own.axes, tuple(shared)).widest > most:
            shared[axis] = short[axis]
    return Partition(own.axes, tuple(shared))


def _observe_run(job: _Job, numbers: Sequence[int], reader: Reader) -> list[Any]:
    blocks = reader.blocks(job.cells(numbers))
    seen = (job.observed(number, next(blocks)) for number in numbers)
    return Builder(reader).tree(_condensed, job, seen)


def _read(reading: Reading, reader: Reader) -> Array:
    return chunks.as_numpy(reading(reader)).reshape(reading.rows.shape)


def _observe_parts(job: _Job, number: int, counts: Sequence[int], *parts: Array) -> list[Any]:
    return job.observed(number, chunks.join_grid(parts, counts))


def _condensed(job: _Job, *seen: list[Any]) -> list[Any]:
    return job.condense([observation for some in seen for observation in some])
