"""Read boxes of a Zarr array without the allocations and copies of Zarr's own pipeline."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from dcur.engine.reading import buffers
from dcur.engine.reading.zarr_bytes import Request, fetch
from dcur.engine.reading.zarr_codecs import ABSENT, Encoding, Sharding, Unusual
from dcur.linalg.matrices import Array

Cell = tuple[int, ...]  # a chunk's number along each axis
_LONGEST_REQUEST = 2**22  # neighbours in a shard are fetched together up to this many bytes


class DirectArray:
    """A Zarr array that reads boxes itself where it knows the codecs, and asks Zarr otherwise.

    ``on_absent`` is called for a box in which a chunk was, or may have been, not in the store.
    """

    def __init__(self, array: Any, on_absent: Callable[[], None] | None = None) -> None:
        self.array, self._on_absent = array, on_absent
        self._encoding: Encoding | None = None
        self._sharding: Sharding | None = None
        with suppress(Unusual):
            self._describe(array.metadata.to_dict())

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "array":
            raise AttributeError(name)
        return getattr(self.array, name)

    @property
    def is_direct(self) -> bool:
        return self._encoding is not None

    def __getitem__(self, key: Any) -> Any:
        values, is_complete = None, False
        if self.is_direct and (box := _as_box(key, self.array.shape)):
            with suppress(Unusual):
                values, is_complete = self._read(box)
        if values is None:
            values = self.array[key]
        if self._on_absent and not is_complete:
            self._on_absent()
        return values

    def _describe(self, metadata: Any) -> None:
        dtype = self.array.dtype
        if dtype.kind not in "biufc" or not self.array.ndim or metadata.get("storage_transformers"):
            raise Unusual
        if metadata["zarr_format"] == 2:
            self._prefix, self._separator = "", metadata.get("dimension_separator", ".")
            self._encoding = Encoding.of_format_2(metadata, dtype)
            return
        grid, keys, codecs = (metadata[k] for k in ("chunk_grid", "chunk_key_encoding", "codecs"))
        if grid["name"] != "regular" or keys["name"] not in ("default", "v2"):
            raise Unusual
        self._separator = keys["configuration"]["separator"]
        self._prefix = f"c{self._separator}" if keys["name"] == "default" else ""
        shape = grid["configuration"]["chunk_shape"]
        if [codec["name"] for codec in codecs] == ["sharding_indexed"]:
            options = codecs[0]["configuration"]
            self._sharding = Sharding.of(options, shape)
            shape, codecs = options["chunk_shape"], options["codecs"]
        self._encoding = Encoding.of_format_3(codecs, shape, dtype)

    def _read(self, box: Sequence[range]) -> tuple[Array, bool]:
        """The values, and whether every chunk was there."""
        encoding, is_complete = self._encoding, True
        assert encoding is not None
        # Chunks that are one entry thick are laid one after another, not interleaved.
        order = sorted(encoding.order, key=lambda axis: encoding.shape[axis] > 1)
        out = buffers.empty([len(box[axis]) for axis in order], self.array.dtype)
        out = out.transpose(np.argsort(order))
        along = [
            {number: _overlap(wanted, number * size, size) for number in _numbers(wanted, size)}
            for wanted, size in zip(box, encoding.shape, strict=True)
        ]
        for cell, stored in self._stored(list(itertools.product(*along))):
            here, there = zip(*(o[n] for o, n in zip(along, cell, strict=True)), strict=True)
            target = out[here]
            if stored is None:
                fill = self.array.fill_value
                target[...], is_complete = 0 if fill is None else fill, False
                continue
            in_order = target.transpose(encoding.order)
            is_alike = (target.shape, target.dtype) == (encoding.shape, encoding.dtype)
            if is_alike and in_order.flags.c_contiguous:
                encoding.decode(stored, in_order.reshape(-1).view(np.uint8))
            else:
                plain = buffers.empty([encoding.nbytes], np.uint8)
                encoding.decode(stored, plain)
                target[...] = encoding.as_chunk(plain)[there]
                del plain  # so that the next chunk gets the same buffer
        return out, is_complete

    def _key(self, cell: Cell) -> str:
        return self._prefix + self._separator.join(map(str, cell))

    def _stored(self, cells: list[Cell]) -> Iterator[tuple[Cell, Array | None]]:
        place, sharding = self.array.store_path, self._sharding
        if sharding is None:
            yield from zip(cells, fetch(place, map(Request, map(self._key, cells))), strict=True)
            return
        shards = defaultdict(list)
        for cell in cells:
            shard, within = zip(*map(divmod, cell, sharding.counts), strict=True)
            shards[self._key(shard)].append((cell, within))
        indices = fetch(place, (Request(key, *sharding.index_range) for key in shards))
        runs = []
        for (key, members), index in zip(shards.items(), indices, strict=True):
            places, present = None if index is None else sharding.places(index), []
            for cell, within in members:
                start, length = (ABSENT, ABSENT) if places is None else places[within].tolist()
                if start == length == ABSENT:
                    yield cell, None
                else:
                    present.append((start, length, cell))
            runs += _neighbours(key, present)
        fetched = fetch(place, (request for request, _ in runs))
        for (request, run), stored in zip(runs, fetched, strict=True):
            if stored is None:
                raise Unusual
            for start, length, cell in run:
                yield cell, stored[start - request.start :][:length]


def _neighbours(key: str, chunks: list[tuple[int, int, Cell]]) -> list[tuple[Request, list[Any]]]:
    """One request for each run of chunks that follow one another in a shard."""
    runs: list[list[Any]] = []
    end = -1
    for start, length, cell in sorted(chunks):
        if start != end or start + length - runs[-1][0][0] > _LONGEST_REQUEST:
            runs.append([])
        runs[-1].append((start, length, cell))
        end = start + length
    return [(Request(key, run[0][0], sum(chunk[1] for chunk in run)), run) for run in runs]


def _as_box(key: Any, shape: Sequence[int]) -> list[range] | None:
    """The positions along each axis, if the key is a slice without gaps for each."""
    if not (isinstance(key, tuple) and len(key) == len(shape)):
        return None
    if not all(isinstance(part, slice) for part in key):
        return None
    box = [range(length)[part] for part, length in zip(key, shape, strict=True)]
    return box if all(along and along.step == 1 for along in box) else None


def _numbers(wanted: range, size: int) -> range:
    return range(wanted.start // size, (wanted.stop - 1) // size + 1)


def _overlap(wanted: range, start: int, size: int) -> tuple[slice, slice]:
    """Where a chunk and a box meet along one axis: within the box, and within the chunk."""
    low, high = max(wanted.start, start), min(wanted.stop, start + size)
    return slice(low - wanted.start, high - wanted.start), slice(low - start, high - start)
