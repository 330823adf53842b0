"""What the layers of a Dask array's graph tell, before any task is made."""

import math
import sys
from collections import defaultdict
from collections.abc import Mapping
from graphlib import TopologicalSorter
from pathlib import Path
from typing import Any

import dask.array as da
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

from dcur.engine.internals import (
    DataNode,
    layer_shape,
    meta_of,
    sliced_objects,
    with_zarr_array,
    zarr_array_behind,
)

_LEAST_SHRINKAGE = 2  # a layer that is smaller than its input by this factor counts as a reduction


def layers_of(array: da.Array) -> Mapping[str, Any]:
    """Return the layers of the array's graph by name. Dask's query planning gives none."""
    return getattr(getattr(array, "dask", None), "layers", {})


def is_annotated(array: da.Array) -> bool:
    """Return whether ``dask.annotate`` has marked any of the array's tasks."""
    return any(layer.annotations for layer in layers_of(array).values())


def with_layers(array: da.Array, replaced: Mapping[str, Mapping[Any, Any]]) -> da.Array:
    """Return the array with some layers replaced by tasks that need no others."""
    if not replaced:
        return array
    layers = {}
    dependencies: dict[str, set[str]] = {}
    wanted = [array.name]
    while wanted:
        if (name := wanted.pop()) in replaced:
            layers[name] = MaterializedLayer(replaced[name])
            dependencies[name] = set()
        elif name not in layers:
            layers[name] = array.dask.layers[name]
            dependencies[name] = array.dask.dependencies[name]
            wanted += dependencies[name]
    graph = HighLevelGraph(layers, dependencies)
    return da.Array(graph, array.name, array.chunks, meta=meta_of(array))


def read_directly(array: da.Array) -> da.Array:
    """Return the array with its Zarr arrays read directly, below xarray's decoding."""
    if (zarr := sys.modules.get("zarr")) is None:
        return array
    from dcur.engine.reading.zarr_direct import DirectArray

    direct = {}
    for key, source in sliced_objects(array):
        if type(source) is zarr.Array:
            direct[key] = DirectArray(source)
        elif type(behind := zarr_array_behind(source)) is zarr.Array:
            direct[key] = with_zarr_array(source, DirectArray(behind))
    return with_layers(array, {key: {key: DataNode(key, new)} for key, new in direct.items()})


def is_remote(array: da.Array) -> bool:
    """Return whether reading waits for a network. A sliced object may say so by ``is_remote``."""
    zarr = sys.modules.get("zarr")
    for _, source in sliced_objects(array):
        behind = zarr_array_behind(source)
        source = source if behind is None else behind
        if zarr and isinstance(source, zarr.Array):
            near = zarr.storage.LocalStore, zarr.storage.MemoryStore, zarr.storage.ZipStore
            if not (isinstance(source.store, near) or local_folders(source)):
                return True
        elif hasattr(type(source), "is_remote") and source.is_remote:
            return True
    return False


def local_folders(source: Any) -> list[Path]:
    """Return the folder of a Zarr array on this machine, in a list that is otherwise empty."""
    zarr = sys.modules.get("zarr")
    if not (zarr and isinstance(source, zarr.Array)):
        return []
    from dcur.engine.reading.zarr_bytes import folder_of

    folder = folder_of(source.store_path)
    return [] if folder is None else [Path(folder)]


def reductions(array: da.Array, room: int) -> dict[str, list[Any]]:
    """Return the needed keys of each layer, like a mean, that gathers many chunks and serves many.

    Together their values take at most ``room`` bytes.
    """
    layers = layers_of(array)
    if array.name not in layers:
        return {}
    below = array.dask.dependencies
    order = parents_first(array)
    shapes = {name: shape for name in order if (shape := layer_shape(layers[name]))}
    sizes = {name: math.prod(sides) for name, (sides, _) in shapes.items()}
    shrunk = _shrunk(order, below, sizes) - {array.name}
    if not shrunk:
        return {}
    keys = defaultdict(list)
    for key in array.dask.cull(set(flatten(array.__dask_keys__()))).get_all_external_keys():
        keys[key[0] if isinstance(key, tuple) else key].append(key)
    # A reduction shrinks the number of chunks as well as the number of entries.
    gathered = shrunk & _shrunk(order, below, {name: len(keys[name]) for name in shapes})
    # Going down from the array, take the first reduction on each path.
    found = {}
    reached = {array.name}
    for name in reversed(order):
        if name not in reached:
            continue
        if name in gathered and 0 < len(keys[name]) <= array.npartitions / _LEAST_SHRINKAGE:
            _, dtype = shapes[name]
            nbytes = sizes[name] * dtype.itemsize
            if nbytes <= room:
                found[name] = sorted(keys[name])
                room -= nbytes
                continue
        reached |= set(below[name])
    return found


def parents_first(array: da.Array) -> list[str]:
    """Return the names of the layers in a fixed order, each after those that it is made from."""
    below = array.dask.dependencies
    return list(
        TopologicalSorter({name: sorted(below[name], key=str) for name in below}).static_order()
    )


def _shrunk(order: list[str], below: Mapping[str, Any], sizes: Mapping[str, float]) -> set[str]:
    """Return the layers that are much smaller than some layer that they are made from."""
    largest: dict[str, float] = {}
    for name in order:
        largest[name] = max([sizes.get(name, 0), *(largest[parent] for parent in below[name])])
    return {name for name, size in sizes.items() if _LEAST_SHRINKAGE * size <= largest[name]}
