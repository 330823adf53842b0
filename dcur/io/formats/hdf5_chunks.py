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
        """None for what is left to the library: other filters, and chunks never written."""
        shape = dataset.chunks
        dtype = dataset.dtype
        if shape is None or dtype.kind not in "iuf" or not _is_laid_out_as(dataset, dtype):
            return None
        settings = dataset.id.get_create_plist()
        filters = [settings.get_filter(place)[0] for place in range(settings.get_nfilters())]
        is_known = {*filters} <= {_DEFLATE, _SHUFFLE, _FLETCHER32, _ZSTD}
        if not filters or not is_known or math.prod(shape) * dtype.itemsize < _SMALLEST:
            return None
        sides = zip(box, shape, strict=True)
        stored = {}
        for corner in itertools.product(*(range(s.start // n * n, s.stop, n) for s, n in sides)):
            try:
                skipped_filters, stored[corner] = dataset.id.read_direct_chunk(corner)
            except (OSError, RuntimeError, ValueError, MemoryError):
                return None
            if skipped_filters:
                return None
        return StoredChunks(box, shape, dtype, filters, stored)

    def decoded(self) -> np.ndarray | None:
        """The values in the box, or None if the library should say what is wrong with them."""
        values = np.empty(box_shape(self.box), self.dtype)
        while self.stored:
            corner, stored = self.stored.popitem()
            here = []
            there = []
            for side, start, length in zip(self.box, corner, self.shape, strict=True):
                low = max(side.start, start)
                high = min(side.stop, start + length)
                here.append(slice(low - side.start, high - side.start))
                there.append(slice(low - start, high - start))
            try:
                self._decode(stored, tuple(there), values[tuple(here)])
            except (zlib.error, RuntimeError, ValueError):
                return None
        return values

    def _decode(self, stored: Any, part: Box, out: np.ndarray) -> None:
        width = self.dtype.itemsize
        most = math.prod(self.shape) * width + _CHECKSUM_BYTES
        for place, name in reversed(list(enumerate(self.filters))):
            if name == _DEFLATE:
                stored = _inflater()(stored, most)
            elif name == _ZSTD:
                stored = numcodecs.Zstd().decode(stored)
            elif name == _FLETCHER32:
                stored = numcodecs.get_codec({"id": "fletcher32"}).decode(stored)
            elif place:
                stored = _unshuffled(np.frombuffer(stored, np.uint8), width)
            else:
                # The last step: only the part that is wanted, and straight into its place.
                planes = np.frombuffer(stored, np.uint8).reshape(width, *self.shape)
                spread = out[..., None].view(np.uint8)
                for byte, plane in enumerate(planes):
                    spread[..., byte] = plane[part]
                return
        out[...] = np.frombuffer(stored, self.dtype).reshape(self.shape)[part]


def _is_laid_out_as(dataset: Any, dtype: np.dtype) -> bool:
    """HDF5 also has numbers of 12 bits and the like, which only the library converts."""
    import h5py

    return dataset.id.get_type() == h5py.h5t.py_create(dtype)


def _unshuffled(stored: np.ndarray, width: int) -> np.ndarray:
    whole = len(stored) // width * width
    plain = stored.copy()
    for byte, plane in enumerate(stored[:whole].reshape(width, -1)):
        plain[byte:whole:width] = plane
    return plain


@functools.cache
def _inflater() -> Callable[[Any, int], Any]:
    """libdeflate where imagecodecs has it, being faster. Neither unpacks past the given size."""
    try:
        from imagecodecs import DEFLATE, deflate_decode
    except ImportError:
        return _inflate
    return (
        (lambda stored, most: deflate_decode(stored, out=most)) if DEFLATE.available else _inflate
    )


def _inflate(stored: Any, most: int) -> bytes:
    stream = zlib.decompressobj()
    plain = stream.decompress(stored, most + 1)
    if not stream.eof:
        raise ValueError("the chunk is cut short or too long")
    return plain
