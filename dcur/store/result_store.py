"""Write and read the Zarr store of a model. docs/reference/store.md describes the format."""

import hashlib
import json
import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, cast

import dask.array as da
import numpy as np

from dcur.engine import chunks, lazy
from dcur.engine.fingerprint import Fingerprint
from dcur.engine.writing import sparse_entries
from dcur.errors import InputError
from dcur.labels.frame import Frame
from dcur.store import coordinates, ownership
from dcur.store.attributes import for_other_readers, from_json, to_json
from dcur.store.folder import Folder, chunk_keys
from dcur.store.layout import Layout, Variable
from dcur.store.site import Site

if TYPE_CHECKING:
    import zarr

FORMATS = (1, 2, 3, 4)
MARK = "dcur_format"
_EAGER_BYTES = 2**25  # larger coordinates stay lazy


@dataclass(frozen=True)
class Stored:
    """An array of a result. Each of ``dims`` is an axis number of the data, or a new name."""

    dims: Sequence[int | str]
    values: Any
    is_data: bool = False  # holds values of the data, so it gets the data's attributes
    attrs: dict[Any, Any] | None = None  # or these, if the data has several variables


@dataclass(frozen=True)
class StoreRecord:
    """Some of what a model saves: arrays, and metadata that JSON can hold. ``|`` joins records.

    ``format`` is the lowest whose readers ignore no part that changes the result.
    """

    arrays: dict[str, Stored] = field(default_factory=dict)
    metadata: dict[str, Any] = field(default_factory=dict)
    format: int = 1

    def __or__(self, other: "StoreRecord") -> "StoreRecord":
        newest = max(self.format, other.format)
        return StoreRecord(self.arrays | other.arrays, self.metadata | other.metadata, newest)


@dataclass(frozen=True)
class Contents:
    """All that a store holds: the ``kind`` of model, the data's labels, and a `StoreRecord`."""

    kind: str
    frame: Frame
    arrays: dict[str, Stored]
    metadata: dict[str, Any]
    format: int = 1
    fingerprint: Fingerprint | None = None  # for lazy arrays, which read the data anew

    def small(self, name: str) -> Any:
        """Return an array in memory. The others of a store that was read are lazy."""
        values = self.arrays[name].values
        return values.compute(scheduler="synchronous") if lazy.is_lazy(values) else values

    def in_memory(self) -> "Contents":
        """Return a copy of which no part still needs the store."""
        arrays = {name: replace(a, values=self.small(name)) for name, a in self.arrays.items()}
        frame = replace(self.frame, coords=self.frame.coords.compute(scheduler="synchronous"))
        return replace(self, frame=frame, arrays=arrays)


def check_writable(
    path: str | os.PathLike[str], overwrite: bool, storage_options: Mapping[str, Any] | None
) -> None:
    """Refuse a path that `write` would refuse, before any work is done."""
    Site.of(path, storage_options).check_writable(overwrite, MARK)


def is_store(path: str, storage_options: Mapping[str, Any] | None) -> bool:
    """Tell whether a path holds a dcur store."""
    try:
        group = Site.of(path, storage_options).open()
    except InputError:
        return False
    return group is not None and MARK in group.attrs


