"""Bring an array to this process piece by piece, for a file that only one process can write."""

import itertools
import math
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.array.core import slices_from_chunks
from dask.core import flatten

from dcur.engine import chunks, lazy
from dcur.engine.execute import compute_chunks, execute
from dcur.engine.internals import as_nodes

_BATCH_BYTES = 2**27
_PANEL_BYTES = 2**25


def as_dense(array: Any) -> Any:
    """A sparse array as a lazy dense one. Any other is returned as it is."""
    if not lazy.holds_sparse(array):
        return array
    meta = np.zeros((0,) * array.ndim, array.dtype)
    return lazy.as_lazy(array).rechunk("auto").map_blocks(_dense_chunk, meta=meta)


def _dense_chunk(chunk: Any) -> Any:
    return chunk.todense()


def in_memory(arrays: Sequence[Any], label: str, *, local: bool = False) -> list[Any]:
    """The lazy ones among these dense arrays computed together, so that they share their reads."""
    wanted = [array for array in arrays if lazy.is_lazy(array)]
    graph: dict[Any, Any] = {}
    keys = [list(flatten(array.__dask_keys__())) for array in wanted]
    for array in dask.optimize(*wanted):
        graph.update(as_nodes(dict(array.__dask_graph__())))
    every = list(itertools.chain(*keys))
    parts, found = iter(execute(graph, every, label, watched=every, local=local)), []
    for array in arrays:
        found.append(np.empty(array.shape, array.dtype) if lazy.is_lazy(array) else array)
        for place in slices_from_chunks(array.chunks) if lazy.is_lazy(array) else ():
            found[-1][place] = next(parts)
    return found


def chunks_in_turn(array: Any, label: str) -> Iterator[tuple[tuple[slice, ...], Any]]:
    """Each chunk with its place, in C order. A few are computed at a time."""
    array = lazy.as_lazy(array)
    places = iter(slices_from_chunks(array.chunks))
    for batch in _batches(array):
        for chunk in compute_chunks(array.blocks[batch], label):
            yield next(places), chunk if chunks.is_sparse(chunk) else chunks.as_numpy(chunk)


def _batches(array: da.Array) -> Iterator[tuple[slice, ...]]:
    """Boxes of chunks, each of which is a run in C order."""
    room = _BATCH_BYTES // (math.prod(array.chunksize) * array.dtype.itemsize)
    runs: list[list[slice]] = []
    for count in reversed(array.numblocks):
        step = max(1, room)
        runs.insert(0, [slice(start, start + step) for start in range(0, count, step)])
        room //= count
    return itertools.product(*runs)


def rows_in_turn(array: Any, label: str, scratch: Path) -> Iterator[Any]:
    """The unfolding along the last axis, from the top, in panels of whole rows: NumPy or CSR.

    Every chunk is computed once. Where rows can be finished only from more chunks than fit in
    memory, these wait in a file in the folder ``scratch``.
    """
    pieces = chunks_in_turn(array, label)
    for rows, band in itertools.groupby(pieces, key=lambda piece: piece[0][0]):
        shape = (rows.stop - rows.start, *array.shape[1:])
        if lazy.holds_sparse(array):
            yield _sparse_rows(band, shape)
            continue
        with tempfile.TemporaryFile(dir=scratch) as file:
            nbytes = math.prod(shape) * array.dtype.itemsize
            values: Any
            if nbytes <= 2 * _BATCH_BYTES:
                values = np.empty(shape, array.dtype)
            else:
                # Written out first, since a full disk under a memory map kills the process.
                for start in range(0, nbytes, _PANEL_BYTES):
                    file.write(bytes(min(_PANEL_BYTES, nbytes - start)))
                file.flush()
                values = np.memmap(file, array.dtype, "r+", shape=shape)
            for place, chunk in band:
                values[:, *place[1:]] = chunk
            values = values.reshape(-1, shape[-1])
            step = max(1, _PANEL_BYTES // values[0].nbytes)
            for start in range(0, len(values), step):
                yield np.array(values[start : start + step])


def _sparse_rows(band: Iterator[tuple[tuple[slice, ...], Any]], shape: tuple[int, ...]) -> Any:
    indices, values = [], []
    for place, chunk in band:
        index, stored = chunks.stored_entries(chunk)
        corner = [0, *(part.start for part in place[1:])]
        indices.append(np.array(index, np.intp) + np.array(corner)[:, None])
        values.append(stored)
    last = len(shape) - 1
    index = list(np.concatenate(indices, axis=1))
    return chunks.unfold_entries(index, np.concatenate(values), shape, range(last), [last])
