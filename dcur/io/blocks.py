"""Arrays that stay in their file and are read one box at a time.

A box is a tuple of slices, one for each axis, each with a start, a stop and no step. Every reader
produces such an array, and every Dask chunk of ``dcur.open`` reads one box of it.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dcur.engine.reading.buffers import empty_like
from dcur.errors import InputError
from dcur.io.location import Location
from dcur.labels.packing import Packing
from dcur.settings import check_limit

Box = tuple[slice, ...]
NUMERIC_KINDS = "biufc"


class Blocks(ABC):
    """A picklable array that holds no open file.

    ``file_chunks`` is the shape of the file's own chunks, or None for a contiguous array. ``order``
    lists the axes from slowest to fastest in the file. ``uneven_chunks`` maps an axis whose pieces
    differ in length, such as files or row groups, to the length of each piece.
    """

    is_sparse = False
    # If `read` returns an array that nobody else holds, the caller may change it in place.
    returns_new_array = False

    def __init__(
        self,
        location: Location,
        shape: Sequence[int],
        dtype: Any,
        file_chunks: Sequence[int] | None = None,
        order: Sequence[int] | None = None,
    ) -> None:
        self.location = location
        self.shape = tuple(int(size) for size in shape)
        self.ndim = len(self.shape)
        dtype = np.dtype(dtype)
        self.dtype = dtype if dtype.isnative else dtype.newbyteorder("=")
        self.file_chunks = None if file_chunks is None else tuple(int(size) for size in file_chunks)
        self.order = tuple(range(self.ndim) if order is None else order)
        self.uneven_chunks: dict[int, tuple[int, ...]] = {}

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.location}>"

    @property
    def is_remote(self) -> bool:
        """Whether the engine should read ahead, to hide the wait for a network."""
        return not self.location.is_local

    def local_paths(self) -> list[Path]:
        """Return the local files or folders that hold the values, for a checkpoint to watch."""
        within = [*getattr(self, "parts", ()), getattr(self, "inner", None)]
        if sources := [part for part in within if isinstance(part, Blocks)]:
            return [path for part in sources for path in part.local_paths()]
        is_file = self.location.is_local and self.location.is_file()
        return [Path(self.location.url)] if is_file else []

    def own_edges(self, axis: int) -> tuple[int, ...]:
        """Return the boundaries of the file's own chunks along an axis, from 0 to its length."""
        if axis in self.uneven_chunks:
            return 0, *itertools.accumulate(self.uneven_chunks[axis])
        length = self.shape[axis]
        if self.file_chunks:
            step = self.file_chunks[axis]
        else:
            # A contiguous array can be cut cheaply only along its slowest axis.
            step = 1 if axis == self.order[0] else length
        return *range(0, length, max(step, 1)), length

    @abstractmethod
    def read(self, box: Box) -> Any:
        """Return the values in a box. Subclasses define this, and callers use ``fetch``."""

    def fetch(self, box: Box) -> Any:
        """Read a box in native byte order, with errors that name the file and the place."""
        place = ", ".join(f"{part.start}:{part.stop}" for part in box)
        with self.location.reading(f"the values at [{place}]"):
            return self.read(box).astype(self.dtype, copy=False)

    def read_whole(self, what: str = "An array") -> Any:
        """Read the whole array, if it is within the size limit. ``what`` names it in errors."""
        nbytes = math.prod(self.shape) * self.dtype.itemsize
        check_read_size(self.location, nbytes, what)
        self.check_file_chunks()
        return self.fetch(tuple(slice(0, size) for size in self.shape))

    def check_file_chunks(self) -> None:
        """Refuse file chunks beyond the size limit, since each is always decoded whole."""
        if self.file_chunks is not None:
            nbytes = math.prod(self.file_chunks) * self.dtype.itemsize
            check_read_size(
                self.location, nbytes, f"each of the file's own chunks of {self.file_chunks}"
            )

    def __getitem__(self, key: Any) -> Any:
        box, within = enclosing_box(key, self.shape)
        if 0 in box_shape(box):
            return np.empty(box_shape(box), self.dtype)[within]
        return self.fetch(box)[within]


def enclosing_box(key: Any, shape: tuple[int, ...]) -> tuple[Box, tuple[Any, ...]]:
    """Split an index (slices, integers, arrays) into a box and what to pick within it."""
    parts = key if isinstance(key, tuple) else (key,)
    parts += (slice(None),) * (len(shape) - len(parts))
    box = []
    within: list[Any] = []
    for part, size in zip(parts, shape, strict=True):
        if isinstance(part, list | np.ndarray):
            positions = np.arange(size)[part]
            first, last = (positions.min(), positions.max()) if positions.size else (0, -1)
            box.append(slice(int(first), int(last) + 1))
            within.append(positions - first)
            continue
        picked = range(size)[part]
        if isinstance(picked, int):
            box.append(slice(picked, picked + 1))
            within.append(0)
        else:
            low, high = sorted((picked[0], picked[-1])) if picked else (0, -1)
            box.append(slice(low, high + 1))
            within.append(slice(None, None, None if picked.step == 1 else picked.step))
    return tuple(box), tuple(within)


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


