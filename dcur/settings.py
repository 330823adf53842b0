"""Settings read from Dask's configuration, and the limits on what one process may hold."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import dask.config
from dask.utils import format_bytes, parse_bytes

from dcur.errors import InputError

# Defaults stay here, not in Dask's configuration: importing dcur changes no global setting.
DEFAULTS: dict[str, Any] = {
    "limits.table": "4 GiB",  # a file that has to be read whole
    "limits.factor": "4 GiB",  # R, or slabs and fibers kept in one process
    "limits.summary": "4 GiB",  # a Gram matrix, a sketch or a basis
    "limits.core": "2 GiB",  # U, a Tucker core or normal equations
    "blocks.smallest": "8 MiB",  # smaller chunks are joined into one task
    "blocks.largest": "256 MiB",  # chunks that split `dim` are joined up to this size
    "blocks.kept": "256 MiB",  # chunks kept by a method that reads few entries
    "blocks.tasks": 8192,  # past this many in a pass, a task works through a run of blocks
    "core.where": "auto",  # whether the client or the scheduler builds U
    "core.scheduler-limit": "64 MiB",  # the largest inputs that "auto" sends to the scheduler
    "cluster.timeout": "30s",  # how long to wait for the scheduler, or for a first worker
}
_overriding: ContextVar[dict[str, Any] | None] = ContextVar("dcur_settings", default=None)


def setting(key: str) -> Any:
    """Return the value of ``dcur.<key>`` in Dask's configuration, or its default."""
    if (settings := _overriding.get()) is not None:
        return settings[key]
    return dask.config.get(f"dcur.{key}", DEFAULTS[key])


@contextmanager
def overridden(settings: dict[str, Any]) -> Iterator[None]:
    """Use another process's settings in this thread only. Dask's own are shared by all threads."""
    token = _overriding.set(settings)
    try:
        yield
    finally:
        _overriding.reset(token)


def size_setting(key: str) -> int:
    """Return a setting that holds a size, in bytes."""
    value = setting(key)
    try:
        return parse_bytes(value)
    except (ValueError, TypeError, AttributeError, OverflowError):
        raise InputError(f"dcur.{key} is {value!r}; set it to a size such as '4 GiB'.") from None


def count_setting(key: str) -> int:
    """Return a setting that holds a positive whole number."""
    value = setting(key)
    if not isinstance(value, int) or value < 1:
        raise InputError(f"dcur.{key} is {value!r}; set it to a whole number from 1 up.")
    return value


def check_limit(kind: str, nbytes: float, what: str, remedy: str, *, peak: float = 0) -> None:
    """Refuse an allocation past ``dcur.limits.<kind>``. Call it before allocating.

    ``what`` would be allocated, and has ``nbytes``. With its working copies the step takes ``peak``
    bytes. If only those pass the limit, that is refused under a limit that has been lowered, and
    is otherwise a warning, since released programs rely on such calls. Both offer the ``remedy``.
    """
    key = f"limits.{kind}"
    limit = size_setting(key)
    peak = max(peak, nbytes)
    if peak <= limit:
        return
    needed = format_bytes(int(peak)) if peak < 2**70 else f"over {format_bytes(2**70)}"
    message = (
        f"{what} would take {needed} in one process; the limit is {format_bytes(limit)}. "
        f"{remedy}, or raise the Dask setting dcur.{key} "
        f"(environment variable DASK_DCUR__LIMITS__{kind.upper()})."
    )
    if nbytes > limit or limit < parse_bytes(DEFAULTS[key]):
        raise InputError(message)
    warnings.warn(f"{message} Going on, since the result alone is within it.", stacklevel=2)
