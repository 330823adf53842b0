"""Where a file is, on disk or behind an fsspec URL, and errors that name it safely."""

import builtins
import errno
import glob
import io
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from stat import S_ISDIR, S_ISREG
from typing import IO, Any
from urllib.parse import unquote

import fsspec

from dcur.errors import InputError, require

_USER_INFO = re.compile(r"(?<=://)[^/\s]+@")
_QUERY = re.compile(r"\?[^\s'\"]*=[^\s'\"]*")
_LOCKED = re.compile(r"unable to lock|already open for write", re.IGNORECASE)
_UNSUPPORTED_FEATURE = re.compile(
    r"undefined filter|required filter|plugin|codec not available|unknown codec|not supported"
    r"|unsupported|no zarr data type|no numpy equivalent|not built|is encrypted|requires the"
    r"|invalid zarr format 3 data_type|implementation for codec",
    re.IGNORECASE,
)
_SYSTEM_ERRORS = (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EIO, errno.ESTALE, errno.ELOOP)
_WEB = ("http://", "https://")
_REMOTE_BLOCK = 2**21  # bytes; S3's default of 50 MB is wasted on headers and small chunks
_SHORT_SECRET = 3  # characters; so short a secret may also be part of an ordinary word


@dataclass(frozen=True)
class Location:
    """An absolute path or a URL. It pickles, so workers can open the file themselves."""

    url: str = field(repr=False)
    storage_options: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        return self.url if self.is_local else _without_url_secrets(self.url)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def name(self) -> str:
        """The last part of the path."""
        if self.is_local:
            return os.path.basename(self.url)
        return str(self).split("::")[0].rstrip("/").rpartition("/")[2].rpartition("://")[2]

    def filesystem(self) -> tuple[Any, str]:
        """Return the fsspec file system and the path inside it."""
        if self.url.startswith(("s3://", "s3a://")):
            require("s3fs", extra="s3", purpose="Reading from S3")
        return fsspec.core.url_to_fs(self.url, **self.storage_options)

    def open(self) -> IO[bytes]:
        """Open the file to read bytes."""
        if self.is_local:
            return builtins.open(self.url, "rb")
        filesystem, path = self.filesystem()
        if "memory" in filesystem.protocol:
            # It would hand every thread the same open file.
            return io.BytesIO(filesystem.cat_file(path))
        file = filesystem.open(path, "rb", block_size=_REMOTE_BLOCK)
        if "zip" in filesystem.protocol:
            # It closes the archive when it is collected, so it has to live as long as the file.
            file.archive = filesystem
        return file

    def head(self, count: int) -> bytes:
        """Read at most ``count`` bytes from the start of the file."""
        if self.is_local:
            with self.open() as file:
                return file.read(count)
        filesystem, path = self.filesystem()
        return filesystem.cat_file(path, start=0, end=min(count, self.size()))[:count]

    def size(self) -> int:
        """Return the size of the file in bytes."""
        if self.is_local:
            return os.path.getsize(self.url)
        filesystem, path = self.filesystem()
        size = filesystem.size(path)
        if size is None:
            raise InputError(f"The server does not tell the size of {self}. Download the file.")
        return size

    def is_file(self) -> bool:
        if self.is_local:
            return os.path.isfile(self.url)
        filesystem, path = self.filesystem()
        return filesystem.isfile(path)

    def kind(self) -> str | None:
        """Return "file", "directory", "other", or None if nothing is there.

        Unlike ``is_file``, this raises if access is refused.
        """
        try:
            if self.is_local:
                mode = os.stat(self.url).st_mode
                if S_ISREG(mode):
                    return "file"
                return "directory" if S_ISDIR(mode) else "other"
            filesystem, path = self.filesystem()
            return filesystem.info(path)["type"]
        except FileNotFoundError:
            return None

    def child(self, name: str) -> "Location":
        """Return the location of a file in this folder, keeping any query of the URL."""
        path, query = self._split_query()
        return replace(self, url=f"{path.rstrip('/')}/{name}{query}")

    def sibling(self, name: str) -> "Location":
        """Return the location of a file beside this one, keeping any query of the URL."""
        path, query = self._split_query()
        before, _, after = path.rpartition(self.name)
        return replace(self, url=before + name + after + query)

    def _split_query(self) -> tuple[str, str]:
        if not self.url.startswith(_WEB):
            return self.url, ""
        path, mark, query = self.url.partition("?")
        return path, mark + query

    def error(self, problem: str) -> InputError:
        """Return an InputError that starts with this location, without its credentials."""
        return InputError(f"{self}: {problem}")

    @contextmanager
    def reading(self, what: str = "the file") -> Iterator[None]:
        """Turn whatever a library raises on a bad file into an InputError that names it."""
        try:
            yield
        except (InputError, Warning):
            raise
        except Exception as error:
            cause = self.scrub(str(error).strip().rstrip(".") or type(error).__name__)
            problem = self._problem(error, what, cause)
            # The traceback of a remote error may quote a signed URL.
            raise self.error(problem) from (error if self.is_local else None)

    def _problem(self, error: Exception, what: str, cause: str) -> str:
        """Return the cause and remedy of an error, blaming the file only as a last resort."""
        if isinstance(error, FileNotFoundError):
            return "no such file. Check the path; on a cluster every worker must see it."
        if type(error).__name__ == "ChunkNotFoundError":  # only recent releases of Zarr have it
            return f"a chunk is lost ({cause}). Copy the store again."
        if isinstance(error, PermissionError):
            return f"access was refused ({cause}). Check the permissions or credentials."
        if isinstance(error, MemoryError):
            return (
                f"there is not enough memory to read {what} ({cause}). Ask for smaller chunks, "
                "or convert it to Zarr."
            )
        words = cause.replace(self.url, "")
        if isinstance(error, BlockingIOError) or _LOCKED.search(words):
            remedy = "A program has it open for writing; close it there first."
        elif isinstance(error, NotImplementedError | ImportError) or _UNSUPPORTED_FEATURE.search(
            words
        ):
            remedy = (
                "It uses a compression, type or feature that the libraries here lack. Install or "
                "upgrade the package for it (hdf5plugin for HDF5's filters), or write it without."
            )
        elif not self.is_local:
            remedy = "Check the URL, the storage options and that the file is whole."
        elif isinstance(error, OSError) and error.errno in _SYSTEM_ERRORS:
            remedy = "That is a limit or a fault of this machine, not of the file."
        elif isinstance(error, KeyError | TypeError | AttributeError):
            remedy = "dcur does not know this layout. Export the array from a program that does."
        else:
            remedy = "It may be truncated or corrupt; copy or export it again."
        return f"cannot read {what} ({cause}). {remedy}"

    def scrub(self, text: str) -> str:
        """Return the text without this location's credentials."""
        if self.is_local:
            return text
        in_url = [unquote(part) for part in re.findall(r"://[^/:@]*:([^/]+)@", self.url)]
        secrets = [*_strings_in(self.storage_options), *in_url]
        for secret in sorted(secrets, key=len, reverse=True):
            pattern = re.escape(secret)
            if len(secret) <= _SHORT_SECRET:
                pattern = rf"\b{pattern}\b"
            text = re.sub(pattern, "***", text)
        return _without_url_secrets(text)


