"""Where a store lives, and how it is replaced there without risk."""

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

_PROBE = "dcur_probe"
_NOT_CONTENT = {METADATA, CLAIM, _PROBE}


class Site:
    """A folder on a file system. It is written beside its place and then renamed."""

    def __init__(self, folder: Folder, shown: str) -> None:
        self.folder, self._shown = folder, shown

    @staticmethod
    def of(path: str | os.PathLike[str], storage_options: Mapping[str, Any] | None) -> "Site":
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"A {type(path).__name__} is not a path. Pass a path or a URL.")
        if not os.fspath(path):
            raise InputError("The path is empty. Name a file or folder.")
        address = locate(path, storage_options)
        if not address.is_local:
            return _Url(Folder(address), str(address))
        shown = os.fsdecode(path).removeprefix("file://")
        return Site(Folder(replace(address, url=str(Path(shown).expanduser().resolve()))), shown)

    def __str__(self) -> str:
        """The path as it was given, or the URL without credentials."""
        return self._shown

    def open(self) -> "zarr.Group | None":
        """The Zarr group here, if there is one."""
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
        with staged(self._shown, overwrite, partial(self._check_folder, mark)) as draft:
            make_folder(draft, like=Path(self.folder.address.url))
            publish(Folder(locate(draft)), variables, attrs)

    def _exists(self) -> bool:
        return os.path.exists(self.folder.address.url)

    def _check_folder(self, mark: str, path: Path) -> None:
        self._replaceable(mark, self.folder.files())

    def _replaceable(self, mark: str, files: Iterable[str]) -> set[str]:
        """The members of a store that is here, if it holds nothing that dcur did not write."""
        root, claim = self.folder.root(), Claim.found_in(self.folder)
        written = ownership.written(root, mark) if root else claim and (set(), [])
        if not written:
            raise InputError(
                f"{self} exists and is not a dcur store of this kind, so it is never overwritten. "
                "Choose another path, or remove it yourself."
            )
        members = written[0] | (claim.members if claim else set())
        others = [
            repr(key)
            for key in sorted(set(files) - _NOT_CONTENT)
            if not (ownership.is_written(key, members) or key.split("/")[-1] == ".DS_Store")
        ]
        attributes = [repr(name) for name in written[1]]
        if root and not claim:  # an unfinished save may have left the files of another result
            attributes += ownership.added_to_arrays(root, self.folder.get)
        if others := others + [f"the attribute {name}" for name in attributes]:
            raise InputError(
                f"{self} holds {others[0]}, which dcur did not write. Move that out before "
                "overwriting, or choose another path."
            )
        return members


class _Url(Site):
    """A place behind an fsspec URL. It is written in place, since nothing there can be renamed."""

    def check_writable(self, overwrite: bool, mark: str) -> None:
        self._check_free(overwrite, mark)
        # A missing bucket or a read-only key should show before hours of work, not after.
        self.folder.put(_PROBE, b"")
        self.folder.remove([_PROBE])

    def write(
        self, variables: Mapping[str, Variable], attrs: dict[str, Any], overwrite: bool, mark: str
    ) -> None:
        unfinished = self._check_free(overwrite, mark)
        publish(self.folder, variables, attrs, unfinished, partial(self._members, overwrite, mark))

    def _exists(self) -> bool:
        return bool(self.folder.files())

    def _check_free(self, overwrite: bool, mark: str) -> Claim | None:
        """Refuse the place, or give the claim of a save that may be taken over there."""
        if self._shown.startswith(("http://", "https://")):
            raise InputError(f"{self} cannot be written. Use a path, or a URL such as s3://.")
        if re.search(r"[*?\[]", self.folder.address.url):
            # fsspec would take the name for a pattern when it deletes.
            raise InputError(f"A URL to write to cannot hold *, ? or [. Rename {self}.")
        self._members(overwrite, mark)
        claim = Claim.found_in(self.folder)
        if claim and claim.is_running and not overwrite:
            raise taken(f"A save that is still running, or was killed, at {self}")
        return claim

    def _members(self, overwrite: bool, mark: str) -> set[str]:
        files = self.folder.files() - {_PROBE}
        members = self._replaceable(mark, files) if files else set()
        if not overwrite and self.folder.root():
            raise taken(self)
        return members
