"""Graphs of tasks that read from one source.

Work is written once, as calls on a builder. `GraphBuilder` turns each call into a Dask task, and
`Builder` carries it out on the spot, so that one task can do the work of many blocks.
"""

import uuid
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial, reduce
from typing import Any

from dcur.engine.checkpoint.task_index import TaskIndex
from dcur.engine.execute import execute
from dcur.engine.grid import BlockRange, BlockRanges
from dcur.engine.internals import DataNode, Graph, Task, TaskRef
from dcur.engine.reading.buffers import Buffers
from dcur.engine.reading.recipes import Cell
from dcur.engine.source import Reader, Reading, Source

FAN_IN = 4  # parts joined by one task: few enough to hold, and enough for a shallow tree


class Builder:
    """A builder that takes each step at once, inside a task that has a reader."""

    def __init__(self, reader: Reader) -> None:
        self._reader: Any = reader

    def task(self, function: Callable[..., Any], *args: Any) -> Any:
        """Take the step ``function(*args)``."""
        return function(*args)

    def read(
        self, function: Callable[..., Any], rows: BlockRange, columns: BlockRange, *args: Any
    ) -> Any:
        """Take the step ``function(*args, reading, reader)``. ``reading(reader)`` is the block."""
        return function(*args, Reading(rows, columns), self._reader)

    def tree(
        self, function: Callable[..., Any], job: Any, parts: Iterable[Any], in_pairs: bool = False
    ) -> Any:
        """Join parts, `FAN_IN` at a time, by ``function(job, *parts)``, and return the root.

        The shape of the tree depends only on the number of parts, and so does the rounding. The
        levels fill and carry like the digits of a counter, so that few parts are held at once.
        With ``in_pairs``, each part of a group is joined to those before it in a step of its own,
        so that a scheduler holds about one part for each level.
        """
        levels: list[list[Any]] = [[]]
        join = partial(self.task, function, job)

        def carry(height: int) -> None:
            # A loop, since a recursive closure is a reference cycle, which would hold the data.
            while True:
                group = levels[height]
                levels[height] = []
                height += 1
                if height == len(levels):
                    levels.append([])
                is_stepwise = in_pairs or len(group) == 1
                levels[height].append(reduce(join, group) if is_stepwise else join(*group))
                if len(levels[height]) < FAN_IN:
                    return

        for part in parts:
            levels[0].append(part)
            del part  # so that it is freed once it has been joined
            if len(levels[0]) == FAN_IN:
                carry(0)
        height = 0
        while any(levels[height + 1 :]) or len(levels[height]) > 1:
            if levels[height]:
                carry(height)
            height += 1
        return levels[height][0]


class GraphBuilder(Builder):
    """A builder that collects the steps as tasks, returns references to them, and runs them."""

    def __init__(self, source: Source, label: str, *, is_resumable: bool = True) -> None:
        self.source = source
        self.label = label
        self.graph: Graph = {}
        self.watched: list[Any] = []
        self._token = uuid.uuid4().hex
        self._task_index = TaskIndex.of(source) if is_resumable else None
        self._reads: dict[Any, int] = {}  # the entries that the source counted for each

    def value(self, value: Any) -> TaskRef:
        """Add an operand, which goes to each worker once and not with every task."""
        ref = self._operand(value)
        if self._task_index:
            self._task_index.note(ref.key, value)
        return ref

    def task(self, function: Callable[..., Any], *args: Any) -> TaskRef:
        key = self._key(function.__name__.strip("_"))
        self.graph[key] = Task(key, function, *args)
        if self._task_index:
            self._task_index.note(key, function, *args)
        return TaskRef(key)

    def read(
        self, function: Callable[..., Any], rows: BlockRange, columns: BlockRange, *args: Any
    ) -> TaskRef:
        entries = rows.size * columns.size
        args = (*args, Reading(rows, columns))
        return self.read_cells(function, args, [(rows, columns)], entries)

    def read_panels(
        self,
        function: Callable[..., Any],
        panels: BlockRanges,
        strips: Sequence[BlockRange],
        *args: Any,
    ) -> TaskRef:
        """Add the step ``function(*args, reader)``, which reads each strip of each panel."""
        cells = ((rows, columns) for rows in panels for columns in strips)
        return self.read_cells(function, args, cells, panels.size * sum(s.size for s in strips))

    def read_cells(
        self, function: Callable[..., Any], args: Sequence[Any], cells: Iterable[Cell], entries: int
    ) -> TaskRef:
        """Add the step ``function(*args, reader)``, for blocks that count as ``entries`` read."""
        buffers, shared_reader = self._shared
        before = self.source.entries_read
        reader = self.source.reader_for(shared_reader, cells, entries)
        key = self._key(function.__name__.strip("_"))
        self.graph[key] = Task(key, _with_buffers, buffers, function, *args, reader)
        self.watched.append(key)
        self._reads[key] = self.source.entries_read - before
        if self._task_index:
            self._task_index.note(key, function, *args)
        return TaskRef(key)

    def run(self, refs: Sequence[TaskRef], held: Sequence[TaskRef] = ()) -> list[Any]:
        """Run the graph, and return the values of ``refs`` and then those of ``held``.

        A cluster keeps the ``held`` values, and gives futures. Under a checkpoint, the steps that
        it holds already are loaded, and the others are saved.
        """
        graph = self.graph
        watched = self.watched
        keys = [ref.key for ref in refs]
        reads = list(self._reads)
        # What stays on the workers is too large for a checkpoint.
        task_index = None if held else self._task_index
        if task_index:
            graph, spared = task_index.resumed(graph, keys, reads)
            self.source.entries_read -= sum(self._reads[key] for key in spared)
            watched = [key for key in watched if key in graph]
        annotations = self.source.complete(graph)
        values = execute(
            graph,
            keys,
            self.label,
            watched=watched,
            local=self.source.in_memory,
            held=[ref.key for ref in held],
            annotations=annotations,
        )
        if task_index:
            task_index.close(keys, reads)
        return values

    @cached_property
    def _shared(self) -> tuple[TaskRef, TaskRef]:
        """The two operands of every reading task: the buffers, and the source's reader."""
        return self._operand(Buffers()), self._operand(self.source.reader)

    def _operand(self, value: Any) -> TaskRef:
        key = self._key("operand")
        self.graph[key] = DataNode(key, value)
        return TaskRef(key)

    def _key(self, kind: str) -> tuple[str, int]:
        return f"dcur-{kind.replace('_', '-')}-{self._token}", len(self.graph)


def _with_buffers(buffers: Buffers, function: Callable[..., Any], *args: Any) -> Any:
    with buffers.in_use():
        return function(*args)
