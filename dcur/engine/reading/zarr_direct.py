"""Read boxes of a Zarr array without the allocations and copies of Zarr's own pipeline."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import zarr

from dcur.engine.reading import buffers
from dcur.engine.reading.recipes import ChunkNumber
from dcur.engine.reading.zarr_bytes import ByteRequest, fetch
from dcur.engine.reading.zarr_codecs import ABSENT, Encoding, LeftToZarr, Sharding
from dcur.linalg.matrices import Array

_LONGEST_REQUEST = 2**22  # neighbours in a shard are fetched together up to this many bytes
# These settings of an array bear only on writing, on speed, or on the order in memory.
_HARMLESS_SETTINGS = (
    "order",
    "write_empty_chunks",
    "sharding_coalesce_max_gap_bytes",
    "sharding_coalesce_max_bytes",
)


class _ShardedChunk(NamedTuple):
    """Where the bytes of one chunk lie in its shard."""

    start: int
    length: int
    number: ChunkNumber


class DirectArray:
    """A Zarr array that reads boxes itself where it knows the codecs, and asks Zarr otherwise.

    ``on_absent`` is called for a box in which a chunk was, or may have been, not in the store.
    """

    def __init__(self, array: Any, on_absent: Callable[[], None] | None = None) -> None:
        self.array = array
        self._on_absent = on_absent
        self._encoding: Encoding | None = None
        self._sharding: Sharding | None = None
        with suppress(LeftToZarr):
            self._describe(array.metadata.to_dict())

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "array":
            raise AttributeError(name)
        return getattr(self.array, name)

    @property
    def is_direct(self) -> bool:
        """Whether the codecs are known, so that boxes are read without Zarr."""
        return self._encoding is not None

    def __getitem__(self, key: Any) -> Any:
        """Return the selected values: directly for a box, and through Zarr for any other key."""
        values = None
        is_complete = False
        if self.is_direct and (box := _as_box(key, self.array.shape)):
            with suppress(LeftToZarr):
                values, is_complete = self._read(box)
        if values is None:
            values = self.array[key]
        if self._on_absent and not is_complete:
            self._on_absent()
        return values

    def _describe(self, metadata: Any) -> None:
        """Take the encoding and the names of chunks from the metadata, or raise `LeftToZarr`."""
        dtype = self.array.dtype
        if dtype.kind not in "biufc" or not self.array.ndim or metadata.get("storage_transformers"):
            raise LeftToZarr
        if not _has_usual_settings(self.array):
            raise LeftToZarr
        if metadata["zarr_format"] == 2:
            self._prefix = ""
            self._separator = metadata.get("dimension_separator", ".")
            self._encoding = Encoding.of_format_2(metadata, dtype)
            return
        if not _are_zarrs_own(self.array.metadata.codecs):
            raise LeftToZarr
        grid = metadata["chunk_grid"]
        keys = metadata["chunk_key_encoding"]
        codecs = metadata["codecs"]
        if grid["name"] != "regular" or keys["name"] not in ("default", "v2"):
            raise LeftToZarr
        self._separator = keys["configuration"]["separator"]
        self._prefix = f"c{self._separator}" if keys["name"] == "default" else ""
        shape = grid["configuration"]["chunk_shape"]
        if [codec["name"] for codec in codecs] == ["sharding_indexed"]:
            options = codecs[0]["configuration"]
            self._sharding = Sharding.of(options, shape)
            shape = options["chunk_shape"]
            codecs = options["codecs"]
        self._encoding = Encoding.of_format_3(codecs, shape, dtype)

    def _read(self, box: Sequence[range]) -> tuple[Array, bool]:
        """Return the values of a box, and whether every chunk of it was in the store."""
        encoding = self._encoding
        assert encoding is not None
        is_complete = True
        # Chunks that are one entry thick are laid one after another, not interleaved.
        order = sorted(encoding.order, key=lambda axis: encoding.shape[axis] > 1)
        out = buffers.empty([len(box[axis]) for axis in order], self.array.dtype)
        out = out.transpose(np.argsort(order))
        along = [
            {number: _overlap(wanted, number * size, size) for number in _numbers(wanted, size)}
            for wanted, size in zip(box, encoding.shape, strict=True)
        ]
        for chunk, stored in self._stored(list(itertools.product(*along))):
            overlaps = (on_axis[number] for on_axis, number in zip(along, chunk, strict=True))
            in_box, in_chunk = zip(*overlaps, strict=True)
            target = out[in_box]
            if stored is None:
                if not _settings(self.array).get("read_missing_chunks", True):
                    raise LeftToZarr
                fill = self.array.fill_value
                target[...] = 0 if fill is None else fill
                is_complete = False
                continue
            in_order = target.transpose(encoding.order)
            is_alike = (target.shape, target.dtype) == (encoding.shape, encoding.dtype)
            if is_alike and in_order.flags.c_contiguous:
                encoding.decode(stored, in_order.reshape(-1).view(np.uint8))
            else:
                plain = buffers.empty([encoding.nbytes], np.uint8)
                encoding.decode(stored, plain)
                target[...] = encoding.as_chunk(plain)[in_chunk]
                del plain  # so that the next chunk gets the same buffer
        return out, is_complete

    def _key(self, number: ChunkNumber) -> str:
        """Return the name in the store of a chunk or a shard."""
        return self._prefix + self._separator.join(map(str, number))

    def _stored(self, numbers: list[ChunkNumber]) -> Iterator[tuple[ChunkNumber, Array | None]]:
        """Return an iterator over the chunks, each with its stored bytes, or None if absent."""
        if self._sharding is not None:
            return self._from_shards(numbers, self._sharding)
        requests = (ByteRequest(self._key(number)) for number in numbers)
        return zip(numbers, fetch(self.array.store_path, requests), strict=True)

    def _from_shards(
        self, numbers: list[ChunkNumber], sharding: Sharding
    ) -> Iterator[tuple[ChunkNumber, Array | None]]:
        """Yield as `_stored` does, by fetching each shard's index and then its runs of chunks."""
        place = self.array.store_path
        shards = defaultdict(list)
        for number in numbers:
            shard, within = zip(*map(divmod, number, sharding.counts), strict=True)
            shards[self._key(shard)].append((number, within))
        indices = fetch(place, (ByteRequest(key, *sharding.index_range) for key in shards))
        runs = []
        for (key, members), index in zip(shards.items(), indices, strict=True):
            places = None if index is None else sharding.places(index)
            present = []
            for number, within in members:
                start, length = (ABSENT, ABSENT) if places is None else places[within].tolist()
                if start == length == ABSENT:
                    yield number, None
                else:
                    present.append(_ShardedChunk(start, length, number))
            runs += [(_request_for(key, run), run) for run in _adjacent_runs(present)]
        fetched = fetch(place, (request for request, _ in runs))
        for (request, run), stored in zip(runs, fetched, strict=True):
            if stored is None:
                raise LeftToZarr
            for chunk in run:
                yield chunk.number, stored[chunk.start - request.start :][: chunk.length]


