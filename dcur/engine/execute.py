"""Run a graph on whichever scheduler is active, with progress."""

import contextvars
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

import dask
import dask.array as da
import dask.threaded
from dask.blockwise import optimize_blockwise
from dask.callbacks import Callback
from dask.core import flatten
from dask.system import CPU_COUNT

from dcur.engine.internals import Annotations, Graph, Task, as_nodes
from dcur.engine.reading.buffers import Buffers
from dcur.engine.reading.layers import is_annotated, read_directly
from dcur.engine.threads import single_threaded_blas
from dcur.progress_bars import track


def active_client() -> Any | None:
    """Return the distributed Client that a compute would run on, if there is one."""
    if "distributed" not in sys.modules:
        return None
    from distributed import Client

    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, Client) else None


def local_thread_count() -> int:
    """Return how many tasks this process runs at once."""
    return dask.config.get("num_workers", None) or CPU_COUNT


def thread_count() -> int:
    """Return how many tasks can run at once, here or on the cluster."""
    client = active_client()
    if client is None:
        return local_thread_count()
    from dcur.engine.cluster import health

    return max(1, sum(health.Health.of(client).threads(health.timeout()).values()))


def optimized_graph(array: da.Array) -> Graph:
    """Return the array's tasks, fused. Chunks that a cluster already holds are left to it."""
    return annotated_graph(array)[0]


def annotated_graph(array: da.Array, keys: list[Any] | None = None) -> tuple[Graph, Annotations]:
    """Return `optimized_graph`, and what ``dask.annotate`` said of its tasks.

    ``keys`` asks for other tasks in the array's graph than its chunks.
    """
    array = read_directly(array)
    if not is_annotated(array):
        tasks = da.optimize(array.dask, keys) if keys else dask.optimize(array)[0].__dask_graph__()
        return as_nodes(dict(tasks)), {}
    # Fusing single tasks would lose their annotations. Fusing layers keeps them.
    keys = keys or list(flatten(array.__dask_keys__()))
    graph = optimize_blockwise(array.dask, keys=keys).cull(set(keys))
    annotations = {
        key: {name: value(key) if callable(value) else value for name, value in notes.items()}
        for layer in graph.layers.values()
        if (notes := layer.annotations)
        for key in layer
    }
    return as_nodes(dict(graph)), annotations


def execute(
    graph: Graph,
    keys: Sequence[Any],
    label: str,
    *,
    watched: Sequence[Any],
    local: bool = False,
    held: Sequence[Any] = (),
    annotations: Annotations | None = None,
) -> list[Any]:
    """Run a graph, and return the values of ``keys`` and then those of ``held``.

    A cluster keeps the ``held`` values, and gives futures for later tasks to use. Progress counts
    the ``watched`` tasks. ``local`` work stays in this process even under a Client: its data is
    here.
    """
    client = active_client()
    with track(label, len(watched)) as report:
        if client is not None and not local:
            from dcur.engine.cluster.running import run_on_cluster

            return run_on_cluster(client, graph, keys, watched, report, held, annotations or {})
        get = _local_scheduler(local)
        pending = set(watched)

        def count(key: Any, *_: Any) -> None:
            pending.discard(key)
            report(len(watched) - len(pending))

        # Passed in rather than registered, since registered callbacks are shared by all threads.
        # Dask takes a callback as (start, start_state, pretask, posttask, finish).
        callbacks = [*Callback.active, (None, None, None, count, None)]
        with single_threaded_blas(), _own_pool(get) as options, Buffers().in_use():
            return list(get(graph, [*keys, *held], callbacks=callbacks, **options))


def map_on_threads(function: Callable[[Any], Any], items: Iterable[Any], label: str) -> list[Any]:
    """Return the function of each item, computed in this process by Dask's threads."""
    calls = [partial(function, item) for item in items]
    # The caller may be a task in the user's own pool, and would wait there for a free thread.
    if len(calls) == 1 or dask.config.get("pool", None) is not None:
        return [call() for call in calls]
    graph: Graph = {(label, at): Task((label, at), call) for at, call in enumerate(calls)}
    return execute(graph, list(graph), label, watched=list(graph), local=True)


def _local_scheduler(in_this_process: bool) -> Any:
    """Return the configured ``get`` function, or threads if the work must stay here."""
    # Asked for its default, Dask would import distributed to look for a Client.
    is_chosen = dask.config.get("scheduler", None)
    get = dask.base.get_scheduler() if is_chosen else dask.threaded.get
    return dask.threaded.get if in_this_process and get is not dask.get else get


class _ContextPool(ThreadPoolExecutor):
    """A thread pool whose tasks see the caller's context variables, such as NumPy's error state."""

    def submit(self, function: Any, /, *args: Any, **kwargs: Any) -> Future[Any]:
        return super().submit(contextvars.copy_context().run, function, *args, **kwargs)


@contextmanager
def _own_pool(get: Any) -> Iterator[dict[str, Any]]:
    """Yield the options that give the threaded scheduler a pool, which is joined on leaving.

    Dask's shared threads run on after an error, and could write into a folder just removed.
    """
    if get is not dask.threaded.get or dask.config.get("pool", None) is not None:
        yield {}
        return
    with _ContextPool(local_thread_count()) as pool:
        yield {"pool": pool}


def compute_chunks(array: da.Array, label: str, *, local: bool = False) -> list[Any]:
    """Return every chunk of a lazy array, in C order."""
    keys = list(flatten(array.__dask_keys__()))
    graph, annotations = annotated_graph(array)
    return execute(graph, keys, label, watched=keys, local=local, annotations=annotations)
