"""The pictures of the factors: chosen slabs, chosen fibers and weights. None needs the data."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dcur.drawing import marks
from dcur.drawing.figure import Size, grid, matplotlib, panel, panels, stacked
from dcur.drawing.thinning import Thinned, even_positions, thin
from dcur.drawing.ticks import LabelAxis, label_at, quantity, share, short
from dcur.drawing.views import View
from dcur.engine import chunks
from dcur.errors import check_count
from dcur.linalg.matrices import Array, is_sparse
from dcur.models.cur.plots.fiber_map import FiberMap
from dcur.models.cur.plots.inputs import PlotInputs

COLOURS = 10  # in matplotlib's usual cycle, so this many curves can be told apart
_LONGEST_LEGEND = 2 * COLOURS  # a longer one would be taller than its panel
_MOST_SLAB_LINES = 32  # more vertical lines would grey the whole panel
_CURVES: Size = (7.5, 3.6)  # a panel of curves with its legend

_MAP_SLABS = 12  # how many chosen slabs are read for the background of a map
_MAP_SCALE = 1.5  # times the size of a slab's panel, to give the dots room
_WIDEST_MAP = 10  # inches

_OVERVIEW_ROWS = 2  # of slabs
_LEAST_OVERVIEW_SLABS = 3  # even if each takes a whole row
_LEAST_OVERVIEW_WIDTH = 10  # inches, for a map beside curves
_OVERVIEW_CURVES_HEIGHT = 3.4  # inches
_MAP_AND_CURVES_WIDTHS = (1, 1.3)  # the curves need more, for their legend

Style = Mapping[str, Any]


class FactorPlots:
    """The drawing behind the methods of `Plots` that have the same names.

    The inputs must be of one variable, except for `weights`, which all variables share.
    """

    def __init__(self, inputs: PlotInputs) -> None:
        matplotlib()  # a missing extra is the first thing to report
        self.frame = inputs.product.frame
        self.axis = inputs.product.axis
        self._inputs = inputs
        self._label_axis = LabelAxis(self.frame, self.axis)

    def overview(self, view: View, figsize: Size | None, style: Style) -> Array:
        """Draw some chosen slabs above the map and curves of the fibers, or above the weights."""
        slabs = self._read_slabs(view, max(_LEAST_OVERVIEW_SLABS, _OVERVIEW_ROWS * view.wrap))
        count = len(slabs.positions[self.axis])
        has_fibers = self._inputs.fibers is not None
        map_needs_a_row = has_fibers and view.wrap == 1

        slab_width, slab_height = view.size
        curves_height = max(_OVERVIEW_CURVES_HEIGHT + self._label_axis.overhang_below, slab_height)
        upper_height = slab_height * math.ceil(count / view.wrap)
        lower_height = curves_height + (slab_height if map_needs_a_row else 0)
        width = max(slab_width * min(view.wrap, count), _LEAST_OVERVIEW_WIDTH)
        upper, lower = stacked(width, [upper_height, lower_height], figsize)

        slab_axes = grid(upper, count, view.wrap)
        self._draw_slabs(slab_axes, view, slabs, {"robust": True, **style})
        upper.suptitle(share(count, len(self._inputs.slabs), "chosen slabs"))
        if not has_fibers:
            return np.array([*slab_axes, self.weights(COLOURS, lower.add_subplot(), None, {})])
        if map_needs_a_row:
            map_ax, curves_ax = lower.subplots(2, height_ratios=[slab_height, curves_height])
        else:
            map_ax, curves_ax = lower.subplots(1, 2, width_ratios=_MAP_AND_CURVES_WIDTHS)
        FiberMap(self._inputs, view, slabs).draw(map_ax, COLOURS, {})
        self.fibers(COLOURS, curves_ax, None, {})
        return np.array([*slab_axes, map_ax, curves_ax])

    def slabs(
        self, view: View, most: int, wrap: int | None, ax: Any, figsize: Size | None, style: Style
    ) -> Array:
        """Draw up to ``most`` chosen slabs, ``wrap`` to a row or as many as fit."""
        wrap = view.wrap if wrap is None else check_count("col_wrap", wrap)
        slabs = self._read_slabs(view, most)
        count = len(slabs.positions[self.axis])
        axes = panels(ax, figsize, count, wrap, view.size)
        self._draw_slabs(axes, view, slabs, style)
        if ax is None:
            axes[0].figure.suptitle(share(count, len(self._inputs.slabs), "chosen slabs"))
        return axes

    def fiber_map(self, view: View, most: int, ax: Any, figsize: Size | None, style: Style) -> Any:
        """Draw the `FiberMap` on a panel of its own."""
        most = check_count("most", most)
        slabs = self._read_slabs(view, _MAP_SLABS)
        width, height = view.size
        ax = panel(ax, figsize, (min(_MAP_SCALE * width, _WIDEST_MAP), _MAP_SCALE * height))
        FiberMap(self._inputs, view, slabs).draw(ax, most, style)
        return ax

    def fibers(self, most: int, ax: Any, figsize: Size | None, style: Style) -> Any:
        """Draw up to ``most`` rows of R."""
        fibers = self._inputs.require_fibers()
        which = even_positions(len(fibers), check_count("most", most))
        R = fibers.rows()
        curves = thin(chunks.to_coo(R) if is_sparse(R) else R, [1], {0: which})
        axes = self._inputs.naming_axes
        heading = ", ".join(short(self.frame.dims[axis]) for axis in axes)
        ax = panel(ax, figsize, _CURVES)
        self._draw_curves(ax, curves, heading, fibers.names(self.frame, axes, which), style)
        marks.label_curve_axes(ax, self._label_axis, quantity(self.frame))
        marks.title(ax, share(len(which), len(fibers), "chosen fibers"))
        return ax

    def weights(self, most: int, ax: Any, figsize: Size | None, style: Style) -> Any:
        """Draw up to ``most`` rows of X, or of U·R."""
        chosen = self._inputs.slabs
        which = even_positions(len(chosen), check_count("most", most))
        curves = thin(self._inputs.product.weights, [1], {0: which})
        names = [label_at(self.frame, self.axis, position) for position in chosen[which]]
        ax = panel(ax, figsize, _CURVES)
        self._draw_curves(ax, curves, short(self.frame.dims[self.axis]), names, style)
        is_complex = curves.values.dtype.kind == "c"
        marks.label_curve_axes(
            ax, self._label_axis, "weight (magnitude)" if is_complex else "weight"
        )
        marks.title(ax, f"weights of {share(len(which), len(chosen), 'chosen slabs')}")
        return ax

    def _read_slabs(self, view: View, most: int) -> Thinned:
        """Read up to ``most`` slabs of C, evenly spaced among the chosen ones."""
        (C,) = self._inputs.product.tensors
        return view.read(C, even_positions(len(self._inputs.slabs), check_count("most", most)))

    def _draw_slabs(self, axes: Array, view: View, slabs: Thinned, style: Style) -> None:
        """Draw one slab on each panel, under its label in the data."""
        positions = self._inputs.slabs[slabs.positions[self.axis]]
        for ax, values, position in zip(axes, view.layers(slabs), positions, strict=True):
            view.draw(ax, slabs, values, view.where(position), style)

    def _draw_curves(
        self, ax: Any, curves: Thinned, heading: str, names: list[str], style: Style
    ) -> None:
        """Draw the rows of a (curves, slabs) matrix, with a grey line at each chosen slab."""
        label_axis = self._label_axis
        has_line_style = "ls" in style or "linestyle" in style
        if (
            label_axis.is_categorical
            and label_axis.length <= marks.FEW_POINTS
            and not has_line_style
        ):
            # Categories have no trend, but the eye needs a line to follow one curve among several.
            style = {"linestyle": ":", **style}
        positions = curves.positions[1]
        lines = [marks.curve(ax, label_axis, positions, row, **style) for row in curves.along(0, 1)]
        chosen = self._inputs.slabs
        if len(chosen) <= _MOST_SLAB_LINES:
            behind = {"color": "0.85", "linewidth": 0.8, "zorder": 0}
            ax.vlines(label_axis.places(chosen), 0, 1, transform=ax.get_xaxis_transform(), **behind)
        if len(lines) <= _LONGEST_LEGEND:
            marks.legend(ax, list(zip(lines, names, strict=True)), heading)
