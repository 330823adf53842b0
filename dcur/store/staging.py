"""Replace a local folder or file so that a failure or a kill leaves the old one whole.

The new one is written as a hidden draft beside its target. It then gets the owner, group, mode
and access lists of the old one, and is renamed into its place.
"""

import ctypes
import os
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dcur.errors import InputError
from dcur.store.drafts import draft_of, make_writable

_AT_FDCWD = -100  # Linux: resolve relative paths from the working folder
_RENAME_SWAP = 2  # RENAME_EXCHANGE on Linux, and RENAME_SWAP on macOS
# These extended attributes hold a file's access control lists.
_ACCESS_LISTS = ("system.posix_acl_access", "system.posix_acl_default", "system.nfs4_acl")


@contextmanager
def staged(
    path: str | os.PathLike[str], overwrite: bool, check_replaceable: Callable[[Path], None]
) -> Iterator[Path]:
    """Yield a path beside ``path`` to write to, and move it to ``path`` once that succeeds.

    ``check_replaceable`` is called on an existing target, and raises if it must not be replaced.
    """
    target = check_target(path, overwrite, check_replaceable)
    with draft_of(target) as draft:
        yield draft
        # Writing may have taken long enough for something else to appear there.
        check_target(target, overwrite, check_replaceable)
        inherit_permissions(target, draft)
        if not overwrite:
            _move_to_free_place(draft, target)
        elif target.is_dir() and draft.is_dir():
            _exchange(draft, target)  # the old folder is then removed as the draft
        else:
            os.replace(draft, target)


def check_target(
    path: str | os.PathLike[str], overwrite: bool, check_replaceable: Callable[[Path], None]
) -> Path:
    """Return ``path`` as an absolute path, and refuse it if it may not be written.

    An empty folder counts as a free place.
    """
    if not os.fspath(path):
        raise InputError("The output path is empty. Name a new file or folder.")
    target = Path(path).expanduser().resolve()
    if not target.exists():
        folder = next(parent for parent in target.parents if parent.exists())
        if not folder.is_dir() or not os.access(folder, os.W_OK):
            raise InputError(f"{folder} is not a folder that can be written. Choose another path.")
    elif target == Path.cwd():
        raise InputError(f"{path} is the working folder. Name a new file or folder in it.")
    elif not (target.is_dir() and not any(target.iterdir())):
        check_replaceable(target)
        if not overwrite:
            raise taken(path)
    return target


def taken(what: object) -> InputError:
    """Return the error for an output that exists and would need ``overwrite``."""
    return InputError(
        f"{what} exists. Pass overwrite=True (--overwrite) to replace it, or choose another path."
    )


def _move_to_free_place(draft: Path, target: Path) -> None:
    """Move the draft without replacing anything, even if another save has just finished there."""
    try:
        if draft.is_dir():
            with suppress(FileNotFoundError):
                target.rmdir()  # only if it is empty
            draft.rename(target)
        else:
            os.link(draft, target)
    except OSError:
        if target.exists():
            raise taken(target) from None
        os.replace(draft, target)  # some file systems have no hard links


def _exchange(first: Path, second: Path) -> None:
    """Swap two folders, in one step if the system can, and otherwise by three renames."""
    if _exchange_atomically(os.fsencode(first), os.fsencode(second)):
        return
    # Killed between the first two renames, this leaves the old folder whole at `aside`.
    aside = first.with_suffix(".old")
    second.rename(aside)
    try:
        first.rename(second)
    except BaseException:
        aside.rename(second)
        raise
    aside.rename(first)


def _exchange_atomically(first: bytes, second: bytes) -> bool:
    """Try to swap two folders in one step, as Linux and macOS can, and return whether it worked."""
    if os.name != "posix":
        return False
    libc = ctypes.CDLL(None)
    if hasattr(libc, "renameat2"):
        return libc.renameat2(_AT_FDCWD, first, _AT_FDCWD, second, _RENAME_SWAP) == 0
    return hasattr(libc, "renamex_np") and libc.renamex_np(first, second, _RENAME_SWAP) == 0


def make_folder(folder: Path, like: Path) -> None:
    """Make a folder that is as private while it is written as the one it will replace."""
    folder.mkdir()
    if like.is_dir():
        _copy_permissions(like, folder)
        make_writable(folder)


def inherit_permissions(old: Path, new: Path) -> None:
    """Give ``new``, and everything in it, the permissions of what it replaces in ``old``.

    Where ``old`` has nothing of that name, a folder takes after ``old`` itself and a file after
    the first file in it.
    """
    if not old.exists() or old.is_dir() != new.is_dir():
        return
    if new.is_dir():
        first_file = next((path for path in sorted(old.iterdir()) if path.is_file()), None)
        # Children come first, since a folder's new mode may bar the way to them.
        for path in sorted(new.rglob("*"), reverse=True):
            counterpart = old / path.relative_to(new)
            if counterpart.exists() and counterpart.is_dir() == path.is_dir():
                _copy_permissions(counterpart, path)
            elif path.is_dir():
                _copy_permissions(old, path)
            elif first_file:
                _copy_permissions(first_file, path)
    _copy_permissions(old, new)


def _copy_permissions(old: Path, new: Path) -> None:
    """Copy the owner, group, access lists and mode, as far as this user and file system allow."""
    status = old.stat()
    if hasattr(os, "chown"):
        # The group is set on its own, since that is often allowed where a new owner is not.
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with suppress(OSError):
                os.chown(new, owner, group)
    if hasattr(os, "getxattr"):
        for name in _ACCESS_LISTS:
            with suppress(OSError):
                os.setxattr(new, name, os.getxattr(old, name))
    with suppress(OSError):
        new.chmod(stat.S_IMODE(status.st_mode))
