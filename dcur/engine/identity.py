"""Tell one array from another, without reading all of it."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from dcur.engine.checkpoint.encoding import digest
from dcur.engine.graphs import GraphBuilder
from dcur.engine.internals import remote_listing
from dcur.engine.source import Reader, Reading, Source
from dcur.engine.steps import Steps
from dcur.linalg.matrices import is_scipy

# The chunks that are read: so few that they add little to the cost of one pass.
_MOST_PROBES = 16
_CHUNKS_FOR_A_PROBE = 50
_GOLDEN_RATIO = 0.6180339887  # its multiples fall in step with no side of the grid
# What fsspec's file systems call the facts that change when a file is written.
_VERSION_FIELDS = ("size", "ETag", "etag", "generation", "mtime", "Last-Modified", "created")


def identity(source: Source) -> dict[str, Any]:
    """Return a record by which a checkpoint recognises its data, in a form that JSON can hold.

    It has the shape and type, and digests of the chunking, of some values, of the steps that make
    a lazy array, and of the sizes and times of its files. Of data in memory, here or on a
    cluster, all values are taken. Under "unwatched" are the sources that none of this covers.
    """
    last = len(source.shape) - 1
    rows, columns = (side.spans for side in source.fine_grid(tuple(range(last)), (last,)))
    count = len(rows) * len(columns)
    probes = count if source.in_memory else min(1 + count // _CHUNKS_FOR_A_PROBE, _MOST_PROBES)
    places = _GOLDEN_RATIO * np.arange(1, probes + 1) % 1  # not from 0: corners are often empty
    numbers = np.arange(count) if probes == count else np.unique((places * count).astype(int))
    steps = Steps()
    made_by = steps.digest_of(source.array)
    builder = GraphBuilder(source, "recognising the data")
    cells = (divmod(number, len(columns)) for number in numbers.tolist())
    seen = builder.run([builder.read(_digest, rows[i], columns[j]) for i, j in cells])
    files = _digest_of_stamps([*_local_stamps(steps), *_remote_stamps(steps)])
    return {
        "shape": list(source.shape),
        "type": source.dtype.name,
        "chunks": digest(getattr(source.array, "chunks", None)),
        "values": digest([*seen, *sorted(_held_values(steps))]),
        "files": files,
        "steps": made_by,
        "unwatched": [] if probes == count else sorted(steps.unwatched),
    }


def _digest(reading: Reading, reader: Reader) -> str:
    block = reading(reader)
    return digest((block.data, block.indices, block.indptr) if is_scipy(block) else block)


def _held_values(steps: Steps) -> Iterator[str]:
    """Yield digests of the Zarr arrays in memory, and of the values that a cluster holds."""
    for array in steps.memory_arrays:
        chunks = (array.get_block_selection(at) for at in np.ndindex(array.cdata_shape))
        yield digest([array.path, *map(digest, chunks)])
    if steps.futures:
        # Keys will not do: a file that is rewritten and persisted again gives the same ones.
        keys, futures = zip(*steps.futures, strict=True)
        client = futures[0].client
        digests = client.gather(client.map(Steps.digest_of_value, futures, pure=False))
        yield from map(digest, zip(keys, digests, strict=True))


def local_stamps(arrays: Sequence[Any]) -> str | None:
    """Return a digest that changes when a local file which the arrays slice is written."""
    steps = Steps()
    for array in arrays:
        steps.visit_sources(array)
    return _digest_of_stamps(_local_stamps(steps))


def _digest_of_stamps(stamps: Iterable[Any]) -> str | None:
    ordered = sorted(stamps, key=repr)
    return digest(ordered) if ordered else None


def _local_stamps(steps: Steps) -> Iterator[tuple[str, int, int]]:
    """Yield the name, size and time of each local file that is read."""
    for path in steps.paths:
        for file in path.rglob("*") if path.is_dir() else [path]:
            if file.is_file():
                status = file.stat()
                yield str(file.relative_to(path)), status.st_size, status.st_mtime_ns


def _remote_stamps(steps: Steps) -> Iterator[list[str]]:
    """Yield the size and version of each remote file, or note that its store does not tell them."""
    listings: list[list[dict[str, Any]]] = []
    for location in steps.remote_files:
        with suppress(OSError):
            filesystem, path = location.filesystem()
            filesystem.invalidate_cache()
            listings.append([filesystem.info(path)])
    for array in steps.remote_arrays:
        with suppress(OSError):  # a store may allow reading and forbid listing
            listings.append(remote_listing(array))
    if sum(map(bool, listings)) < len(steps.remote_files) + len(steps.remote_arrays):
        steps.unwatched.add("a remote store that cannot be listed")
    for entry in itertools.chain.from_iterable(listings):
        if entry.get("type") == "file":
            yield [str(entry.get(field)) for field in _VERSION_FIELDS]
