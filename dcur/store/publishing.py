"""Write a Zarr group over another without renaming anything, as object stores require.

The root's zarr.json describes every array, and readers go by it. New chunks are written beside
the old ones, under the other of Zarr's two naming schemes. Writing that one file then switches
from the whole old group to the whole new one. The old chunks are removed last.
"""

import json
import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dcur.engine.cluster.visibility import unseen
from dcur.engine.writing import Look, stored_chunks, write
from dcur.errors import InputError
from dcur.store import digest, ownership
from dcur.store.folder import METADATA, Folder, chunk_keys
from dcur.store.layout import Variable
from dcur.store.ownership import CLAIM


@dataclass(frozen=True)
class Claim:
    """It says which files are a save's leftovers, and lets each writer check what it sees."""

    folder: Folder
    members: frozenset[str]
    is_running: bool  # or was killed; False once the save is known to have failed
    text: bytes  # the file, which no two claims share

    @staticmethod
    def take(
        folder: Folder, members: Iterable[str], previous: "Claim | None", *, is_running: bool = True
    ) -> "Claim":
        """Put a claim in the place of ``previous``, unless another save does so first."""
        names, token = frozenset(members), uuid.uuid4().hex
        record = {"save": token if is_running else None, "members": sorted(names), "token": token}
        claim = Claim(folder, names, is_running, json.dumps(record).encode())
        # A request that was repeated finds its own work in the way.
        if not (folder.swap(CLAIM, previous.text if previous else None, claim.text) or claim.holds):
            raise InputError(
                f"Another save to {folder} began at the same time. Wait for it, or choose "
                "another path."
            )
        return claim

    @staticmethod
    def found_in(folder: Folder) -> "Claim | None":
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
        return self.folder.get(CLAIM) == self.text

    def check(self) -> None:
        """Refuse to write to another disk than the client's, or for a save that is over."""
        if not self.holds:
            raise unseen(f"the store being written at {self.folder}, or another save took it over")

    def put(self, key: str, content: bytes, *, is_new: bool = False) -> None:
        """Write a file, but never over one that a later save wrote, however late this arrives.

        The file is seen first and the claim checked second, so what was seen is older than any
        later claim, and the write goes through only if it is still there.
        """
        seen = None if is_new else self.folder.get(key)
        while True:
            self.check()
            if seen == content or self.folder.swap(key, seen, content):
                return
            seen = self.folder.get(key)

    def fence(self) -> None:
        """Add a blank to the root, so that an earlier save's root, if on its way, is refused."""
        while True:
            root = self.folder.get(METADATA)
            self.check()
            if self.folder.swap(METADATA, root, (root or b"") + b" "):
                return

    def abandon(self) -> "Claim":
        """Stop the writers. A file stays, since a chunk may still be on its way."""
        return Claim.take(self.folder, self.members, self, is_running=False)


def publish(
    folder: Folder,
    variables: Mapping[str, Variable],
    attrs: dict[str, Any],
    unfinished: Claim | None = None,
    check: Callable[[], Set[str]] = frozenset,
) -> None:
    """Replace the group in ``folder``, if there is one, and take over from an ``unfinished`` save.

    ``check`` refuses what may not be replaced, and gives the members that may.
    """
    import zarr.storage

    from dcur.store.zarr_access import without_notices

    claim = Claim.take(folder, ownership.members(variables) | check(), unfinished)
    try:
        if unfinished:
            claim.fence()
        # Another save may have finished just before the claim was taken.
        claim = Claim.take(folder, claim.members | check(), claim)
        if unfinished:
            _settle(claim)
        old = _described(folder)
        files: dict[str, Any] = {}
        store = zarr.storage.MemoryStore(files)
        group = zarr.create_group(store, zarr_format=3, attributes=attrs)
        with without_notices():
            arrays = {
                name: _create(group, name, v, old.get(name, {})) for name, v in variables.items()
            }
        digests = {name: _write(claim, name, variables[name], arrays[name]) for name in arrays}
        inner = {name: variable.attrs for name, variable in variables.items()}
        group.update_attributes({**attrs, **ownership.manifest(digests, attrs, inner)})
        with without_notices():
            zarr.consolidate_metadata(store)
        documents = {key: content.to_bytes() for key, content in files.items()}
        root = documents.pop(METADATA)
        claim.check()
        _check_arrived(folder, arrays)
        check()
        if not old:
            for key, content in documents.items():
                claim.put(key, content, is_new=True)
        claim.put(METADATA, root)
    except BaseException:
        with suppress(InputError, OSError):
            if claim.holds:
                _settle(claim.abandon())
        raise
    if old:
        _settle(claim)
    if claim.holds:
        folder.remove([CLAIM])


