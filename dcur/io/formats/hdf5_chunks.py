"""Compressed HDF5 chunks, decoded outside the library.

HDF5 lets one thread in at a time and decompresses inside, so an archive of NetCDF 4 files would
use one core. Here it only hands over the stored bytes, and every thread decodes its own.
"""

import functools
import itertools
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numcodecs
import numpy as np

from dcur.io.blocks import Box, box_shape

# These are HDF5's numbers for the filters that are decoded here.
_DEFLATE = 1
_SHUFFLE = 2
_FLETCHER32 = 3
_ZSTD = 32015
_CHECKSUM_BYTES = 4
_SMALLEST = 2**12  # bytes; the library's own loop is quicker over smaller chunks


@dataclass
class StoredChunks:
    """The chunks that a box touches, by their corners, as they are in the file."""

    box: Box
    shape: tuple[int, ...]
    dtype: np.dtype
    filters: list[int]
    stored: dict[tuple[int, ...], bytes]

    @staticmethod
    def of(dataset: Any, box: Box) -> "StoredChunks | None":
        """Read the chunks that a box touches, without decoding them.

        Return None for what is left to the library, such as other filters and chunks never written.
        """
        shape = dataset.chunks
        dtype = dataset.dtype
        if shape is None or dtype.kind not in "iuf" or not _is_laid_out_as(dataset, dtype):
            return None
        settings = dataset.id.get_create_plist()
        filters = [settings.get_filter(place)[0] for place in range(settings.get_nfilters())]
        is_known = {*filters} <= {_DEFLATE, _SHUFFLE, _FLETCHER32, _ZSTD}
        if not filters or not is_known or math.prod(shape) * dtype.itemsize < _SMALLEST:
            return None
        starts = [
            range(side.start // length * length, side.stop, length)
            for side, length in zip(box, shape, strict=True)
        ]
        stored = {}
        for corner in itertools.product(*starts):
            try:
                skipped_filters, stored[corner] = dataset.id.read_direct_chunk(corner)
            except (OSError, RuntimeError, ValueError, MemoryError):
                return None
            if skipped_filters:
                return None
        return StoredChunks(box, shape, dtype, filters, stored)

    def decoded(self) -> np.ndarray | None:
        """Return the values in the box, or None if the library should say what is wrong."""
        values = np.empty(box_shape(self.box), self.dtype)
        while self.stored:
            corner, stored = self.stored.popitem()
            in_box = []
            in_chunk = []
            for side, start, length in zip(self.box, corner, self.shape, strict=True):
                low = max(side.start, start)
                high = min(side.stop, start + length)
                in_box.append(slice(low - side.start, high - side.start))
                in_chunk.append(slice(low - start, high - start))
            try:
                self._decode(stored, tuple(in_chunk), values[tuple(in_box)])
            except (zlib.error, RuntimeError, ValueError):
                return None
        return values

    def _decode(self, stored: Any, part: Box, out: np.ndarray) -> None:
        """Undo the filters of one chunk, last first, and write its ``part`` into ``out``."""
        width = self.dtype.itemsize
        max_bytes = math.prod(self.shape) * width + _CHECKSUM_BYTES
        for place, name in reversed(list(enumerate(self.filters))):
            if name == _DEFLATE:
                stored = _inflater()(stored, max_bytes)
            elif name == _ZSTD:
                stored = numcodecs.Zstd().decode(stored)
            elif name == _FLETCHER32:
                stored = numcodecs.get_codec({"id": "fletcher32"}).decode(stored)
            elif place:
                stored = _unshuffled(np.frombuffer(stored, np.uint8), width)
            else:
                # As the last step, only the wanted part is unshuffled, straight into its place.
                planes = np.frombuffer(stored, np.uint8).reshape(width, *self.shape)
                spread = out[..., None].view(np.uint8)
                for byte, plane in enumerate(planes):
                    spread[..., byte] = plane[part]
                return
        out[...] = np.frombuffer(stored, self.dtype).reshape(self.shape)[part]


def _is_laid_out_as(dataset: Any, dtype: np.dtype) -> bool:
    """Return whether the stored type is exactly ``dtype``, and not, say, of 12 bits."""
    import h5py

    return dataset.id.get_type() == h5py.h5t.py_create(dtype)


def _unshuffled(stored: np.ndarray, width: int) -> np.ndarray:
    """Undo HDF5's shuffle, which groups the bytes of numbers ``width`` wide by position."""
    whole = len(stored) // width * width
    plain = stored.copy()
    for byte, plane in enumerate(stored[:whole].reshape(width, -1)):
        plain[byte:whole:width] = plane
    return plain


@functools.cache
def _inflater() -> Callable[[Any, int], Any]:
    """Return a function that inflates up to a size: the faster libdeflate, or else zlib."""
    try:
        from imagecodecs import DEFLATE, deflate_decode
    except ImportError:
        return _inflate
    if not DEFLATE.available:
        return _inflate
    return lambda stored, max_bytes: deflate_decode(stored, out=max_bytes)


def _inflate(stored: Any, max_bytes: int) -> bytes:
    """Inflate with zlib, and refuse a stream that does not end within the expected size."""
    stream = zlib.decompressobj()
    plain = stream.decompress(stored, max_bytes + 1)
    if not stream.eof:
        raise ValueError("the chunk is cut short or too long")
    return plain
