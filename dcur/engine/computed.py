"""A lazy array whose boxes are computed on demand rather than read."""

import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks
from numpy.typing import DTypeLike

from dcur.engine.internals import sliced_object
from dcur.engine.lazy import CHUNK_BYTES
from dcur.errors import InputError
from dcur.linalg.matrices import Array, Indices

Box = Callable[[Sequence[Indices]], Array]  # positions along each axis → the values that they span
MOST_ENTRIES = 2**45  # that can be cut into chunks: Dask's graph of more would not fit in memory


@dataclass(frozen=True, eq=False)
class Computed:
    """An object for ``from_array`` to slice, which computes each slice by calling ``box``."""

    box: Box
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: tuple[Any, ...]) -> Array:
        """Compute the box that a key of slices, integers and positions selects."""
        key = (*key, *[slice(None)] * (self.ndim - len(key)))
        positions = [_positions(part, n) for part, n in zip(key, self.shape, strict=True)]
        shape = [len(along) for along in positions if along.ndim]
        if 0 in shape:
            return np.zeros(shape, self.dtype)
        if math.prod(shape) > MOST_ENTRIES:
            raise InputError("The array has too many entries to compute them all. Slice it first.")
        values = self.box([np.atleast_1d(along) for along in positions])
        return values.astype(self.dtype, copy=False).reshape(shape)


def _positions(part: Any, length: int) -> Indices:
    """Return the positions that one part of a key selects. An integer gives no dimension."""
    return np.arange(*part.indices(length)) if isinstance(part, slice) else np.asarray(part)


def computed_array(box: Box, shape: Sequence[int], dtype: DTypeLike, sizes: Any = None) -> da.Array:
    """Return a Dask array whose values ``box`` computes, in chunks of these ``sizes``.

    Dask pushes plain slices down to the source, so a slice computes only what it holds.
    """
    source = Computed(box, tuple(shape), np.dtype(dtype))
    if sizes is None:
        sizes = "auto" if math.prod(shape) <= MOST_ENTRIES else -1
    sizes = normalize_chunks(sizes, source.shape, CHUNK_BYTES // 2, source.dtype)
    meta = np.zeros((0,) * source.ndim, source.dtype)
    return da.from_array(source, sizes, name=f"dcur-computed-{uuid.uuid4().hex}", meta=meta)


def box_behind(array: Any) -> tuple[Box, tuple[int, ...]] | None:
    """Return the box function of a computed array, or None for any other array.

    With it come the function's axes, in the order in which the array has them.
    """
    source, axes = sliced_object(array) or (None, ())
    return (source.box, axes) if isinstance(source, Computed) else None
