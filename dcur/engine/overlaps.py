"""Lazy arrays whose chunks are each made with a margin of their neighbours."""

import math
from collections.abc import Callable, Sequence

import dask.array as da
import numpy as np
from dask.array.overlap import ensure_minimum_chunksize

from dcur.linalg.matrices import Array

_ENTRIES = 2**21  # of a chunk with its margins, where other axes can be cut to reach that
# In a chunk much shorter than its margins, most of the work would be repeated.
_JOINED_MARGINS = 2  # shorter chunks than this many margins are joined
_CUT_MARGINS = 8  # chunks of up to this many margins are never cut


def map_with_margins(
    function: Callable[[Array], Array],
    array: da.Array,
    margins: Sequence[int],
    periodic: Sequence[int] = (),
) -> da.Array:
    """Apply a function lazily to each chunk, together with a margin of its neighbours.

    The function keeps shape and dtype, and looks at most ``margins`` entries along each axis. Along
    the ``periodic`` axes, the last entry is followed by the first.
    """
    if periodic:
        axis, *others = periodic
        extended = _continued(array, axis, margins[axis])
        inner = slice(margins[axis], margins[axis] + array.shape[axis])
        mapped = map_with_margins(function, extended, margins, others)
        return mapped[(slice(None),) * axis + (inner,)]
    sizes = list(array.chunks)
    depths = dict.fromkeys(range(array.ndim), 0)
    for axis in np.flatnonzero(margins).tolist():
        least = min(_JOINED_MARGINS * margins[axis], array.shape[axis])
        sizes[axis] = ensure_minimum_chunksize(least, sizes[axis])
        depths[axis] = margins[axis] * (len(sizes[axis]) > 1)
    # Axes without a margin are cut first, since that repeats no work.
    for axis in sorted(range(array.ndim), key=lambda axis: bool(margins[axis])):
        rest = math.prod(max(sizes[a]) + 2 * depths[a] for a in depths if a != axis)
        step = max(1, _ENTRIES // rest, _CUT_MARGINS * margins[axis])
        sizes[axis] = sum((_cut(size, step) for size in sizes[axis]), ())
        depths[axis] = margins[axis] * (len(sizes[axis]) > 1)
    meta = np.zeros((0,) * array.ndim, array.dtype)
    return da.map_overlap(function, array.rechunk(sizes), depth=depths, boundary="none", meta=meta)


def _continued(array: da.Array, axis: int, margin: int) -> da.Array:
    """Continue an array periodically by a margin at both ends, within its outer chunks."""
    length = array.shape[axis]
    turns = math.ceil(margin / length)  # unlike Dask's own periodic boundary, it may exceed one
    start = turns * length - margin
    repeated = da.concatenate([array] * (2 * turns + 1), axis)
    sizes = list(array.chunks[axis])
    sizes[0] += margin
    sizes[-1] += margin
    kept = slice(start, start + sum(sizes))
    return repeated[(slice(None),) * axis + (kept,)].rechunk({axis: tuple(sizes)})


def _cut(size: int, most: int) -> tuple[int, ...]:
    """Return the lengths of the fewest near-equal parts of ``size`` that are at most ``most``."""
    count = max(1, math.ceil(size / most))
    return tuple(size * (part + 1) // count - size * part // count for part in range(count))
