"""Tell one array from another, without reading all of it."""

from pathlib import Path
from typing import Any

import numpy as np

from dcur.engine.checkpoint.encoding import digest
from dcur.engine.graphs import GraphBuilder
from dcur.engine.internals import sliced_objects, zarr_array_behind
from dcur.engine.reading.layers import arrays_within, local_folders
from dcur.engine.source import Reader, Reading, Source
from dcur.linalg.matrices import is_scipy

# The chunks that are read: so few that they add little to the cost of one pass.
_MOST_PROBES = 16
_CHUNKS_FOR_A_PROBE = 50
_GOLDEN_RATIO = 0.6180339887  # its multiples fall in step with no side of the grid


def identity(source: Source) -> dict[str, Any]:
    """Return a record by which a checkpoint recognises its data, in a form that JSON can hold.

    It has the shape and type, and digests of the chunking, of some values, and of the sizes and
    times of local files. Of data in memory, all values are taken.
    """
    last = len(source.shape) - 1
    rows, columns = (side.spans for side in source.fine_grid(tuple(range(last)), (last,)))
    count = len(rows) * len(columns)
    probes = count if source.in_memory else min(1 + count // _CHUNKS_FOR_A_PROBE, _MOST_PROBES)
    places = _GOLDEN_RATIO * np.arange(1, probes + 1) % 1  # not from 0: corners are often empty
    numbers = np.arange(count) if probes == count else np.unique((places * count).astype(int))
    builder = GraphBuilder(source, "recognising the data")
    cells = (divmod(number, len(columns)) for number in numbers.tolist())
    seen = builder.run([builder.read(_digest, rows[i], columns[j]) for i, j in cells])
    return {
        "shape": list(source.shape),
        "type": source.dtype.name,
        "chunks": digest(getattr(source.array, "chunks", None)),
        "values": digest([seen, sorted(map(digest, arrays_within(source.array)))]),
        "files": _stamps(source.array),
    }


def _digest(reading: Reading, reader: Reader) -> str:
    block = reading(reader)
    return digest((block.data, block.indices, block.indptr) if is_scipy(block) else block)


def _stamps(array: Any) -> str | None:
    """Return a digest of the names, sizes and times of the array's local files, if it has any."""
    stamps = []
    for path in {path for _, source in sliced_objects(array) for path in _paths(source)}:
        for file in path.rglob("*") if path.is_dir() else [path]:
            if file.is_file():
                status = file.stat()
                stamps.append((str(file.relative_to(path)), status.st_size, status.st_mtime_ns))
    return digest(sorted(stamps)) if stamps else None


def _paths(source: Any) -> list[Path]:
    """Return the local files or folders of an object that Dask slices, where it tells them."""
    if hasattr(type(source), "local_paths"):
        return source.local_paths()
    behind = zarr_array_behind(source)
    return local_folders(source if behind is None else behind)
