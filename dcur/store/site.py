"""The place where a store lives, on a disk or behind a URL, and how it is replaced safely.

A store is overwritten only if its root has the attribute ``mark``, which tells a saved result
from an export, and if it holds nothing that dcur did not write.
"""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dcur.errors import InputError
from dcur.io.location import locate
from dcur.store import ownership
from dcur.store.folder import METADATA, Folder
from dcur.store.layout import Variable
from dcur.store.ownership import CLAIM
from dcur.store.publishing import Claim, publish
from dcur.store.staging import check_target, make_folder, staged, taken

if TYPE_CHECKING:
    import zarr

_PROBE = "dcur_probe"  # an empty file that is written and removed to test for write access
_BOOKKEEPING = {METADATA, CLAIM, _PROBE}


class Site:
    """The place of a store on a file system. A store is written beside it and then renamed."""

    def __init__(self, folder: Folder, shown: str) -> None:
        self.folder = folder
        self._shown = shown

    @staticmethod
    def of(path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None) -> "Site":
        """Return the kind of site that suits a path or URL."""
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"A {type(path).__name__} is not a path. Pass a path or a URL.")
        if not os.fspath(path):
            raise InputError("The path is empty. Name a file or folder.")
        address = locate(path, storage_options)
        if not address.is_local:
            return _UrlSite(Folder(address), str(address))
        shown = os.fsdecode(path).removeprefix("file://")
        absolute = str(Path(shown).expanduser().resolve())
        return Site(Folder(replace(address, url=absolute)), shown)

    def __str__(self) -> str:
        """Return the path as it was given, or the URL without credentials."""
        return self._shown

    def open(self) -> "zarr.Group | None":
        """Return the Zarr group here, or None if something else is here. Refuse an empty place."""
        group = self.folder.group()
        if group is None and not self._exists():
            raise InputError(f"{self} does not exist. Check the path.")
        return group

    def check_writable(self, overwrite: bool, mark: str) -> None:
        """Refuse a place that is taken, unless by a store with ``mark`` that may be replaced."""
        check_target(self._shown, overwrite, partial(self._check_folder, mark))

    def write(
        self, variables: Mapping[str, Variable], attrs: dict[str, Any], overwrite: bool, mark: str
    ) -> None:
        """Write a group of these variables and root attributes, or leave the old one whole."""
        with staged(self._shown, overwrite, partial(self._check_folder, mark)) as draft:
            make_folder(draft, like=Path(self.folder.address.url))
            publish(Folder(locate(draft)), variables, attrs)

    def _exists(self) -> bool:
        return os.path.exists(self.folder.address.url)

    def _check_folder(self, mark: str, path: Path) -> None:
        """Refuse a folder that may not be replaced. `staged` passes its ``path``, which is ours."""
        self._replaceable_members(mark, self.folder.files())

    def _replaceable_members(self, mark: str, files: Iterable[str]) -> set[str]:
        """Return the members of the store here, and refuse it if dcur did not write all of it."""
        root = self.folder.root()
        claim = Claim.found_in(self.folder)
        if root:
            inventory = ownership.inventory(root, mark)
        else:
            # A claim without a root is what an unfinished first save leaves.
            inventory = ownership.Inventory(set(), []) if claim else None
        if inventory is None:
            raise InputError(
                f"{self} exists and is not a dcur store of this kind, so it is never overwritten. "
                "Choose another path, or remove it yourself."
            )
        members = inventory.own_members | (claim.members if claim else set())
        foreign = [
            repr(key)
            for key in sorted(set(files) - _BOOKKEEPING)
            if not (ownership.is_written(key, members) or key.split("/")[-1] == ".DS_Store")
        ]
        attributes = [repr(name) for name in inventory.foreign_attributes]
        if root and not claim:  # an unfinished save may have left the files of another result
            attributes += ownership.added_to_arrays(root, self.folder.get)
        foreign += [f"the attribute {name}" for name in attributes]
        if foreign:
            raise InputError(
                f"{self} holds {foreign[0]}, which dcur did not write. Move that out before "
                "overwriting, or choose another path."
            )
        return members


class _UrlSite(Site):
    """A place behind an fsspec URL. A store is written in place, as nothing can be renamed."""

    def check_writable(self, overwrite: bool, mark: str) -> None:
        self._check_free(overwrite, mark)
        # A missing bucket or a read-only key should show before hours of work, not after.
        self.folder.put(_PROBE, b"")
        self.folder.remove([_PROBE])

    def write(
        self, variables: Mapping[str, Variable], attrs: dict[str, Any], overwrite: bool, mark: str
    ) -> None:
        unfinished = self._check_free(overwrite, mark)
        publish(
            self.folder, variables, attrs, unfinished, partial(self._check_members, overwrite, mark)
        )

    def _exists(self) -> bool:
        return bool(self.folder.files())

    def _check_free(self, overwrite: bool, mark: str) -> Claim | None:
        """Refuse a place that is taken, and return the claim of any unfinished save there."""
        if self._shown.startswith(("http://", "https://")):
            raise InputError(f"{self} cannot be written. Use a path, or a URL such as s3://.")
        if re.search(r"[*?\[]", self.folder.address.url):
            # fsspec would take the name for a pattern when it deletes.
            raise InputError(f"A URL to write to cannot hold *, ? or [. Rename {self}.")
        self._check_members(overwrite, mark)
        claim = Claim.found_in(self.folder)
        if claim and claim.is_running and not overwrite:
            raise taken(f"A save that is still running, or was killed, at {self}")
        return claim

    def _check_members(self, overwrite: bool, mark: str) -> set[str]:
        """Return the members that may be replaced, and refuse a store that may not be."""
        files = self.folder.files() - {_PROBE}
        members = self._replaceable_members(mark, files) if files else set()
        if not overwrite and self.folder.root():
            raise taken(self)
        return members
