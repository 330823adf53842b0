"""Send a graph to other machines: pace its reads, guard its stores, send operands ahead."""

import io
import pickle
import uuid
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import FunctionType
from typing import Any

import cloudpickle
import dask.config
import zarr
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.tokenize import tokenize
from dask.utils import key_split, parse_bytes

from dcur.engine.cluster.visibility import VisibilityCheck
from dcur.engine.internals import Annotations, DataNode, Graph, GraphNode, Task, TaskRef, queued

# The caller's own data in a graph keeps Dask's warning, since persisting it is the remedy.
_OPERANDS = ("dcur-operand", "dcur-array")
_SMALL_BYTES = 2**16  # an operand that is not worth a message of its own


@contextmanager
def submitted(
    client: Any, graph: Graph, keys: Sequence[Any], annotations: Annotations
) -> Iterator[list[Any]]:
    """Yield futures for ``keys``. Leaving cancels whatever has not run."""
    contents = _GraphContents(graph)
    graph = _with_reads_queued(graph)
    if contents.zarr_arrays:
        graph = _guarded(graph, VisibilityCheck(contents.zarr_arrays))
    limit = parse_bytes(dask.config.get("distributed.admin.large-graph-warning-threshold"))
    held: list[Any] = []
    try:
        if contents.nbytes > limit / 2:
            for key, node in graph.items():
                if not node.dependencies and key_split(key).startswith(_OPERANDS):
                    graph[key] = _sent_ahead(client, node, max(limit // 2, _SMALL_BYTES), held)
        wanted = _submit(client, graph, keys, annotations)
        held += wanted
        yield wanted
    finally:
        for future in held:
            future.release()


def _submit(client: Any, graph: Graph, keys: Sequence[Any], annotations: Annotations) -> list[Any]:
    """Hand a graph to the client, and return futures for ``keys``."""
    # Dask would hash every task of a plain dict, which is slow and fails for some readers.
    # Layers are also what carries annotations.
    alike: dict[str, tuple[Graph, Any]] = {}
    for key, node in graph.items():
        notes = annotations.get(key)
        tasks, _ = alike.setdefault(repr(notes), ({}, notes))
        tasks[key] = node
    layers = {f"dcur-{uuid.uuid4().hex}": MaterializedLayer(*layer) for layer in alike.values()}
    layered = HighLevelGraph(layers, {name: set() for name in layers})
    return client.get(layered, list(keys), sync=False)


class _GraphContents(cloudpickle.Pickler):
    """The size of a graph and its Zarr arrays, however deeply wrapped, found by pickling it."""

    def __init__(self, graph: Graph) -> None:
        self.zarr_arrays: list[Any] = []
        stream = io.BytesIO()
        buffers: list[pickle.PickleBuffer] = []
        super().__init__(stream, protocol=5, buffer_callback=buffers.append)
        self.dump(graph)
        self.nbytes = stream.tell() + sum(memoryview(buffer).nbytes for buffer in buffers)

    def reducer_override(self, obj: Any) -> Any:
        """Note each Zarr array on the way, and skip an object that cannot be pickled."""
        if isinstance(obj, zarr.Array):
            self.zarr_arrays.append(obj)
        if isinstance(obj, type | FunctionType):
            return super().reducer_override(obj)
        try:
            return obj.__reduce_ex__(5)
        except Exception:
            # Dask has its own ways to send some objects, such as open HDF5 datasets.
            return tuple, ()


def _with_reads_queued(graph: Graph) -> Graph:
    """Mark the tasks that need only shared constants, so that they wait for a free thread.

    The scheduler's own guess misses them in data from several files, and hands all out at once.
    """
    uses = Counter(key for node in graph.values() for key in node.dependencies)
    shared = {key for key, node in graph.items() if isinstance(node, DataNode) and uses[key] > 1}
    return {
        key: queued(node) if type(node) is Task and node.dependencies <= shared else node
        for key, node in graph.items()
    }


def _guarded(graph: Graph, visibility: VisibilityCheck) -> Graph:
    """Return the graph with the check before each task, so that a late worker is checked too."""
    name = f"dcur-visibility-{tokenize(visibility.names)}"
    check = Task(None, VisibilityCheck.check, TaskRef(name))
    guarded: Graph = {name: DataNode(name, visibility)}
    for key, node in graph.items():
        # The scheduler looks for subclasses, such as the barrier of a peer-to-peer rechunk.
        if type(node) is Task:
            checked = Task(key, _after, check, node)
            node = queued(checked) if node.data_producer else checked
        guarded[key] = node
    return guarded


def _after(checked: None, value: Any) -> Any:
    """Return the value. As a task, this makes the check run before the task that gives it."""
    return value


def _sent_ahead(client: Any, node: GraphNode, size: int, held: list[Any]) -> GraphNode:
    """Submit an operand in parcels of ``size`` bytes, and return a task that rebuilds it.

    Parcels are tasks, which the scheduler can run again. Scattered data dies with its worker. Their
    futures are appended to ``held``.
    """
    packed = cloudpickle.dumps(node)
    if len(packed) < _SMALL_BYTES:
        return node
    name = f"dcur-parcel-{uuid.uuid4().hex}"
    refs = []
    for start in range(0, len(packed), size):
        key = (name, start)
        held += _submit(client, {key: DataNode(key, packed[start : start + size])}, [key], {})
        refs.append(TaskRef(key))
    return Task(node.key, _unpack, *refs)


def _unpack(*parcels: bytes) -> Any:
    return pickle.loads(b"".join(parcels))({})
