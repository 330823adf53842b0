"""The graph behind a Dask array that is to be read, perhaps many times and in parts."""

from collections import Counter
from functools import cached_property
from typing import Any

import dask.array as da
from dask.blockwise import Blockwise, optimize_blockwise
from dask.core import flatten

from dcur.engine.execute import active_client, annotated_graph, execute
from dcur.engine.internals import (
    Alias,
    Annotations,
    DataNode,
    Graph,
    GraphNode,
    Task,
    as_nodes,
    is_pinned,
)
from dcur.engine.reading import layers
from dcur.engine.reading.recipes import BlockwiseRule, ChunkNumber
from dcur.settings import count_setting, size_setting

_REDUCTION_SHARE = 4  # reductions may take one part in this many of the memory for a factor


class InputGraph:
    """The tasks of a Dask array, in the form that reading tasks take them.

    The array's reductions, such as the mean in ``data - data.mean()``, are computed at once.
    Otherwise each graph would compute them again, and hold all chunks until it had them.
    A *read* is a task that needs no other task: it is where the data comes from.
    """

    def __init__(self, array: da.Array) -> None:
        self.is_remote = layers.is_remote(array)
        self.read_for_reductions = 0
        self._held: dict[Any, Any] = {}
        self._array = self._with_reductions_known(array)
        self.rule = self._as_one_rule()
        self._graph: Graph = {}
        self.annotations: Annotations = {}
        if self.rule is None:
            self._graph, self.annotations = annotated_graph(self._array)
            if array.npartitions > count_setting("blocks.tasks") and not self.annotations:
                _fuse_unshared(self._graph, list(flatten(self._array.__dask_keys__())))

    def recipe(self, number: ChunkNumber) -> GraphNode:
        """Return the node that gives a chunk: the chunk's own task, if that may run anywhere."""
        key, node = self._resolved((self._array.name, *number))
        is_free = isinstance(node, Task) and not is_pinned(node) and key not in self.annotations
        return node if is_free else Alias(key)

    def is_read(self, node: GraphNode | None) -> bool:
        """Return whether a node is a task that needs only constants."""
        return _is_read(node, self._graph, self._held)

    def needed_by(self, tasks: Graph) -> Graph:
        """Return those of the array's tasks that these others depend on, directly or not."""
        needed: Graph = {}
        keys = [key for task in tasks.values() for key in task.dependencies]
        while keys:
            if (key := keys.pop()) not in needed and key in self._graph:
                needed[key] = self._graph[key]
                keys.extend(needed[key].dependencies)
        return needed

    @cached_property
    def is_self_contained(self) -> bool:
        """Whether each chunk's recipe reads it, and waits for no other chunk."""
        return self.rule is not None or all(
            self.is_read(self.recipe(key[1:])) for key in flatten(self._array.__dask_keys__())
        )

    @cached_property
    def reads_each_once(self) -> bool:
        """Whether to read a chunk costs just that chunk."""
        return self.is_self_contained or not self._read_count

    @property
    def reads_in_a_pass(self) -> int:
        """The number of reads that make all of the array once."""
        return self._array.npartitions if self.reads_each_once else self._read_count

    @cached_property
    def _read_count(self) -> int:
        return sum(map(self.is_read, self._graph.values()))

    def _resolved(self, key: Any) -> tuple[Any, Any]:
        """Return the key and the node that a chain of aliases leads to."""
        node = self._graph.get(key)
        while isinstance(node, Alias) and node.target != key:
            key = node.target
            node = self._graph.get(key)
        return key, node

    def _with_reductions_known(self, array: da.Array) -> da.Array:
        """Compute the array's small reductions, and return it with their values in their place."""
        found = layers.reductions(array, size_setting("limits.factor") // _REDUCTION_SHARE)
        if not found:
            return array
        keys = [key for some in found.values() for key in some]
        graph, annotations = annotated_graph(array, keys)
        reads = [key for key, node in graph.items() if _is_read(node, graph, {})]
        self.read_for_reductions = len(reads)
        label = "the data's own reductions"
        values = execute(graph, [], label, watched=reads, held=keys, annotations=annotations)
        if active_client() is None:
            values = [DataNode(key, value) for key, value in zip(keys, values, strict=True)]
        self._held = dict(zip(keys, values, strict=True))
        known = {name: {key: self._held[key] for key in some} for name, some in found.items()}
        return layers.with_layers(array, known)

    def _as_one_rule(self) -> BlockwiseRule | None:
        """Return the one rule that makes every chunk, if there are many and the graph fuses to one.

        The chunks then need no task each, here or on the scheduler.
        """
        array = self._array
        if array.npartitions <= count_setting("blocks.tasks") or layers.is_annotated(array):
            return None
        if array.name not in layers.layers_of(array):
            return None
        corner = (array.name, *[0] * array.ndim)
        fused = dict(optimize_blockwise(layers.read_directly(array).dask, keys=[corner]).layers)
        rule = fused.pop(array.name)
        others = fused.values()
        if not isinstance(rule, Blockwise) or any(len(layer) != 1 for layer in others):
            return None
        constants = as_nodes({key: value for layer in others for key, value in layer.items()})
        if len(constants) < len(fused) or any(type(c) is not DataNode for c in constants.values()):
            return None
        return BlockwiseRule(array.name, rule, {key: node({}) for key, node in constants.items()})


def _fuse_unshared(graph: Graph, keys: list[Any]) -> None:
    """Make one task of each chunk that shares only constants with others, so that runs can form.

    Dask fuses only chains, and leaves a task that needs a constant as well as a chunk.
    """
    uses = Counter(key for node in graph.values() for key in node.dependencies)
    uses.update(keys)

    def is_movable(key: Any) -> bool:
        return type(graph.get(key)) in (Task, Alias) and not is_pinned(graph[key])

    for key in filter(is_movable, keys):
        nodes = [graph[key]]
        for node in nodes:  # which grows
            nodes += [graph[own] for own in node.dependencies if uses[own] == 1 and is_movable(own)]
        inner = {node.key for node in nodes[1:]}
        outer = {own for node in nodes for own in node.dependencies} - inner
        # Fused with the slicing of a shared chunk, a task would be sent all of that chunk.
        if inner and all(isinstance(graph.get(own), DataNode) for own in outer):
            graph[key] = Task.fuse(*nodes, key=key)
            for own in inner:
                del graph[own]


def _is_read(node: GraphNode | None, graph: Graph, held: dict[Any, Any]) -> bool:
    return isinstance(node, Task) and all(
        key in held or isinstance(graph.get(key), DataNode) for key in node.dependencies
    )