@dataclass(frozen=True)
class _Target:
    """Takes the values of one array, in whichever process has them."""

    claim: Claim
    name: str
    metadata: Any

    def __setitem__(self, where: Any, values: Any) -> None:
        put = partial(self.claim.put, is_new=True)
        self.claim.folder.array(self.name, self.metadata, put)[where] = values


def _described(folder: Folder) -> dict[str, Any]:
    """The metadata of every array and group, as the root has it."""
    root = folder.root()
    return json.loads(root)["consolidated_metadata"]["metadata"] if root else {}


def _create(group: Any, name: str, variable: Variable, old: Mapping[str, Any]) -> Any:
    """The new array, empty, with other names for its chunks than the ``old`` one has."""
    values, taken = variable.values, old.get("chunk_key_encoding", {}).get("name")
    return group.create_array(
        name,
        shape=values.shape,
        dtype=str if values.dtype.kind == "T" else values.dtype.newbyteorder("="),
        chunks=stored_chunks(values),
        chunk_key_encoding={"name": "v2", "separator": "."} if taken == "default" else None,
        dimension_names=list(variable.dims),
        attributes=variable.attrs,
    )


def _write(claim: Claim, name: str, variable: Variable, array: Any) -> str | None:
    """Write the chunks, and give their digest if one is wanted."""
    values = variable.values if variable.values.ndim else np.asarray(variable.values)
    is_digested, witness = variable.is_guarded and values.dtype.kind in "biufc", variable.witness
    is_witnessed = witness is not None and witness.slabs is values
    look = partial(_look, is_digested, witness.look if witness and is_witnessed else None)
    target = _Target(claim, name, array.metadata)
    shares, sightings = zip(
        *write(values, array.chunks, target, f"writing {name}", look), strict=True
    )
    if witness:
        witness.confirm(sightings if is_witnessed else None)
    return digest.digest(shares, values.shape, values.dtype) if is_digested else None


def _look(
    is_digested: bool, look: Look | None, chunk: Any, corner: Sequence[int]
) -> tuple[int, Any]:
    share = digest.share(chunk, corner) if is_digested else 0
    return share, look and look(chunk, corner)


def _check_arrived(folder: Folder, arrays: Mapping[str, Any]) -> None:
    present = folder.files()
    for name, array in arrays.items():
        # A network file system may list a folder as it was a moment ago.
        if not all(key in present or folder.has(key) for key in chunk_keys(name, array)):
            raise InputError(
                f"Some chunks of {name} did not arrive in {folder}, so nothing was saved. Check "
                "that every worker writes to the same place as this client."
            )


def _settle(claim: Claim) -> None:
    """Make the claimed files agree with the root, and remove those that it has no use for."""
    folder = claim.folder
    unused = {key for key in folder.files() if ownership.is_written(key, claim.members)}
    group, described = folder.group(), _described(folder)
    if described and group is None:
        return  # which chunks a damaged root uses cannot be told
    for path, entry in described.items():
        if ownership.is_written(key := f"{path}/{METADATA}", claim.members):
            entry.pop("consolidated_metadata", None)
            claim.put(key, json.dumps(entry).encode())
            unused.discard(key)
            if group is not None and entry["node_type"] == "array":
                unused.difference_update(chunk_keys(path, group[path]))
    claim.check()
    folder.remove(sorted(unused))
