"""Graphs of tasks that read from one source."""

import uuid
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

from dcur.engine.checkpoint.task_index import TaskIndex
from dcur.engine.execute import execute
from dcur.engine.grid import BlockRange, Spans
from dcur.engine.internals import DataNode, Graph, Task, TaskRef
from dcur.engine.reading.buffers import Buffers
from dcur.engine.reading.source import Reader, Reading, Source

FAN_IN = 4


class Builder:
    """The steps of some work. This base takes each at once, inside a task that has a reader."""

    def __init__(self, reader: Reader) -> None:
        self._reader: Any = reader

    def task(self, function: Callable[..., Any], *args: Any) -> Any:
        return function(*args)

    def read(
        self, function: Callable[..., Any], rows: BlockRange, columns: BlockRange, *args: Any
    ) -> Any:
        """``function(*args, reading, reader)``, where ``reading(reader)`` gives the block."""
        return function(*args, Reading(rows, columns), self._reader)

    def tree(self, function: Callable[..., Any], job: Any, parts: Iterable[Any]) -> Any:
        """Join parts, a few at a time, by ``function(job, *parts)``.

        The shape depends only on their number, and few are held at once.
        """
        levels: list[list[Any]] = [[]]

        def rise(height: int) -> None:
            while True:  # not by recursion: that cycle would hold the data
                group, levels[height] = levels[height], []
                if len(levels) == (height := height + 1):
                    levels.append([])
                levels[height].append(self.task(function, job, *group) if group[1:] else group[0])
                if len(levels[height]) < FAN_IN:
                    return

        for part in parts:
            levels[0].append(part)
            del part
            if len(levels[0]) == FAN_IN:
                rise(0)
        height = 0
        while any(levels[height + 1 :]) or len(levels[height]) > 1:
            if levels[height]:
                rise(height)
            height += 1
        return levels[height][0]


class GraphBuilder(Builder):
    """Collects the steps as tasks, then runs them."""

    def __init__(self, source: Source, label: str) -> None:
        self.source, self.label = source, label
        self.graph: Graph = {}
        self.watched: list[Any] = []
        self._token = uuid.uuid4().hex
        self._ledger = TaskIndex.of(source)
        self._reads: dict[Any, int] = {}  # the entries that the source counted for each

    def value(self, value: Any) -> TaskRef:
        """An operand that goes to each worker once, not with every task."""
        ref = self._operand(value)
        if self._ledger:
            self._ledger.note(ref.key, value)
        return ref

    def task(self, function: Callable[..., Any], *args: Any) -> TaskRef:
        key = self._key(function.__name__.strip("_"))
        self.graph[key] = Task(key, function, *args)
        if self._ledger:
            self._ledger.note(key, function, *args)
        return TaskRef(key)

    def read(
        self, function: Callable[..., Any], rows: BlockRange, columns: BlockRange, *args: Any
    ) -> TaskRef:
        cells, entries = [(rows, columns)], rows.size * columns.size
        return self._reading(function, (*args, Reading(rows, columns)), cells, entries)

    def read_panels(
        self, function: Callable[..., Any], panels: Spans, strips: Sequence[BlockRange], *args: Any
    ) -> TaskRef:
        """``function(*args, reader)``, which reads each of the strips of each panel."""
        cells = ((rows, columns) for rows in panels for columns in strips)
        return self._reading(function, args, cells, panels.size * sum(s.size for s in strips))

    def run(self, refs: Sequence[TaskRef], held: Sequence[TaskRef] = ()) -> list[Any]:
        graph, local = self.graph, self.source.in_memory
        keys, staying = ([ref.key for ref in group] for group in (refs, held))
        # What stays on the workers is too large to keep.
        ledger, reads, watched = None if held else self._ledger, list(self._reads), self.watched
        if ledger:
            graph, spared = ledger.resumed(graph, keys, reads)
            self.source.entries_read -= sum(self._reads[key] for key in spared)
            watched = [key for key in watched if key in graph]
        notes = self.source.complete(graph)
        values = execute(
            graph, keys, self.label, watched=watched, local=local, held=staying, annotations=notes
        )
        if ledger:
            ledger.close(keys, reads)
        return values

    @cached_property
    def _shared(self) -> tuple[TaskRef, TaskRef]:
        return self._operand(Buffers()), self._operand(self.source.reader)

    def _operand(self, value: Any) -> TaskRef:
        key = self._key("operand")
        self.graph[key] = DataNode(key, value)
        return TaskRef(key)

    def _reading(
        self, function: Callable[..., Any], args: Sequence[Any], cells: Any, entries: int
    ) -> TaskRef:
        memory, shared = self._shared
        before = self.source.entries_read
        reader = self.source.reader_for(shared, cells, entries)
        key = self._key(function.__name__.strip("_"))
        self.graph[key] = Task(key, _within, memory, function, *args, reader)
        self.watched.append(key)
        self._reads[key] = self.source.entries_read - before
        if self._ledger:
            self._ledger.note(key, function, *args)
        return TaskRef(key)

    def _key(self, kind: str) -> tuple[str, int]:
        return f"dcur-{kind.replace('_', '-')}-{self._token}", len(self.graph)


def _within(memory: Buffers, function: Callable[..., Any], *args: Any) -> Any:
    with memory.in_use():
        return function(*args)
