"""The usual ways in which Zarr encodes a chunk, undone into a given buffer."""

import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numcodecs
import numpy as np

from dcur.linalg.matrices import Array

_COMPRESSORS = ("zstd", "blosc", "lz4", "gzip", "zlib")
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
ABSENT = 2**64 - 1  # in a shard's index


class Unusual(Exception):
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
        shape, compressor = tuple(metadata["chunks"]), metadata["compressor"]
        # Zarr 3.0 gives the codec itself.
        name = (getattr(compressor, "codec_id", None) or compressor["id"]) if compressor else None
        if metadata["filters"] or name not in (None, *_COMPRESSORS):
            raise Unusual
        axes = tuple(range(len(shape)))
        return Encoding(shape, dtype, axes if metadata["order"] == "C" else axes[::-1], name)

    @staticmethod
    def of_format_3(codecs: Sequence[Any], shape: Sequence[int], dtype: Any) -> "Encoding":
        found = Encoding(tuple(shape), np.dtype(dtype), tuple(range(len(shape))))
        steps = [(codec["name"], codec.get("configuration") or {}) for codec in codecs]
        if steps[0][0] == "transpose":
            found = replace(found, order=tuple(steps.pop(0)[1]["order"]))
        name, options = steps.pop(0)
        if name != "bytes":
            raise Unusual
        endian: Any = ">" if options.get("endian") == "big" else "<"
        found = replace(found, dtype=found.dtype.newbyteorder(endian))
        if steps and steps[0][0] in _COMPRESSORS:
            found = replace(found, compressor=steps.pop(0)[0])
        if [name for name, _ in steps] not in ([], ["crc32c"]):
            raise Unusual
        return replace(found, has_checksum=bool(steps))

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def as_chunk(self, plain: Array) -> Array:
        """Decoded bytes, seen as the chunk."""
        laid_out = plain.view(self.dtype).reshape([self.shape[axis] for axis in self.order])
        return laid_out.transpose(np.argsort(self.order))

    def decode(self, stored: Array, out: Array) -> None:
        """Fill the bytes of ``out``, all of them."""
        if self.has_checksum:
            stored = _checked(stored)
        codec = self.compressor and numcodecs.get_codec({"id": self.compressor})
        # A codec that is given too large a buffer leaves the rest as it was, and says nothing.
        if codec and _stated_size(self.compressor, stored) == out.size:
            codec.decode(stored, out=out)
            return
        plain = np.frombuffer(codec.decode(stored), np.uint8) if codec else stored
        if plain.size != out.size:
            raise Unusual
        out[:] = plain


def _checked(stored: Array) -> Array:
    from numcodecs.checksum32 import CRC32C

    return np.frombuffer(CRC32C(location="end").decode(stored), np.uint8)


def _stated_size(compressor: str | None, stored: Array) -> int | None:
    """The decoded size that a chunk's header promises, if it has one."""
    head = stored[:18].tobytes()
    if compressor == "lz4":
        return int.from_bytes(head[:4], "little")
    if compressor == "blosc":
        size, _, stored_size = struct.unpack_from("<3I", head, 4)
        if stored_size > stored.size:
            raise ValueError("a chunk is cut short")  # Blosc itself would read past the end
        return size
    if compressor != "zstd" or head[:4] != _ZSTD_MAGIC:
        return None
    # RFC 8878, section 3.1.1.1
    flags = head[4]
    is_one_segment = flags >> 5 & 1
    start = 6 - is_one_segment + (0, 1, 2, 4)[flags & 3]
    width = (is_one_segment, 2, 4, 8)[flags >> 6]
    size = int.from_bytes(head[start : start + width], "little") + 256 * (width == 2)
    return size if width else None


@dataclass(frozen=True)
class Sharding:
    """Where a shard says that its chunks are."""

    index: Encoding  # of an offset and a length for each chunk
    is_at_start: bool

    @staticmethod
    def of(options: Mapping[str, Any], shard_shape: Sequence[int]) -> "Sharding":
        counts = [a // b for a, b in zip(shard_shape, options["chunk_shape"], strict=True)]
        index = Encoding.of_format_3(options["index_codecs"], (*counts, 2), np.uint64)
        if index.compressor:
            raise Unusual
        return Sharding(index, options.get("index_location") == "start")

    @property
    def counts(self) -> tuple[int, ...]:
        return self.index.shape[:-1]

    @property
    def index_range(self) -> tuple[int, int]:
        """The start, negative from the end, and the length."""
        length = self.index.nbytes + 4 * self.index.has_checksum
        return 0 if self.is_at_start else -length, length

    def places(self, stored: Array) -> Array:
        plain = np.empty(self.index.nbytes, np.uint8)
        self.index.decode(stored, plain)
        return self.index.as_chunk(plain)