def _without_url_secrets(text: str) -> str:
    return _QUERY.sub("", _USER_INFO.sub("", text))


def _strings_in(value: Any) -> Iterator[str]:
    """Yield the non-empty strings in nested mappings and lists."""
    if isinstance(value, str) and value:
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _strings_in(item)


def locate(source: Any, storage_options: Mapping[str, Any] | None = None) -> Location:
    """Return the location of one path or URL."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"Expected a path, a URL, a glob or a list of them, not {type(source).__name__}. "
            "Data that is already in memory goes straight to dcur.cur."
        )
    if not isinstance(storage_options, Mapping | None):
        raise InputError("storage_options= is a dict of fsspec's options for the URL.")
    text = os.fsdecode(source)
    if not text:
        raise InputError("The path is empty. Name a data file.")
    text = text.removeprefix("file://")
    if "://" in text:
        return Location(text, dict(storage_options or {}))
    return Location(os.path.abspath(os.path.expanduser(text)))


def expand(source: Any, storage_options: Mapping[str, Any] | None = None) -> list[Location]:
    """Return the files that a path, URL, glob or list stands for."""
    several = isinstance(source, Sequence | Iterator) and not isinstance(source, str | bytes)
    items = list(source) if several else [source]
    if not items:
        raise InputError("The list of files is empty. Name at least one.")
    patterns = [locate(item, storage_options) for item in items]
    for pattern in patterns:
        _forget_listings(pattern)
    return [match for pattern in patterns for match in _matches(pattern)]


def _forget_listings(location: Location) -> None:
    """Clear the names and sizes of remote files, which fsspec keeps as long as the process."""
    if location.is_local:
        return
    with location.reading():
        # In a chain such as zip://a.npy::s3://b/c.zip, the last link is the remote one.
        _, chain, url = location.url.rpartition("::")
        if chain and re.match(r"\w+://", url):
            options = location.storage_options.get(url.partition("://")[0], {})
            Location(url, options).filesystem()[0].invalidate_cache()
        location.filesystem()[0].invalidate_cache()


def _matches(pattern: Location) -> list[Location]:
    """Return the files that match a glob in natural order, or any other location alone."""
    if pattern.url.startswith(_WEB) or not re.search(r"[*?\[]", str(pattern)):
        return [pattern]
    if pattern.is_local:
        if os.path.exists(pattern.url):
            return [pattern]
        urls = glob.glob(_escape_existing_folder(pattern.url), recursive=True)
    else:
        with pattern.reading("the list of files"):
            filesystem, path = pattern.filesystem()
            fixed = re.split(r"[*?\[]", path)[0]
            prefix = re.split(r"[*?\[]", pattern.url)[0]
            _, chain, outer = pattern.url.partition("::")
            urls = [prefix + found[len(fixed) :] + chain + outer for found in filesystem.glob(path)]
    if not urls:
        raise pattern.error("no file matches. Check the pattern.")
    return [replace(pattern, url=url) for url in sorted(urls, key=natural_order)]


def _escape_existing_folder(pattern: str) -> str:
    """Escape the part of a glob that is an existing folder, whose name may hold brackets."""
    folder = os.path.dirname(pattern)
    while not os.path.isdir(folder) and folder != os.path.dirname(folder):
        folder = os.path.dirname(folder)
    return glob.escape(folder) + pattern[len(folder) :]


def natural_order(text: str) -> tuple[list[Any], str]:
    """Return a sort key under which frame2 comes before frame10."""
    parts = re.split(r"([0-9]{1,100})", text)
    return [int(part) if place % 2 else part for place, part in enumerate(parts)], text
