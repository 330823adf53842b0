"""The stored bytes of chunks: from a folder into kept buffers, from elsewhere several at once."""

import asyncio
import mmap
import os
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple

import numpy as np
import zarr
from fsspec.implementations.local import LocalFileSystem
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.storage import FsspecStore, LocalStore

from dcur.engine.internals import on_zarr_loop
from dcur.engine.reading import buffers
from dcur.engine.reading.zarr_codecs import LeftToZarr
from dcur.linalg.matrices import Array

_MOST_REQUESTS = 32  # under way at once, to hide the latency of a remote store
_LEAST_MAPPED = 2**20  # bytes; for fewer, mapping a file costs more than copying it


class ByteRequest(NamedTuple):
    """A whole object, or ``length`` bytes from ``start``, which is negative from the end."""

    key: str
    start: int = 0
    length: int | None = None


def fetch(place: Any, requests: Iterable[ByteRequest]) -> Iterator[Array | None]:
    """Yield the bytes for each request under a ``store_path``, in order, or None if absent."""
    if (folder := folder_of(place)) is None:
        return _from_store(place, requests)
    return (_from_folder(place, folder, request) for request in requests)


def folder_of(place: Any) -> str | None:
    """Return where a ``store_path`` is on this machine, if its store just reads files."""
    store = place.store  # a subclass may do anything in its own get
    if type(store) is LocalStore:
        return os.path.join(store.root, place.path)
    if type(store) is FsspecStore and type(getattr(store.fs, "sync_fs", None)) is LocalFileSystem:
        # fsspec expands "~" and "file://". What a bare root means varies with Zarr's version.
        root = store.fs.sync_fs.unstrip_protocol(store.path).removeprefix("file://")
        return os.path.join(root, place.path) if store.path.strip("/") else None
    return None


def _from_folder(place: Any, folder: str, request: ByteRequest) -> Array | None:
    """Return the requested bytes of a local store, or None if they are absent."""
    try:
        return _from_file(folder, request)
    except OSError:
        # Only the store knows which errors mean "absent".
        return on_zarr_loop(_get(place, request))


def _from_file(folder: str, request: ByteRequest) -> Array:
    """Return the requested bytes of a local file."""
    with open(os.path.join(folder, request.key), "rb", buffering=0) as file:
        size = os.fstat(file.fileno()).st_size
        start = size + request.start if request.start < 0 else request.start
        length = size if request.length is None else request.length
        if not 0 <= start <= size - length:
            raise _cut_short(request)
        if length >= _LEAST_MAPPED and (mapped := _mapped(file, start, length)) is not None:
            return mapped
        stored = buffers.empty([length], np.uint8)
        file.seek(start)
        if file.readinto(stored.data) != length:
            raise _cut_short(request)
        return stored


def _mapped(file: Any, start: int, length: int) -> Array | None:
    """Return the page cache itself, which spares a copy, or None if it cannot be mapped at once."""
    if not hasattr(mmap, "MAP_POPULATE"):
        return None
    skipped = start % mmap.ALLOCATIONGRANULARITY  # a map starts at a page
    flags = mmap.MAP_SHARED | mmap.MAP_POPULATE
    try:
        pages = mmap.mmap(
            file.fileno(), skipped + length, flags, mmap.PROT_READ, offset=start - skipped
        )
    except (OSError, ValueError):
        return None
    return np.frombuffer(pages, np.uint8, offset=skipped)


def _from_store(place: Any, requests: Iterable[ByteRequest]) -> Iterator[Array | None]:
    """Yield the answers to requests, several of which run at once on Zarr's event loop."""
    loop = on_zarr_loop(_running_loop())
    most = _most_requests()
    window: deque[Future[Array | None]] = deque()
    try:
        for request in requests:
            window.append(asyncio.run_coroutine_threadsafe(_get(place, request), loop))
            if len(window) >= most:
                yield window.popleft().result()
        while window:
            yield window.popleft().result()
    finally:
        for unwanted in window:
            unwanted.cancel()


def _most_requests() -> int:
    """Return how many requests may be under way: Zarr's limit, if the user has changed that."""
    limit = zarr.config.get("async.concurrency")
    is_default = limit == zarr.config.defaults[0]["async"]["concurrency"]
    return _MOST_REQUESTS if is_default or not limit else limit


async def _running_loop() -> asyncio.AbstractEventLoop:
    return asyncio.get_running_loop()


async def _get(place: Any, request: ByteRequest) -> Array | None:
    """Return the requested bytes of an object in a store, or None if it is absent."""
    key, start, length = request
    part: Any = None
    if length is not None:
        part = SuffixByteRequest(length) if start < 0 else RangeByteRequest(start, start + length)
    found = await (place / key).get(byte_range=part)
    if found is None:
        return None
    stored = found.as_numpy_array().view(np.uint8)
    if length is not None and stored.size != length:
        raise _cut_short(request) if stored.size < length else LeftToZarr
    return stored


def _cut_short(request: ByteRequest) -> ValueError:
    # Not left to Zarr, which takes an emptied shard for an absent one.
    return ValueError(f"the stored object {request.key} is cut short")
