"""Whether a cluster can run dcur. No question put to it waits for ever."""

import asyncio
import math
import pkgutil
import weakref
from collections.abc import Awaitable, Callable
from concurrent import futures
from typing import Any

from dask.utils import parse_timedelta

from dcur._version import __version__
from dcur.errors import InputError
from dcur.settings import setting

# A process that is sent dcur's own functions and cannot import them drops its connection.
# This call needs only the standard library.
VERSION_CALL = (pkgutil.resolve_name, "dcur:__version__")
WAIT_LONGER = (
    "raise the Dask setting dcur.cluster.timeout (environment variable DASK_DCUR__CLUSTER__TIMEOUT)"
)
_WORKER_SECONDS = 5  # a worker that takes longer to answer is busy, which is no fault
_known: "weakref.WeakKeyDictionary[Any, Health]" = weakref.WeakKeyDictionary()


def timeout() -> float:
    """Return the seconds to wait for a scheduler or for a first worker."""
    value = setting("cluster.timeout")
    try:
        seconds = math.inf if value in (None, "inf", math.inf) else parse_timedelta(value)
    except (ValueError, TypeError, KeyError, IndexError, AttributeError):
        seconds = 0
    if not seconds > 0:
        raise InputError(
            f"dcur.cluster.timeout is {value!r}; set it to a time such as '10 minutes', or 'inf'."
        )
    return seconds


def start(client: Any, call: Callable[[], Awaitable[Any]]) -> futures.Future[Any]:
    """Run a coroutine function on the client's event loop."""

    async def run() -> Any:
        return await call()

    return asyncio.run_coroutine_threadsafe(run(), client.loop.asyncio_loop)


class Health:
    """What is known of the cluster behind one Client."""

    def __init__(self, client: Any) -> None:
        self._client = weakref.proxy(client)
        self.address = client.scheduler.address
        self._checked: set[str] = set()
        self.blocks_functions = False  # the site does not let clients run code on the scheduler

    @classmethod
    def of(cls, client: Any) -> "Health":
        """Return the one record of this Client's cluster."""
        if client.scheduler is None:
            raise InputError("The Dask Client is closed. Connect again.")
        if client not in _known:
            _known[client] = cls(client)
        return _known[client]

    def ask(self, call: Callable[[], Awaitable[Any]], seconds: float) -> Any:
        """Return the answer of a coroutine function, or raise TimeoutError after ``seconds``."""
        answer = start(self._client, call)
        try:
            return answer.result(None if math.isinf(seconds) else seconds)
        finally:
            answer.cancel()

    def workers(self, seconds: float) -> set[str]:
        """Return the addresses of the workers, if the scheduler answers in time."""
        return set(self.threads(seconds))

    def threads(self, seconds: float) -> dict[str, int]:
        """Return how many threads each worker has, by its address."""
        if self._client.status != "running":
            raise self.lost()
        try:
            return self.ask(lambda: self._client.nthreads(asynchronous=True), seconds)
        except OSError as error:
            raise self.lost() from error

    def is_stalled(self) -> bool:
        """Return whether Dask has paused every worker for lack of memory, and no task runs."""
        scheduler = self._client.scheduler
        try:
            return not (
                self.ask(scheduler.ncores_running, _WORKER_SECONDS)
                or self.ask(scheduler.call_stack, _WORKER_SECONDS)
            )
        except (OSError, ValueError, KeyError, AttributeError):
            return False  # busy, gone, or not allowed to say

    def lost(self) -> InputError:
        """Return the error for a scheduler that does not answer."""
        return InputError(
            f"The scheduler at {self.address} does not answer. Check that it is still running; "
            f"if it is only busy, {WAIT_LONGER}."
        )

    def check_scheduler(self) -> None:
        """Refuse a scheduler without this dcur, where the site allows finding that out."""
        if self.address in self._checked or self.blocks_functions:
            return
        client = self._client
        try:
            found = self.ask(lambda: client.run_on_scheduler(*VERSION_CALL), timeout())
        except OSError as error:
            raise self.lost() from error
        except (ImportError, AttributeError) as error:
            found = error
        except (ValueError, KeyError):
            self.blocks_functions = True
            return
        check_version(f"The scheduler at {self.address}", found)
        self._checked.add(self.address)

    def check_workers(self, addresses: set[str]) -> None:
        """Refuse workers without this dcur. Each is asked once."""
        new = sorted(addresses - self._checked)
        if not new:
            return
        try:
            answers = self.ask(
                lambda: self._client.run(*VERSION_CALL, workers=new, on_error="return"),
                _WORKER_SECONDS,
            )
        except (OSError, ValueError, KeyError):
            answers = {}  # busy, gone, or not allowed to say
        for address, found in answers.items():
            if isinstance(found, str | ImportError | AttributeError):
                check_version(f"The worker at {address}", found)
        self._checked.update(new)


def check_version(who: str, found: str | BaseException) -> None:
    """Refuse a process whose answer to `VERSION_CALL` is an error or another version."""
    if found != __version__:
        fault = f"has dcur {found}" if isinstance(found, str) else f"cannot import dcur ({found})"
        raise InputError(
            f"{who} {fault}. Install dcur {__version__}, as on this client, for the scheduler "
            "and every worker."
        )
