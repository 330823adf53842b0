"""Where the core is built: on the scheduler under a Client, or else in this process.

The scheduler imports this module on its event loop, so the heavy imports are inside functions.
"""

import asyncio
import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import cloudpickle

from dcur.engine.cluster import health
from dcur.errors import InputError
from dcur.settings import setting, size_setting

Built = TypeVar("Built")
_PLACES = ("auto", "scheduler", "client")


def build_core(function: Callable[..., Built], *args: Any, **kwargs: Any) -> tuple[Built, str]:
    """Call a function of `dcur.linalg` on small arrays, and return its value and where it ran."""
    from dcur.engine.execute import active_client
    from dcur.engine.internals import in_worker_task

    where = setting("core.where")
    if where not in _PLACES:
        raise InputError(
            f"dcur.core.where is {where!r}; set it to 'auto', 'scheduler' or 'client'."
        )
    forced = where == "scheduler"
    # Many fits that run as tasks would otherwise queue up for the one scheduler.
    client = active_client() if forced or (where == "auto" and not in_worker_task()) else None
    if client is not None:
        buffers: list[pickle.PickleBuffer] = []
        call = (function, args, kwargs)
        size = len(cloudpickle.dumps(call, protocol=5, buffer_callback=buffers.append))
        size += sum(memoryview(buffer).nbytes for buffer in buffers)
        if (forced or size <= size_setting("core.scheduler-limit")) and _can_build(client, forced):
            return _ask_scheduler(client, call), "scheduler"
    return function(*args, **kwargs), "client"


def _can_build(client: Any, forced: bool) -> bool:
    """Return whether the scheduler can run dcur's functions. If it must but cannot, raise."""
    try:
        cluster = health.Health.of(client)
        cluster.workers(health.timeout())
        cluster.check_scheduler()
    except InputError:
        if forced:
            raise
        return False
    if forced and cluster.blocks_functions:
        raise InputError(
            f"dcur.core.where is 'scheduler', but the scheduler at {cluster.address} blocks its "
            "run_function handler. Set it to 'auto' or 'client'."
        )
    return not cluster.blocks_functions


def _ask_scheduler(client: Any, call: tuple[Any, ...]) -> Any:
    """Return the value of a call made on the scheduler, or raise its error here."""
    try:
        answer = client.run_on_scheduler(_off_the_event_loop, cloudpickle.dumps(call))
    except OSError as error:
        raise health.Health.of(client).lost() from error
    built, failure = pickle.loads(answer)
    if failure is not None:
        raise failure
    return built


async def _off_the_event_loop(call: bytes) -> bytes:
    """Answer in a thread, so that the scheduler goes on serving its workers."""
    return await asyncio.to_thread(_answer, call)


def _answer(call: bytes) -> bytes:
    """Make the pickled call, and return a pickle of its value and its error, one of them None."""
    from dcur.engine.threads import single_threaded_blas

    try:
        function, args, kwargs = pickle.loads(call)
        with single_threaded_blas():
            return cloudpickle.dumps((function(*args, **kwargs), None))
    except Exception as error:
        # Raised here, it would go to the scheduler's log along with the data.
        return cloudpickle.dumps((None, error))