def _settings(array: Any) -> dict[str, Any]:
    """Return an array's settings by name. Early releases of Zarr show none, and none matters."""
    config = getattr(array, "config", None)
    return {} if config is None else vars(config)


def _has_usual_settings(array: Any) -> bool:
    """Return whether Zarr would read with its own pipeline, and with no setting unknown here."""
    is_known = _settings(array).keys() <= {*_HARMLESS_SETTINGS, "read_missing_chunks"}
    return is_known and zarr.config.get("codec_pipeline.path").startswith("zarr.")


def _are_zarrs_own(codecs: Iterable[Any]) -> bool:
    """Return whether no codec, in a shard or outside, is another class under a standard name."""
    return all(
        type(codec).__module__.startswith("zarr.")
        and _are_zarrs_own([*getattr(codec, "codecs", ()), *getattr(codec, "index_codecs", ())])
        for codec in codecs
    )


def _adjacent_runs(chunks: list[_ShardedChunk]) -> list[list[_ShardedChunk]]:
    """Group the chunks of a shard into runs that follow one another, each fit for one request."""
    runs: list[list[_ShardedChunk]] = []
    run_start = 0
    end = -1
    for chunk in sorted(chunks):
        follows = chunk.start == end
        end = chunk.start + chunk.length
        if not follows or end - run_start > _LONGEST_REQUEST:
            runs.append([])
            run_start = chunk.start
        runs[-1].append(chunk)
    return runs


def _request_for(key: str, run: list[_ShardedChunk]) -> ByteRequest:
    return ByteRequest(key, run[0].start, sum(chunk.length for chunk in run))


def _as_box(key: Any, shape: Sequence[int]) -> list[range] | None:
    """Return the positions along each axis, if the key is a slice without gaps for each."""
    if not (isinstance(key, tuple) and len(key) == len(shape)):
        return None
    if not all(isinstance(part, slice) for part in key):
        return None
    box = [range(length)[part] for part, length in zip(key, shape, strict=True)]
    return box if all(along and along.step == 1 for along in box) else None


def _numbers(wanted: range, size: int) -> range:
    """Return the numbers of the chunks of this size that hold the wanted positions."""
    return range(wanted.start // size, (wanted.stop - 1) // size + 1)


def _overlap(wanted: range, start: int, size: int) -> tuple[slice, slice]:
    """Return where a chunk and a box meet along one axis: within the box, and within the chunk."""
    low = max(wanted.start, start)
    high = min(wanted.stop, start + size)
    return slice(low - wanted.start, high - wanted.start), slice(low - start, high - start)