def write(
    contents: Contents,
    path: str | os.PathLike[str],
    overwrite: bool,
    storage_options: Mapping[str, Any] | None,
) -> None:
    """Write a store. What is at the path is replaced only once the new one is whole."""
    site = Site.of(path, storage_options)
    site.check_writable(overwrite, MARK)
    if contents.frame.dtype.char in "gG":
        raise InputError("Zarr cannot hold long doubles. Fit data.astype(float), and save that.")
    reserved: set[str] = set()
    for name, array in contents.arrays.items():
        reserved |= {name, *(f"{name}_{part}" for part in ("data", "coords", "entry", "axis"))}
        reserved |= {dim for dim in array.dims if isinstance(dim, str)}
    layout = Layout(contents.frame, reserved)
    record: dict[str, Any] = {
        "kind": contents.kind,
        "facts": {key: to_json(value) for key, value in contents.metadata.items()},
        "frame": layout.recipe,
        "arrays": {},
    }
    stamp = {"dcur_stamp": _stamp(record, contents.arrays)}
    variables = {**layout.variables, **layout.parts}
    checked = _checked_array(contents)
    for name, array in contents.arrays.items():
        values = array.values
        is_sparse = lazy.holds_sparse(array.values)
        entry = {"dims": list(array.dims), "shape": list(values.shape), "sparse": is_sparse}
        record["arrays"][name] = entry
        dims = [dim if isinstance(dim, str) else layout.dims[dim] for dim in array.dims]
        own = contents.frame.attrs if array.attrs is None else array.attrs
        attrs = for_other_readers(own) if array.is_data else {}
        fingerprint = contents.fingerprint if name == checked else None
        if is_sparse:
            observe = fingerprint.observe if fingerprint and fingerprint.slabs is values else None
            index, stored, seen = sparse_entries(values, f"reading {name}", observe)
            if fingerprint:
                fingerprint.confirm(seen if observe else None)
            about = {"dimensions": dims, "shape": entry["shape"]}
            entries = f"{name}_entry"
            axes = f"{name}_axis"
            variables[f"{name}_data"] = Variable([entries], stored, attrs)
            variables[f"{name}_coords"] = Variable([axes, entries], index, about)
        else:
            variables[name] = Variable(dims, values, attrs | stamp, fingerprint=fingerprint)
    variables = {name: replace(variable, is_guarded=True) for name, variable in variables.items()}
    attrs = {**layout.root_attrs, MARK: contents.format}
    attrs["dcur"] = json.dumps(record, allow_nan=False)
    site.write(variables, attrs, overwrite, MARK)


def _checked_array(contents: Contents) -> str | None:
    """Name the array that is compared with the fingerprint as it is written.

    Arrays that are only made from the data are checked by one more read, after the last of them.
    """
    names = [name for name, array in contents.arrays.items() if lazy.is_lazy(array.values)]
    slabs = contents.fingerprint and contents.fingerprint.slabs
    names = [name for name in names if contents.arrays[name].values is slabs] or names
    return names[-1] if names else None


def _stamp(record: dict[str, Any], arrays: Mapping[str, Stored]) -> str:
    """Return the hash that readers go by where a store has no digests, as in the first release.

    It is the same for the same model, so that saving it again leaves its lazy arrays valid.
    """
    digest = hashlib.sha256(json.dumps(record["facts"]).encode())
    for name, array in arrays.items():
        # C is left out: it is lazy in a result that was loaded, and may not have been before.
        if isinstance(array.values, np.ndarray) and name.partition("_")[0] != "C":
            digest.update(np.ascontiguousarray(array.values).tobytes())
    return digest.hexdigest()[:32]


def read(path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None) -> Contents:
    """Open a store of any format so far. Its dense arrays stay lazy."""
    site = Site.of(path, storage_options)
    group = site.open()
    version = None if group is None else group.attrs.get(MARK)
    if group is None or version is None:
        raise InputError(
            f"{site} is not a dcur store, or its save did not finish. Pass a path written by "
            "fit.save or dcur fit -o; for data use dcur.open, and for a recommender "
            "Recommender.load. Appending to a store with xarray erases dcur's record in it."
        )
    if version not in FORMATS:
        raise InputError(
            f"{site} has store format {version!r}, and this dcur reads formats up to "
            f"{FORMATS[-1]}. Upgrade dcur."
        )
    reader = _Reader(site.folder, str(site), group)
    try:
        record = json.loads(str(group.attrs["dcur"]))
        arrays = {
            name: Stored(entry["dims"], _read_array(reader, name, entry))
            for name, entry in record["arrays"].items()
        }
        metadata = {key: from_json(value) for key, value in record["facts"].items()}
        frame = _read_frame(reader, record["frame"])
        reader.check_unchanged()
    except InputError:
        raise
    except (KeyError, ValueError, TypeError, RuntimeError) as error:
        raise _damaged(str(site), f"{type(error).__name__}: {error}") from error
    return Contents(record["kind"], frame, arrays, metadata, cast(int, version))


def _damaged(where: str, cause: str) -> InputError:
    return InputError(f"The store {where} is damaged ({cause}). Copy it again, or save it again.")


