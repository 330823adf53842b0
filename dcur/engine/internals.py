"""Every private name of Dask, distributed, Zarr or xarray that the engine relies on.

Each has a test of its name in tests/engine/test_internals.py. The module also bridges the names
that differ between the oldest and the newest versions that dcur supports.
"""

import copy
import sys
from collections.abc import Coroutine, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import dask.array as da
import numpy as np

# dask.task_spec has the same classes, but Dask 2025.1 lacks it.
from dask._task_spec import Alias, DataNode, GraphNode, List, Task, TaskRef, convert_legacy_graph

__all__ = ["Alias", "DataNode", "GraphNode", "List", "Task", "TaskRef"]

Graph = dict[Any, GraphNode]
Annotations = Mapping[Any, Mapping[str, Any]]  # by key, as from dask.annotate
Result = TypeVar("Result")


def as_nodes(tasks: Mapping[Any, Any]) -> Graph:
    """Return tasks in any of Dask's spellings as nodes, without those a cluster already holds."""
    own = {key: task for key, task in tasks.items() if not isinstance(task, TaskRef)}
    return convert_legacy_graph(own, set(tasks))


def queued(task: Task) -> Task:
    """Return the task, marked so that the scheduler holds it back until a thread is free."""
    return Task(task.key, task.func, *task.args, _data_producer=True, **task.kwargs)


def is_pinned(task: GraphNode) -> bool:
    """Return whether a task ends a peer-to-peer rechunk, and must run where it is placed."""
    return any("barrier" in str(key) for key in task.dependencies)


def sliced_object(array: Any) -> tuple[Any, tuple[int, ...]] | None:
    """Return what ``from_array`` slices to make an array, and its axes in the array's order.

    Only rechunking and transposing are seen through. After any other step the answer is None.
    """
    layers = getattr(getattr(array, "dask", None), "layers", None)
    if not isinstance(array, da.Array) or layers is None:
        return None
    name = array.name
    axes = tuple(range(array.ndim))
    while name in layers and len(parents := array.dask.dependencies[name]) == 1:
        (parent,) = parents
        task = getattr(layers[name], "task", None)
        if parent == f"original-{name}":
            return layers[parent].get(parent), axes
        if task is not None and task.func is np.transpose and task.kwargs.get("axes"):
            axes = tuple(task.kwargs["axes"][axis] for axis in axes)
        elif task is not None or not name.startswith(("rechunk-merge-", "rechunk-p2p-")):
            return None
        name = parent
    return None


def sliced_objects(array: Any) -> Iterator[tuple[str, Any]]:
    """Yield whatever ``from_array`` slices anywhere in the graph, each after its key."""
    for name, layer in getattr(getattr(array, "dask", None), "layers", {}).items():
        if str(name).startswith("original-") and name in layer:
            yield name, layer[name]


def layer_shape(layer: Any) -> tuple[tuple[int, ...], np.dtype[Any]] | None:
    """Return the shape and type of the array that a layer of a graph makes, if it makes one."""
    metadata = layer.collection_annotations or {}
    return (metadata["shape"], metadata["dtype"]) if "shape" in metadata else None


def blockwise_tasks(layer: Any, numbers: Iterable[tuple[int, ...]]) -> Mapping[Any, GraphNode]:
    """Return the tasks for some chunks of a Blockwise layer, without making the others."""
    return dict(layer._cull(set(numbers)))


def blockwise_step(layer: Any) -> tuple[Any, ...]:
    """Return the task of a Blockwise layer, its arguments with their axes, and its own axes."""
    arguments = tuple(
        (layer.io_deps.get(given, given) if isinstance(given, str) else given, axes)
        for given, axes in layer.indices
    )
    return layer.task, arguments, layer.output_indices, layer.new_axes


def meta_of(array: Any) -> Any:
    """Return an empty chunk of a Dask array. Any other array is returned as it is."""
    return getattr(array, "_meta", array)


def plans_queries() -> bool:
    """Return whether Dask's experimental query planning for arrays is on."""
    return bool((getattr(da, "array_expr_enabled", None) or da._array_expr_enabled)())


def held_values(variable: Any) -> Any:
    """Return what an xarray Variable wraps, without loading it."""
    return variable._data


def is_in_memory(variable: Any) -> bool:
    """Return whether an xarray Variable's values are a NumPy array already."""
    return variable._in_memory


# xarray's lazy wrappers. Each only indexes its ``array``, or maps the values that it gives.
_XARRAY_WRAPPERS = {
    "ImplicitToExplicitIndexingAdapter",
    "CopyOnWriteArray",
    "LazilyIndexedArray",
    "_ElementwiseFunctionArray",
    "NativeEndiannessArray",
}


def _xarray_kind(value: Any) -> str | None:
    """Return the name of the value's class, if that is one of xarray's."""
    kind = type(value)
    return kind.__name__ if kind.__module__.startswith("xarray.") else None


def zarr_array_behind(source: Any) -> Any | None:
    """Return the Zarr array under the wrappers that xarray gives to Dask, if there is one."""
    while _xarray_kind(source) in _XARRAY_WRAPPERS:
        source = source.array
    return getattr(source, "_array", None) if _xarray_kind(source) == "ZarrArrayWrapper" else None


def with_zarr_array(source: Any, array: Any) -> Any:
    """Return a copy of the wrappers that `zarr_array_behind` sees through, over another array."""
    source = copy.copy(source)
    if _xarray_kind(source) in _XARRAY_WRAPPERS:
        source.array = with_zarr_array(source.array, array)
    else:
        source._array = array
    return source


def in_worker_task() -> bool:
    """Return whether this thread is running a task of a distributed worker."""
    worker = sys.modules.get("distributed.worker")
    return bool(worker and getattr(worker.thread_state, "key", None))


def on_zarr_loop(call: Coroutine[Any, Any, Result]) -> Result:
    """Run a store's coroutine on Zarr's event loop, to which remote stores bind their sessions."""
    from zarr.core.sync import sync

    return sync(call)


def remote_listing(array: Any) -> list[dict[str, Any]]:
    """Return fsspec's record of each file of a Zarr array in an fsspec store."""
    filesystem = array.store.fs
    filesystem.invalidate_cache()
    folder = f"{array.store.path}/{array.path}".rstrip("/")
    return list(on_zarr_loop(filesystem._find(folder, detail=True)).values())
