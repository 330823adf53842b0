"""Open the groups and arrays of a store through the Zarr library.

This module is imported on first use, since a fit that is not saved does not need Zarr.
"""

import asyncio
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, WrapperStore

from dcur.io.location import Location


@contextmanager
def without_notices() -> Iterator[None]:
    """Silence Zarr's warnings that consolidated metadata and text are not in its standard."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is currently not part in the Zarr format 3")
        yield


def group(address: Location) -> zarr.Group | None:
    """Open the Zarr 3 group at ``address`` for reading, or return None if there is no valid one."""
    store = _store(address)
    try:
        with without_notices() if zarr.__version__.startswith("3.0.") else nullcontext():
            return zarr.open_group(store, mode="r", zarr_format=3)
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError, KeyError):
        return None


def array(
    address: Location, name: str, metadata: Any, put: Callable[[str, bytes], None] | None
) -> zarr.Array:
    """Return the array with this ``metadata``: for writing through ``put``, or else for reading."""
    store = _StrictStore(_store(address)) if put is None else _ForwardingStore(put)
    # Every chunk is written, so that one that is lost later can be told from zeros.
    config: Any = {"write_empty_chunks": True}
    return zarr.Array(zarr.AsyncArray(metadata, StorePath(store, name), config))


def _store(address: Location) -> Any:
    """Return a read-only Zarr store for a local path or an fsspec URL."""
    if address.is_local:
        return LocalStore(address.url, read_only=True)
    filesystem, path = address.filesystem()
    if filesystem.async_impl:
        return FsspecStore.from_url(address.url, dict(address.storage_options), True)
    wrapped = AsyncFileSystemWrapper(filesystem, asynchronous=True)
    return FsspecStore(wrapped, read_only=True, path=path)


class _StrictStore(WrapperStore[Any]):
    """A store that raises an error for a missing chunk, which Zarr would take for zeros."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await super().get(key, prototype, byte_range)
        if content is None:
            raise ValueError(f"the chunk {key} is missing")
        return content


class _ForwardingStore(WrapperStore[Any]):
    """A store that hands each encoded chunk to a function, which does the writing."""

    def __init__(self, put: Callable[[str, bytes], None]) -> None:
        super().__init__(MemoryStore())
        self._put = put

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(self._put, key, value.to_bytes())
