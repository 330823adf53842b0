"""The folder of a checkpoint: a manifest that says what it is for, and a file for each part."""

import json
import os
import pickle
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from dcur.engine.checkpoint.encoding import decode, encode
from dcur.engine.cluster.visibility import unseen
from dcur.errors import InputError
from dcur.io.location import Location
from dcur.store.drafts import NO_ROOM, no_room
from dcur.store.folder import DRAFT, Folder

ANEW = "Give another checkpoint path, or delete this one to start again."
_MANIFEST = "dcur-checkpoint.json"
_PART = ".part"


class CheckpointFolder:
    """The engine's `PartFolder` at a path, a URL or an fsspec mapper.

    It goes to the workers, which write and read the parts themselves.
    """

    def __init__(self, place: Any) -> None:
        self._folder = Folder(_location_of(place))

    def __str__(self) -> str:
        return str(self._folder)

    def manifest(self) -> dict[str, Any] | None:
        """Return what the checkpoint is for, or None if the folder is absent or empty."""
        # An object store lists the marker of a folder under an empty name.
        if all(not name or name.endswith(DRAFT) for name in self._folder.names()):
            return None
        try:
            found = json.loads(self._folder.get(_MANIFEST) or b"")
        except ValueError:
            found = None
        if not isinstance(found, dict):
            raise InputError(f"{self} exists, and is not a checkpoint. Give a path that is free.")
        return found

    def begin(self, manifest: dict[str, Any]) -> None:
        """Make the folder, private to this user on a disk, and write its manifest."""
        with self._writing():
            if self._folder.address.is_local:
                os.makedirs(self._folder.address.url, 0o700, exist_ok=True)
            self._folder.put_atomically(_MANIFEST, json.dumps(manifest, indent=1).encode())

    def parts(self) -> set[str]:
        """Return the names of the finished parts."""
        return {name.removesuffix(_PART) for name in self._folder.names() if name.endswith(_PART)}

    def save(self, name: str, part: Any) -> Any:
        """Save a part, and return it as `load` will, so that every run has the very same arrays."""
        if self._folder.address.is_local and not self._folder.has(_MANIFEST):
            raise unseen(f"the checkpoint {self}")
        stored = encode(part)
        with self._writing():
            self._folder.put_atomically(name + _PART, stored)
        return decode(stored)

    def load(self, name: str) -> Any:
        """Return a saved part."""
        stored = self._folder.get(name + _PART)
        if stored is None:
            raise unseen(f"{name}{_PART} in the checkpoint {self}")
        try:
            return decode(stored)
        except pickle.UnpicklingError as error:
            raise InputError(
                f"{name}{_PART} in the checkpoint {self} is damaged: {error}. Delete that file, "
                "and its work will be done again."
            ) from None

    def drop(self, names: Iterable[str]) -> None:
        """Delete some parts, unless another run of the same fit was first."""
        self._folder.remove([name + _PART for name in names], missing_ok=True)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        """Turn a disk's error into an InputError. `Folder` does that for remote stores."""
        try:
            yield
        except OSError as error:
            if error.errno in NO_ROOM:
                message = no_room(f"The checkpoint {self}", error.errno)
                raise InputError(f"{message} With room, the same fit goes on from it.") from None
            raise InputError(
                f"Cannot write to the checkpoint {self}: {error.strerror or type(error).__name__}. "
                "Give access to it, or choose another path."
            ) from error


@dataclass(frozen=True)
class _OpenLocation(Location):
    """A URL with the file system that it was opened on, which a URL alone may not give again."""

    opened: Any = field(default=None, repr=False)

    def filesystem(self) -> tuple[Any, str]:
        _, _, path = self.url.partition("://")
        return self.opened, path


def _location_of(place: Any) -> Location:
    """Return the location that a ``checkpoint=`` argument names."""
    if isinstance(place, fsspec.FSMap):
        filesystem = place.fs
        root = place.root
    elif isinstance(place, str | os.PathLike) and str(place):
        url = os.fspath(place)
        try:
            filesystem, root = fsspec.url_to_fs(url)
        except (ValueError, ImportError) as error:
            cause = Location(url).scrub(str(error))
            raise InputError(f"The checkpoint cannot be opened: {cause}") from None
    else:
        raise InputError(f"checkpoint is {place!r}. Give the path or the URL of a folder.")
    if isinstance(filesystem, LocalFileSystem):
        return Location(root)
    protocols = filesystem.protocol
    protocol = protocols if isinstance(protocols, str) else protocols[0]
    return _OpenLocation(f"{protocol}://{root}", filesystem.storage_options, filesystem)
