"""Which tasks of a graph a checkpoint holds already.

A task is known by a digest of its function and of all that goes into it. So a part can only ever
stand in for the very same step, whatever order the steps come in.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol
from weakref import WeakKeyDictionary

from dcur.engine.checkpoint.encoding import digest
from dcur.engine.internals import Graph, Task, TaskRef

_current: ContextVar["Checkpoint | None"] = ContextVar("dcur_checkpoint", default=None)


class PartFolder(Protocol):
    """Where the finished parts are, each under its digest. It is sent to the workers."""

    def parts(self) -> set[str]:
        """Return the names of the parts that are there."""

    def save(self, name: str, part: Any) -> Any:
        """Save a part, and return it as `load` will, so that every run has the very same arrays."""

    def load(self, name: str) -> Any:
        """Return a saved part."""

    def drop(self, names: Iterable[str]) -> None:
        """Delete some parts."""


class Checkpoint:
    """The finished parts of one fit."""

    def __init__(self, folder: PartFolder) -> None:
        self.folder = folder
        self.parts = folder.parts()
        self._numbers: WeakKeyDictionary[Any, int] = WeakKeyDictionary()
        self._count = 0

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Let the graphs that are built in this context save and load their parts here."""
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def number(self, source: Any) -> int:
        """Return a source's number. A fit may read several, in the same order in every run."""
        if source not in self._numbers:
            self._numbers[source] = self._count
            self._count += 1
        return self._numbers[source]


class TaskIndex:
    """The digest of each task of one graph."""

    def __init__(self, checkpoint: Checkpoint, source: Any) -> None:
        self._checkpoint = checkpoint
        self._source = checkpoint.number(source)
        self._names: dict[Any, str] = {}

    @staticmethod
    def of(source: Any) -> "TaskIndex | None":
        """Return an empty index for a graph that reads this source, if a checkpoint is in use."""
        checkpoint = _current.get()
        return None if checkpoint is None else TaskIndex(checkpoint, source)

    def note(self, key: Any, *step: Any) -> None:
        """Record a task by its function and arguments. Another task counts by its own digest."""
        named = [self._names.get(s.key, s.key) if isinstance(s, TaskRef) else s for s in step]
        self._names[key] = digest([self._source, *named])

    def resumed(self, graph: Graph, keys: Sequence[Any], reads: Sequence[Any]) -> tuple[Graph, set]:
        """Return the graph that is left to run for ``keys``, and the ``reads`` that it spares.

        It loads the results of those reads and keys that are finished, and saves those of the
        others.
        """
        folder = self._checkpoint.folder
        saved = {*keys, *reads}
        spared = set(reads)
        left = {}
        wanted = list(keys)
        while wanted:
            if (key := wanted.pop()) in left or key not in graph:
                continue
            node = graph[key]
            if key in saved and self._names[key] in self._checkpoint.parts:
                node = Task(key, folder.load, self._names[key])
            elif key in saved:
                node = Task(key, folder.save, self._names[key], node)
                spared.discard(key)
            left[key] = node
            wanted += node.dependencies
        return left, spared

    def close(self, keys: Sequence[Any], reads: Sequence[Any]) -> None:
        """Delete the results of the reads, which are not needed once the keys are saved."""
        ends = {self._names[key] for key in keys}
        passed = {self._names[key] for key in reads} - ends
        folder = self._checkpoint.folder
        folder.drop(passed & folder.parts())
        self._checkpoint.parts = (self._checkpoint.parts - passed) | ends