class _Reader:
    """Hands out the arrays of a store, if they are whole."""

    def __init__(self, folder: Folder, where: str, group: "zarr.Group") -> None:
        self.folder = folder
        self.where = where
        self.group = group
        # A web server, or a public bucket, may hold files that it does not list.
        self.listed: set[str] = set()
        with suppress(InputError):
            self.listed = folder.files()

    def array(self, name: str) -> "_Guarded":
        array: Any = self.group[name]
        if not all(key in self.listed or self.folder.has(key) for key in chunk_keys(name, array)):
            raise _damaged(self.where, f"{name} lacks some of its chunks")
        digest = ownership.digests(self.group.attrs).get(name)
        return _Guarded(self.folder, self.where, name, array, digest)

    def check_unchanged(self) -> None:
        """Refuse a store that was replaced while it was read."""
        now = self.folder.group()
        if now is None or dict(now.attrs) != dict(self.group.attrs):
            raise InputError(f"The store {self.where} was replaced as it was read. Load it again.")


def _read_array(reader: _Reader, name: str, entry: dict[str, Any]) -> Any:
    if not entry["sparse"]:
        values = reader.array(name).lazy()
    else:
        index, stored = (reader.array(f"{name}_{part}").whole() for part in ("coords", "data"))
        values = chunks.coo(index, stored, tuple(entry["shape"]))
    if list(values.shape) != entry["shape"]:
        raise _damaged(reader.where, f"{name} has shape {values.shape}")
    return values


def _read_frame(reader: _Reader, recipe: dict[str, Any]) -> Frame:
    plain = {}
    for entry in recipe["coords"]:
        array = reader.array(entry["array"])
        is_large = entry["kind"] == "number" and array.ndim > 1 and array.nbytes > _EAGER_BYTES
        values = array.lazy() if is_large else array.whole()
        parts = [reader.array(part).whole() for part in entry["parts"]]
        plain[from_json(entry["name"])] = coordinates.EncodedCoordinate(values, entry, {}, parts)
    return Frame(
        from_json(recipe["dims"]),
        tuple(recipe["shape"]),
        np.dtype(recipe["dtype"]),
        coordinates.decode_coordinates(plain, recipe["indexes"]),
        from_json(recipe["name"]),
        from_json(recipe["attrs"]),
    )


class _Guarded:
    """A stored array that refuses to be read once its store is gone or holds another result.

    Zarr itself would return the other result's values.
    """

    def __init__(
        self, folder: Folder, where: str, name: str, array: Any, digest: str | None
    ) -> None:
        self._digest = digest
        self._folder = folder
        self._where = where
        self._name = name
        self._metadata = array.metadata
        self.shape = array.shape
        self.dtype = array.dtype
        self.ndim = array.ndim
        self.nbytes = math.prod(array.shape) * array.dtype.itemsize
        self._chunks = array.chunks

    def lazy(self) -> da.Array:
        return lazy.lazy_array(self, self._chunks, np.zeros((0,) * self.ndim, self.dtype))

    def whole(self) -> Any:
        return self._read(self._metadata, ...)

    def __getitem__(self, key: Any) -> Any:
        metadata = self._metadata
        while True:
            try:
                values = self._read(metadata, key)
                failure = None
            except InputError as error:
                failure = error
            current = self._current()
            # The same result, saved again, may have other chunks or other names for them.
            if (current.chunk_grid, current.chunk_key_encoding) != (
                metadata.chunk_grid,
                metadata.chunk_key_encoding,
            ):
                metadata = current
            elif failure:
                raise failure
            else:
                return values

    def _read(self, metadata: Any, key: Any) -> Any:
        with self._folder.access("read"):
            try:
                return self._folder.array(self._name, metadata)[key]
            except FileNotFoundError:
                raise self._gone() from None
            except (ValueError, RuntimeError) as error:
                cause = self._folder.address.scrub(f"{self._name}: {error}")
                raise _damaged(self._where, cause) from None

    def _current(self) -> Any:
        group = self._folder.group()
        array: Any = None if group is None else group.get(self._name)
        if group is None or array is None or array.shape != self.shape:
            raise self._gone()
        if array.metadata.attributes != self._metadata.attributes:
            raise self._gone()
        if self._digest and ownership.digests(group.attrs).get(self._name) != self._digest:
            raise self._gone()
        return array.metadata

    def _gone(self) -> InputError:
        return InputError(
            f"The store {self._where} was replaced or removed after it was loaded, or this "
            "process cannot see it. Load it again from a place that every worker can read."
        )
