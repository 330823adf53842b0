"""A matrix's rows in panels, each with a state that stays where it was computed.

This serves a method that goes over the same rows many times and builds something large beside
them. Only small summaries travel; a cluster rebuilds a lost state from the steps that made it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from dcur.engine import chunks
from dcur.engine.execute import active_client
from dcur.engine.graphs import GraphBuilder
from dcur.engine.grid import Partition
from dcur.engine.internals import TaskRef
from dcur.engine.source import Reading, Source
from dcur.linalg.matrices import Array, Indices, Matrix

Step = Callable[[Any], tuple[Any, Any]]  # a state → the next one, and a summary; changes nothing
Merge = Callable[[Sequence[Any]], Any]
_HEIGHT = 2**14  # rows in a panel of an array in memory: enough to outweigh the cost of a task
_JOINED_HEIGHT = 2**10  # chunks of a lazy array are joined up to this height, and never cut


class ResidentRows:
    """The panels of a matrix, each with its present state.

    The matrix is read once. ``begin`` then makes each panel's first state from its rows and their
    ids.
    """

    def __init__(self, array: Any, begin: Callable[[Matrix, Indices], Any], label: str) -> None:
        self.source = Source.of(array)
        self.label = label
        self._begin = begin
        self.on_cluster = not self.source.in_memory and active_client() is not None
        self._states: list[Any] = []

    def advance(self, step: Step, merge: Merge) -> Any:
        """Move every panel on to its next state, and return their merged summaries."""
        builder = GraphBuilder(self.source, self.label)
        if not self._states:
            states = self._read(builder)
        elif self.on_cluster:
            states = [TaskRef(future.key) for future in self._states]
        else:
            states = [builder.value(state) for state in self._states]
        shared = builder.value(step)
        pairs = [builder.task(_advance, shared, state) for state in states]
        builder.watched = [pair.key for pair in pairs]
        summaries = [builder.task(_summary, pair) for pair in pairs]
        merged = builder.tree(_merge, builder.value(merge), summaries)
        summary, *self._states = builder.run([merged], [builder.task(_state, p) for p in pairs])
        return summary

    def _read(self, builder: GraphBuilder) -> list[TaskRef]:
        """Add the tasks that read each panel and make its first state."""
        height, width = self.source.shape
        if self.source.in_memory:
            rows = Partition.even((0,), [height], _HEIGHT)
        else:
            chunk_rows, _ = self.source.fine_grid((0,), (1,))
            rows = chunk_rows.joined(_JOINED_HEIGHT)
        (columns,) = Partition((1,), ((0, width),)).spans
        begin = builder.value(self._begin)
        return [builder.read(_begin, span, columns, begin) for span in rows.spans]


def _begin(begin: Callable[[Matrix, Indices], Any], reading: Reading, *inputs: Any) -> Any:
    return begin(reading(*inputs), reading.rows.offset + np.arange(reading.rows.size))


def _advance(step: Step, state: Any) -> tuple[Any, Any]:
    return step(state)


def _state(pair: tuple[Any, Any]) -> Any:
    return pair[0]


def _summary(pair: tuple[Any, Any]) -> Any:
    return pair[1]


def _merge(merge: Merge, *summaries: Any) -> Any:
    return merge(summaries)


def map_rows(
    array: da.Array, function: Callable[[Matrix], Array], width: int, dtype: DTypeLike
) -> da.Array:
    """Return a lazy array of ``width`` columns, which are a function of whole rows."""
    whole = array.rechunk({1: -1})
    meta = np.zeros((0, 0), dtype)
    return whole.map_blocks(_of_rows, function, chunks=(whole.chunks[0], (width,)), meta=meta)


def _of_rows(chunk: Any, function: Callable[[Matrix], Array]) -> Array:
    return function(chunks.unfold(chunk, [0], [1]))
