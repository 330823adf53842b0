"""Let a worker direct a method whose working arrays are as tall as the data.

They then pass from worker to worker, and only the small answer reaches the client.
"""

import pickle
import uuid
from collections.abc import Callable
from typing import Any, TypeVar

import cloudpickle

from dcur.engine.cluster import health
from dcur.engine.execute import active_client, execute
from dcur.engine.internals import Task, in_worker_task
from dcur.engine.threads import single_threaded_blas
from dcur.engine.unfolding import Unfolding
from dcur.errors import InputError
from dcur.settings import DEFAULTS, overridden, setting, size_setting

Answer = TypeVar("Answer")
_TALL = 2**13  # a shorter line is no larger than the messages about it
_MEMORY_PARTS = 5  # of a worker's memory, one part is for the method's arrays


def on_a_worker(method: Callable[[Unfolding], Answer], A: Unfolding, label: str) -> Answer | None:
    """Return ``method(A)`` as run by a worker, or None if the caller should run it.

    The caller should if there is no cluster, the data is short, or a worker has too little memory.
    It also should if the data is refused, since only the caller has the labels to explain why.
    """
    client = active_client()
    if client is None or A.source.in_memory or A.shape[0] < _TALL or in_worker_task():
        return None
    settings = {key: setting(key) for key in DEFAULTS}
    if room := _least_memory(client):
        settings["limits.factor"] = min(size_setting("limits.factor"), room // _MEMORY_PARTS)
    key = f"dcur-direct-{uuid.uuid4().hex}"
    # As bytes, so that Dask takes nothing in it for a dependency.
    task = Task(key, _direct, cloudpickle.dumps((method, A, settings)))
    ((answer, A.source.entries_read),) = execute({key: task}, [key], label, watched=[key])
    return answer


def _least_memory(client: Any) -> int:
    """Return the least memory limit of any worker; 0 if none has a limit, or none has started."""
    cluster = health.Health.of(client)
    if not cluster.workers(health.timeout()):
        return 0
    try:
        workers = cluster.ask(client.scheduler.identity, health.timeout())["workers"].values()
    except OSError as error:
        raise cluster.lost() from error
    return min((w["memory_limit"] for w in workers if w["memory_limit"]), default=0)


def _direct(call: bytes) -> tuple[Any, int]:
    """Run the pickled call on this worker, and return its answer and the entries read so far."""
    from distributed import get_client

    with get_client().as_current(), single_threaded_blas():
        method, A, settings = pickle.loads(call)
        try:
            with overridden(settings):
                return method(A), A.source.entries_read
        except InputError:
            return None, A.source.entries_read
