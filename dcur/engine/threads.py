"""One BLAS thread for each Dask thread, so that the two do not compete for the cores."""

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
    """Lift the caller's limit between passes, if ``wanted``, so that BLAS can use all cores."""
    lifted = 1 if wanted and _users > 0 else 0
    _count_users(-lifted)
    try:
        yield
    finally:
        _count_users(lifted)


def _count_users(change: int) -> None:
    """Change the number of users. The first sets the limit, and the last lifts it."""
    global _users
    with _lock:
        before = _users
        _users += change
        if before <= 0 < _users:
            _restore.enter_context(_controller(len(sys.modules)).limit(limits=1, user_api="blas"))
        elif _users <= 0 < before:
            _restore.close()
