"""The usual ways in which Zarr encodes a chunk, undone into a given buffer."""

import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numcodecs
import numpy as np
from numcodecs import checksum32

from dcur.linalg.matrices import Array

_COMPRESSORS = ("zstd", "blosc", "lz4", "gzip", "zlib")
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_HEADER_BYTES = 18  # the longest frame header of Zstandard, which covers those of Blosc and LZ4
_CHECKSUM_BYTES = 4
ABSENT = 2**64 - 1  # in a shard's index


class LeftToZarr(Exception):
    """An array or a chunk that is left to Zarr, which reads it or says what is wrong with it."""


@dataclass(frozen=True)
class Encoding:
    """How one chunk is stored. ``order`` lists its axes from slowest to fastest."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    order: tuple[int, ...]
    compressor: str | None = None
    has_checksum: bool = False

    @staticmethod
    def of_format_2(metadata: Mapping[str, Any], dtype: np.dtype[Any]) -> "Encoding":
        """Return the encoding of a Zarr 2 array with no filter and no unknown compressor."""
        shape = tuple(metadata["chunks"])
        compressor = metadata["compressor"]
        # Zarr 3.0 gives the codec itself.
        name = (getattr(compressor, "codec_id", None) or compressor["id"]) if compressor else None
        if metadata["filters"] or name not in (None, *_COMPRESSORS):
            raise LeftToZarr
        axes = tuple(range(len(shape)))
        return Encoding(shape, dtype, axes if metadata["order"] == "C" else axes[::-1], name)

    @staticmethod
    def of_format_3(codecs: Sequence[Any], shape: Sequence[int], dtype: Any) -> "Encoding":
        """Return the encoding for the codecs [transpose], bytes, [a compressor], [crc32c]."""
        found = Encoding(tuple(shape), np.dtype(dtype), tuple(range(len(shape))))
        rest = list(codecs)
        if rest[0]["name"] == "transpose":
            found = replace(found, order=tuple(rest.pop(0)["configuration"]["order"]))
        if rest[0]["name"] != "bytes":
            raise LeftToZarr
        options = rest.pop(0).get("configuration") or {}
        endian: Any = ">" if options.get("endian") == "big" else "<"
        found = replace(found, dtype=found.dtype.newbyteorder(endian))
        if rest and rest[0]["name"] in _COMPRESSORS:
            found = replace(found, compressor=rest.pop(0)["name"])
        if [codec["name"] for codec in rest] not in ([], ["crc32c"]):
            raise LeftToZarr
        # Before 0.16.4, numcodecs lacks this codec unless the package crc32c is installed.
        if rest and not hasattr(checksum32, "CRC32C"):
            raise LeftToZarr
        return replace(found, has_checksum=bool(rest))

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def as_chunk(self, plain: Array) -> Array:
        """Return a view of decoded bytes as the chunk."""
        laid_out = plain.view(self.dtype).reshape([self.shape[axis] for axis in self.order])
        return laid_out.transpose(np.argsort(self.order))

    def decode(self, stored: Array, out: Array) -> None:
        """Decode a chunk's stored bytes into the bytes ``out``, and fill all of them."""
        if self.has_checksum:
            stored = _checked(stored)
        codec = self.compressor and numcodecs.get_codec({"id": self.compressor})
        # A codec that is given too large a buffer leaves the rest as it was, and says nothing.
        if codec and _stated_size(self.compressor, stored) == out.size:
            codec.decode(stored, out=out)
            return
        plain = np.frombuffer(codec.decode(stored), np.uint8) if codec else stored
        if plain.size != out.size:
            raise LeftToZarr
        out[:] = plain


def _checked(stored: Array) -> Array:
    """Return the bytes without their CRC32C, or raise if it does not match."""
    return np.frombuffer(checksum32.CRC32C(location="end").decode(stored), np.uint8)


def _stated_size(compressor: str | None, stored: Array) -> int | None:
    """Return the decoded size that a chunk's header promises, if it has one."""
    head = stored[:_HEADER_BYTES].tobytes()
    if compressor == "lz4":
        return int.from_bytes(head[:4], "little")
    if compressor == "blosc":
        size, _, stored_size = struct.unpack_from("<3I", head, 4)
        if stored_size > stored.size:
            raise ValueError("a chunk is cut short")  # Blosc itself would read past the end
        return size
    if compressor == "zstd" and head.startswith(_ZSTD_MAGIC):
        return _zstd_content_size(head)
    return None


def _zstd_content_size(head: bytes) -> int | None:
    """Return Frame_Content_Size, if the header has it (RFC 8878, section 3.1.1.1)."""
    flags = head[4]
    is_one_segment = flags >> 5 & 1
    window_bytes = 1 - is_one_segment
    dictionary_bytes = (0, 1, 2, 4)[flags & 3]
    start = 5 + window_bytes + dictionary_bytes  # after the magic number and the flags
    width = (is_one_segment, 2, 4, 8)[flags >> 6]
    size = int.from_bytes(head[start : start + width], "little") + 256 * (width == 2)
    return size if width else None


@dataclass(frozen=True)
class Sharding:
    """The index by which a shard says where its chunks are."""

    index: Encoding  # of an offset and a length for each chunk
    is_at_start: bool

    @staticmethod
    def of(options: Mapping[str, Any], shard_shape: Sequence[int]) -> "Sharding":
        """Return the sharding that the options of the ``sharding_indexed`` codec describe."""
        counts = [a // b for a, b in zip(shard_shape, options["chunk_shape"], strict=True)]
        index = Encoding.of_format_3(options["index_codecs"], (*counts, 2), np.uint64)
        if index.compressor:
            raise LeftToZarr
        return Sharding(index, options.get("index_location") == "start")

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of chunks in a shard, along each axis."""
        return self.index.shape[:-1]

    @property
    def index_range(self) -> tuple[int, int]:
        """The start of the index in a shard, negative from the end, and its length."""
        length = self.index.nbytes + _CHECKSUM_BYTES * self.index.has_checksum
        return 0 if self.is_at_start else -length, length

    def places(self, stored: Array) -> Array:
        """Decode an index into the offset and the length of each chunk, of shape (*counts, 2)."""
        plain = np.empty(self.index.nbytes, np.uint8)
        self.index.decode(stored, plain)
        return self.index.as_chunk(plain)
