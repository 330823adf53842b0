"""Uncompressed values at a known offset in a file: .npy, ENVI and plain TIFF stacks."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dcur.io.blocks import Blocks, Box, box_shape
from dcur.io.location import Location

# One more request costs as much time as reading this many bytes.
_LOCAL_REQUEST = 2**14
_REMOTE_REQUEST = 2**19
_LARGEST_BUFFER = 2**25  # bytes; this bounds the memory for values that are read and dropped


class _ByteRange(NamedTuple):
    """A contiguous run of the file, from the byte ``start``, and the array that it fills."""

    start: int
    target: np.ndarray


class RawBlocks(Blocks):
    """A C-ordered array that starts ``offset`` bytes into a file.

    It is read, not mapped: a map counts against memory caps, and a file that shrinks under a map
    kills the process.
    """

    def __init__(self, location: Location, shape: Sequence[int], dtype: Any, offset: int) -> None:
        super().__init__(location, shape, dtype)
        self.stored_dtype = np.dtype(dtype)
        self.offset = offset
        itemsize = self.stored_dtype.itemsize
        self.strides = [math.prod(self.shape[axis + 1 :]) * itemsize for axis in range(self.ndim)]
        self.end = offset + math.prod(self.shape) * itemsize

    def read(self, box: Box) -> np.ndarray:
        values = np.empty(box_shape(box), self.stored_dtype)
        if not values.size:
            return values
        if not box:
            self._fill([_ByteRange(self.offset, values.reshape(1))])
            return values
        axis = self._run_axis(box)
        inside = (slice(None), *box[axis + 1 :])
        runs = self._runs(box, axis, values)
        if values.shape[axis + 1 :] == self.shape[axis + 1 :]:
            self._fill(list(runs))
            return values
        # These runs hold values outside the box too, so they pass through a bounded buffer.
        run_bytes = values.shape[axis] * self.strides[axis]
        while batch := list(itertools.islice(runs, max(1, _LARGEST_BUFFER // run_bytes))):
            run_shape = self.shape[axis + 1 :]
            buffers = [
                _ByteRange(start, np.empty((len(target), *run_shape), self.stored_dtype))
                for start, target in batch
            ]
            self._fill(buffers)
            for run, buffer in zip(batch, buffers, strict=True):
                run.target[...] = buffer.target[inside]
        return values

    def _run_axis(self, box: Box) -> int:
        """Return the axis whose contiguous runs minimise requests x (request cost + bytes)."""
        request = _LOCAL_REQUEST if self.location.is_local else _REMOTE_REQUEST
        sizes = box_shape(box)
        return min(
            (axis for axis in range(self.ndim) if self.strides[axis] <= _LARGEST_BUFFER),
            key=lambda axis: math.prod(sizes[:axis]) * (request + sizes[axis] * self.strides[axis]),
        )

    def _runs(self, box: Box, axis: int, values: np.ndarray) -> Iterator[_ByteRange]:
        """Yield the runs along ``axis`` that cover a box, each with its part of ``values``."""
        corner = self.offset + sum(box[i].start * self.strides[i] for i in range(axis + 1))
        step = _LARGEST_BUFFER // self.strides[axis]
        for index in np.ndindex(values.shape[:axis]):
            start = corner + sum(i * stride for i, stride in zip(index, self.strides, strict=False))
            for first in range(0, values.shape[axis], step):
                target = values[index][first : first + step]
                yield _ByteRange(start + first * self.strides[axis], target)

    def _fill(self, runs: list[_ByteRange]) -> None:
        """Read each run into its target."""
        if self.location.is_local:
            with open(self.location.url, "rb") as file:
                for start, target in runs:
                    file.seek(start)
                    if file.readinto(target.view(np.uint8).data) != target.nbytes:
                        raise EOFError(f"it ends before byte {start + target.nbytes:,}")
            return
        filesystem, path = self.location.filesystem()
        starts = [start for start, _ in runs]
        stops = [start + target.nbytes for start, target in runs]
        replies = filesystem.cat_ranges([path] * len(runs), starts, stops)
        for (_, target), reply in zip(runs, replies, strict=True):
            if isinstance(reply, Exception):
                raise reply
            target[...] = np.frombuffer(reply, self.stored_dtype).reshape(target.shape)


def check_not_truncated(location: Location, needed: int, size: int | None = None) -> None:
    """Refuse a file that has fewer than the ``needed`` bytes."""
    size = location.size() if size is None else size
    if size < needed:
        raise location.error(
            f"the header describes {needed:,} bytes, but the data ends at byte {size:,}. "
            "The file is truncated or its header is wrong; copy or export it again."
        )
