"""Figures and their panels. A panel is one matplotlib Axes, and sizes are in inches."""

import importlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np

from dcur.errors import InputError, require
from dcur.labels.frame import Frame
from dcur.linalg.matrices import Array

Size = tuple[float, float]  # inches across and down
CURVE: Size = (6.4, 3.6)  # a lone panel of curves: matplotlib's usual width, at 16:9

_offscreen = ContextVar("offscreen", default=False)


def matplotlib(module: str | None = None) -> ModuleType:
    """Import matplotlib or one of its modules, or say which extra to install."""
    package = require("matplotlib", extra="plot", purpose="Plotting")
    return package if module is None else importlib.import_module(f"matplotlib.{module}")


@contextmanager
def offscreen() -> Iterator[None]:
    """Make figures that pyplot does not know: they open no window and need no closing."""
    token = _offscreen.set(True)
    try:
        yield
    finally:
        _offscreen.reset(token)


def figure(size: Size) -> Any:
    """Return a new figure, which pyplot manages unless `offscreen` is in force."""
    make = matplotlib("figure").Figure if _offscreen.get() else matplotlib("pyplot").figure
    return make(figsize=size, layout="constrained")


def panel(ax: Any, figsize: Size | None, size: Size = CURVE) -> Any:
    """Return the caller's Axes, or those of a new figure of ``figsize`` or else ``size``."""
    return panels(ax, figsize, 1, 1, size)[0]


def panels(ax: Any, figsize: Size | None, count: int, wrap: int, size: Size) -> Array:
    """Return ``count`` Axes in a flat array: the caller's, or those of a new figure.

    A new figure has ``wrap`` panels to a row, each of ``size`` unless ``figsize`` is given.
    """
    if ax is None:
        columns = min(wrap, count)
        rows = math.ceil(count / columns)
        width, height = size
        whole = figure(figsize or (width * columns, height * rows))
        return grid(whole, count, wrap)
    if figsize is not None:
        raise InputError("ax belongs to a figure that has its size. Leave out figsize or ax.")
    axes = np.ravel(np.array(ax, dtype=object))
    if len(axes) != count:
        raise InputError(f"This picture has {count} panels, but ax has {len(axes)}. Pass {count}.")
    return axes


def grid(whole: Any, count: int, wrap: int) -> Array:
    """Add ``count`` Axes to a figure or subfigure, ``wrap`` to a row, and return them."""
    columns = min(wrap, count)
    rows = math.ceil(count / columns)
    return np.array([whole.add_subplot(rows, columns, n + 1) for n in range(count)], dtype=object)


def stacked(width: float, heights: Sequence[float], figsize: Size | None) -> Array:
    """Return the subfigures of a new figure, one under another, with these heights."""
    whole = figure(figsize or (width, sum(heights)))
    return whole.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]


@dataclass(frozen=True)
class Picture:
    """A section of a report. ``draw`` makes a figure, and returns some of its Axes."""

    heading: str
    caption: str
    draw: Callable[[], Any]

    def of_variable(self, frame: Frame, variable: Hashable) -> "Picture":
        """Return the picture with its variable's name in the heading, if there are several."""
        return replace(self, heading=frame.qualified(variable, "{variable}: {plain}", self.heading))
