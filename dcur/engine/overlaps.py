"""Lazy arrays whose chunks are each made with a margin of their neighbours."""

import math
from collections.abc import Callable, Sequence

import dask.array as da
import numpy as np
from dask.array.overlap import ensure_minimum_chunksize

from dcur.linalg.matrices import Array

_ENTRIES = 2**21  # of a chunk with its margins, where other axes can be cut to reach that


def map_with_margins(
    function: Callable[[Array], Array], array: da.Array, margins: Sequence[int]
) -> da.Array:
    """``function`` keeps shape and dtype, and looks at most ``margins`` entries along each axis."""
    sizes, depths = list(array.chunks), dict.fromkeys(range(array.ndim), 0)
    for axis in np.flatnonzero(margins).tolist():
        # In a chunk much shorter than its margins, most of the work would be repeated.
        sizes[axis] = ensure_minimum_chunksize(
            min(2 * margins[axis], array.shape[axis]), sizes[axis]
        )
        depths[axis] = margins[axis] * (len(sizes[axis]) > 1)
    for axis in sorted(range(array.ndim), key=lambda axis: bool(margins[axis])):
        rest = math.prod(max(sizes[a]) + 2 * depths[a] for a in depths if a != axis)
        step = max(1, _ENTRIES // rest, 8 * margins[axis])
        sizes[axis] = sum((_cut(size, step) for size in sizes[axis]), ())
        depths[axis] = margins[axis] * (len(sizes[axis]) > 1)
    meta = np.zeros((0,) * array.ndim, array.dtype)
    return da.map_overlap(function, array.rechunk(sizes), depth=depths, boundary="none", meta=meta)


def _cut(size: int, most: int) -> tuple[int, ...]:
    count = max(1, math.ceil(size / most))
    return tuple(size * (part + 1) // count - size * part // count for part in range(count))
