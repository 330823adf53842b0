"""What replaces a file or folder gets its owner, group, mode and access lists."""

import os
import stat
from contextlib import suppress
from pathlib import Path

_ACCESS_LISTS = ("system.posix_acl_access", "system.posix_acl_default", "system.nfs4_acl")


def make_folder(folder: Path, like: Path) -> None:
    """Make a folder that is as private while it is written as the one it will replace."""
    folder.mkdir()
    if like.is_dir():
        _copy(like, folder)
        unlock(folder)


def hand_down(old: Path, new: Path) -> None:
    """Give everything in ``new`` the permissions of its namesake in ``old``, or of its like."""
    if not old.exists() or old.is_dir() != new.is_dir():
        return
    if new.is_dir():
        a_file = next((path for path in sorted(old.iterdir()) if path.is_file()), None)
        # Children first, since a folder's new mode may bar the way to them.
        for path in sorted(new.rglob("*"), reverse=True):
            model: Path | None = old / path.relative_to(new)
            if not (model and model.exists() and model.is_dir() == path.is_dir()):
                model = old if path.is_dir() else a_file
            if model:
                _copy(model, path)
    _copy(old, new)


def unlock(folder: Path) -> None:
    """Let the owner write to a folder and to those in it."""
    for path, _, _ in os.walk(folder):
        with suppress(OSError):
            os.chmod(path, os.stat(path).st_mode | stat.S_IRWXU)


def _copy(old: Path, new: Path) -> None:
    """As far as this user and this file system allow."""
    status = old.stat()
    if hasattr(os, "chown"):
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with suppress(OSError):
                os.chown(new, owner, group)
    for name in _ACCESS_LISTS if hasattr(os, "getxattr") else ():
        with suppress(OSError):
            os.setxattr(new, name, os.getxattr(old, name))
    with suppress(OSError):
        new.chmod(stat.S_IMODE(status.st_mode))
