"""Which tasks of a graph a checkpoint holds already.

A task is known by a digest of its function and of all that goes into it. So a part can only ever
stand in for the very same step, whatever order the steps come in.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any
from weakref import WeakKeyDictionary

from dcur.engine.checkpoint.encoding import digest
from dcur.engine.checkpoint.folder import Folder
from dcur.engine.internals import Graph, Task, TaskRef

_current: ContextVar["Checkpoint | None"] = ContextVar("dcur_checkpoint", default=None)


class Checkpoint:
    def __init__(self, folder: Folder) -> None:
        self.folder, self.parts = folder, folder.parts()
        self._numbers: WeakKeyDictionary[Any, int] = WeakKeyDictionary()
        self._count = 0

    @contextmanager
    def in_use(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def number(self, source: Any) -> int:
        """A fit may read several arrays. It meets them in the same order in every run."""
        if source not in self._numbers:
            self._numbers[source], self._count = self._count, self._count + 1
        return self._numbers[source]


class TaskIndex:
    """The steps of one graph."""

    def __init__(self, checkpoint: Checkpoint, source: Any) -> None:
        self._checkpoint, self._source = checkpoint, checkpoint.number(source)
        self._names: dict[Any, str] = {}

    @staticmethod
    def of(source: Any) -> "TaskIndex | None":
        """None unless a checkpoint is in use."""
        checkpoint = _current.get()
        return None if checkpoint is None else TaskIndex(checkpoint, source)

    def note(self, key: Any, *step: Any) -> None:
        named = [self._names.get(s.key, s.key) if isinstance(s, TaskRef) else s for s in step]
        self._names[key] = digest([self._source, *named])

    def resumed(self, graph: Graph, keys: Sequence[Any], reads: Sequence[Any]) -> tuple[Graph, set]:
        """What is left to do for ``keys``, and the ``reads`` that are spared.

        The graph keeps the result of each read, and those of the keys.
        """
        folder, done = self._checkpoint.folder, self._checkpoint.parts
        kept, left, wanted, spared = {*keys, *reads}, {}, list(keys), set(reads)
        while wanted:
            if (key := wanted.pop()) in left or key not in graph:
                continue
            node = graph[key]
            if key in kept and self._names[key] in done:
                node = Task(key, folder.recall, self._names[key])
            elif key in kept:
                node = Task(key, folder.keep, self._names[key], node)
                spared.discard(key)
            left[key] = node
            wanted += node.dependencies
        return left, spared

    def close(self, keys: Sequence[Any], reads: Sequence[Any]) -> None:
        """Once the keys are kept, the reads behind them are needed no more."""
        ends = {self._names[key] for key in keys}
        passed = {self._names[key] for key in reads} - ends
        folder = self._checkpoint.folder
        folder.drop(passed & folder.parts())
        self._checkpoint.parts = (self._checkpoint.parts - passed) | ends
