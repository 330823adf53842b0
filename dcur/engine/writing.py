"""Write an array into a store, from wherever its chunks are computed."""

import os
import uuid
from collections.abc import Sequence
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks, slices_from_chunks
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph

from dcur.engine.chunk_runs import ChunkObserver, Condenser, needs_runs, observe_in_runs
from dcur.engine.chunks import as_numpy, join_grid, stored_entries
from dcur.engine.cluster.visibility import unseen
from dcur.engine.execute import active_client, compute_chunks, execute
from dcur.engine.internals import Task, TaskRef, as_nodes, meta_of
from dcur.engine.lazy import CHUNK_BYTES, is_lazy
from dcur.linalg.matrices import Array

_LEAST_BYTES = 2**20  # smaller chunks cost more in files and requests than in bytes
_STRING_BYTES = 32  # a guess at the size of a string, whose type does not tell it


def stored_chunks(array: Any) -> tuple[int, ...]:
    """Return a regular chunk shape of a useful size, as close to the array's own as can be."""
    itemsize = _STRING_BYTES if array.dtype.kind in "OT" else array.dtype.itemsize
    if not array.size:
        return tuple(max(1, length) for length in array.shape)
    if is_lazy(array) and _LEAST_BYTES <= np.prod(array.chunksize) * itemsize <= 2 * CHUNK_BYTES:
        return tuple(array.chunksize)
    previous = array.chunksize if is_lazy(array) else None
    item = np.dtype(f"V{itemsize}")
    sizes = normalize_chunks("auto", array.shape, CHUNK_BYTES // 4, item, previous)
    return tuple(max(along) for along in sizes)


def write(
    array: Any,
    sizes: tuple[int, ...],
    target: Any,
    label: str,
    observe: ChunkObserver | None = None,
    condense: Condenser = list,
) -> list[Any]:
    """Do ``target[...] = array``, for a picklable target that is stored in chunks of ``sizes``.

    Return what ``observe`` makes of each piece that is written, which costs no second read. Of
    very many pieces, ``condense`` shortens that list on the workers.
    """
    put = partial(_write_chunk, target, observe)
    if not is_lazy(array):
        return [put(array, [0] * array.ndim)]
    # Each stored chunk is written whole, so that no two tasks write to the same file.
    if needs_runs(array):
        return observe_in_runs(array, normalize_chunks(sizes, array.shape), put, condense, label)
    array = array.rechunk(sizes)
    meta = np.zeros((0,) * array.ndim, object)
    name = f"dcur-write-{uuid.uuid4().hex}"
    written = array.map_blocks(_at_corner, put, sizes, name=name, meta=meta)
    return compute_chunks(written, label)


def sparse_entries(
    array: Any, label: str, observe: ChunkObserver | None = None
) -> tuple[Any, Any, list[Any]]:
    """Return a sparse array's positions, (ndim, nnz), its values, and ``observe`` of each chunk.

    Their number has to be known before any is stored. So a lazy array is computed once, and its
    chunks stay on the workers; the positions and the values are then lazy too.
    """
    if not is_lazy(array):
        corner = (0,) * array.ndim
        return _positions(array, corner), _values(array), [observe and observe(array, corner)]
    if active_client() is None:
        keys = list(flatten(array.__dask_keys__()))
        computed = dict(zip(keys, compute_chunks(array, label), strict=True))
        array = da.Array(computed, array.name, array.chunks, array.dtype)
    else:
        array = array.persist()
    counts, observed = zip(*observe_chunks(array, partial(_count, observe), label), strict=True)
    if not any(counts):
        return np.zeros((array.ndim, 0), np.intp), np.zeros(0, array.dtype), list(observed)
    positions = _mapped_in_a_row(array, _positions, ((array.ndim,), counts), np.intp)
    return positions, _mapped_in_a_row(array, _values, (counts,), array.dtype), list(observed)


def observe_chunks(
    array: da.Array, observe: ChunkObserver, label: str, condense: Condenser = list
) -> list[Any]:
    """Return what ``observe`` makes of each chunk. The chunks stay where they are read."""
    if needs_runs(array):
        return observe_in_runs(array, array.chunks, observe, condense, label)
    return compute_chunks(
        _mapped_in_a_row(array, observe, ((1,) * array.npartitions,), object), label
    )


def _mapped_in_a_row(array: da.Array, observe: ChunkObserver, sizes: Any, dtype: Any) -> da.Array:
    """Return a lazy array whose chunks along the last axis are ``observe`` of each in turn."""
    name = f"dcur-observed-{uuid.uuid4().hex}"
    rows = (0,) * (len(sizes) - 1)
    places = zip(flatten(array.__dask_keys__()), slices_from_chunks(array.chunks), strict=True)
    layer: Any = {}
    for number, (key, box) in enumerate(places):
        corner = [part.start for part in box]
        own = (name, *rows, number)
        layer[own] = Task(own, observe, TaskRef(key), corner)
    below: list[Any] = [array]
    graph = HighLevelGraph.from_collections(name, layer, below)
    return da.Array(graph, name, sizes, meta=np.zeros((0,) * len(sizes), dtype))


def _count(observe: ChunkObserver | None, chunk: Any, corner: Any) -> tuple[int, Any]:
    """Return the number of a sparse chunk's entries, and what ``observe`` makes of it."""
    return len(_values(chunk)), observe and observe(chunk, corner)


def _positions(chunk: Any, corner: Any) -> Array:
    """Return the positions of a sparse chunk's entries in the whole array, (ndim, nnz)."""
    return np.array(stored_entries(chunk)[0], np.intp) + np.array(corner)[:, None]


def _values(chunk: Any, corner: Any = None) -> Array:
    return stored_entries(chunk)[1]


def write_netcdf(dataset: Any, path: str, label: str, **options: Any) -> None:
    """Run ``dataset.to_netcdf``, with this engine's progress and its checks on a cluster."""
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        if is_lazy(variable.data):
            variable.data = variable.data.map_blocks(_if_visible, path, meta=meta_of(variable.data))
    pending = dataset.to_netcdf(path, engine="netcdf4", compute=False, **options)
    (pending,) = dask.optimize(pending)
    graph = as_nodes(dict(pending.__dask_graph__()))
    execute(graph, pending.__dask_keys__(), label, watched=list(graph))


def _if_visible(chunk: Any, path: str) -> Any:
    """Return the chunk, or raise if this worker cannot see the file that it is to go into."""
    if not os.path.exists(path):
        raise unseen(f"the file being written, {path}", "Use a path that every machine shares.")
    return chunk


def gather_sparse(array: Any, label: str) -> Any:
    """Return a lazy sparse array computed, as one sparse array."""
    if not is_lazy(array):
        return array
    return join_grid(compute_chunks(array, label), array.numblocks)


def _at_corner(
    chunk: Any, observe: ChunkObserver, sizes: tuple[int, ...], block_id: tuple[int, ...] = ()
) -> Any:
    """Observe one of the chunks of regular ``sizes``, whose number tells where it begins."""
    return observe(chunk, [number * step for number, step in zip(block_id, sizes, strict=True)])


def _write_chunk(
    target: Any, observe: ChunkObserver | None, chunk: Any, corner: Sequence[int]
) -> Any:
    """Write one chunk at its place, and return what ``observe`` makes of it."""
    chunk = as_numpy(chunk)
    seen = observe and observe(chunk, corner)
    along = zip(corner, chunk.shape, strict=True)
    target[tuple(slice(start, start + length) for start, length in along)] = chunk
    return seen
