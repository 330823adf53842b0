"""One BLAS thread for each Dask thread."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

import scipy.linalg  # noqa: F401  (its BLAS has to be loaded before it can be limited)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_restore = ExitStack()
_users = 0


@lru_cache(maxsize=1)
def _controller(module_count: int) -> ThreadpoolController:
    # Finding the libraries takes milliseconds; look again only after an import.
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread until the last of any nested or concurrent users leaves."""
    _count_users(1)
    try:
        yield
    finally:
        _count_users(-1)


@contextmanager
def idle_cores(wanted: bool) -> Iterator[None]:
    """Between passes: give up the caller's limit, so that large products have BLAS's threads."""
    _count_users(-(is_lifted := wanted and _users > 0))
    try:
        yield
    finally:
        _count_users(is_lifted)


def _count_users(change: int) -> None:
    global _users
    with _lock:
        before, _users = _users, _users + change
        if before <= 0 < _users:
            _restore.enter_context(_controller(len(sys.modules)).limit(limits=1, user_api="blas"))
        elif _users <= 0 < before:
            _restore.close()