def ceil_divide(numerator: int, denominator: int) -> int:
    """Return the quotient rounded up, exactly even for integers beyond double precision."""
    return -(-numerator // denominator)


def as_complex(pairs: np.ndarray, dtype: Any) -> np.ndarray:
    """Convert records of a real and an imaginary part, as in HDF5, to complex numbers."""
    values = np.empty(pairs.shape, dtype)
    values.real, values.imag = (pairs[name] for name in pairs.dtype.names or ())
    return values


def check_read_size(location: Location, nbytes: float, what: str) -> None:
    """Refuse, before it is allocated, something too large to read in one piece."""
    check_limit(
        "table",
        nbytes,
        f"{location}: {what}, which has to be read whole,",
        "If that size is right, convert it to Zarr with small chunks",
    )


class MemoryBlocks(Blocks):
    """Values from a format that cannot be read in parts."""

    def __init__(self, location: Location, values: np.ndarray) -> None:
        super().__init__(location, values.shape, values.dtype)
        self.values = values

    def read(self, box: Box) -> np.ndarray:
        return self.values[box]


class UnreadableBlocks(Blocks):
    """An array that the libraries cannot open. It raises only when it is asked for."""

    def __init__(self, location: Location, problem: str, shape: Sequence[int], dtype: Any) -> None:
        super().__init__(location, shape, dtype)
        self.problem = problem

    def check_file_chunks(self) -> None:
        raise InputError(self.problem)

    def read(self, box: Box) -> np.ndarray:
        raise InputError(self.problem)


class DerivedBlocks(Blocks):
    """The base of arrays that wrap another and keep its shape and chunks."""

    def __init__(self, inner: Blocks, dtype: Any) -> None:
        super().__init__(inner.location, inner.shape, dtype, inner.file_chunks, inner.order)
        self.uneven_chunks = inner.uneven_chunks
        self.inner = inner

    def check_file_chunks(self) -> None:
        self.inner.check_file_chunks()


class BooleanBlocks(DerivedBlocks):
    """Booleans that the file stores as bytes."""

    def __init__(self, inner: Blocks) -> None:
        super().__init__(inner, bool)

    def read(self, box: Box) -> np.ndarray:
        return self.inner.fetch(box) != 0


class UnpackedBlocks(DerivedBlocks):
    """Stored numbers as the values that they stand for, with NaN for gaps."""

    def __init__(self, inner: Blocks, packing: Packing) -> None:
        super().__init__(inner, packing.dtype)
        self.packing = packing

    def read(self, box: Box) -> np.ndarray:
        stored = np.asarray(self.inner.fetch(box))
        is_private = self.inner.returns_new_array and stored.flags.writeable
        in_place = is_private and stored.dtype == self.dtype
        return self.packing.unpack(stored, stored if in_place else empty_like(stored, self.dtype))


class MaskedBlocks(UnpackedBlocks):
    """Another array with NaN in place of each of the ``markers``."""

    def __init__(self, inner: Blocks, markers: Sequence[float]) -> None:
        # A Python float is compared in the precision of the values, as the writer stored it.
        super().__init__(inner, Packing(inner.dtype, tuple(markers)))


class TransposedBlocks(Blocks):
    """Another array with its axes in the order ``axes``, as in ``numpy.transpose``."""

    def __init__(self, inner: Blocks, axes: Sequence[int]) -> None:
        self.inner = inner
        self.axes = tuple(axes)
        shape = [inner.shape[axis] for axis in self.axes]
        file_chunks = inner.file_chunks and [inner.file_chunks[axis] for axis in self.axes]
        order = [self.axes.index(axis) for axis in inner.order]
        super().__init__(inner.location, shape, inner.dtype, file_chunks, order)

    def read(self, box: Box) -> np.ndarray:
        inner_box = tuple(box[self.axes.index(axis)] for axis in range(self.ndim))
        return self.inner.fetch(inner_box).transpose(self.axes)


def reversed_axes(inner: Blocks) -> TransposedBlocks:
    """Return the array with its axes reversed, as data in Fortran order needs."""
    return TransposedBlocks(inner, range(inner.ndim)[::-1])
