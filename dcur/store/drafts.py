"""Name the hidden draft of an output, clear those of killed runs, and explain a full disk.

A draft's name says which process on which machine writes it, so that a later run can tell whether
it has been abandoned.
"""

import errno
import hashlib
import os
import re
import shutil
import socket
import stat
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# A draft's name repeats this much of the target's, which keeps it within the limit on file names.
_NAME_LENGTH = 80
_ENDING = r"(?:(?P<machine>[0-9a-f]{8})-(?P<pid>\d{1,9})-)?[0-9a-f]{12}\.(?P<kind>partial|old)"
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PROBE_BYTES = 2**22  # more than a failed write is likely to leave free
_in_use: set[Path] = set()  # the drafts that this process is writing


@contextmanager
def draft_of(target: Path) -> Iterator[Path]:
    """Yield a free path beside ``target``, and remove whatever is there in the end."""
    prefix = f".{target.name[:_NAME_LENGTH]}."
    draft = target.with_name(f"{prefix}{_machine()}-{os.getpid()}-{uuid.uuid4().hex[:12]}.partial")
    _clear_abandoned(target.parent, prefix)
    _in_use.add(draft)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield draft
    except (OSError, RuntimeError) as error:
        if not (number := _lack_of_room(error, draft)):
            raise
        raise OSError(no_room(target, number)) from None
    finally:
        _remove(draft)
        _in_use.discard(draft)


def no_room(target: object, number: int) -> str:
    """Return the message for a write that failed with one of the error numbers in `NO_ROOM`."""
    return (
        f"{target} could not be written: {os.strerror(number).lower()}. Make room on its disk, or "
        "choose a path on another."
    )


def make_writable(folder: Path) -> None:
    """Let the owner write to a folder and to those in it."""
    for path, _, _ in os.walk(folder):
        with suppress(OSError):
            os.chmod(path, os.stat(path).st_mode | stat.S_IRWXU)


def _remove(draft: Path) -> None:
    """Remove a file or a folder, as far as that is allowed."""
    if draft.is_dir() and not draft.is_symlink():
        make_writable(draft)
        shutil.rmtree(draft, ignore_errors=True)
    else:
        with suppress(OSError):
            draft.unlink()


def _machine() -> str:
    """Return a short name for the machine or container within which process numbers hold."""
    identity = socket.gethostname()
    with suppress(OSError):
        identity += os.readlink("/proc/self/ns/pid")
        identity += Path("/proc/sys/kernel/random/boot_id").read_text()
    return hashlib.sha256(identity.encode()).hexdigest()[:8]


def _clear_abandoned(folder: Path, prefix: str) -> None:
    """Remove the drafts whose process is known to have ended, and name the others."""
    try:
        names = os.listdir(folder)
    except OSError:
        return
    pattern = re.compile(re.escape(prefix) + _ENDING)
    for found in filter(None, map(pattern.fullmatch, names)):
        path = folder / found[0]
        if path.with_suffix(".partial") in _in_use:
            continue
        is_from_here = found["kind"] == "partial" and found["machine"] == _machine()
        if is_from_here and _has_ended(int(found["pid"])):
            _remove(path)
        if os.path.lexists(path):
            what = "draft" if found["kind"] == "partial" else "former output, set aside by a save,"
            warnings.warn(
                f"{path} is the {what} of another run. If that run was killed, delete it.",
                stacklevel=2,
            )


def _has_ended(pid: int) -> bool:
    """Return whether this machine is known to have no process of this number."""
    if os.name != "posix":
        return False
    try:
        os.kill(pid, 0)  # the signal 0 only asks
    except OSError as error:
        return error.errno == errno.ESRCH
    return False


def _lack_of_room(error: Exception, draft: Path) -> int | None:
    """Return the system's error number if a draft failed for lack of room, and otherwise None.

    HDF5 and GDAL do not pass the number on, so it is found by trying to lengthen the draft.
    """
    if isinstance(error, OSError) and error.errno in NO_ROOM:
        return error.errno
    if draft.is_dir():
        return None
    try:
        with draft.open("ab") as file:
            file.write(os.urandom(_PROBE_BYTES))  # zeros would take no room on some file systems
            file.flush()
            os.fsync(file.fileno())
    except OSError as refusal:
        return refusal.errno if refusal.errno in NO_ROOM else None
    return None
