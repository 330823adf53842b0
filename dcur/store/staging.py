"""Replace a folder or file so that a failure or a kill leaves the old one whole."""

import ctypes
import os
import shutil
import stat
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dcur.errors import InputError

_ACCESS_LISTS = ("system.posix_acl_access", "system.posix_acl_default", "system.nfs4_acl")


@contextmanager
def staged(
    path: str | os.PathLike[str], overwrite: bool, check_replaceable: Callable[[Path], None]
) -> Iterator[Path]:
    """Yield a place beside ``path`` to write to, and move it to ``path`` once that succeeds."""
    target = check_target(path, overwrite, check_replaceable)
    draft = target.with_name(f".{target.name[:80]}.{uuid.uuid4().hex[:12]}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        # Writing may have taken long enough for something else to appear there.
        check_target(target, overwrite, check_replaceable)
        hand_down(target, draft)
        if not overwrite:
            _move_to_free_place(draft, target)
        elif target.is_dir() and draft.is_dir():
            _exchange(draft, target)
        else:
            os.replace(draft, target)
    finally:
        if draft.is_dir():
            unlock(draft)
            shutil.rmtree(draft, ignore_errors=True)
        elif draft.exists():
            draft.unlink()


def check_target(
    path: str | os.PathLike[str], overwrite: bool, check_replaceable: Callable[[Path], None]
) -> Path:
    """The absolute target, if it may be written."""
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
    return InputError(
        f"{what} exists. Pass overwrite=True (--overwrite) to replace it, or choose another path."
    )


def _move_to_free_place(draft: Path, target: Path) -> None:
    """Of two saves that both found the place free, the second must not replace the first."""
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
    """Linux and macOS can swap two folders in one step, on most file systems."""
    if os.name != "posix":
        return False
    libc, working_folder, swap = ctypes.CDLL(None), -100, 2
    if hasattr(libc, "renameat2"):
        return libc.renameat2(working_folder, first, working_folder, second, swap) == 0
    return hasattr(libc, "renamex_np") and libc.renamex_np(first, second, swap) == 0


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
