"""The files of one store, on a disk or behind an fsspec URL. No error shows a credential."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import FsspecStore, LocalStore, StorePath

from dcur.errors import InputError
from dcur.io.location import Location

METADATA = "zarr.json"


@dataclass(frozen=True)
class Folder:
    """It holds no connection, so workers can be sent it."""

    address: Location

    def __str__(self) -> str:
        return str(self.address)

    @contextmanager
    def access(self, verb: str) -> Iterator[None]:
        """Word what a remote store raises. Its own text and traceback may quote a secret."""
        try:
            yield
        except Exception as error:
            if self.address.is_local or isinstance(error, InputError | Warning):
                raise
            cause = self.address.scrub(f"{type(error).__name__}: {error}".rstrip(" ."))
            raise InputError(
                f"Cannot {verb} {self} ({cause}). Check the URL, the storage options and the "
                "credentials, on the workers too."
            ) from None

    def get(self, key: str) -> bytes | None:
        with self.access("read"):
            try:
                if self.address.is_local:
                    return Path(self.address.url, key).read_bytes()
                filesystem, path = self.address.child(key).filesystem()
                return filesystem.cat_file(path)
            except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
                return None

    def has(self, key: str) -> bool:
        with self.access("read"):
            return self.address.child(key).is_file()

    def put(self, key: str, content: bytes) -> None:
        with self.access("write to"):
            if self.address.is_local:
                file = Path(self.address.url, key)
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_bytes(content)
            else:
                filesystem, path = self.address.child(key).filesystem()
                filesystem.pipe_file(path, content)

    def files(self) -> set[str]:
        """The paths of all files below; "" stands for a file in the folder's own place."""
        if self.address.is_local:
            top = Path(self.address.url)
            return {p.relative_to(top).as_posix() for p in top.rglob("*") if p.is_file()}
        with self.access("list"):
            filesystem, root = self.address.filesystem()
            filesystem.invalidate_cache()
            found = [path for path in filesystem.find(root) if not path.endswith("/")]
        return {path.removeprefix(root).lstrip("/") for path in found}

    def remove(self, keys: Sequence[str]) -> None:
        if self.address.is_local:
            for key in keys:
                os.unlink(Path(self.address.url, key))
        elif keys:
            with self.access("delete from"):
                filesystem, root = self.address.filesystem()
                filesystem.rm([f"{root.rstrip('/')}/{key}" for key in keys])

    def group(self) -> zarr.Group | None:
        """The group as its root file describes it, which is what a save replaces in one step."""
        with self.access("read"):
            store = self._store(read_only=True)
            try:
                return zarr.open_group(store, mode="r", zarr_format=3)
            except (FileNotFoundError, NotADirectoryError, ValueError, TypeError, KeyError):
                return None

    def array(self, name: str, metadata: Any, *, read_only: bool) -> zarr.Array:
        """An array's chunks, whether or not its metadata is in the store yet."""
        place = StorePath(self._store(read_only), name)
        # Every chunk is written, so that one that is lost later can be told from zeros.
        return zarr.Array(zarr.AsyncArray(metadata, place, {"write_empty_chunks": True}))

    def _store(self, read_only: bool) -> Any:
        if self.address.is_local:
            return LocalStore(self.address.url, read_only=read_only)
        filesystem, path = self.address.filesystem()
        if filesystem.async_impl:
            options = dict(self.address.storage_options)
            return FsspecStore.from_url(self.address.url, options, read_only)
        return FsspecStore.from_mapper(filesystem.get_mapper(path), read_only)


def chunk_keys(name: str, array: Any) -> Iterator[str]:
    """The files that hold a whole array's values."""
    counts = [
        -(-length // step)
        for length, step in zip(array.shape, array.shards or array.chunks, strict=True)
    ]
    return (f"{name}/{array.metadata.encode_chunk_key(at)}" for at in np.ndindex(*counts))
