"""The map of where the chosen fibers lie, with the regions that ``allow`` closed."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dcur.drawing import marks
from dcur.drawing.colours import greys
from dcur.drawing.figure import matplotlib
from dcur.drawing.thinning import Thinned
from dcur.drawing.ticks import quantity
from dcur.drawing.views import View
from dcur.linalg.matrices import Array, Indices, dense
from dcur.models.cur.plots.inputs import PlotInputs

_CLOSED_COLOUR = (0.84, 0.15, 0.16, 0.3)  # red, through which the map shows
_MOST_NUMBERED = 10  # more numbers would hide the map
_MANY_FIBERS = 100  # from this many on, dots of the usual size would cover the map
_ON_TOP = {"zorder": 3, "clip_on": False}


@dataclass(frozen=True)
class FiberMap:
    """The chosen fibers of one variable, as dots on the root mean square of some chosen slabs.

    ``slabs`` holds those slabs, as ``view`` read them from C. Where a slab is a curve, the dots
    lie on that curve.
    """

    inputs: PlotInputs
    view: View
    slabs: Thinned

    def draw(self, ax: Any, most_coloured: int, style: Mapping[str, Any]) -> None:
        """Draw the map. The first ``most_coloured`` fibers have the colours of their curves."""
        fibers = self.inputs.require_fibers()
        x, y = self._coordinates()
        self._draw_background(ax, style)
        _draw_dots(ax, x, y, fibers.leading(most_coloured))
        self._draw_constraints(ax, x[fibers.kept], y[fibers.kept], most_coloured)
        named = fibers.leading(max(most_coloured, _MOST_NUMBERED))
        if self.view.window.is_image:
            names = [str(rank + 1) for rank in fibers.ranks()[named]]
        else:
            names = fibers.names(self.view.frame, self.inputs.naming_axes, named)
        marks.name_points(ax, x[named], y[named], names)

    def _coordinates(self) -> tuple[Array, Array]:
        """Return x and y in the figure of every chosen fiber."""
        view = self.view
        fibers = self.inputs.require_fibers()
        x, y = view.locate(fibers.positions)
        if view.window.is_image:
            return x, y
        # The curve may be subsampled, so the heights come from R.
        columns = self.inputs.slabs[self.slabs.positions[view.axis]]
        intersection = dense(self.inputs.shown_rows(np.arange(len(fibers)))[:, columns])
        return x, _root_mean_square(intersection.astype(self.slabs.values.dtype).T)

    def _draw_background(self, ax: Any, style: Mapping[str, Any]) -> None:
        """Draw the slabs' root mean square in grey, under the title."""
        kind = f"RMS {self.inputs.quantity_word}".strip()
        view = replace(self.view, label=quantity(self.view.frame, kind), is_centred=False)
        usual: dict[str, Any] = {"color": "0.7"}
        if view.window.is_image:
            usual = {"cmap": greys(), "robust": True}
        count = len(self.inputs.require_fibers())
        words = self.inputs.words
        layers = view.layers(self.slabs)
        behind = words.slabs.counted(len(layers))
        heading = f"{words.fibers.share(count, count, 'chosen')}, on the RMS of {behind}"
        if where := view.where():
            heading += f" at {where}"
        values = _root_mean_square(layers)
        view.draw(ax, self.slabs, values, heading, {**usual, **style})

    def _draw_constraints(self, ax: Any, kept_x: Array, kept_y: Array, most_shaded: int) -> None:
        """Shade the closed regions and any stand-ins, frame the kept fibers, and add a legend."""
        handles = []
        closed = self._closed()
        if closed.any():
            positions = [self.slabs.positions[axis] for axis in self.view.window.shown]
            self.view.layout.shade(ax, positions, closed, _CLOSED_COLOUR)
            handles.append(matplotlib("patches").Patch(color=_CLOSED_COLOUR, label="closed"))
        if len(kept_x):
            squares = {"s": 130, "c": "none", "marker": "s", "edgecolors": "black"}
            handles.append(ax.scatter(kept_x, kept_y, label="kept", **squares, **_ON_TOP))
        if leeway := self.inputs.leeway("fibers"):
            handles.append(leeway.on_fibers(ax, self.view, most_shaded))
        if handles:
            marks.legend_below(ax, handles)

    def _closed(self) -> Array:
        """Flag the drawn positions that have values, but where no fiber was allowed."""
        frame = self.view.frame
        window = self.view.window
        dims = [dim for axis, dim in enumerate(frame.dims) if axis != self.view.axis]
        allowed = self.inputs.constraints.allowed(frame, dims)
        if allowed is None:
            return np.zeros(0, bool)
        shown = {frame.dims[axis]: self.slabs.positions[axis] for axis in window.shown}
        fixed = {frame.dims[axis]: at for axis, at in window.fixed.items()}
        drawn = allowed.variable.isel(shown | fixed, missing_dims="ignore")
        drawn = drawn.set_dims({dim: len(at) for dim, at in shown.items()})
        is_missing = np.isnan(self.view.layers(self.slabs)).all(axis=0)
        return ~drawn.values & ~is_missing


def _draw_dots(ax: Any, x: Array, y: Array, coloured: Indices) -> None:
    """Draw the ``coloured`` points large, in matplotlib's cycle of colours, and the rest small."""
    rest = np.delete(np.arange(len(x)), coloured)
    size = 36 if len(x) < _MANY_FIBERS else 5
    ax.scatter(x[rest], y[rest], s=size, c="gold", edgecolors="black", linewidths=0.3, **_ON_TOP)
    cycle = [f"C{n}" for n in range(len(coloured))]
    large = {"s": 70, "c": cycle, "edgecolors": "white", "linewidths": 1.0}
    ax.scatter(x[coloured], y[coloured], **large, **_ON_TOP)


def _root_mean_square(layers: Array) -> Array:
    """Return the root mean square over the first axis, without squares that could overflow."""
    return np.hypot.reduce(np.abs(layers), axis=0) / math.sqrt(len(layers))
