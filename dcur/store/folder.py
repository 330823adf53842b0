"""The files of a store or a checkpoint, on a disk or behind a URL. No error shows a credential."""

import os
import re
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dcur.errors import InputError
from dcur.io.location import Location

if TYPE_CHECKING:
    import zarr

METADATA = "zarr.json"
DRAFT = ".draft"  # ends the name of a file that is still being written
Put = Callable[[str, bytes], None]
_LOST_RACE = re.compile("FileExists|PreconditionFailed|ConditionalRequestConflict")
_ONE_REQUEST = 2**31  # bytes; so large a part size keeps s3fs from a multipart upload


@dataclass(frozen=True)
class Folder:
    """A folder whose files are named by *keys*, which are paths relative to it.

    It opens no connection until it is used, so it can be sent to workers.
    """

    address: Location

    def __str__(self) -> str:
        return str(self.address)

    @contextmanager
    def access(self, verb: str) -> Iterator[None]:
        """Turn a remote store's error into an InputError. Its own text may quote a secret."""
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
        """Return the content of a file, or None if there is no such file."""
        with self.access("read"):
            try:
                if self.address.is_local:
                    return Path(self.address.url, key).read_bytes()
                filesystem, path = self.address.child(key).filesystem()
                return filesystem.cat_file(path)
            except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
                return None

    def has(self, key: str) -> bool:
        """Return whether a file exists."""
        with self.access("read"):
            return self.address.child(key).is_file()

    def put(self, key: str, content: bytes) -> None:
        """Write a file, and make the folders above it."""
        with self.access("write to"):
            if self.address.is_local:
                file = Path(self.address.url, key)
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_bytes(content)
            else:
                filesystem, path = self.address.child(key).filesystem()
                filesystem.pipe_file(path, content)

    def put_atomically(self, key: str, content: bytes) -> None:
        """Write a file in a folder that exists, so that it appears whole or not at all."""
        if not self.address.is_local:
            self.put(key, content)  # an object store does that by itself
            return
        path = os.path.join(self.address.url, key)
        draft = f"{path}.{uuid.uuid4().hex}{DRAFT}"
        try:
            with open(draft, "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)  # on a full disk it would hold the last room

    def swap(self, key: str, expected: bytes | None, content: bytes) -> bool:
        """Write a file only if it holds ``expected``, or with None only if there is none.

        Return whether it was written. That is one step where the store has conditional writes,
        and a read and a write elsewhere.
        """
        if not self.address.is_local:
            with self.access("write to"):
                done = self._put_conditionally(key, expected, content)
            if done is not None:
                return done
        if self.get(key) != expected:
            return False
        self.put(key, content)
        return True

    def _put_conditionally(self, key: str, expected: bytes | None, content: bytes) -> bool | None:
        """Do `swap` in one request, or return None if the store cannot."""
        filesystem, path = self.address.child(key).filesystem()
        filesystem.invalidate_cache(path)
        try:
            if expected is None:
                filesystem.pipe_file(path, content, mode="create")
            elif "s3" in filesystem.protocol:
                bucket, name, _ = filesystem.split_path(path)
                version = filesystem.call_s3("head_object", Bucket=bucket, Key=name)["ETag"]
                if self.get(key) != expected:
                    return False
                # One request whatever the size, since a multipart upload takes no condition.
                filesystem.pipe_file(path, content, chunksize=_ONE_REQUEST, IfMatch=version)
            else:
                return None
        except Exception as error:
            # A server may lack conditions. Any other fault shows again in the plain write.
            is_lost = _LOST_RACE.search(f"{error!r} {error.__cause__!r}")
            return False if is_lost else None
        return True

    def root(self) -> bytes | None:
        """Return the root's metadata. A blank file, as a save may leave, counts as none."""
        return (self.get(METADATA) or b"").strip() or None

    def names(self) -> list[str]:
        """Return the names directly in the folder. A file in its place gives its own name."""
        with self.access("list"):
            filesystem, root = self.address.filesystem()
            filesystem.invalidate_cache()
            try:
                paths = filesystem.ls(root, detail=False)
            except FileNotFoundError:
                return []
        return [path.rpartition("/")[2] for path in paths]

    def files(self) -> set[str]:
        """Return the keys of all files below. A remote file in the folder's place has key ''."""
        if self.address.is_local:
            top = Path(self.address.url)
            inside = (p for p in top.rglob("*") if p.is_symlink() or not p.is_dir())
            return {p.relative_to(top).as_posix() for p in inside}
        with self.access("list"):
            filesystem, root = self.address.filesystem()
            filesystem.invalidate_cache()
            found = [path for path in filesystem.find(root) if not path.endswith("/")]
        return {path.removeprefix(root).lstrip("/") for path in found}

    def remove(self, keys: Sequence[str], *, missing_ok: bool = False) -> None:
        """Delete some files. One that is absent raises an error, unless ``missing_ok``."""
        tolerated = (FileNotFoundError,) if missing_ok else ()
        if self.address.is_local:
            for key in keys:
                Path(self.address.url, key).unlink(missing_ok)
        elif keys:
            with self.access("delete from"), suppress(*tolerated):
                filesystem, root = self.address.filesystem()
                filesystem.rm([f"{root.rstrip('/')}/{key}" for key in keys])

    def group(self) -> "zarr.Group | None":
        """Return the group as its root file describes it, which a save replaces in one step."""
        from dcur.store import zarr_access

        with self.access("read"):
            return zarr_access.group(self.address)

    def array(self, name: str, metadata: Any, put: Put | None = None) -> "zarr.Array":
        """Return an array over its chunks, whether or not its metadata is in the store yet.

        With ``put`` it is for writing, and that stores each file. Otherwise it is for reading,
        and a chunk that is missing raises a ValueError.
        """
        from dcur.store import zarr_access

        return zarr_access.array(self.address, name, metadata, put)


def chunk_keys(name: str, array: Any) -> Iterator[str]:
    """Yield the keys of the files that hold a whole array's values."""
    counts = [
        -(-length // step)
        for length, step in zip(array.shape, array.shards or array.chunks, strict=True)
    ]
    return (f"{name}/{array.metadata.encode_chunk_key(at)}" for at in np.ndindex(*counts))
