"""Write a Zarr group over another without renaming anything, as object stores require.

The root's zarr.json describes every array, and readers go by it. New chunks are written beside
the old ones, under the other of Zarr's two naming schemes. Writing that one file then switches
from the whole old group to the whole new one. The old chunks are removed last.
"""

import json
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from zarr.storage import MemoryStore

from dcur.engine.writing import stored_chunks, write
from dcur.errors import InputError
from dcur.store.claim import CLAIM, Claim
from dcur.store.folder import METADATA, Folder, chunk_keys
from dcur.store.layout import Variable


def publish(folder: Folder, variables: Mapping[str, Variable], attrs: dict[str, Any]) -> None:
    """Replace the group in ``folder``, if there is one. The caller has checked that it may go."""
    old = _members(folder)
    unfinished = Claim.found_in(folder)
    names = {path.partition("/")[0] for path in [*old, *variables]}
    names |= unfinished.members if unfinished else set()
    arrays, documents = _describe(variables, attrs, old)
    claim = Claim.make(folder, names)
    try:
        if unfinished:
            _settle(folder, names)
        for name, variable in variables.items():
            values = variable.values if variable.values.ndim else np.asarray(variable.values)
            target = _Target(claim, name, arrays[name].metadata)
            write(values, arrays[name].chunks, target, f"writing {name}")
        claim.check()
        _check_arrived(folder, arrays)
        root = documents.pop(METADATA)
        if not old:
            _put_all(folder, documents)
        folder.put(METADATA, root)
    except BaseException:
        with suppress(InputError, OSError):
            if claim.holds:
                claim.abandon()
                _settle(folder, names)
        raise
    if old:
        _settle(folder, names)
    folder.remove([CLAIM])


@dataclass(frozen=True)
class _Target:
    """Takes the values of one array, in whichever process has them."""

    claim: Claim
    name: str
    metadata: Any

    def __setitem__(self, where: Any, values: Any) -> None:
        self.claim.check()
        with self.claim.folder.access("write to"):
            self.claim.folder.array(self.name, self.metadata, read_only=False)[where] = values


def _members(folder: Folder) -> dict[str, Any]:
    group = folder.group()
    return {} if group is None else dict(group.members(max_depth=None))


def _describe(
    variables: Mapping[str, Variable], attrs: dict[str, Any], old: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, bytes]]:
    """The new arrays, empty and in memory, and the metadata files of their group."""
    files: dict[str, Any] = {}
    store = MemoryStore(files)
    group = zarr.create_group(store, zarr_format=3, attributes=attrs)
    arrays = {}
    for name, variable in variables.items():
        values = variable.values
        taken = isinstance(old.get(name), zarr.Array) and old[name].metadata.chunk_key_encoding.name
        arrays[name] = group.create_array(
            name,
            shape=values.shape,
            dtype=str if values.dtype.kind == "T" else values.dtype.newbyteorder("="),
            chunks=stored_chunks(values),
            chunk_key_encoding={"name": "v2", "separator": "."} if taken == "default" else None,
            dimension_names=list(variable.dims),
            attributes=variable.attrs,
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        zarr.consolidate_metadata(store)
    return arrays, {key: content.to_bytes() for key, content in files.items()}


def _check_arrived(folder: Folder, arrays: Mapping[str, Any]) -> None:
    present = folder.files()
    for name, array in arrays.items():
        # A network file system may list a folder as it was a moment ago.
        if not all(key in present or folder.has(key) for key in chunk_keys(name, array)):
            raise InputError(
                f"Some chunks of {name} did not arrive in {folder}, so nothing was saved. Check "
                "that every worker writes to the same place as this client."
            )


def _put_all(folder: Folder, documents: Mapping[str, bytes]) -> None:
    for key, content in documents.items():
        folder.put(key, content)


def _settle(folder: Folder, names: set[str]) -> None:
    """Make the files under ``names`` agree with the root, and remove those it has no use for."""
    root = folder.get(METADATA)
    described = json.loads(root)["consolidated_metadata"]["metadata"] if root else {}
    documents = {}
    for path, entry in described.items():
        entry.pop("consolidated_metadata", None)
        documents[f"{path}/{METADATA}"] = json.dumps(entry).encode()
    _put_all(folder, documents)
    kept = set(documents)
    for path, member in _members(folder).items():
        if isinstance(member, zarr.Array):
            kept.update(chunk_keys(path, member))
    folder.remove(sorted(key for key in folder.files() - kept if key.partition("/")[0] in names))
