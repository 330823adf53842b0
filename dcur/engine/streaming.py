"""Bring an array to this process piece by piece, for a file that only one process can write."""

import itertools
import math
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import dask
import dask.array as da
import numpy as np
from dask.array.core import slices_from_chunks
from dask.core import flatten

from dcur.engine import chunks, lazy
from dcur.engine.execute import compute_chunks, execute
from dcur.engine.internals import as_nodes
from dcur.linalg.corrected import Sparse
from dcur.linalg.matrices import Array

_BATCH_BYTES = 2**27  # of chunks computed at once: work for several threads, in little memory
_PANEL_BYTES = 2**25  # of rows handed to a writer at once, which may expand them into text


def as_dense(array: Any) -> Any:
    """Return a sparse array as a lazy dense one, and any other as it is."""
    if not lazy.holds_sparse(array):
        return array
    meta = np.zeros((0,) * array.ndim, array.dtype)
    return lazy.as_lazy(array).rechunk("auto").map_blocks(_dense_chunk, meta=meta)


def _dense_chunk(chunk: Any) -> Any:
    return chunk.todense()


def in_memory(arrays: Sequence[Any], label: str, *, local: bool = False) -> list[Any]:
    """Return these dense arrays in memory. The lazy ones are computed together, to share reads."""
    wanted = [array for array in arrays if lazy.is_lazy(array)]
    graph: dict[Any, Any] = {}
    for array in dask.optimize(*wanted):
        graph.update(as_nodes(dict(array.__dask_graph__())))
    every = [key for array in wanted for key in flatten(array.__dask_keys__())]
    parts = iter(execute(graph, every, label, watched=every, local=local))
    return [_assembled(array, parts) if lazy.is_lazy(array) else array for array in arrays]


def _assembled(array: da.Array, parts: Iterator[Any]) -> Array:
    """Return the values of a lazy array, whose chunks are the next ones of ``parts``."""
    values = np.empty(array.shape, array.dtype)
    for place in slices_from_chunks(array.chunks):
        values[place] = next(parts)
    return values


def chunks_in_turn(array: Any, label: str) -> Iterator[tuple[tuple[slice, ...], Any]]:
    """Yield the place and the values of each chunk, in C order. A few are computed at a time."""
    array = lazy.as_lazy(array)
    places = iter(slices_from_chunks(array.chunks))
    for batch in _batches(array):
        for chunk in compute_chunks(array.blocks[batch], label):
            yield next(places), chunk if chunks.is_sparse(chunk) else chunks.as_numpy(chunk)


def _batches(array: da.Array) -> Iterator[tuple[slice, ...]]:
    """Yield boxes of chunks that fit in memory, each of which is a run in C order."""
    room = _BATCH_BYTES // (math.prod(array.chunksize) * array.dtype.itemsize)
    runs: list[list[slice]] = []
    for count in reversed(array.numblocks):
        step = max(1, room)
        runs.insert(0, [slice(start, start + step) for start in range(0, count, step)])
        room //= count
    return itertools.product(*runs)


def rows_in_turn(array: Any, label: str, scratch: Path) -> Iterator[Any]:
    """Yield the unfolding along the last axis from the top, in NumPy or CSR panels of whole rows.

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
            values = _allocated(shape, array.dtype, file)
            for place, chunk in band:
                values[:, *place[1:]] = chunk
            values = values.reshape(-1, shape[-1])
            step = max(1, _PANEL_BYTES // values[0].nbytes)
            for start in range(0, len(values), step):
                yield np.array(values[start : start + step])


def _allocated(shape: tuple[int, ...], dtype: np.dtype[Any], file: IO[bytes]) -> Array:
    """Return an empty array: in memory if it is small, and otherwise mapped onto the file."""
    nbytes = math.prod(shape) * dtype.itemsize
    if nbytes <= 2 * _BATCH_BYTES:
        return np.empty(shape, dtype)
    # Written out first, since a full disk under a memory map kills the process.
    for start in range(0, nbytes, _PANEL_BYTES):
        file.write(bytes(min(_PANEL_BYTES, nbytes - start)))
    file.flush()
    return np.memmap(file, dtype, "r+", shape=shape)


def _sparse_rows(band: Iterator[tuple[tuple[slice, ...], Any]], shape: tuple[int, ...]) -> Sparse:
    """Return the CSR unfolding of sparse chunks that share their place along the first axis."""
    pieces = (([0, *(part.start for part in place[1:])], chunk) for place, chunk in band)
    index, values = chunks.placed_entries(pieces)
    last = len(shape) - 1
    return chunks.unfold_entries(index, values, shape, range(last), [last])
