"""Write a Zarr group over another without renaming anything, as object stores require.

The root's zarr.json describes every array, and readers go by it. A save takes these steps:

1. It claims the folder by writing a file, which stops the writers of any earlier save.
2. It writes the new chunks beside the old ones, under the other of Zarr's two naming schemes.
3. It writes the root, which switches from the whole old group to the whole new one.
4. It removes the old chunks, and then its claim.
"""

import json
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dcur.engine.chunk_runs import ChunkObserver
from dcur.engine.cluster.visibility import unseen
from dcur.engine.fingerprint import ChunkChecksums, pooled
from dcur.engine.writing import stored_chunks, write
from dcur.errors import InputError
from dcur.store import digest, ownership
from dcur.store.folder import METADATA, Folder, chunk_keys
from dcur.store.layout import Variable
from dcur.store.ownership import CLAIM


@dataclass(frozen=True)
class Claim:
    """The file by which a save locks its folder until it has finished.

    It records which files an interrupted save may have left. Each writer reads it before it writes,
    to make sure that it sees the client's folder and that no other save has taken over.
    """

    folder: Folder
    members: frozenset[str]  # the arrays and groups whose files this save may remove
    is_running: bool  # also True if it was killed; False once it is known to have failed
    text: bytes  # the file's content, which no two claims share

    @staticmethod
    def take(
        folder: Folder, members: Iterable[str], previous: "Claim | None", *, is_running: bool = True
    ) -> "Claim":
        """Put a claim in the place of ``previous``, unless another save does so first."""
        names = frozenset(members)
        token = uuid.uuid4().hex
        record = {"save": token if is_running else None, "members": sorted(names), "token": token}
        claim = Claim(folder, names, is_running, json.dumps(record).encode())
        is_swapped = folder.swap(CLAIM, previous.text if previous else None, claim.text)
        # A request that the network repeated fails its condition, though the claim was written.
        if not (is_swapped or claim.holds):
            raise InputError(
                f"Another save to {folder} began at the same time. Wait for it, or choose "
                "another path."
            )
        return claim

    @staticmethod
    def found_in(folder: Folder) -> "Claim | None":
        """Return the claim in ``folder``, if any. A damaged one counts as that of a failed save."""
        text = folder.get(CLAIM)
        if text is None:
            return None
        try:
            record = json.loads(text)
            return Claim(folder, frozenset(record["members"]), bool(record["save"]), text)
        except (ValueError, KeyError, TypeError):
            return Claim(folder, frozenset(), False, text)

    @property
    def holds(self) -> bool:
        """Whether the folder still has this claim, read anew each time."""
        return self.folder.get(CLAIM) == self.text

    def check(self) -> None:
        """Refuse to write to another disk than the client's, or for a save that is over."""
        if not self.holds:
            raise unseen(f"the store being written at {self.folder}, or another save took it over")

    def put(self, key: str, content: bytes, *, is_new: bool = False) -> None:
        """Write a file, but never over one that a later save wrote, however late this arrives.

        The file is read first and the claim checked second, so what was read is older than any
        later claim. The write goes through only if the file still has that content. With
        ``is_new`` the file is expected to be absent, which spares the first read.
        """
        seen = None if is_new else self.folder.get(key)
        while True:
            self.check()
            if seen == content or self.folder.swap(key, seen, content):
                return
            seen = self.folder.get(key)

    def fence(self) -> None:
        """Append a blank to the root, so that an earlier save's pending write of it is refused."""
        while True:
            root = self.folder.get(METADATA)
            self.check()
            if self.folder.swap(METADATA, root, (root or b"") + b" "):
                return

    def abandon(self) -> "Claim":
        """Stop the writers by marking the save as failed.

        The file stays, since a chunk may still be on its way and a later save has to remove it.
        """
        return Claim.take(self.folder, self.members, self, is_running=False)


def publish(
    folder: Folder,
    variables: Mapping[str, Variable],
    attrs: dict[str, Any],
    unfinished: Claim | None = None,
    check: Callable[[], Set[str]] = frozenset,
) -> None:
    """Write a group to ``folder``, in the place of any old group and of an ``unfinished`` save.

    ``check`` refuses a folder that may not be replaced, and returns the members that may.
    """
    claim = Claim.take(folder, ownership.members(variables) | check(), unfinished)
    try:
        if unfinished:
            claim.fence()
        # Another save may have finished just before the claim was taken.
        claim = Claim.take(folder, claim.members | check(), claim)
        if unfinished:
            _clean_up(claim)
        old_nodes = _nodes_in_root(folder)
        new = _write_chunks(claim, variables, attrs, old_nodes)
        claim.check()
        _check_arrived(folder, new.arrays)
        check()
        # The metadata files of an old group must describe its own chunks until the switch.
        if not old_nodes:
            for key, content in new.metadata_files.items():
                claim.put(key, content, is_new=True)
        claim.put(METADATA, new.root)
    except BaseException:
        with suppress(InputError, OSError):
            if claim.holds:
                _clean_up(claim.abandon())
        raise
    if old_nodes:
        _clean_up(claim)
    if claim.holds:
        folder.remove([CLAIM])


_Inspected = tuple[int, list[ChunkChecksums]]  # a share of the digest, and any checksums


class _PendingGroup(NamedTuple):
    """A group whose chunks have been written, while its metadata is still in memory."""

    arrays: dict[str, Any]  # Zarr arrays, by path
    root: bytes  # the root's zarr.json
    metadata_files: dict[str, bytes]  # every other zarr.json, by key


