"""The task graph of a pass."""

import uuid
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

from dcur.engine.audit import Audit
from dcur.engine.block import Block, Loader
from dcur.engine.execute import execute
from dcur.engine.grid import Side, Span
from dcur.engine.internals import DataNode, Graph, List, Task, TaskRef
from dcur.engine.passes import Election, Pass, PreparedPass
from dcur.engine.source import Reading, Source

_FAN_IN = 4
_STRIP = 2048
Audited = tuple[Any, Audit]


class GraphBuilder:
    """Collects tasks that read from one source, then runs them."""

    def __init__(self, source: Source, label: str) -> None:
        self.source, self.label = source, label
        self.graph: Graph = {}
        self.watched: list[Any] = []
        self._token = uuid.uuid4().hex

    def value(self, value: Any) -> TaskRef:
        """An operand that goes to each worker once, not with every task."""
        key = self._key("operand")
        self.graph[key] = DataNode(key, value)
        return TaskRef(key)

    def task(self, function: Callable[..., Any], *args: Any) -> TaskRef:
        key = self._key(function.__name__.strip("_"))
        self.graph[key] = Task(key, function, *args)
        return TaskRef(key)

    def read(self, function: Callable[..., Any], rows: Span, columns: Span, *args: Any) -> TaskRef:
        """A task that calls ``function(*args, reading, *the reading's inputs)``."""
        reading = self.source.read(rows, columns)
        ref = self.task(function, *args, reading, *map(TaskRef, reading.dependencies))
        self.watched.append(ref.key)
        return ref

    def read_all(
        self, function: Callable[..., Any], rows: Span, strips: Sequence[Span], *args: Any
    ) -> TaskRef:
        """A task that calls ``function(*args, readings, *a list of inputs for each reading)``."""
        readings = [self.source.read(rows, strip) for strip in strips]
        inputs = [List(*map(TaskRef, reading.dependencies)) for reading in readings]
        ref = self.task(function, *args, readings, *inputs)
        self.watched.append(ref.key)
        return ref

    def tree(self, function: Callable[..., Any], job: TaskRef, refs: list[TaskRef]) -> TaskRef:
        while len(refs) > 1:
            groups = [refs[start : start + _FAN_IN] for start in range(0, len(refs), _FAN_IN)]
            refs = [self.task(function, job, *g) if len(g) > 1 else g[0] for g in groups]
        return refs[0]

    def run(self, refs: Sequence[TaskRef], held: Sequence[TaskRef] = ()) -> list[Any]:
        graph, shared = self.graph, self.source.graph
        needed = [key for task in graph.values() for key in task.dependencies]
        while needed:
            key = needed.pop()
            if key not in graph and key in shared:
                graph[key] = shared[key]
                needed.extend(shared[key].dependencies)
        keys, staying = ([ref.key for ref in group] for group in (refs, held))
        local = self.source.in_memory
        return execute(graph, keys, self.label, watched=self.watched, local=local, held=staying)

    def _key(self, kind: str) -> tuple[str, int]:
        return f"dcur-{kind.replace('_', '-')}-{self._token}", len(self.graph)


def run_pass(
    source: Source,
    grid: tuple[Side, Side],
    job: Pass,
    loader: Loader,
    groups: Sequence[Sequence[Span]],
) -> list[Audited]:
    """One merged summary for each group of panels."""
    rows, columns = grid
    builder = GraphBuilder(source, job.label)
    shared, load = builder.value(job), builder.value(loader)
    _, fine_columns = source.fine_grid(rows.axes, columns.axes)
    # Wide chunks that share a task are used as they are, which saves copying them together.
    strips = columns if job.needs_whole_rows or source.is_sparse else fine_columns.joined(_STRIP)

    def panel(span: Span) -> TaskRef:
        if len(columns.spans) == 1:
            return builder.read_all(_whole_panel, span, strips.spans, shared, load)
        prepared = None
        if isinstance(job, PreparedPass):
            seen = columns.spans if job.looks_at is None else fine_columns.holding(job.looks_at)
            looks = [builder.read(_look, span, part, shared, load) for part in seen]
            prepared = builder.task(_prepare, shared, builder.tree(_combine, shared, looks), span)
        parts = [builder.read(_block, span, c, shared, load, prepared) for c in columns.spans]
        return builder.task(_close, shared, builder.tree(_join, shared, parts), span, prepared)

    def summary(spans: Sequence[Span]) -> TaskRef:
        panels = [panel(span) for span in spans]
        if not isinstance(job, Election):
            return builder.tree(merged, shared, panels)
        decided = None
        for _ in range(job.rounds):
            votes = [builder.task(_vote, shared, summary, decided) for summary in panels]
            decided = builder.task(_decide, shared, builder.tree(merged, shared, votes), decided)
        assert decided is not None
        return decided

    return builder.run([summary(spans) for spans in groups])


def _load(load: Loader, reading: Reading, inputs: Sequence[Any]) -> Block:
    return load(reading(*inputs), reading.rows, reading.columns)


def _whole_panel(job: Pass, load: Loader, readings: list[Reading], *inputs: list[Any]) -> Audited:
    rows, prepared = readings[0].rows, None
    blocks: Iterable[Block] = map(partial(_load, load), readings, inputs)
    if isinstance(job, PreparedPass):
        blocks = list(blocks)
        looks = [job.look(block) for block in blocks]
        prepared = job.prepare(job.combine(looks) if len(looks) > 1 else looks[0], rows)
    parts = [(job.block(block, prepared), Audit.of(block)) for block in blocks]
    return _close(job, _join(job, *parts) if len(parts) > 1 else parts[0], rows, prepared)


def _look(job: PreparedPass, load: Loader, reading: Reading, *inputs: Any) -> Any:
    return job.look(_load(load, reading, inputs))


def _combine(job: PreparedPass, *looks: Any) -> Any:
    return job.combine(looks)


def _prepare(job: PreparedPass, look: Any, rows: Span) -> Any:
    return job.prepare(look, rows)


def _block(job: Pass, load: Loader, prepared: Any, reading: Reading, *inputs: Any) -> Audited:
    block = _load(load, reading, inputs)
    return job.block(block, prepared), Audit.of(block)


def _join(job: Pass, *parts: Audited) -> Audited:
    values, audits = zip(*parts, strict=True)
    return job.join(values), Audit.merge(audits)


def _close(job: Pass, part: Audited, rows: Span, prepared: Any) -> Audited:
    return job.close(part[0], rows, prepared), part[1].closed(rows)


def merged(job: Pass, *summaries: Audited) -> Audited:
    values, audits = zip(*summaries, strict=True)
    return job.merge(values), Audit.merge(audits)


def _vote(job: Election, summary: Audited, decided: Audited | None) -> Audited:
    return job.vote(summary[0], decided and decided[0]), summary[1]


def _decide(job: Election, winner: Audited, decided: Audited | None) -> Audited:
    return job.decide(winner[0], decided and decided[0]), winner[1]
