"""GDAL's access to files through fsspec, so that URLs and storage options work as elsewhere."""

import posixpath
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from threading import Lock
from typing import IO, Any

import rasterio
from rasterio.abc import FileContainer

from dcur.io.location import Location

_FILTERS = Lock()  # warning filters are shared by all threads


@contextmanager
def opening(location: Location, driver: str, is_georeferenced: bool) -> Iterator[Any]:
    """Open a raster with rasterio. One that ``is_georeferenced`` needs no filter for warnings."""
    folder = None if location.is_local else _RemoteFolder(location)
    path = location.url if folder is None else f"{folder.name}/{location.name}"
    with nullcontext() if is_georeferenced else ignoring_missing_georeferencing():
        dataset = rasterio.open(path, driver=driver, opener=folder)
    with dataset:
        yield dataset


@contextmanager
def ignoring_missing_georeferencing() -> Iterator[None]:
    """Silence rasterio's warning that a raster is not georeferenced."""
    ignored = rasterio.errors.NotGeoreferencedWarning
    with _FILTERS, warnings.catch_warnings(action="ignore", category=ignored):
        yield


class _RemoteFolder(FileContainer):
    """The files around a URL, under a made-up folder name that holds no credentials."""

    name = "remote"

    def __init__(self, location: Location) -> None:
        self.location = location

    def _at(self, path: str) -> Location:
        return self.location.sibling(posixpath.relpath(path, self.name))

    def open(self, path: str, mode: str = "rb", **options: Any) -> IO[bytes]:
        return self._at(path).open()

    def isfile(self, path: str) -> bool:
        return self._at(path).is_file()

    def isdir(self, path: str) -> bool:
        return False

    def ls(self, path: str) -> list[str]:
        return []

    def mtime(self, path: str) -> int:
        return 0

    def size(self, path: str) -> int:
        return self._at(path).size()

    def rm(self, path: str) -> None:
        raise PermissionError(path)