def _write_chunks(
    claim: Claim,
    variables: Mapping[str, Variable],
    attrs: dict[str, Any],
    old_nodes: Mapping[str, Any],
) -> _PendingGroup:
    """Write the chunks of all variables beside those of the old group, and no metadata."""
    import zarr.storage

    from dcur.store.zarr_access import without_notices

    files: dict[str, Any] = {}
    store = zarr.storage.MemoryStore(files)
    group = zarr.create_group(store, zarr_format=3, attributes=attrs)
    with without_notices():
        arrays = {
            name: _create_array(group, name, variable, old_nodes.get(name, {}))
            for name, variable in variables.items()
        }
    digests = {name: _write_array(claim, name, variables[name], arrays[name]) for name in arrays}
    array_attrs = {name: variable.attrs for name, variable in variables.items()}
    group.update_attributes({**attrs, **ownership.manifest(digests, attrs, array_attrs)})
    with without_notices():
        zarr.consolidate_metadata(store)
    metadata_files = {key: content.to_bytes() for key, content in files.items()}
    root = metadata_files.pop(METADATA)
    return _PendingGroup(arrays, root, metadata_files)


@dataclass(frozen=True)
class _ArrayWriter:
    """The destination of one array's values, which can be sent to any process that has some."""

    claim: Claim
    name: str
    metadata: Any

    def __setitem__(self, where: Any, values: Any) -> None:
        put = partial(self.claim.put, is_new=True)
        self.claim.folder.array(self.name, self.metadata, put)[where] = values


def _nodes_in_root(folder: Folder) -> dict[str, Any]:
    """Return the metadata of every array and group by path, as the root's file lists it."""
    root = folder.root()
    return json.loads(root)["consolidated_metadata"]["metadata"] if root else {}


def _create_array(group: Any, name: str, variable: Variable, old: Mapping[str, Any]) -> Any:
    """Create an empty array whose chunks have other names than those of the ``old`` one."""
    values = variable.values
    old_scheme = old.get("chunk_key_encoding", {}).get("name")
    return group.create_array(
        name,
        shape=values.shape,
        dtype=str if values.dtype.kind in "TU" else values.dtype.newbyteorder("="),
        chunks=stored_chunks(values),
        chunk_key_encoding={"name": "v2", "separator": "."} if old_scheme == "default" else None,
        fill_value=variable.fill_value,
        dimension_names=list(variable.dims),
        attributes=variable.attrs,
    )


def _write_array(claim: Claim, name: str, variable: Variable, array: Any) -> str | None:
    """Write one variable's chunks, and return its digest if it should have one.

    If the variable has a fingerprint, refuse source data that has changed since the fit.
    """
    values = variable.values if variable.values.ndim else np.asarray(variable.values)
    needs_digest = variable.is_guarded and values.dtype.kind in "biufc"
    fingerprint = variable.fingerprint
    # If these are the very values that were fingerprinted, one read serves to write and check them.
    checksum = fingerprint.observe if fingerprint and fingerprint.slabs is values else None
    inspect = partial(_inspect_chunk, needs_digest, checksum)
    writer = _ArrayWriter(claim, name, array.metadata)
    by_chunk = write(values, array.chunks, writer, f"writing {name}", inspect, _added)
    ((share, checksums),) = _added(by_chunk)
    if fingerprint:
        fingerprint.confirm(checksums if checksum else None)
    return digest.digest([share], values.shape, values.dtype) if needs_digest else None


def _inspect_chunk(
    needs_digest: bool, checksum: ChunkObserver | None, chunk: Any, corner: Sequence[int]
) -> _Inspected:
    """Return a chunk's share of the digest and its checksum, on the worker that writes it."""
    share = digest.share(chunk, corner) if needs_digest else 0
    return share, [checksum(chunk, corner)] if checksum else []


def _added(parts: list[_Inspected]) -> list[_Inspected]:
    """Return the one finding that stands for those of several chunks."""
    share = sum(own for own, _ in parts)
    return [(share, pooled([seen for _, checksums in parts for seen in checksums]))]


def _check_arrived(folder: Folder, arrays: Mapping[str, Any]) -> None:
    """Refuse to finish a save if the client cannot see all of its chunks."""
    present = folder.files()
    for name, array in arrays.items():
        # A network file system may list a folder as it was a moment ago.
        if not all(key in present or folder.has(key) for key in chunk_keys(name, array)):
            raise InputError(
                f"Some chunks of {name} did not arrive in {folder}, so nothing was saved. Check "
                "that every worker writes to the same place as this client."
            )


def _clean_up(claim: Claim) -> None:
    """Make the claimed files agree with the root, and remove those that it has no use for."""
    folder = claim.folder
    unused = {key for key in folder.files() if ownership.is_written(key, claim.members)}
    group = folder.group()
    nodes = _nodes_in_root(folder)
    if nodes and group is None:
        return  # which chunks a damaged root uses cannot be told
    for path, entry in nodes.items():
        key = f"{path}/{METADATA}"
        if ownership.is_written(key, claim.members):
            entry.pop("consolidated_metadata", None)
            claim.put(key, json.dumps(entry).encode())
            unused.discard(key)
            if group is not None and entry["node_type"] == "array":
                unused.difference_update(chunk_keys(path, group[path]))
    claim.check()
    folder.remove(sorted(unused))
