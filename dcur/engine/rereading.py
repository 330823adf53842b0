"""Further reads of a lazy array, for results that need its chunks before and after a reduction.

Dask runs each task once, so it would hold every chunk until the reduction ends. A copy of the
tasks under other names reads the chunks anew. Each copy waits until its chunk can be used, since
a scheduler would otherwise start it whenever a thread is idle.
"""

import itertools
import math
import uuid
from collections import defaultdict
from collections.abc import Iterator, Sequence
from graphlib import TopologicalSorter
from typing import Any

import dask.array as da
import numpy as np
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from dcur.engine.internals import (
    Alias,
    DataNode,
    Graph,
    Task,
    TaskRef,
    as_nodes,
    is_pinned,
    meta_of,
)
from dcur.engine.reading.layers import is_annotated, layers_of
from dcur.settings import size_setting

_ALL = -1  # in place of a chunk's number along an axis


class Rereader:
    """Copies of an array's tasks. A *panel* is all the chunks that share their fibers."""

    def __init__(self, array: da.Array, axis: int, tasks: Graph) -> None:
        self.array = array
        self.axis = axis
        self._tasks = _own_tasks(tasks, list(flatten(array.__dask_keys__())))
        self._constants = {key for key, node in tasks.items() if isinstance(node, DataNode)}

    @staticmethod
    def if_needed(array: da.Array, axis: int) -> "Rereader | None":
        """Return None if a panel is small enough to hold, or if the tasks cannot be copied."""
        fibers = math.prod(side for at, side in enumerate(array.chunksize) if at != axis)
        panel_bytes = fibers * array.shape[axis] * array.dtype.itemsize
        if array.numblocks[axis] == 1 or panel_bytes <= size_setting("blocks.largest"):
            return None
        if array.name not in layers_of(array) or is_annotated(array):
            return None
        tasks = as_nodes(dict(array.dask.cull(set(flatten(array.__dask_keys__())))))
        return None if any(map(is_pinned, tasks.values())) else Rereader(array, axis, tasks)

    def read(
        self, after: Sequence[da.Array], run: slice = slice(None), *, together: Sequence[int] = ()
    ) -> da.Array:
        """Return a ``run`` of the chunks along the axis, read anew.

        A panel is read once the arrays ``after`` are known for its fibers. Their first axes are
        those of the array, and along the axis itself they may have any length. Panels that
        differ only along the axes ``together`` wait for each other, as those must that are used
        with their neighbours.
        """
        array = self.array
        name = f"dcur-reread-{uuid.uuid4().hex}"
        numbers = [range(count) for count in array.numblocks]
        numbers[self.axis] = numbers[self.axis][run]
        layer: Graph = {}
        copies: dict[Any, Any] = {}
        for number in itertools.product(*numbers):
            panel = [
                _ALL if axis in (self.axis, *together) else at for axis, at in enumerate(number)
            ]
            if (gate := (f"gate-{name}", *panel)) not in layer:
                self._add_gate(layer, gate, after)
            source = (array.name, *number)
            self._add_copies(layer, copies, source, gate)
            key: Any = (
                name,
                *(at - along.start for at, along in zip(number, numbers, strict=True)),
            )
            layer[key] = Alias(key, copies.get(source, source))

        graph = HighLevelGraph.merge(array.dask, *(own.dask for own in after))
        # Naming each layer of the array keeps Dask from fusing away what the copies refer to.
        below = {*layers_of(array), *(own.name for own in after)}
        layers = {**graph.layers, name: MaterializedLayer(layer)}
        graph = HighLevelGraph(layers, {**graph.dependencies, name: below})
        sizes = [own[at.start : at.stop] for own, at in zip(array.chunks, numbers, strict=True)]
        return da.Array(graph, name, tuple(sizes), meta=meta_of(array))

    def _add_gate(self, layer: Graph, gate: tuple[Any, ...], after: Sequence[da.Array]) -> None:
        """Add the task that ends when one panel's chunks of ``after`` are known."""
        name, *panel = gate
        signals = []
        for place, own in enumerate(after):
            for number in self._overlapping(own, panel):
                # A signal for each chunk, so that a cluster does not move the chunks together.
                key: Any = (f"signal-{name}", place, *number)
                layer[key] = Task(key, _first, None, TaskRef((own.name, *number)))
                signals.append(TaskRef(key))
        layer[gate] = Task(gate, _first, None, *signals)

    def _overlapping(self, other: da.Array, panel: Sequence[int]) -> Iterator[tuple[int, ...]]:
        """Yield the numbers of the chunks of another array that share fibers with a panel."""
        numbers = [range(count) for count in other.numblocks]
        for axis, (sizes, at) in enumerate(zip(self.array.chunks, panel, strict=True)):
            if at != _ALL:
                start = sum(sizes[:at])
                stops = np.cumsum(other.chunks[axis])
                first, last = np.searchsorted(stops, [start, start + sizes[at] - 1], "right")
                numbers[axis] = numbers[axis][first : last + 1]
        return itertools.product(*numbers)

    def _add_copies(self, layer: Graph, copies: dict[Any, Any], chunk: Any, gate: Any) -> None:
        """Add the tasks that make one chunk and are not among the ``copies`` yet."""
        found = []
        shared = set()
        wanted = [chunk]
        while wanted:
            if (key := wanted.pop()) not in self._tasks:
                shared.add(key)
            elif key not in copies:
                copies[key] = (f"copy-{gate[0]}", len(copies))
                found.append(key)
                wanted += self._tasks[key].dependencies
        awaited = [TaskRef(key) for key in (gate, *(shared - self._constants))]
        for key in found:
            node = self._tasks[key]
            new = copies[key]
            renamed = {old: copies[old] for old in node.dependencies if old in self._tasks}
            if renamed:
                layer[new] = node.substitute(renamed, key=new)
            else:
                layer[new] = Task(new, _first, node, *awaited)


def _own_tasks(tasks: Graph, chunks: Sequence[Any]) -> Graph:
    """Return the tasks to copy: no constants, and nothing that only a shared reduction needs.

    Such a reduction, like the mean in ``data - data.mean()``, takes several reads and serves
    several chunks. To tell that, it is enough to keep two of each for every task.
    """
    steps = {key: node for key, node in tasks.items() if not isinstance(node, DataNode)}
    below = {key: [own for own in node.dependencies if own in steps] for key, node in steps.items()}
    order = list(TopologicalSorter(below).static_order())
    reads: dict[Any, set[Any]] = {}
    for key in order:
        reads[key] = _two_of({read for own in below[key] for read in reads[own]}) or {key}
    served = defaultdict(set, {key: {key} for key in chunks})
    found = {}
    for key in reversed(order):
        is_shared_reduction = len(served[key]) > 1 and len(reads[key]) > 1
        if served[key] and not is_shared_reduction:
            found[key] = steps[key]
            for own in below[key]:
                served[own] = _two_of(served[own] | served[key])
    return found


def _two_of(items: set[Any]) -> set[Any]:
    return set(itertools.islice(items, 2))


def _first(value: Any, *awaited: Any) -> Any:
    return value
