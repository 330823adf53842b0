"""Where a command's work runs, with progress and timing on standard error."""

import logging
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import dcur

_LOOPBACK = "127.0.0.1"
_LONGEST_TIMEOUT_SECONDS = 1e9  # This stands for no limit, since a Client needs a finite one.
_CLOSE_TIMEOUT_SECONDS = 5  # A scheduler that has died must not hold up the exit.


def checkpoint_at(place: str, storage_options: dict[str, Any] | None) -> Any:
    """Return the argument ``checkpoint``: a path, or a mapper that holds a URL's credentials."""
    if not storage_options or "://" not in place:
        return place
    import fsspec

    return fsspec.get_mapper(place, **storage_options)


@contextmanager
def running(scheduler: str | None, workers: int | None) -> Iterator[None]:
    """Run the block on a scheduler, on new local workers, or else on this process's threads."""
    if scheduler is not None and workers is not None:
        raise dcur.InputError("Give either --scheduler or --workers, not both.")
    started = time.perf_counter()
    with ExitStack() as stack:
        if scheduler is not None:
            _connect(scheduler, stack)
        elif workers is not None:
            _start_workers(workers, stack)
        with dcur.progress():
            yield
    print(f"done in {time.perf_counter() - started:.1f} s", file=sys.stderr)


def _connect(address: str, stack: ExitStack) -> None:
    """Connect a Client, which the stack will close."""
    import dask
    from distributed import Client
    from distributed.comm import get_address_host_port

    from dcur.engine.cluster.health import WAIT_LONGER, timeout

    try:
        host, _ = get_address_host_port(address)
    except ValueError:
        host = ""
    if not host or "@" in host:
        raise dcur.InputError("--scheduler takes an address such as tcp://host:8786.")
    seconds = timeout()
    _quieten(stack)
    stack.enter_context(dask.config.set(scheduler=None))  # a Client that fails leaves this set
    try:
        client = Client(address, timeout=min(seconds, _LONGEST_TIMEOUT_SECONDS))
    except OSError as error:
        raise dcur.InputError(
            f"Cannot reach a Dask scheduler at {address} within {seconds:g} s. Check the address "
            f"and any TLS settings. If it is still starting, {WAIT_LONGER}."
        ) from error
    except (ValueError, TypeError, RuntimeError) as error:
        raise dcur.InputError(
            f"Cannot connect to {address}: {str(error).rstrip('.')}. For tls://, check the "
            "certificates in Dask's configuration."
        ) from error
    stack.callback(client.close, timeout=_CLOSE_TIMEOUT_SECONDS)


def _start_workers(count: int, stack: ExitStack) -> None:
    """Start a cluster that only this machine can reach, which the stack will close."""
    if count < 1:
        raise dcur.InputError(f"--workers is {count}. Ask for 1 or more.")
    from distributed import Client, LocalCluster

    _quieten(stack)
    with _ctrl_c_for_this_process_only():
        cluster = LocalCluster(
            n_workers=count,
            host=_LOOPBACK,
            dashboard_address=f"{_LOOPBACK}:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
        stack.enter_context(cluster)
        stack.enter_context(Client(cluster))


def _quieten(stack: ExitStack) -> None:
    """Silence Dask's log, since what it would show with a traceback is raised as one message."""
    logger = logging.getLogger("distributed")
    stack.callback(logger.setLevel, logger.level)
    logger.setLevel(logging.CRITICAL)


@contextmanager
def _ctrl_c_for_this_process_only() -> Iterator[None]:
    """Hide Ctrl-C from the processes started within, so that this one can close them in order.

    A terminal sends it to all of them. Here it is put off until there is a cluster to close.
    """
    if (
        not hasattr(signal, "pthread_sigmask")
        or threading.current_thread() != threading.main_thread()
    ):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it later would undo the mask
    pressed: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, frame: pressed.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
    if pressed:
        raise KeyboardInterrupt
