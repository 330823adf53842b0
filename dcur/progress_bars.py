"""A progress bar for each pass, and for each search that lasts."""

import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")

# Most searches end at once, and a bar for each would bury those that do not.
_SECONDS_BEFORE_BAR = 0.5

_display: ContextVar[Any] = ContextVar("dcur_progress", default=None)


@contextmanager
def progress() -> Iterator[None]:
    """Show a bar for each pass over the data and each long search, on threads or a cluster.

    Bars go to standard error, and only if that is a terminal or a notebook.

    >>> import numpy as np, dcur
    >>> with dcur.progress():
    ...     fit = dcur.cur(np.eye(4), rank=2)
    """
    from rich import progress as bars
    from rich.console import Console

    console = Console(stderr=True)
    display = bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
        console=console,
        redirect_stdout=False,
    )
    if not (console.is_terminal or console.is_jupyter):
        yield
        return
    token = _display.set(display)
    try:
        with display:
            yield
    finally:
        _display.reset(token)


def is_shown() -> bool:
    """Return whether progress bars are being drawn."""
    return _display.get() is not None


@contextmanager
def track(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the number of tasks done so far."""
    display = _display.get()
    if display is None:
        yield lambda done: None
        return
    # Some methods run hundreds of small graphs. Those with one label share a bar.
    earlier = next((task for task in display.tasks if task.description == label), None)
    bar = display.add_task(label) if earlier is None else earlier.id
    before = 0 if earlier is None else earlier.completed
    display.update(bar, total=before + total)
    yield lambda done: display.update(bar, completed=before + done)
    display.update(bar, completed=before + total)


@contextmanager
def searching(label: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the steps done so far, which a bar shows if they are slow.

    The bar is removed on leaving, which a search that converges does before ``total``.
    """
    display = _display.get()
    if display is None:
        yield lambda done: None
        return
    started = time.monotonic()
    bar = None

    def report(done: int) -> None:
        nonlocal bar
        if bar is not None:
            display.update(bar, completed=done)
        elif time.monotonic() - started >= _SECONDS_BEFORE_BAR:
            bar = display.add_task(label, total=total, completed=done)

    try:
        yield report
    finally:
        if bar is not None:
            display.remove_task(bar)


def tracked(steps: Iterable[T], label: str) -> Iterator[T]:
    """Yield the steps of a search, and count them as `searching` does."""
    with searching(label, len(steps) if isinstance(steps, Sized) else None) as report:
        for done, step in enumerate(steps):
            report(done)
            yield step
