"""As many values of a large array as a picture can show."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcur.engine import chunks, lazy
from dcur.engine.execute import compute_chunks
from dcur.engine.writing import gather_sparse
from dcur.linalg.matrices import Array, Indices, double

IMAGE_SIDE = 500
CURVE_POINTS = 10_000


@dataclass(frozen=True)
class Thinned:
    values: Array  # with every axis of the tensor
    positions: tuple[Indices, ...]  # what was kept along each

    def with_values(self, values: Array) -> "Thinned":
        return replace(self, values=values)

    def along(self, *axes: int) -> Array:
        """Real values over these axes, in this order; the others have length 1."""
        values = np.moveaxis(self.values, axes, range(len(axes)))
        values = values.reshape(values.shape[: len(axes)])
        return np.abs(values) if values.dtype.kind == "c" else values


def most_along(shown: Sequence[int]) -> int:
    return CURVE_POINTS if len(shown) == 1 else IMAGE_SIDE


def spread(length: int, most: int) -> Indices:
    """At most ``most`` positions, evenly from the first to the last."""
    return np.linspace(0, length - 1, min(length, most)).round().astype(np.intp)


def peaks(heights: Array, most: int) -> Indices:
    """The position of the largest height in each of at most ``most`` equal stretches."""
    step = math.ceil(len(heights) / most)
    padded = np.pad(np.nan_to_num(heights, nan=-1), (0, -len(heights) % step), constant_values=-2)
    return padded.reshape(-1, step).argmax(axis=1) + np.arange(0, len(heights), step)


def thin(array: Any, shown: Sequence[int], wanted: Mapping[int, Any]) -> Thinned:
    """The array at the ``wanted`` ascending positions, and thinned out along the ``shown`` axes.

    Even steps would miss most entries of a sparse array, so there the largest are kept.
    """
    wanted = {axis: np.atleast_1d(at) for axis, at in wanted.items()}
    most = most_along(shown)
    if lazy.holds_sparse(array):
        array = gather_sparse(_take(array, wanted), "thinning out")
        index, entries = chunks.stored_entries(array)
        sizes = np.nan_to_num(np.abs(entries.astype(double(entries.dtype))))
        kept = {a: peaks(np.bincount(index[a], sizes, array.shape[a]), most) for a in shown}
        values = _take(array, kept).todense()
    else:
        kept = {axis: spread(array.shape[axis], most) for axis in shown}
        values = _computed(_take(array, wanted | kept), "thinning out")
    positions = wanted | kept
    ordered = tuple(positions.get(a, np.arange(n)) for a, n in enumerate(values.shape))
    return Thinned(values.astype(double(values.dtype)), ordered)


def _computed(array: Any, label: str) -> Array:
    """A small dense array in this process."""
    if not lazy.is_lazy(array):
        return chunks.as_numpy(array)
    parts = np.empty(array.numblocks, object)
    for cell, part in zip(np.ndindex(parts.shape), compute_chunks(array, label), strict=True):
        parts[cell] = chunks.as_numpy(part)
    return np.block(parts.tolist())


def _take(array: Any, positions: Mapping[int, Indices]) -> Any:
    shape = array.shape
    for axis in sorted(positions, key=lambda axis: len(positions[axis]) / shape[axis]):
        if len(positions[axis]) < shape[axis]:
            array = lazy.take_slabs(array, positions[axis], axis)
    return array
