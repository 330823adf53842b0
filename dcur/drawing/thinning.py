"""Subsampling of a large array, down to as many values as a picture can show."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcur.engine import chunks, lazy
from dcur.engine.execute import compute_chunks
from dcur.engine.writing import gather_sparse
from dcur.linalg.matrices import Array, Indices, double

# More values than these would be finer than the pixels of a panel.
IMAGE_SIDE = 500
CURVE_POINTS = 10_000

_PROGRESS_LABEL = "thinning out"


@dataclass(frozen=True)
class Thinned:
    """The values of an array at all combinations of some positions along its axes."""

    values: Array  # with every axis of the array
    positions: tuple[Indices, ...]  # the array's positions that remain, along each axis

    def with_values(self, values: Array) -> "Thinned":
        return replace(self, values=values)

    def along(self, *axes: int) -> Array:
        """Return the values over these axes, in this order; the others must have length 1.

        Complex values are replaced by their magnitudes.
        """
        values = np.moveaxis(self.values, axes, range(len(axes)))
        values = values.reshape(values.shape[: len(axes)])
        return np.abs(values) if values.dtype.kind == "c" else values


def most_along(shown: Sequence[int]) -> int:
    """Return how many positions to keep along each axis of a curve or an image."""
    return CURVE_POINTS if len(shown) == 1 else IMAGE_SIDE


def even_positions(length: int, most: int) -> Indices:
    """Return at most ``most`` positions, evenly spaced from the first to the last."""
    return np.linspace(0, length - 1, min(length, most)).round().astype(np.intp)


def peaks(heights: Array, most: int) -> Indices:
    """Return the position of the largest height in each of at most ``most`` equal stretches.

    The heights must not be negative, but may be NaN.
    """
    step = math.ceil(len(heights) / most)
    starts = np.arange(0, len(heights), step)
    # Any height beats a NaN, and a NaN beats the padding of the last stretch.
    padded = np.pad(np.nan_to_num(heights, nan=-1), (0, -len(heights) % step), constant_values=-2)
    return starts + padded.reshape(-1, step).argmax(axis=1)


def thin(array: Any, shown: Sequence[int], wanted: Mapping[int, Any]) -> Thinned:
    """Read the array at the ``wanted`` ascending positions, subsampled along the ``shown`` axes.

    Even steps would miss most entries of a sparse array, so there the largest are kept.
    """
    wanted = {axis: np.atleast_1d(at) for axis, at in wanted.items()}
    most = most_along(shown)
    if lazy.holds_sparse(array):
        array = gather_sparse(_take(array, wanted), _PROGRESS_LABEL)
        kept = _sparse_peaks(array, shown, most)
        values = _take(array, kept).todense()
    else:
        kept = {axis: even_positions(array.shape[axis], most) for axis in shown}
        values = _computed(_take(array, wanted | kept))
    positions = wanted | kept
    ordered = tuple(positions.get(a, np.arange(n)) for a, n in enumerate(values.shape))
    return Thinned(values.astype(double(values.dtype)), ordered)


def _sparse_peaks(array: Any, shown: Sequence[int], most: int) -> dict[int, Indices]:
    """Return, along each shown axis, the `peaks` of the summed magnitudes of the entries."""
    index, entries = chunks.stored_entries(array)
    magnitudes = np.nan_to_num(np.abs(entries.astype(double(entries.dtype))))
    return {
        axis: peaks(np.bincount(index[axis], magnitudes, array.shape[axis]), most) for axis in shown
    }


def _computed(array: Any) -> Array:
    """Return a small dense array, which may be lazy, as a NumPy array."""
    if not lazy.is_lazy(array):
        return chunks.as_numpy(array)
    parts = np.empty(array.numblocks, object)
    computed = compute_chunks(array, _PROGRESS_LABEL)
    for cell, part in zip(np.ndindex(parts.shape), computed, strict=True):
        parts[cell] = chunks.as_numpy(part)
    return np.block(parts.tolist())


def _take(array: Any, positions: Mapping[int, Indices]) -> Any:
    """Index along several axes, beginning with the one that shrinks the array most."""
    shape = array.shape
    for axis in sorted(positions, key=lambda axis: len(positions[axis]) / shape[axis]):
        if len(positions[axis]) < shape[axis]:
            array = lazy.take_slabs(array, positions[axis], axis)
    return array
