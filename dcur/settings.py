"""Settings read from Dask's configuration, and the limits on what one process may hold."""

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


def check_limit(kind: str, nbytes: float, what: str, remedy: str) -> None:
    """Refuse an allocation past ``dcur.limits.<kind>``. Call it before allocating.

    The message begins with ``what`` would be allocated, and offers ``remedy``.
    """
    limit = size_setting(f"limits.{kind}")
    if nbytes > limit:
        needed = format_bytes(int(nbytes)) if nbytes < 2**70 else f"over {format_bytes(2**70)}"
        raise InputError(
            f"{what} would take {needed} in one process; the limit is {format_bytes(limit)}. "
            f"{remedy}, or raise the Dask setting dcur.limits.{kind} "
            f"(environment variable DASK_DCUR__LIMITS__{kind.upper()})."
        )
