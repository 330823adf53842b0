"""Write an array into a store, from wherever its chunks are computed."""

import os
import uuid
from typing import Any

import dask
import numpy as np
from dask.array.core import normalize_chunks

from dcur.engine.chunks import join
from dcur.engine.cluster.visibility import unseen
from dcur.engine.execute import compute_chunks, execute
from dcur.engine.lazy import CHUNK_BYTES, is_lazy

_LEAST_BYTES = 2**20


def stored_chunks(array: Any) -> tuple[int, ...]:
    """Regular chunks of a useful size, as close to the array's own as can be."""
    itemsize = 32 if array.dtype.kind in "OT" else array.dtype.itemsize
    if not array.size:
        return tuple(max(1, length) for length in array.shape)
    if is_lazy(array) and _LEAST_BYTES <= np.prod(array.chunksize) * itemsize <= 2 * CHUNK_BYTES:
        return tuple(array.chunksize)
    previous = array.chunksize if is_lazy(array) else None
    item = np.dtype(f"V{itemsize}")
    sizes = normalize_chunks("auto", array.shape, CHUNK_BYTES // 4, item, previous)
    return tuple(max(along) for along in sizes)


def write(array: Any, sizes: tuple[int, ...], target: Any, label: str) -> None:
    """``target[...] = array``, for a picklable target that is stored in chunks of ``sizes``."""
    if not is_lazy(array):
        target[...] = array
        return
    # One task for each stored chunk, so that no two write to the same file.
    array = array.rechunk(sizes)
    meta = np.zeros((0,) * array.ndim, object)
    name = f"dcur-write-{uuid.uuid4().hex}"
    compute_chunks(array.map_blocks(_write_chunk, target, sizes, name=name, meta=meta), label)


def write_netcdf(dataset: Any, path: str, label: str, **options: Any) -> None:
    """``dataset.to_netcdf``, with this engine's progress and its checks on a cluster."""
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        if is_lazy(variable.data):
            variable.data = variable.data.map_blocks(_if_visible, path, meta=variable.data._meta)
    pending = dataset.to_netcdf(path, engine="netcdf4", compute=False, **options)
    (pending,) = dask.optimize(pending)
    graph = dict(pending.__dask_graph__())
    execute(graph, pending.__dask_keys__(), label, watched=list(graph))


def _if_visible(chunk: Any, path: str) -> Any:
    if not os.path.exists(path):
        raise unseen(f"the file being written, {path}", "Use a path that every machine shares.")
    return chunk


def gather_sparse(array: Any, label: str) -> Any:
    """A lazy sparse array, computed."""
    if not is_lazy(array):
        return array
    parts = compute_chunks(array, label)
    for axis in reversed(range(array.ndim)):
        count = array.numblocks[axis]
        parts = [join(parts[at : at + count], axis) for at in range(0, len(parts), count)]
    return parts[0]


def _write_chunk(
    chunk: Any, target: Any, sizes: tuple[int, ...], block_id: tuple[int, ...] = ()
) -> None:
    along = zip(block_id, sizes, chunk.shape, strict=True)
    target[tuple(slice(n * step, n * step + length) for n, step, length in along)] = np.asarray(
        chunk
    )
