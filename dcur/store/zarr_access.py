"""A folder as Zarr sees it. Imported on first use: a fit that is not saved needs no Zarr."""

import asyncio
from collections.abc import Callable
from typing import Any

import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, WrapperStore

from dcur.io.location import Location


def group(address: Location) -> zarr.Group | None:
    store = _store(address)
    try:
        return zarr.open_group(store, mode="r", zarr_format=3)
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError, KeyError):
        return None


def array(
    address: Location, name: str, metadata: Any, put: Callable[[str, bytes], None] | None
) -> zarr.Array:
    store = _Complete(_store(address)) if put is None else _Forwarding(put)
    # Every chunk is written, so that one that is lost later can be told from zeros.
    config: Any = {"write_empty_chunks": True}
    return zarr.Array(zarr.AsyncArray(metadata, StorePath(store, name), config))


def _store(address: Location) -> Any:
    if address.is_local:
        return LocalStore(address.url, read_only=True)
    filesystem, path = address.filesystem()
    if filesystem.async_impl:
        return FsspecStore.from_url(address.url, dict(address.storage_options), True)
    wrapped = AsyncFileSystemWrapper(filesystem, asynchronous=True)
    return FsspecStore(wrapped, read_only=True, path=path)


class _Complete(WrapperStore[Any]):
    """Zarr itself takes a missing chunk for zeros."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        content = await super().get(key, prototype, byte_range)
        if content is None:
            raise ValueError(f"the chunk {key} is missing")
        return content


class _Forwarding(WrapperStore[Any]):
    def __init__(self, put: Callable[[str, bytes], None]) -> None:
        super().__init__(MemoryStore())
        self._put = put

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(self._put, key, value.to_bytes())
