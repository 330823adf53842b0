"""Errors for a worker that cannot see the files which the client can.

Zarr reads a store that is not there as its fill value, so that has to be checked beforehand.
"""

import socket
from collections.abc import Sequence
from typing import Any

from dcur.engine.internals import on_zarr_loop
from dcur.errors import InputError

SHARE_IT = "Use a path that is the same on every machine, or a URL such as s3://bucket/name."


def unseen(what: str, remedy: str = SHARE_IT) -> InputError:
    """Return the error for something that this worker cannot see."""
    return InputError(f"A worker on {socket.gethostname()} cannot see {what}. {remedy}")


class VisibilityCheck:
    """A check, made once in each process that it is sent to, that some Zarr arrays exist."""

    def __init__(self, arrays: Sequence[Any]) -> None:
        self._places = [(array.store_path, array.metadata.zarr_format) for array in arrays]
        self.names = [_name(place) for place, _ in self._places]
        self._seen = False

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_seen": False}

    def check(self) -> None:
        """Raise unless this process can see every one of the arrays."""
        if self._seen:
            return
        for name, (place, zarr_format) in zip(self.names, self._places, strict=True):
            if not is_visible(place, zarr_format):
                raise unseen(f"the Zarr array {name}")
        self._seen = True


def is_visible(place: Any, zarr_format: int) -> bool:
    """Return whether this process can see the array at a ``store_path``."""
    if zarr_format == 3:
        return on_zarr_loop((place / "zarr.json").exists())
    # Some published stores hold only their consolidated metadata.
    return on_zarr_loop((place / ".zarray").exists()) or on_zarr_loop(
        place.store.exists(".zmetadata")
    )


def _name(place: Any) -> str:
    """Return the name of a ``store_path`` for a message."""
    folder = str(getattr(place.store, "root", None) or getattr(place.store, "path", ""))
    if not folder.startswith("/"):
        folder = folder.partition("?")[0].rpartition("@")[2]  # a URL may hold credentials
    return f"{folder}/{place.path}".rstrip("/")
