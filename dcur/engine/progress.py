"""A progress bar for each pass."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_display: ContextVar[Any] = ContextVar("dcur_progress", default=None)


@contextmanager
def progress() -> Iterator[None]:
    """Show a bar for each pass over the data, on threads or on a cluster.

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
