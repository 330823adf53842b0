"""The folder of a checkpoint: what it is for, and one file for each finished part."""

import json
import os
import pickle
import uuid
from collections.abc import Iterable
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

from dcur.engine.checkpoint.encoding import decode, encode
from dcur.engine.cluster.visibility import unseen
from dcur.errors import InputError

ANEW = "Give another checkpoint path, or delete this one to start again."
_MANIFEST, _PART, _DRAFT = "dcur-checkpoint.json", ".part", ".draft"


class Folder:
    """It goes to the workers, which write and read the parts themselves."""

    def __init__(self, place: Any) -> None:
        if isinstance(place, fsspec.FSMap):
            self._files, self._root = place.fs, place.root
        elif isinstance(place, str | os.PathLike) and str(place):
            try:
                self._files, self._root = fsspec.url_to_fs(os.fspath(place))
            except (ValueError, ImportError) as error:
                raise InputError(f"The checkpoint cannot be opened: {error}") from error
        else:
            raise InputError(f"checkpoint is {place!r}. Give the path or the URL of a folder.")
        self._is_local = isinstance(self._files, LocalFileSystem)

    def __str__(self) -> str:
        # A URL may hold credentials.
        return self._root if self._is_local else self._root.partition("?")[0].rpartition("@")[2]

    def manifest(self) -> dict[str, Any] | None:
        """None if the folder is absent or empty."""
        names = [name for name in self._names() if not name.endswith(_DRAFT)]
        if not names:
            return None
        try:
            found = json.loads(self._files.cat_file(f"{self._root}/{_MANIFEST}"))
        except (FileNotFoundError, NotADirectoryError, ValueError):
            found = None
        if not isinstance(found, dict):
            raise InputError(f"{self} exists, and is not a checkpoint. Give a path that is free.")
        return found

    def begin(self, manifest: dict[str, Any]) -> None:
        if self._is_local:
            os.makedirs(self._root, 0o700, exist_ok=True)
        self._write(_MANIFEST, json.dumps(manifest, indent=1).encode())

    def parts(self) -> set[str]:
        return {name.removesuffix(_PART) for name in self._names() if name.endswith(_PART)}

    def keep(self, name: str, part: Any) -> Any:
        """The part as a later run will get it, so that both compute with the very same arrays."""
        if self._is_local and not os.path.exists(f"{self._root}/{_MANIFEST}"):
            raise unseen(f"the checkpoint {self}")
        stored = encode(part)
        self._write(name + _PART, stored)
        return decode(stored)

    def recall(self, name: str) -> Any:
        try:
            return decode(self._files.cat_file(f"{self._root}/{name}{_PART}"))
        except FileNotFoundError:
            raise unseen(f"{name}{_PART} in the checkpoint {self}") from None
        except pickle.UnpicklingError as error:
            raise InputError(
                f"{name}{_PART} in the checkpoint {self} is damaged: {error}. Delete that file, "
                "and its work will be done again."
            ) from None

    def drop(self, names: Iterable[str]) -> None:
        if paths := [f"{self._root}/{name}{_PART}" for name in names]:
            try:
                self._files.rm(paths)
            except FileNotFoundError:
                return  # another run of the same fit was first

    def _names(self) -> list[str]:
        self._files.invalidate_cache()
        try:
            paths = self._files.ls(self._root, detail=False)
        except FileNotFoundError:
            return []
        return [path.rpartition("/")[2] for path in paths]

    def _write(self, name: str, content: bytes) -> None:
        path = f"{self._root}/{name}"
        try:
            if not self._is_local:
                self._files.pipe_file(path, content)  # an object appears whole or not at all
                return
            with open(draft := f"{path}.{uuid.uuid4().hex}{_DRAFT}", "wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, path)
        except OSError as error:
            raise InputError(
                f"Cannot write to the checkpoint {self}: {error.strerror or type(error).__name__}. "
                "Make room or give access, and run the same call again."
            ) from error
