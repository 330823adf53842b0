"""Tell one array from another, without reading all of it."""

from pathlib import Path
from typing import Any

import numpy as np

from dcur.engine.checkpoint.encoding import digest
from dcur.engine.graphs import GraphBuilder
from dcur.engine.internals import sliced_objects, zarr_array_behind
from dcur.engine.reading.layers import arrays_within, local_folders
from dcur.engine.reading.source import Reader, Reading, Source

_MOST_PROBES = 16
_CHUNKS_FOR_A_PROBE = 50


def identity(source: Source) -> dict[str, Any]:
    """Digests of the layout, of some values or all, and of the sizes and times of local files."""
    last = len(source.shape) - 1
    rows, columns = (side.spans for side in source.fine_grid(tuple(range(last)), (last,)))
    count = len(rows) * len(columns)
    probes = count if source.in_memory else min(1 + count // _CHUNKS_FOR_A_PROBE, _MOST_PROBES)
    # By the golden ratio, which falls in step with no side of the grid. Corners are often empty.
    places = 0.6180339887 * np.arange(1, probes + 1) % 1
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
    is_dense = isinstance(block, np.ndarray)
    return digest(block if is_dense else (block.data, block.indices, block.indptr))


def _stamps(array: Any) -> str | None:
    stamps = []
    for path in {path for _, source in sliced_objects(array) for path in _paths(source)}:
        for file in path.rglob("*") if path.is_dir() else [path]:
            if file.is_file():
                facts = file.stat()
                stamps.append((str(file.relative_to(path)), facts.st_size, facts.st_mtime_ns))
    return digest(sorted(stamps)) if stamps else None


def _paths(source: Any) -> list[Path]:
    """The local files or folders of an object that Dask slices, where it tells them."""
    if hasattr(type(source), "local_paths"):
        return source.local_paths()
    behind = zarr_array_behind(source)
    return local_folders(source if behind is None else behind)
