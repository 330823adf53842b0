"""Run a graph under a distributed Client, and give up clearly if the cluster cannot finish it."""

import time
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, suppress
from typing import Any

from distributed import Client, Future, KilledWorker, rejoin, secede
from distributed.client import FutureCancelledError

from dcur._version import __version__
from dcur.engine.cluster import health
from dcur.engine.cluster.health import Health
from dcur.engine.cluster.shipping import submitted
from dcur.engine.cluster.visibility import SHARE_IT
from dcur.engine.internals import Annotations, Graph, in_worker_task
from dcur.errors import InputError
from dcur.progress_bars import is_shown, track

_POLL_SECONDS = 0.25  # often enough for a progress bar, and little work for the scheduler
_MOST_WATCHED = 256  # progress is read off a sample of the tasks, to spare the scheduler
_BUSY_FACTOR = 10  # taking in a large graph, or moving results to disk, takes a while


def run_on_cluster(
    client: Client,
    graph: Graph,
    keys: Sequence[Any],
    watched: Sequence[Any],
    report: Callable[[int], None],
    held: Sequence[Any],
    annotations: Annotations,
) -> list[Any]:
    """Return the values of ``keys``, and then futures for ``held``.

    Whatever ends the wait, Ctrl-C too, cancels what is left.
    """
    cluster = Health.of(client)
    workers = cluster.workers(health.timeout())
    cluster.check_scheduler()
    with _thread_given_up():
        if workers:
            cluster.check_workers(workers)
        else:
            _await_first_worker(client)
        with submitted(client, graph, [*keys, *held], annotations) as pending:
            wanted = pending[: len(keys)]
            values = _gather(client, wanted, lambda: _show_progress(client, watched, report))
            # New futures for the same tasks, which outlive those of this graph.
            return [*values, *(Future(key, client) for key in held)]


@contextmanager
def _thread_given_up() -> Iterator[None]:
    """Within a worker's task, give up its thread, which the tasks that it waits for may need."""
    if not in_worker_task():
        yield
        return
    secede()
    try:
        yield
    finally:
        rejoin()


def _await_first_worker(client: Client) -> None:
    """Wait until the cluster has a worker, and check that worker's version of dcur."""
    # A pending task is what makes an adaptive cluster start a worker.
    probe = client.submit(*health.VERSION_CALL, pure=False)
    with track("waiting for a worker", 1):
        try:
            (found,) = _gather(client, [probe], lambda: None)
        except (ImportError, AttributeError) as error:
            found = error
        finally:
            probe.release()
    health.check_version("A worker", found)


def _gather(client: Client, wanted: list[Any], on_poll: Callable[[], None]) -> list[Any]:
    """Return the values of some futures. A fault of the cluster becomes an InputError."""
    cluster = Health.of(client)
    patience = health.timeout()
    values = health.start(client, lambda: client.gather(wanted, asynchronous=True))
    try:
        _wait(values, cluster, patience, on_poll)
        return values.result()
    except KilledWorker as error:
        raise InputError(
            f"Workers keep dying on the task {error.task}, last the one at "
            f"{error.last_worker.address}; their logs say why. If memory ran out, use smaller "
            "chunks or fewer threads per worker. Each worker also needs dcur "
            f"{__version__} and the packages that read the data."
        ) from error
    except FutureCancelledError as error:
        if error.reason == "scheduler-connection-lost":
            raise cluster.lost() from error
        raise InputError(
            f"The cluster cancelled the work ({error.reason}). If the data was scattered or "
            "persisted and is gone, load it again."
        ) from error
    except FileNotFoundError as error:
        # Remote names are left out, since they may hold credentials.
        name = error.filename if error.filename and "://" not in str(error.filename) else "a file"
        raise InputError(f"A worker cannot see {name}. {SHARE_IT}") from error
    except RuntimeError as error:
        if "deserialization of the task graph" not in str(error):
            raise
        raise InputError(
            f"The scheduler at {cluster.address} cannot unpack the work. It needs dcur "
            f"{__version__} and the packages that read the data, as on this client."
        ) from error
    finally:
        # The gather ends by itself once its futures are released; nobody wants its complaint.
        values.add_done_callback(lambda ended: ended.cancelled() or ended.exception())


def _wait(
    values: futures.Future[Any], cluster: Health, patience: float, on_poll: Callable[[], None]
) -> None:
    """Wait for the values, but raise if there is no worker for too long, or none that runs."""
    last_with_workers = time.monotonic()
    last_running = last_with_workers
    while not futures.wait([values], _POLL_SECONDS).done:
        if workers := cluster.workers(_BUSY_FACTOR * patience):
            cluster.check_workers(workers)
            last_with_workers = time.monotonic()
            on_poll()
            if not cluster.is_stalled():
                last_running = last_with_workers
            elif last_with_workers - last_running > _BUSY_FACTOR * patience:
                raise InputError(
                    f"Every worker of the cluster at {cluster.address} has been paused for "
                    f"{_BUSY_FACTOR * patience:g} s, for lack of memory. Restart them with a "
                    "higher memory limit, or use smaller chunks or fewer threads per worker."
                )
        elif time.monotonic() - last_with_workers > patience:
            raise InputError(
                f"The cluster at {cluster.address} has had no workers for {patience:g} s. "
                "Start some, and see their logs if they stopped. If they are still "
                f"starting or queued, {health.WAIT_LONGER}."
            )


def _show_progress(client: Any, watched: Sequence[Any], report: Callable[[int], None]) -> None:
    """Report how many of the watched tasks are done, judging by a sample of them."""
    # Futures for the watched tasks would keep all their results in the workers' memory.
    if not (is_shown() and watched):
        return
    sample = list(watched[:: -(-len(watched) // _MOST_WATCHED)])
    with suppress(OSError, ValueError):
        states = Health.of(client).ask(
            lambda: client.scheduler.get_task_status(keys=sample), health.timeout()
        )
        done = sum(state in ("memory", "released") for state in states.values())
        report(done * len(watched) // len(sample))
